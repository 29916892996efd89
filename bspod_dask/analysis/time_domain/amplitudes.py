"""The modes' amplitudes in each Fourier bin and block, and the series in time that they make."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.analysis.lazy import Budget, lazy
from bspod_dask.analysis.selection import bin_range, bin_width, is_welch, require, transform_length
from bspod_dask.analysis.time_domain.blocks import WELL_COVERED, Blocks, inverse
from bspod_dask.analysis.time_domain.labels import RUN, TIME
from bspod_dask.errors import OptionError
from bspod_dask.kernels.bands import hop
from bspod_dask.kernels.windows import tapers_of
from bspod_dask.labels.result import has_its_runs
from bspod_dask.options import FrequencyRange, check_f_range
from bspod_dask.storage.chunking import Box, grow

# Copies of a chunk that are alive while it is computed, reordered, compressed and written.
COPIES = 6


def blocks_of(result: xr.Dataset, n_t: int | None = None) -> Blocks:
    """How the result cut its record, or would cut one of `n_t` snapshots. bSPOD's window is left out."""
    n_t = n_t or int(result.attrs["n_t"])
    if not is_welch(result):
        return Blocks(n_t, n_t, n_t)
    n_fft = transform_length(result)
    return Blocks(n_t, n_fft, hop(n_fft, float(result.attrs["overlap"])), tapers_of(result.attrs, n_fft))


def require_columns(result: xr.Dataset, job: str) -> None:
    """Refuse a result whose coefficients no longer line up with the record."""
    require(result, job, "band", "mode", "bin")
    if is_welch(result) and result.sizes["bin"] != _columns(result):
        raise OptionError(
            f"{job} needs every block, and a selection along 'bin' has changed them. "
            "Call it on the whole result, and select afterwards."
        )
    if not has_its_runs(result):
        raise OptionError(
            f"{job} needs every run, in order, and a selection has changed them. "
            "Call it on the whole result, and select afterwards."
        )


def _columns(result: xr.Dataset) -> int:
    return math.prod(int(result.attrs.get(name, 1)) for name in ("n_runs", "n_blocks", "n_tapers"))


def band_bins(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of each band's bins, by (band, slot), and which slots are not padding."""
    bins = first[:, None] + np.arange(max(1, (last - first).max() + 1))
    return bins, bins <= last[:, None]


def bins_within(result: xr.Dataset, f_range: FrequencyRange, *, mirrored: bool = False) -> np.ndarray:
    """Which of `band_bins` lie in the range, or with `mirrored` in its negative too."""
    (bins, used), width = band_bins(*bin_range(result)), bin_width(result)
    low, high = np.divide(check_f_range(f_range) or (-np.inf, np.inf), width) + np.array([-1e-6, 1e-6])
    within = used & (((bins >= low) & (bins <= high)) | (mirrored & (-bins >= low) & (-bins <= high)))
    if not within.any():
        raise OptionError(
            f"f_range={f_range!r} holds no Fourier bin of this result. Pass (low, high) between "
            f"{bins[used].min() * width:g} and {bins[used].max() * width:g}, at least {width:g} apart."
        )
    return within


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """A band's Fourier coefficients are the sum of its modes, each times its amplitude."""

    values: np.ndarray  # (band, mode, slot, column), the columns ordered (run, block, taper)
    bins: np.ndarray  # (band, slot)
    used: np.ndarray  # (band, slot)

    @classmethod
    def of(cls, result: xr.Dataset, dtype: np.dtype) -> "Amplitudes":
        """From ``Q = Φ sqrt(Λ) Θ*``, less the factor that made the eigenvalues densities."""
        (bins, used), columns = band_bins(*bin_range(result)), _columns(result)
        theta = result["coefficients"].variable.transpose("band", "mode", "bin")
        power = (result["eigenvalue"] * result["bandwidth"]).transpose("band", "mode").values * columns
        values = theta[..., : bins.shape[1] * columns].values.astype(dtype)
        values[np.isnan(values)] = 0
        np.conjugate(values, out=values)
        values *= np.sqrt(power)[..., None]
        return cls(values.reshape(*power.shape, -1, columns), bins, used)

    def in_time(self, blocks: Blocks, budget: Budget, most_values: int) -> xr.Variable:
        """The complex amplitudes by (band, mode, run, time), lazily, in chunks of at most `most_values`."""
        n_runs = self.values.shape[-1] // math.prod(blocks.shape)
        shape = (*self.values.shape[:2], n_runs, blocks.n_t)
        per_series = 16 * n_runs * (COPIES * blocks.n_t + 2 * blocks.n_values)
        n_series = budget.points_per_task("time coefficients", per_series, 3 * self.values.nbytes)
        chunk = (*grow((1, 1), shape[:2], min(n_series, most_values // (n_runs * blocks.n_t))), *shape[2:])
        series = lazy(
            "time-coefficients", functools.partial(self._series, blocks), shape, chunk, np.dtype(complex)
        )
        return xr.Variable(("band", "mode", RUN, TIME), series)

    def _series(self, blocks: Blocks, box: Box) -> np.ndarray:
        values = self.values[box[:2]]
        spectrum = np.zeros((*values.shape[:2], values.shape[3], blocks.n_fft), complex)
        for out, own, bins, used in zip(spectrum, values, self.bins[box[0]], self.used[box[0]], strict=True):
            out[..., bins[used]] = own[:, used].swapaxes(1, 2)
        pieces = inverse(spectrum, blocks.n_fft, False).reshape(
            *values.shape[:2], -1, *blocks.shape, blocks.n_fft
        )
        series = blocks.added(pieces)
        if not blocks.whole:
            series /= np.maximum(blocks.coverage, WELL_COVERED * blocks.coverage.max())
            series[..., (blocks.shape[0] - 1) * blocks.step + blocks.n_fft :] = np.nan
        return series[:, :, box[2], box[3]]
