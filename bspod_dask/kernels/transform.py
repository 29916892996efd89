"""From a tile's time series to its Fourier coefficients.

Coefficients are kept as real rows ordered (bin, column, real or imaginary part), one point to a
column of the array. A band is then a contiguous run of rows, its snapshot matrix is one symmetric
real product, and a real record's transform can overwrite the record. The DFT is not divided by
its length, which would cost another pass.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.fftpack

from bspod_dask.kernels.copying import copy_rows
from bspod_dask.kernels.gaps import Gap
from bspod_dask.kernels.prepare import cut_blocks, prepare
from bspod_dask.kernels.series import Transform

Allocate = Callable[[tuple[int, ...], np.dtype], np.ndarray]
Statistics = dict[str, np.ndarray]


def transform_tile(
    x: np.ndarray, out: np.ndarray, spec: Transform, width: int, allocate: Allocate = np.empty
) -> Statistics:
    """Write the coefficients of `x` (run, time, point) to `out` (row, point), which may share its memory.

    Masked points get zeros. Returns `spec.statistics` of each point; the mean is NaN where it is masked.
    """
    stats = new_statistics(spec, x.shape[2])
    for points, values in transform_blocks(x, spec, width, stats, allocate):
        copy_rows(out[:, points].reshape(values.shape), values)
    return stats


def new_statistics(spec: Transform, n_points: int) -> Statistics:
    return {name: np.zeros((*lead, n_points), dtype) for name, (lead, dtype) in spec.statistics.items()}


def transform_blocks(
    x: np.ndarray, spec: Transform, width: int, stats: Statistics, allocate: Allocate = np.empty
) -> Iterator[tuple[slice, np.ndarray]]:
    """Transform `x` (run, time, point) `width` points at a time, which stay in cache, and fill in `stats`.

    Yields the points and a view (bin, column, part, point) of their coefficients, valid until the next.
    """
    n_points = x.shape[2]
    width = min(width, n_points)
    centring = spec.centring_dtype(x.dtype)
    direct = spec.whole and centring == spec.dtype
    # Two spare rows let the packed real transform be read as (real, imaginary) pairs.
    series = allocate(((spec.n_t + 2) * spec.n_runs * width,), centring)
    blocks = series if direct else allocate(((spec.n_fft + 2) * spec.columns * width,), spec.dtype)
    # A complex transform has its negative bins last, and its parts side by side.
    ordered = allocate((spec.n_rows * width * spec.is_complex,), spec.real)
    for first in range(0, n_points, width):
        part = slice(first, min(first + width, n_points))
        w = part.stop - first
        y = series[: (spec.n_t + 2) * spec.n_runs * w].reshape(-1, spec.n_runs, w)[1:-1]
        z = blocks[: (spec.n_fft + 2) * spec.columns * w].reshape(-1, spec.columns, w)
        if spec.rows is None:
            copy_rows(y, x[:, :, part].transpose(1, 0, 2))
        else:
            y[:], y[spec.rows] = np.nan, x[:, :, part].transpose(1, 0, 2)
        try:
            with np.errstate(all="ignore"):
                zero_bin = prepare(y, spec, {name: values[..., part] for name, values in stats.items()})
        except Gap as gap:
            raise Gap(*gap.args[:2], first + gap.args[2]) from None
        cut_blocks(y, z[1:-1], spec, direct)
        out = _complex_fft(z[1:-1], spec.bins, ordered) if spec.is_complex else _real_fft(z, spec.bins)
        if zero_bin is not None and 0 in spec.bins:
            zero_bin = zero_bin * spec.n_fft
            out[-spec.bins.start, :, 0], out[-spec.bins.start, :, 1] = zero_bin.real, zero_bin.imag
        yield part, out


def _complex_fft(z: np.ndarray, bins: range, room: np.ndarray) -> np.ndarray:
    spectrum = scipy.fft.fft(z, axis=0, overwrite_x=True, workers=1)
    parts = spectrum.view(room.dtype).reshape(*spectrum.shape, 2).transpose(0, 1, 3, 2)
    out = room[: len(bins) * parts[0].size].reshape(len(bins), *parts.shape[1:])
    negative = len(range(bins.start, min(bins.stop, 0)))
    out[:negative], out[negative:] = (
        parts[len(z) + bins.start :][:negative],
        parts[max(bins.start, 0) : max(bins.stop, 0)],
    )
    return out


def _real_fft(z: np.ndarray, bins: range) -> np.ndarray:
    """Of `z[1:-1]` along time."""
    # Unlike scipy.fft.rfft this works in place, which makes it twice as fast on a block in cache.
    # Two series packed as one for scipy.fft.fft are no faster, and would have to be unpacked.
    packed = scipy.fftpack.rfft(z[1:-1], axis=0, overwrite_x=True)
    if not np.may_share_memory(packed, z):
        z[1:-1] = packed
    z[0], z[1], z[-1] = z[1], 0, 0
    return z[2 * bins.start : 2 * bins.stop].reshape(len(bins), 2, *z.shape[1:]).transpose(0, 2, 1, 3)
