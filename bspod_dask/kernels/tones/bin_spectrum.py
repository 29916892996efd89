"""A decomposition's power at the resolution of the Fourier bins, recovered from its coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_BATCH = 2**17  # coefficients handled at once, which bounds the temporaries


def bin_shares(coefficients: np.ndarray, n_runs: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield batches of bands and their ``|theta|**2`` by (band, mode, bin), summed over runs; 0 for NaN."""
    n_bands, n_modes, n_columns = coefficients.shape
    step = max(1, _BATCH // max(1, n_modes * n_columns))
    for start in range(0, n_bands, step):
        theta = coefficients[start : start + step]
        share = np.fmax(theta.real**2 + theta.imag**2, 0.0)
        if n_runs > 1:
            share = share.reshape(len(theta), n_modes, -1, n_runs).sum(axis=-1)
        yield slice(start, start + len(theta)), share


class Strongest(NamedTuple):
    """The strongest bin of each (band, mode)."""

    bin: np.ndarray
    density: np.ndarray
    dominance: np.ndarray  # the mode's share of that bin's density
    concentration: np.ndarray  # the share of the mode in that bin: Fisher's g
    lobe: np.ndarray  # the share of the mode in that bin and those a line would spill into


class BinSpectrum:
    """The density ``eigenvalue * n_f * |theta|**2`` that each mode has in each Fourier bin.

    Summed over all modes this is the record's periodogram, summed over space. Where bands overlap, a bin
    is read from the band that it lies deepest in, its *owner*. Bins are numbered as in the transform.
    Densities are relative to `unit`, so that single precision holds them whatever the record's units.

    Parameters
    ----------
    coefficients : (band, mode, column) complex array
    bin_frequency : (band, column) array
    eigenvalue : (band, mode) array
    bin_width : float
    n_runs : int
        Columns per bin.
    window_correlation : array
        Squared correlation between bins 0, 1, 2, ... apart.
    n_averaged : float, optional
        Independent periodograms averaged in each bin, if not `n_runs`.
    """

    def __init__(
        self,
        coefficients: np.ndarray,
        bin_frequency: np.ndarray,
        eigenvalue: np.ndarray,
        *,
        bin_width: float,
        n_runs: int,
        window_correlation: np.ndarray,
        n_averaged: float | None = None,
    ) -> None:
        self.coefficients = coefficients
        self.bin_width = bin_width
        self.n_runs = n_runs
        self.n_averaged = float(n_runs if n_averaged is None else n_averaged)

        correlation = np.atleast_1d(window_correlation)[1:]
        self.tapered = bool(np.any(correlation > 1e-9))
        self.bins_per_sample = 1 + 2 * float(correlation.sum())
        # Bins on each side of a line that hold most of it, and that are too near to tell the level around it.
        self.lobe = max(1, int(np.count_nonzero(correlation > 0.01)))
        self.guard = max(2, self.lobe)

        self.first = np.rint(bin_frequency[:, 0] / bin_width).astype(np.int64)
        self.size = np.count_nonzero(~np.isnan(bin_frequency[:, ::n_runs]), axis=1)
        summed = np.fmax(eigenvalue, 0.0) * self.size[:, None]
        self.unit = float(summed.max()) or 1.0
        self.summed = summed / self.unit
        self._share_out_bins()

    def _share_out_bins(self) -> None:
        end = self.first + self.size
        order = np.lexsort((-end, self.first))
        reach = np.maximum.accumulate(end[order])
        self._owners = order[np.r_[True, reach[1:] > reach[:-1]]]
        low, high = self.first[self._owners], end[self._owners]
        middle = (high[:-1] + low[1:]) // 2
        self._low = np.r_[low[0], np.maximum(low[1:], middle)]
        self._high = np.r_[np.minimum(high[:-1], middle), high[-1]]
        self.start, self.stop = int(low[0]), int(high[-1])
        self.n_bins = int((self._high - self._low).sum())

    def owner(self, bins: np.ndarray | int) -> np.ndarray:
        """The band that each bin is read from, or -1 where no band holds it."""
        place = np.searchsorted(self._low, bins, side="right") - 1
        return np.where((place >= 0) & (bins < self._high[place]), self._owners[place], -1)

    def density(self, *, leading: bool = False) -> np.ndarray:
        """Density in the bins `start` to `stop`, of all kept modes or the leading one; NaN between bands."""
        low, high = np.zeros((2, len(self.first)), np.int64)
        low[self._owners], high[self._owners] = self._low, self._high
        modes = slice(1 if leading else None)
        out = np.full(self.stop - self.start, np.nan, np.float32)
        for bands, share in bin_shares(self.coefficients[:, modes], self.n_runs):
            bins = self.first[bands, None] + np.arange(share.shape[-1])
            owned = (bins >= low[bands, None]) & (bins < high[bands, None])
            out[bins[owned] - self.start] = np.einsum("bm,bmj->bj", self.summed[bands, modes], share)[owned]
        return out

    def strongest(self) -> Strongest:
        """Where each mode has its largest coefficient, and how much lies there."""
        shape = self.summed.shape
        out = Strongest(np.empty(shape, np.int64), *np.empty((4, *shape), np.float32))
        for bands, share in bin_shares(self.coefficients, self.n_runs):
            place = share.argmax(axis=-1)
            top = share.max(axis=-1)
            total = np.take_along_axis(np.einsum("bm,bmj->bj", self.summed[bands], share), place, axis=1)
            near = abs(np.arange(share.shape[-1]) - place[..., None]) <= self.lobe
            out.bin[bands] = self.first[bands, None] + place
            out.density[bands] = top * self.summed[bands]
            out.dominance[bands] = top * self.summed[bands] / np.where(total > 0, total, 1.0)
            out.concentration[bands] = top
            out.lobe[bands] = share.sum(axis=-1, where=near)
        return out

    def amplitudes(self, band: int, bins: np.ndarray) -> np.ndarray:
        """The Fourier coefficients of `bins` in the basis of the band's modes, by (bin, mode, run)."""
        theta = self.coefficients[band].reshape(self.summed.shape[1], -1, self.n_runs)
        theta = np.nan_to_num(theta[:, bins - self.first[band]])
        return (np.sqrt(self.summed[band])[:, None, None] * theta.conj()).transpose(1, 0, 2)

    def inside(self, band: int, bins: np.ndarray) -> np.ndarray:
        """Which of `bins` the band holds."""
        return (bins >= self.first[band]) & (bins < self.first[band] + self.size[band])


def take(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """``values[places]`` in double precision, with NaN beyond either end."""
    found = values.take(places, mode="clip").astype(float)
    return np.where((places >= 0) & (places < len(values)), found, np.nan)


def median(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Median and count of the values along the last axis that are not NaN. An empty median is 0."""
    count = np.count_nonzero(~np.isnan(values), axis=-1)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.fmax(np.take_along_axis(np.sort(values, axis=-1), middle, axis=-1).mean(axis=-1), 0.0), count
