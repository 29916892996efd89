"""How much of a wave is left in a series whose gaps were filled, and the filter that gives the rest back.

In a gap of L values, the straight line between the two neighbours holds the share ``(F - 1) / L`` of a wave,
where F is the Fejér kernel of order L + 1 at the wave's frequency. The mean holds none. A series keeps the
amplitude 1, less each gap's share of the record times what is lost there.
"""

import numpy as np
import scipy.fft

from bspod_dask.kernels.gaps import batches, gap_lengths

# Where every other value is filled, nothing is left of the highest frequency, and no gain brings it back.
_LEAST_GAIN = 0.25


def is_long(n_t: int) -> np.ndarray:
    """Which `gap_lengths` scatter a wave within a default band, and so take only their own power."""
    lengths = gap_lengths(n_t)
    return (lengths > 2 * np.sqrt(n_t)) | (lengths == n_t)


def gain(shares: np.ndarray, frequency: np.ndarray, n_t: int, missing: str) -> np.ndarray:
    """The amplitude left, by (frequency, series), from `shares` by (`gap_lengths`, series).

    `frequency` is in cycles a snapshot.
    """
    lost = np.zeros((2, len(frequency), shares.shape[1]))
    for length, long, share in zip(gap_lengths(n_t), is_long(n_t), shares, strict=True):
        if not share.any():
            continue
        loss = np.ones(1)
        if missing == "interpolate" and length < n_t:
            fejer = (length + 1) * (np.sinc((length + 1) * frequency) / np.sinc(frequency)) ** 2
            loss = 1 - (fejer - 1) / length
        lost[int(long)] += loss[:, None] * share
    left = np.maximum(1 - lost[1], _LEAST_GAIN**2)
    return np.maximum((left - lost[0]) / np.sqrt(left), _LEAST_GAIN)


def correct(x: np.ndarray, shares: np.ndarray, missing: str, undo: bool = False) -> None:
    """Divide the spectra of `x` (time, run, point) by their gain, in place. Their means stay."""
    n_t, real = len(x), x.dtype.kind == "f"
    forward, back = (scipy.fft.rfft, scipy.fft.irfft) if real else (scipy.fft.fft, scipy.fft.ifft)
    frequency = (np.fft.rfftfreq if real else np.fft.fftfreq)(n_t)
    for points in batches(np.flatnonzero(shares.any(axis=0)), n_t):
        factor = gain(shares[:, points], frequency, n_t, missing) ** (1 if undo else -1)
        factor[0] = 1
        for run in range(x.shape[1]):
            spectrum = forward(x[:, run, points], axis=0, workers=1)
            spectrum *= factor.astype(x.real.dtype)
            x[:, run, points] = back(spectrum, n_t, axis=0, overwrite_x=True, workers=1)
