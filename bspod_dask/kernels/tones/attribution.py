"""Frequency attribution: a frequency inside its band for each mode, from the mode's coefficients."""

import numbers

import numpy as np

from bspod_dask.errors import OptionError
from bspod_dask.kernels.tones.bin_spectrum import BinSpectrum, bin_shares
from bspod_dask.kernels.tones.detect import find_peaks


def check_ell(ell: object) -> float | str:
    """Return the attribution exponent as a float from 0 to infinity, or ``"auto"``."""
    if isinstance(ell, str) and ell in ("auto", "inf"):
        return ell if ell == "auto" else np.inf
    if isinstance(ell, numbers.Real) and not isinstance(ell, bool) and float(ell) >= 0:
        return float(ell)
    raise OptionError(
        f"ell={ell!r} is not an attribution exponent. Pass a number from 0 (the band's centre) to inf "
        "(its strongest bin), or 'auto'."
    )


def attribute(
    coefficients: np.ndarray,
    bin_frequency: np.ndarray,
    eigenvalue: np.ndarray,
    ell: float | str,
    *,
    bin_width: float,
    two_sided: bool,
    n_runs: int,
    window_correlation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's frequency, the mean of its band's bins weighted by ``|theta|**ell``, and its tonal flag.

    With several runs, a bin's ``|theta|`` is the norm of its runs' coefficients.

    Parameters
    ----------
    coefficients : (band, mode, column) complex array
        NaN beyond a band's last column, and for modes beyond its rank.
    bin_frequency : (band, column) array
    eigenvalue : (band, mode) array
    ell : float or "auto"
        ``"auto"`` is infinity for tonal modes and 1 for the others.
    bin_width : float
    two_sided : bool
        Has no effect: the tests for tones treat the two sides of zero frequency alike, and apart.
    n_runs : int
    window_correlation : array
        Squared correlation between bins 0, 1, 2, ... apart.

    Returns
    -------
    frequency, tonal : (band, mode) arrays
        The frequency is NaN for a mode beyond its band's rank.
    """
    ell = check_ell(ell)
    spectrum = BinSpectrum(
        coefficients,
        bin_frequency,
        eigenvalue,
        bin_width=bin_width,
        n_runs=n_runs,
        window_correlation=window_correlation,
    )
    _, tonal = find_peaks(spectrum)
    return weighted_frequency(coefficients, bin_frequency, eigenvalue, ell, n_runs=n_runs, tonal=tonal), tonal


def weighted_frequency(
    coefficients: np.ndarray,
    bin_frequency: np.ndarray,
    eigenvalue: np.ndarray,
    ell: float | str,
    *,
    n_runs: int,
    tonal: np.ndarray,
) -> np.ndarray:
    """The frequencies of `attribute`, for modes whose tonal flags are known."""
    frequency = np.empty(eigenvalue.shape)
    for bands, share in bin_shares(coefficients, n_runs):
        bins = bin_frequency[bands, ::n_runs]
        strongest = np.take_along_axis(bins, share.argmax(axis=-1), axis=1)
        if ell == np.inf:
            frequency[bands] = strongest
            continue
        # Relative to the largest, whose weight is then 1 for any exponent.
        top = share.max(axis=-1, keepdims=True)
        with np.errstate(under="ignore"):
            weight = (share / np.where(top > 0, top, 1.0)) ** (0.5 if isinstance(ell, str) else ell / 2)
        weight *= ~np.isnan(bins)[:, None]
        offset = np.einsum("bmj,bj->bm", weight, np.fmax(bins - bins[:, :1], 0.0))
        mean = bins[:, :1] + offset / np.maximum(weight.sum(axis=-1), 1.0)
        mean = np.minimum(mean, np.fmax.reduce(bins, axis=1, keepdims=True))
        frequency[bands] = np.where(tonal[bands], strongest, mean) if ell == "auto" else mean
    frequency[~(eigenvalue > 0)] = np.nan
    return frequency
