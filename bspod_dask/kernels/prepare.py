"""What is done to time series before their transform."""

import numpy as np

from bspod_dask.kernels.gaps import mend, resample
from bspod_dask.kernels.series import Transform


def prepare(y: np.ndarray, spec: Transform, stats: dict[str, np.ndarray]) -> np.ndarray | None:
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


def cut_blocks(y: np.ndarray, z: np.ndarray, spec: Transform, direct: bool) -> None:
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
