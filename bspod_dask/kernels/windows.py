"""Tapers, and how much they make columns depend on each other."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from bspod_dask.errors import OptionError


def make_window(window: Any, length: int) -> np.ndarray | None:
    """The window as a (1, length) array of unit mean square, which folds in the paper's 1 / U."""
    if window is None or (isinstance(window, str) and window.lower() == "none"):
        return None
    if is_named(window):
        from scipy.signal import get_window

        try:
            values = get_window(window if isinstance(window, str) else tuple(window), length)
        except (ValueError, TypeError) as error:
            raise OptionError(
                f"window={window!r} cannot be made: {error} Give a scipy.signal.get_window name such as "
                "'hann', a tuple such as ('kaiser', 8), or an array."
            ) from None
    else:
        values = np.asarray(window)
    if values.shape != (length,) or values.dtype.kind not in "fiub":
        raise OptionError(
            f"The window has shape {values.shape} and type {values.dtype}. "
            f"Give {length} real numbers, or a name such as 'hann'."
        )
    values = values.astype(float)
    if not np.isfinite(values).all() or not values.any():
        raise OptionError("The window is all zero or holds NaN or infinity. Give finite values, or a name.")
    values /= np.sqrt(values @ values / length)
    return values[None]


def is_named(window: Any) -> bool:
    """Whether `window` is a name, with or without parameters, rather than values."""
    return isinstance(window, str) or (
        isinstance(window, tuple | list) and len(window) > 0 and isinstance(window[0], str)
    )


def slepian_tapers(length: int, time_bandwidth: float, n_tapers: int | None) -> np.ndarray:
    """DPSS tapers of unit mean square; by default the 2 NW - 1 that are well concentrated."""
    from scipy.signal.windows import dpss

    if not isinstance(time_bandwidth, Real) or not 1 <= time_bandwidth < length / 2:
        raise OptionError(
            f"time_bandwidth={time_bandwidth!r} is out of range. "
            f"Give at least 1 and under n_fft / 2 = {length / 2:g}."
        )
    most = int(2 * time_bandwidth)
    count = most - 1 if n_tapers is None else n_tapers
    if not isinstance(count, Integral) or not 1 <= count <= most:
        raise OptionError(
            f"n_tapers={n_tapers!r} is out of range: tapers past 2 * time_bandwidth leak. Give 1 to {most}."
        )
    return dpss(length, time_bandwidth, count, norm=2).reshape(count, length) * np.sqrt(length)


def bin_correlation(window: np.ndarray | None) -> np.ndarray:
    """Squared correlation, under white noise, of Fourier bins 0, 1, ... at most 32 apart."""
    if window is None:
        return np.ones(1)
    n = window.shape[1]
    # The first harmonics of a long window need only its coarse shape.
    edges = np.linspace(0, n, min(n, 4096) + 1).astype(np.int64)
    energy = np.add.reduceat(window[0] ** 2, edges[:-1])
    phase = np.outer(np.arange(min(32, n // 2) + 1), (edges[:-1] + edges[1:] - 1) / (2 * n))
    squared = np.abs(np.exp(-2j * np.pi * phase) @ energy / n) ** 2
    return squared[: np.flatnonzero(squared > 1e-6)[-1] + 1]


def effective_columns(tapers: np.ndarray | None, n_fft: int, step: int, n_blocks: int) -> float:
    """How many independent columns would scatter as little as these overlapping, tapered blocks."""
    tapers = np.ones((1, n_fft)) if tapers is None else tapers
    total = 0.0
    for lag in range(min(n_blocks, -(-n_fft // step))):
        correlation = tapers[:, lag * step :] @ tapers[:, : n_fft - lag * step].T / n_fft
        total += (2 if lag else 1) * (n_blocks - lag) * float((correlation**2).sum())
    return (n_blocks * len(tapers)) ** 2 / total
