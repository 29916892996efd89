"""From a tile's time series to its Fourier coefficients.

Coefficients are kept as real rows ordered (bin, column, real or imaginary part), one point to a
column of the array. A band is then a contiguous run of rows, its snapshot matrix is one symmetric
real product, and a real record's transform can overwrite the record.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.fftpack

from bspod_dask.kernels.gaps import Gap
from bspod_dask.kernels.prepare import cut_blocks, prepare
from bspod_dask.kernels.series import Transform

Allocate = Callable[[tuple[int, ...], np.dtype], np.ndarray]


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
    stats = {name: np.zeros((*lead, n_points), dtype) for name, (lead, dtype) in spec.statistics.items()}
    for first in range(0, n_points, width):
        part = slice(first, min(first + width, n_points))
        w = part.stop - first
        y = series[: (spec.n_t + 2) * spec.n_runs * w].reshape(-1, spec.n_runs, w)[1:-1]
        z = blocks[: (spec.n_fft + 2) * spec.columns * w].reshape(-1, spec.columns, w)
        if spec.rows is None:
            np.copyto(y, x[:, :, part].transpose(1, 0, 2))
        else:
            y[:], y[spec.rows] = np.nan, x[:, :, part].transpose(1, 0, 2)
        try:
            with np.errstate(all="ignore"):
                zero_bin = prepare(y, spec, {name: values[..., part] for name, values in stats.items()})
        except Gap as gap:
            raise Gap(*gap.args[:2], first + gap.args[2]) from None
        cut_blocks(y, z[1:-1], spec, direct)
        _fft(z, out[:, part].reshape(-1, spec.columns, 2, w), spec, zero_bin)
    return stats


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
        # Two series packed as one for scipy.fft.fft gain a tenth, and lose more in being unpacked.
        packed = scipy.fftpack.rfft(z[1:-1], axis=0, overwrite_x=True)
        if not np.may_share_memory(packed, z):
            z[1:-1] = packed
        z[0], z[1], z[-1] = z[1], 0, 0
        parts = z[2 * bins.start : 2 * bins.stop].reshape(len(bins), 2, *z.shape[1:])
        np.multiply(parts.transpose(0, 2, 1, 3), scale, out=out)
    if zero_bin is not None and 0 in bins:
        out[-bins.start, :, 0], out[-bins.start, :, 1] = zero_bin.real, zero_bin.imag
