"""From a tile's time series to its Fourier coefficients.

Coefficients are kept as real rows ordered (bin, column, real or imaginary part), one point to a
column of the array. A band is then a contiguous run of rows, its snapshot matrix is one symmetric
real product, and a real record's transform can overwrite the record.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.fftpack

from bspod_dask.kernels.gaps import Gap, mend, resample

Allocate = Callable[[tuple[int, ...], np.dtype], np.ndarray]


@dataclass(frozen=True, eq=False)
class Transform:
    """How series become columns. bSPOD is the case of a single block as long as the record."""

    n_t: int
    n_runs: int
    n_fft: int
    step: int
    tapers: np.ndarray | None  # (taper, n_fft), of unit mean square
    is_complex: bool
    real: np.dtype  # float32 or float64
    bins: range  # those kept; never negative for a real record
    subtract_mean: bool = True
    missing: str = "raise"
    uneven_times: np.ndarray | None = None

    @property
    def n_blocks(self) -> int:
        return (self.n_t - self.n_fft) // self.step + 1

    @property
    def n_tapers(self) -> int:
        return 1 if self.tapers is None else len(self.tapers)

    @property
    def columns(self) -> int:
        """Columns that each bin gives to a band."""
        return self.n_runs * self.n_blocks * self.n_tapers

    @property
    def n_rows(self) -> int:
        return 2 * self.columns * len(self.bins)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real, np.complex64) if self.is_complex else self.real

    @property
    def whole(self) -> bool:
        """Whether each run is transformed in one piece, under at most one taper."""
        return self.n_fft == self.n_t and self.n_tapers == 1

    def centring_dtype(self, raw: np.dtype) -> np.dtype:
        """Wide enough to hold the record, so that the mean comes off before any rounding."""
        return np.result_type(raw, self.dtype)

    def workspace(self, raw: np.dtype, width: int) -> int:
        """Upper estimate of the bytes that `transform_tile` needs for blocks of `width` points."""
        samples = self.n_t * self.n_runs
        centring = self.centring_dtype(raw)
        per_point = samples * (centring.itemsize + 3)  # the series, and flags for gaps
        if not self.whole or centring != self.dtype:
            per_point += (self.n_fft + 2) * self.columns * self.dtype.itemsize
        once = 0 if self.missing == "raise" else 40 * self.n_t
        if self.uneven_times is not None:
            per_point += samples * 48
            once += 160 * self.n_t
        # The FFT keeps a table and two copies of as many series as fit a vector register. Lengths
        # with a large prime factor go through a complex convolution of twice the length.
        lanes = min(width * self.columns, 8)
        awkward = 5 if _largest_factor(self.n_fft) ** 2 > self.n_fft else 1
        return per_point * width + once + self.n_fft * self.dtype.itemsize * (2 * lanes + 2) * awkward


def transform_tile(
    x: np.ndarray, out: np.ndarray, spec: Transform, width: int, allocate: Allocate = np.empty
) -> dict[str, np.ndarray]:
    """Write the coefficients of `x` (run, time, point) to `out` (row, point), which may share its memory.

    The DFT is divided by its length. Masked points get zeros. Returns, by point, each run's `mean`
    as it was removed (NaN where masked), the `power` of what was transformed, and the `filled` share.
    """
    n_points = x.shape[2]
    width = min(width, n_points)
    centring = spec.centring_dtype(x.dtype)
    direct = spec.whole and centring == spec.dtype
    # Two spare rows let the packed real transform be read as (real, imaginary) pairs.
    series = allocate(((spec.n_t + 2) * spec.n_runs * width,), centring)
    blocks = series if direct else allocate(((spec.n_fft + 2) * spec.columns * width,), spec.dtype)
    stats = {
        "mean": np.zeros((spec.n_runs, n_points), complex if spec.is_complex else float),
        "power": np.zeros(n_points),
        "filled": np.zeros(n_points, np.float32),
    }
    for first in range(0, n_points, width):
        part = slice(first, min(first + width, n_points))
        w = part.stop - first
        y = series[: (spec.n_t + 2) * spec.n_runs * w].reshape(-1, spec.n_runs, w)[1:-1]
        z = blocks[: (spec.n_fft + 2) * spec.columns * w].reshape(-1, spec.columns, w)
        np.copyto(y, x[:, :, part].transpose(1, 0, 2))
        try:
            with np.errstate(all="ignore"):
                zero_bin = _prepare(y, spec, {name: values[..., part] for name, values in stats.items()})
        except Gap as gap:
            raise Gap(*gap.args[:2], first + gap.args[2]) from None
        _cut_blocks(y, z[1:-1], spec, direct)
        _fft(z, out[:, part].reshape(-1, spec.columns, 2, w), spec, zero_bin)
    return stats


def _prepare(y: np.ndarray, spec: Transform, stats: dict[str, np.ndarray]) -> np.ndarray | None:
    """Mend, resample and centre `y` in place. Returns the zero bin where that is known exactly."""
    flat = y.reshape(spec.n_t, -1).view(y.real.dtype)
    masked = None
    mean = _column_means(flat)
    if not np.isfinite(mean).all():
        masked, stats["filled"][:] = mend(y, spec.missing, spec.uneven_times)
    if spec.uneven_times is not None:
        resample(y, spec.uneven_times)
    if masked is not None or spec.uneven_times is not None:
        mean = _column_means(flat)

    # Without a taper the mean lives in the zero bin alone, so it can always come off first.
    plain = spec.whole and spec.tapers is None
    if spec.subtract_mean or plain:
        rounded = mean.astype(flat.dtype)
        _subtract(flat, rounded)
        rest = _column_means(flat) if flat.dtype == np.float64 else mean - rounded
        if not plain or flat.dtype == np.float64:
            _subtract(flat, rest.astype(flat.dtype))
        mean = rounded + rest
    mean = mean.view(stats["mean"].dtype).reshape(y.shape[1:])
    stats["power"][:] = _mean_squares(flat).reshape(*y.shape[1:], -1).sum(axis=2).mean(axis=0)
    if spec.subtract_mean:
        stats["mean"][:] = mean
    if masked is not None:
        stats["mean"][:, masked] = np.nan
    if not plain:
        return None
    return np.zeros_like(mean) if spec.subtract_mean else mean


def _cut_blocks(y: np.ndarray, z: np.ndarray, spec: Transform, direct: bool) -> None:
    """Lay the tapered blocks of `y` side by side in `z` (time, column, point)."""
    if direct:
        if spec.tapers is not None:
            z *= spec.tapers[0, :, None, None]
        return
    windows = np.lib.stride_tricks.sliding_window_view(y, spec.n_fft, axis=0)[:: spec.step]
    source = windows.transpose(3, 1, 0, 2)[:, :, :, None]
    target = z.reshape(spec.n_fft, spec.n_runs, spec.n_blocks, spec.n_tapers, -1)
    np.copyto(target, source, casting="same_kind")
    if spec.tapers is not None:
        target *= spec.tapers.T[:, None, None, :, None]


def _fft(z: np.ndarray, out: np.ndarray, spec: Transform, zero_bin: np.ndarray | None) -> None:
    """Transform `z[1:-1]` along time into `out` (bin, column, part, point)."""
    n, bins, scale = spec.n_fft, spec.bins, spec.real.type(1 / spec.n_fft)
    if spec.is_complex:
        spectrum = scipy.fft.fft(z[1:-1], axis=0, overwrite_x=True, workers=1)
        parts = spectrum.view(spec.real).reshape(*spectrum.shape, 2).transpose(0, 1, 3, 2)
        negative = len(range(bins.start, min(bins.stop, 0)))
        np.multiply(parts[n + bins.start :][:negative], scale, out=out[:negative])
        np.multiply(parts[max(bins.start, 0) : max(bins.stop, 0)], scale, out=out[negative:])
    else:
        # Unlike scipy.fft.rfft this works in place, which makes it twice as fast on a block in cache.
        packed = scipy.fftpack.rfft(z[1:-1], axis=0, overwrite_x=True)
        if not np.may_share_memory(packed, z):
            z[1:-1] = packed
        z[0], z[1], z[-1] = z[1], 0, 0
        parts = z[2 * bins.start : 2 * bins.stop].reshape(len(bins), 2, *z.shape[1:])
        np.multiply(parts.transpose(0, 2, 1, 3), scale, out=out)
    if zero_bin is not None and 0 in bins:
        out[-bins.start, :, 0], out[-bins.start, :, 1] = zero_bin.real, zero_bin.imag


def _fold(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Join rows of a narrow array, since NumPy is slow on short rows. Also returns the rows left over."""
    fold = max(1, min(2048 // x.shape[1], len(x)))
    whole = len(x) // fold * fold
    return x[:whole].reshape(-1, fold * x.shape[1]), x[whole:], fold


def _column_means(x: np.ndarray) -> np.ndarray:
    main, tail, fold = _fold(x)
    return (
        main.sum(axis=0, dtype=float).reshape(fold, -1).sum(axis=0) + tail.sum(axis=0, dtype=float)
    ) / len(x)


def _subtract(x: np.ndarray, row: np.ndarray) -> None:
    main, tail, fold = _fold(x)
    main -= np.tile(row, fold)
    tail -= row


def _mean_squares(x: np.ndarray) -> np.ndarray:
    main, tail, fold = _fold(x)
    total = np.einsum("ij,ij->j", main, main).reshape(fold, -1).sum(axis=0, dtype=float)
    total += np.einsum("ij,ij->j", tail, tail)
    if x.dtype == np.float32 and not 1e-25 < total.max() < 1e35:
        total = np.einsum("ij,ij->j", x, x, dtype=float)
    return total / len(x)


def _largest_factor(n: int) -> int:
    factor = 2
    while factor * factor <= n:
        if n % factor:
            factor += 1
        else:
            n //= factor
    return n
