"""Signs that a record is not stationary: a trend, or a start that differs from the end."""

import numpy as np
import scipy.fft
from scipy import special

from bspod_dask.kernels.quality.leakage import jump_pattern

_SEGMENTS = 40
# In segments: stretches near the start, each compared with its mirror image near the end.
_STRETCHES = ((1, 5), (2, 12), (6, 18))


def has_trend(values: np.ndarray, bins: np.ndarray, n_t: int) -> bool:
    """Whether Fourier coefficients, by (bin, run), are mostly those of a straight line.

    A red spectrum also has a line through it, but leaves as much again in its lowest bins.
    """
    values, bins = values[bins > 0], bins[bins > 0]
    if len(bins) < 3:
        return False
    pattern = jump_pattern(bins, n_t)
    pattern /= np.linalg.norm(pattern)
    slope = pattern.conj() @ values
    line, rest = (abs(slope) ** 2).sum(), (abs(values - pattern[:, None] * slope) ** 2).sum(axis=1)
    return bool(line > 1.5 * rest.sum() and line > (150 if len(bins) > 5 else 1000) * rest[:6].mean())


def history_of_bins(theta: np.ndarray) -> np.ndarray:
    """The power of modes by (band, segment of time), from their coefficients by (band, bin, run)."""
    each = -(-theta.shape[1] // _SEGMENTS)
    n = 2 * each * _SEGMENTS
    # The odd samples of twice as many lie symmetrically in the record.
    power = abs(scipy.fft.ifft(theta.conj(), n, axis=1)[:, 1::2]) ** 2
    return power.reshape(len(theta), _SEGMENTS, -1).sum(axis=2)


def history_of_blocks(theta: np.ndarray) -> np.ndarray:
    """The same, from coefficients by (band, run, block, taper)."""
    power = (abs(theta) ** 2).sum(axis=(1, 3))
    edges = np.linspace(0, power.shape[1], _SEGMENTS + 1)[:, None] - np.arange(power.shape[1])
    return power @ np.diff(np.clip(edges, 0, 1), axis=0).T


def uneven_start(history: np.ndarray, columns: np.ndarray, independence: float) -> np.ndarray:
    """Which bands' power near the start differs from that near the end, if too many do for chance.

    A window, a steady tone and a jump between the ends are all symmetric in time, and so do not count.
    `columns` are each band's independent ones, and `independence` is what a band counts for among its
    neighbours.
    """
    flagged = np.zeros(len(history), bool)
    for first, stop in _STRETCHES:
        early, late = (h[:, first:stop].sum(axis=1) for h in (history, history[:, ::-1]))
        share = np.minimum(early, late) / np.maximum(early + late, 1e-300)
        n = columns * (stop - first) / _SEGMENTS
        chance = np.clip(2 * special.betainc(n, n, share), 1e-6, 1)
        differs = (chance < 0.03) & (share < 0.25)
        overall = special.gammaincc(independence * len(history), -independence * np.log(chance).sum())
        if overall < 2e-4 and differs.sum() >= max(3, len(history) / 10):
            flagged |= differs
    return flagged


def settles(history: np.ndarray) -> np.ndarray:
    """Which bands hold their power steady over the later half, as a tone does, but start far from it."""
    later, early = history[:, 16:36], history[:, 2:8].mean(axis=1)
    level = later.mean(axis=1)
    return (later.max(axis=1) < 1.5 * later.min(axis=1)) & ((early < level / 3) | (early > 3 * level))


def settling_time(history: np.ndarray) -> float:
    """The share of the record after which these bands' power is about what it is at the mirrored time."""
    half = _SEGMENTS // 2
    logs = np.log(history + 0.25 * history.mean(axis=1, keepdims=True))
    unlike = np.flatnonzero(np.median(abs(logs - logs[:, ::-1])[:, :half], axis=0) > np.log(1.5))
    return min(unlike[-1] + 4, half) / _SEGMENTS if len(unlike) else 0.25
