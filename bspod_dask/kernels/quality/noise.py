"""The part of an eigenvalue that is noise, read from the eigenvalues after it.

Noise that is uncorrelated between many points adds its mean eigenvalue, times the columns' own correlation,
to the snapshot matrix. A true eigenvalue s then appears at the λ with ``s * mean(c / (λ - level * c)) = 1``,
where c are the eigenvalues of that correlation (Benaych-Georges and Nadakuditi, Adv. Math. 227, 494, 2011).
Without a window that is ``λ = s + level``. Fewer points scatter the later eigenvalues, which adds their
variance over s.
"""

from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    """An eigenvalue of each band, taken apart."""

    estimate: np.ndarray
    level: np.ndarray  # the mean eigenvalue of the noise
    variance: np.ndarray  # of the later eigenvalues, beyond what the window explains
    distinct: np.ndarray  # whether it stands clear of them
    efficiency: np.ndarray  # the share of the degrees of freedom that the noise leaves the estimate


def split(values: np.ndarray, mode: int, gains: np.ndarray) -> Split:
    """`values` are by (band, order), padded with NaN. `gains` are those of `windows.noise_gains`."""
    value = np.nan_to_num(values[:, mode]) if mode < values.shape[1] else np.zeros(len(values))
    unit = np.where(value > 0, value, 1.0)
    later = values[:, mode + 1 :] / unit[:, None]
    count = np.count_nonzero(~np.isnan(later), axis=1)
    total, most = np.nansum(later, axis=1), np.maximum(count, 1)
    level = mean = total / most
    for _ in range(4):
        room = np.maximum(1 - level[:, None] * gains, 1e-3)
        first = np.minimum(1 / (gains / room).mean(axis=1), 1)
        level = (total + 1 - first) / (count + 1) * (count > 0)

    # Without a mode, the eigenvalues would be the level times the gains, in descending order.
    rank = (np.arange(later.shape[1] + 1) + 0.5) / (count[:, None] + 1)
    shape = np.interp(1 - rank, (np.arange(len(gains)) + 0.5) / len(gains), gains)
    expected = np.where(np.isnan(later), np.nan, level[:, None] * shape[:, 1:])
    explained = np.nansum(expected**2, axis=1) / most - (np.nansum(expected, axis=1) / most) ** 2
    variance = np.maximum(np.nansum(later**2, axis=1) / most - mean**2 - explained, 0)
    misfit = np.sqrt(np.nansum((later - expected) ** 2, axis=1) / most)
    distinct = (1 - level * shape[:, 0] > 3.5 * misfit) & (value > 0)
    if len(gains) > 1:  # a window spreads the noise's own eigenvalues, so that only a steep top tells
        second, fourth, seventh = np.nan_to_num(np.pad(later, ((0, 0), (0, 6)))[:, [0, 2, 5]]).T
        distinct &= (1 - second > 3 * (second - fourth)) | (1 - fourth > 3.5 * (fourth - seventh))
    estimate = (first + np.sqrt(np.maximum(first**2 - 4 * variance, 0))) / 2
    # Below this, a mode cannot be told from the largest eigenvalue of the noise.
    estimate = np.maximum(estimate, np.minimum(np.sqrt(variance), 1))
    # The eigenvalue leans on the columns with the most noise, and so averages over fewer.
    lean = gains / room
    efficiency = np.minimum(lean.mean(axis=1) ** 2 / (lean**2).mean(axis=1) * (gains**2).mean(), 1)
    efficiency /= 1 + variance / np.maximum(estimate, 1e-30) ** 2
    return Split(estimate * value, level * value, variance * value**2, distinct, efficiency)


def chance_alignment(whole: np.ndarray, part: np.ndarray, n_points: float) -> float:
    """The mean alignment of the leading modes of white noise, with its columns weighted in two ways."""
    rng, n, found = np.random.default_rng(0), len(whole), []
    # With far more points than columns the outcome no longer changes.
    size = int(np.clip(round(n_points), 1, 16 * n))
    for _ in range(max(24, 2048 // n)):
        z = rng.standard_normal((n, 2 * size)).view(complex)
        products = z @ z.conj().T
        a, b = (w * np.linalg.eigh(products * np.outer(w, w))[1][:, -1] for w in (whole, part))
        norms = (a.conj() @ products @ a).real * (b.conj() @ products @ b).real
        found.append(abs(a.conj() @ products @ b) / np.sqrt(norms))
    return float(np.mean(found))
