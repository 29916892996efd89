"""The noise that filled gaps add to a spectrum."""

import numpy as np

from bspod_dask.kernels.gap_gain import gain
from bspod_dask.kernels.gaps import gap_lengths


def added_density(
    power: np.ndarray,
    source: np.ndarray,
    at: np.ndarray,
    shares: np.ndarray,
    n_t: int,
    missing: str,
    longest: int,
) -> np.ndarray:
    """The two-sided density at the frequencies `at`, in cycles a snapshot, of the errors made in the gaps.

    The record has `power` at the frequencies `source`, which gives its covariance within a gap, and so that
    of what the filling misses. Gaps are taken to be no longer than `longest`, since the spectrum is coarse.
    """
    covariance = np.exp(2j * np.pi * np.outer(np.arange(longest + 2), source)) @ power
    waves = np.exp(2j * np.pi * np.outer(np.arange(longest), at))
    lengths, added = np.minimum(gap_lengths(n_t), longest)[:-1], np.zeros(len(at))
    for length in np.unique(lengths[shares[:-1] > 0]):
        miss = np.eye(length + 2)[1:-1]
        if missing == "interpolate":
            miss[:, -1] = -np.arange(1, length + 1) / (length + 1)
            miss[:, 0] = miss[::-1, -1]
        lag = np.subtract.outer(np.arange(length + 2), np.arange(length + 2))
        errors = miss @ np.where(lag < 0, covariance[abs(lag)].conj(), covariance[abs(lag)]) @ miss.T
        spectrum = (waves[:length].conj() * (errors @ waves[:length])).sum(axis=0).real / length
        added += shares[:-1][lengths == length].sum() * spectrum
    return added / gain(shares[:, None], at, n_t, missing)[:, 0] ** 2
