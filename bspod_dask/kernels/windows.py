"""Tapers, and how much they make columns depend on each other."""

import ast
from collections.abc import Hashable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from bspod_dask.errors import OptionError


def make_window(window: Any, length: int) -> np.ndarray | None:
    """The window as a (1, length) array of unit mean square, which folds in the paper's 1 / U."""
    if window is None or (isinstance(window, str) and window.lower() == "none"):
        return None
    if isinstance(window, str) and window == "sine":
        raise OptionError(
            "window='sine' gives multitapers, which belong to welch_spod. For one sine taper, give 'cosine'."
        )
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


def sine_tapers(length: int, n_tapers: int | None) -> np.ndarray:
    """Sine tapers of unit mean square (Riedel and Sidorenko, IEEE Trans. Signal Process. 43, 188, 1995)."""
    most = max(1, length // 2)
    count = min(7, most) if n_tapers is None else n_tapers
    if not isinstance(count, Integral) or isinstance(count, bool) or not 1 <= count <= most:
        raise OptionError(f"n_tapers={n_tapers!r} is out of range. Give 1 to n_fft / 2 = {most}.")
    phase = np.outer(np.arange(1, int(count) + 1), np.arange(1, length + 1) * (np.pi / (length + 1)))
    return np.sin(phase) * np.sqrt(2 * length / (length + 1))


def tapers_of(attrs: Mapping[Hashable, Any], length: int) -> np.ndarray | None:
    """The tapers that a result's attributes describe."""
    name, *words = str(attrs["window"]).split()
    if name == "array":
        if "window_values" not in attrs:
            raise OptionError(
                "The result does not hold its window, which was an array. Pass a window's name."
            )
        return make_window(np.asarray(attrs["window_values"]), length)
    if name == "dpss" and "time_bandwidth" in attrs:
        return slepian_tapers(length, float(attrs["time_bandwidth"]), int(attrs["n_tapers"]))
    if name == "sine":
        return sine_tapers(length, int(attrs["n_tapers"]))
    try:
        return make_window((name, *map(ast.literal_eval, words)) if words else name, length)
    except (ValueError, SyntaxError):
        raise OptionError(f"The window {attrs['window']!r} cannot be made again. Pass another.") from None


def sidelobes(tapers: np.ndarray) -> np.ndarray:
    """The share of a line's power in one bin, at 1, 2 ** 0.5, 2, ... bins from it, without the ripple."""
    # The shape of a long window, and so its near sidelobes, shows in a few thousand of its values.
    stride = -(-tapers.shape[1] // 2**13)
    coarse = tapers[:, ::stride]
    n = coarse.shape[1]
    power = sum(abs(np.fft.rfft(taper, 4 * n)) ** 2 for taper in coarse) / (n * (coarse**2).sum())
    distances = 2 ** np.arange(0, np.log2(max(n / (2 if stride == 1 else 8), 2)) + 0.01, 0.5)
    around = np.minimum(np.rint(4 * distances).astype(np.int64)[:, None] + np.arange(-2, 2), 2 * n)
    return np.maximum(np.asarray(power)[around].mean(axis=1), 1e-40)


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


def noise_gains(tapers: np.ndarray | None, n_fft: int, step: int, n_blocks: int, welch: bool) -> np.ndarray:
    """The eigenvalues of the correlation of a band's columns under white noise, in up to 32 equal groups.

    By Szegő's theorem those of neighbouring bins follow the squared window, and those of overlapping blocks
    the Fourier series of their correlations.
    """
    if not welch:
        gains = np.ones(1) if tapers is None else tapers[0, :: -(-n_fft // 4096)] ** 2
    else:
        tapers = np.ones((1, n_fft)) if tapers is None else tapers
        turns = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 128)[:, None, None]
        series = np.zeros((len(turns), len(tapers), len(tapers)), complex)
        for lag in range(min(n_blocks, -(-n_fft // step))):
            correlation = tapers[:, lag * step :] @ tapers[:, : n_fft - lag * step].T / n_fft
            series += (1 - lag / n_blocks if lag else 0.5) * correlation * turns**lag
        gains = np.linalg.eigvalsh(series + series.conj().transpose(0, 2, 1)).ravel()
    if np.ptp(gains) < 1e-6:
        return np.ones(1)
    groups = np.array([part.mean() for part in np.array_split(np.sort(gains), min(32, len(gains)))])
    return np.maximum(groups, 0) / groups.mean()
