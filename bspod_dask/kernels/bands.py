"""Which Fourier bins make up each band. Bins are signed integers: bin k has frequency k / (N dt)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bspod_dask.errors import OptionError

OfFrequency = Callable[[float], float]


@dataclass(frozen=True, eq=False)
class Bands:
    """Band `b` holds the bins `start[b] <= k < stop[b]`."""

    start: np.ndarray
    stop: np.ndarray

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, index: slice | np.ndarray) -> "Bands":
        return Bands(self.start[index], self.stop[index])

    @property
    def size(self) -> np.ndarray:
        return self.stop - self.start

    def reach_into(self, low: float, high: float) -> np.ndarray:
        """Whether each band's span, first bin to last, meets the closed interval given in bins."""
        return (self.stop - 1 >= low - _SLACK) & (self.start <= high + _SLACK)

    def own_bins(self) -> np.ndarray:
        """Bins per band, where a bin in several bands is shared equally: the width to integrate with."""
        first, count = self.start.min(), self.stop.max() - self.start.min() + 1
        steps = np.bincount(self.start - first, minlength=count) - np.bincount(
            self.stop - first, minlength=count
        )
        share = np.append(0.0, np.cumsum(1.0 / np.maximum(np.cumsum(steps), 1)))
        return share[self.stop - first] - share[self.start - first]


# A frequency typed by a user that is this close to a bin, in bins, means that bin.
_SLACK = 1e-6


def bin_range(n: int, two_sided: bool) -> range:
    """The bins of a transform of length `n`."""
    return range(-(n // 2), (n - 1) // 2 + 1) if two_sided else range(n // 2 + 1)


def default_n_f(n_t: int) -> int:
    """A band size that lets resolution and convergence both improve with the record's length."""
    return max(1, min(round(math.sqrt(n_t) / 2), 256))


def hop(size: int, overlap: float) -> int:
    """Distance between the starts of overlapping bands or blocks."""
    return max(1, size - round(overlap * size))


def even_bands(bins: range, n_f: int, overlap: float) -> Bands:
    """Bands of `n_f` bins at every whole multiple of the hop."""
    step = hop(n_f, overlap)
    start = np.arange(-(-bins.start // step) * step, bins.stop - n_f + 1, step)
    return _with_leftovers(start, start + n_f, bins)


def varying_bands(
    bins: range, n_f: int | OfFrequency, overlap: float | OfFrequency, bin_width: float
) -> Bands:
    """Bands laid outwards from zero frequency, each with the size and overlap asked at its inner edge."""

    def size_at(k: int) -> int:
        value = _value_at(n_f, k * bin_width)
        if not isinstance(value, Real) or not math.isfinite(value) or round(float(value)) < 1:
            raise OptionError(
                f"The n_f function returned {value!r} at frequency {k * bin_width:g}. "
                "Make it return a number of bins, at least 1, at every frequency of the spectrum."
            )
        return round(float(value))

    def hop_at(k: int, size: int) -> int:
        value = _value_at(overlap, k * bin_width)
        if not isinstance(value, Real) or not 0 <= float(value) < 1:
            raise OptionError(
                f"The overlap function returned {value!r} at frequency {k * bin_width:g}. "
                "Make it return a fraction from 0 to below 1 at every frequency of the spectrum."
            )
        return hop(size, float(value))

    edges = []
    k = 0
    while k < bins.stop and k + (size := size_at(k)) <= bins.stop:
        edges.append((k, k + size))
        k += hop_at(k, size)
    k = 0
    while k > bins.start:
        size = size_at(k - 1)
        k -= hop_at(k - 1, size)
        if k >= bins.start and k + size <= bins.stop:
            edges.append((k, k + size))
    start, stop = np.array(sorted(edges), dtype=np.int64).reshape(-1, 2).T
    bands = _with_leftovers(start, stop, bins)
    _, by_centre = np.unique(bands.start + bands.stop, return_index=True)
    return bands[by_centre]


def _value_at(option: float | OfFrequency, frequency: float) -> object:
    value = option(frequency) if callable(option) else option
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def listed_bands(bins: range, pairs: Sequence[Sequence[float]], bin_width: float) -> Bands:
    """Bands that hold the bins with `f_low <= f < f_high`, in ascending order."""
    try:
        limits = np.array(pairs, dtype=float)
    except (TypeError, ValueError):
        limits = np.empty(0)
    if limits.ndim != 2 or limits.shape[1] != 2 or not len(limits) or np.isnan(limits).any():
        raise OptionError(
            f"bands={pairs!r} is not a list of (f_low, f_high) pairs. Try [(10, 20), (20, 40)]."
        )
    start, stop = np.ceil(limits / bin_width - _SLACK).clip(bins.start, bins.stop).astype(np.int64).T
    if (empty := stop <= start).any():
        low, high = limits[empty][0]
        raise OptionError(
            f"The band ({low:g}, {high:g}) holds no Fourier bin: bins run from {bins[0] * bin_width:g} to "
            f"{bins[-1] * bin_width:g} in steps of {bin_width:g}. Widen it or leave it out."
        )
    centres, order = np.unique(start + stop, return_index=True)
    if len(centres) < len(start):
        raise OptionError("Two of the bands have the same centre frequency. Compute them in separate calls.")
    return Bands(start[order], stop[order])


def _with_leftovers(start: np.ndarray, stop: np.ndarray, bins: range) -> Bands:
    if not len(start):
        return Bands(np.array([bins.start]), np.array([bins.stop]))
    start, stop = start.copy(), stop.copy()
    start[0], stop[np.argmax(stop)] = bins.start, bins.stop
    return Bands(start, stop)
