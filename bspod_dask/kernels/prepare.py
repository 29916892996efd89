"""What is done to time series before their transform."""

import numpy as np

from bspod_dask.kernels import gap_gain, gaps
from bspod_dask.kernels.copying import copy_rows
from bspod_dask.kernels.prediction import Holes
from bspod_dask.kernels.series import Transform


def prepare(y: np.ndarray, spec: Transform, stats: dict[str, np.ndarray]) -> np.ndarray | None:
    """Mend, resample, centre and detrend `y` (time, run, point) in place, and fill in `spec.statistics`.

    Returns the zero bin where that is known exactly.
    """
    flat = y.reshape(spec.n_t, -1).view(y.real.dtype)
    # Without a taper the mean lives in the zero bin alone, so it can always come off first.
    plain = spec.whole and spec.tapers is None
    centred = spec.subtract_mean or plain
    # A few rows give most of the mean. What is left of it is then small, and is summed without loss.
    known = np.isfinite(sample := flat[:: 1 + spec.n_t // 64])
    rough = np.where(known, sample, 0).sum(axis=0, dtype=float) / np.maximum(known.sum(axis=0), 1)
    rough = (rough * centred).astype(flat.dtype)
    _subtract(flat, rough)
    masked, rest, squares = None, _column_means(flat), None
    if not np.isfinite(rest).all():
        masked = _mend(y, spec, stats)
    if spec.uneven_times is not None:
        gaps.resample(y, spec.uneven_times)
    if masked is not None or spec.uneven_times is not None:
        rest = _column_means(flat, float)
    elif plain and not spec.detrend and (4 * rest**2 <= (uncentred := _mean_squares(flat))).all():
        squares = (
            uncentred - rest**2
        )  # the rest may stay: it is in the zero bin, and too small to round the others
    if centred and squares is None:
        _subtract(flat, rest.astype(flat.dtype))
    mean = (rough + rest).view(stats["mean"].dtype).reshape(y.shape[1:])
    if spec.detrend:
        stats["trend"][:] = _detrend(flat).view(stats["trend"].dtype).reshape(y.shape[1:])
    if masked is not None and spec.fills:
        gap_gain.correct(y, stats["gap_share"], spec.missing)
    squares = _mean_squares(flat) if squares is None else squares
    stats["power"][:] = squares.reshape(*y.shape[1:], -1).sum(axis=2).mean(axis=0)
    if spec.subtract_mean:
        stats["mean"][:] = mean
    if masked is not None:
        mean[:, masked], stats["mean"][:, masked] = 0, np.nan
    if not plain:
        return None
    return np.zeros_like(mean) if spec.subtract_mean else mean


def _mend(y: np.ndarray, spec: Transform, stats: dict[str, np.ndarray]) -> np.ndarray:
    """Fill each point's own gaps, and then the dropped snapshots. Returns which points are masked."""
    masked, share = gaps.mask(y, spec.missing, spec.rows)
    if not spec.fills:
        return masked
    stats["filled"][:] = share
    shares, exposure = stats["gap_share"], spec.exposure() / spec.n_runs
    shares[:] = 0
    taken = slice(None) if spec.rows is None else spec.rows
    times = (np.arange(spec.n_t) if spec.uneven_times is None else spec.uneven_times)[taken]
    before = np.append(0, np.cumsum(exposure[taken]))
    how = "trend" if spec.missing == "mean" and spec.detrend else spec.missing
    holes = None if spec.rows is None else Holes(spec.rows, spec.n_t)
    for points in gaps.batches(np.flatnonzero(share if holes is None else ~masked), spec.n_t):
        for run in range(spec.n_runs):
            series = np.ascontiguousarray(y[:, run, points].T)
            if share[points].any():
                own = series[:, taken]
                which, start, stop = gaps.fill(own, how, times)
                series[:, taken] = own
                weight = before[stop] - before[start]
                shares[:, points] += gaps.count_gaps(which, stop - start, weight, spec.n_t, len(points))
            if holes is not None:
                shares[-1, points] += holes.fill(series, exposure)
            y[:, run, points] = series.T
    return masked


def _detrend(x: np.ndarray) -> np.ndarray:
    """Take the least-squares line off each centred column. Returns the slopes, by the snapshot."""
    ramp = np.arange(len(x)) - (len(x) - 1) / 2
    slope = np.einsum("i,ij->j", ramp, x, dtype=float) / (ramp @ ramp)
    step = max(1, gaps.BATCH // x.shape[1])
    for first in range(0, len(x), step):
        x[first : first + step] -= ramp[first : first + step, None] * slope
    return slope


def cut_blocks(y: np.ndarray, z: np.ndarray, spec: Transform, direct: bool) -> None:
    """Lay the tapered blocks of `y` side by side in `z` (time, column, point)."""
    if direct:
        if spec.tapers is not None:
            z *= spec.tapers[0, :, None, None]
        return
    windows = np.lib.stride_tricks.sliding_window_view(y, spec.n_fft, axis=0)[:: spec.step]
    source = windows.transpose(3, 1, 0, 2)[:, :, :, None]
    target = z.reshape(spec.n_fft, spec.n_runs, spec.n_blocks, spec.n_tapers, -1)
    if spec.block_means:
        means = source.mean(axis=0, dtype=np.result_type(y.dtype, float)).astype(y.dtype)
        np.subtract(source, means, out=target, casting="same_kind")
    else:
        copy_rows(target, np.broadcast_to(source, target.shape))
    if spec.tapers is not None:
        target *= spec.tapers.T[:, None, None, :, None]


def _fold(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Join rows of a narrow array, since NumPy is slow on short rows. Also returns the rows left over."""
    fold = max(1, min(2048 // x.shape[1], len(x)))
    whole = len(x) // fold * fold
    return x[:whole].reshape(-1, fold * x.shape[1]), x[whole:], fold


def _column_means(x: np.ndarray, dtype: type | None = None) -> np.ndarray:
    main, tail, fold = _fold(x)
    total = main.sum(axis=0, dtype=dtype).reshape(fold, -1).sum(axis=0, dtype=float)
    return (total + tail.sum(axis=0, dtype=float)) / len(x)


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
