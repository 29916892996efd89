"""The finding "leakage"."""

import numpy as np
import xarray as xr

from bspod_dask.analysis.diagnosis.finding import (
    Finding,
    by_bin,
    finding,
    follows_the_flow,
    leading,
    leading_coefficients,
    places,
)
from bspod_dask.analysis.selection import bin_range, bin_width, is_welch, transform_length
from bspod_dask.errors import OptionError
from bspod_dask.kernels import windows
from bspod_dask.kernels.quality import leakage


def leaky_bands(result: xr.Dataset) -> np.ndarray:
    attrs, n_fft, step = result.attrs, transform_length(result), bin_width(result)
    correlation = np.atleast_1d(attrs["window_correlation"])
    lobe = max(
        np.count_nonzero(correlation[1:] > 0.01),
        (attrs.get("n_tapers", 1) + 1) / 2,
        attrs.get("time_bandwidth", 0),
    )
    first, last = bin_range(result)
    plain = not is_welch(result) and not np.any(correlation[1:] > 1e-9)
    # The sidelobes foretell little of power that is out of sight, or too slow for the lowest band to place.
    eigenvalue, lowest = leading(result, "eigenvalue"), (first <= 1) & (last >= 0)
    blind = not lowest.any() or eigenvalue[lowest].max() > max(
        1e3 * np.median(eigenvalue), eigenvalue.max() / 2
    )
    flagged = np.zeros(len(first), bool)
    if is_welch(result):
        if blind:
            flagged = leakage.by_shared_blocks(leading_coefficients(result), int(2 * lobe) + 2)
            flagged &= np.mean(follows_the_flow(result)) > 0.5
    elif plain or blind:
        values = result["all_eigenvalues"].transpose("band", "order").values
        flagged = leakage.by_jump(*by_bin(result), values, n_fft)
    if not plain and (sidelobes := _sidelobes(result)) is not None:
        flagged |= ~_empty_side(eigenvalue, first) & leakage.by_sidelobes(
            eigenvalue,
            (first + last) / 2,
            result["spacing"].values / step,
            places(result) / step,
            sidelobes,
            float(lobe),
            n_fft,
            not attrs["two_sided"],
        )
    return flagged


def _empty_side(eigenvalue: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The half of the spectrum that an analytic signal leaves to the window's sidelobes, and to no reader."""
    for side in (first < 0, first >= 0):
        if 0 < side.sum() < len(side) and np.median(eigenvalue[side]) < 1e-3 * np.median(eigenvalue[~side]):
            return side
    return np.zeros(len(first), bool)


def _sidelobes(result: xr.Dataset) -> np.ndarray | None:
    if "window_sidelobes" in result.attrs:
        return np.atleast_1d(result.attrs["window_sidelobes"])
    length = transform_length(result)
    try:
        tapers = windows.tapers_of(result.attrs, length)
    except OptionError:  # an older store, whose window was an array
        return None
    return windows.sidelobes(np.ones((1, length)) if tapers is None else tapers)


def find_leakage(result: xr.Dataset, flagged: np.ndarray) -> list[Finding]:
    if not flagged.any():
        return []
    window, multitaper = str(result.attrs["window"]), result.attrs.get("n_tapers", 1) > 1
    cause = "the blocks' two ends differ" if is_welch(result) else "the record's two ends differ"
    cause = cause if window == "none" else "the window's sidelobes are too high for so steep a spectrum"
    plain = window == "none" and not is_welch(result)
    gross = is_welch(result) and leakage.by_shared_blocks(leading_coefficients(result)[flagged], 5).any()
    remedy: dict[str, object]
    if multitaper:
        wide = max(8, int(result.attrs.get("time_bandwidth", 0)) + 2)
        remedy = {"window": "dpss", "time_bandwidth": wide, "n_tapers": 4}
    elif plain and not result["tonal"].values.any() and not _drowned(result, flagged):
        remedy = {"window": ("tukey", 0.2)}
    elif window.split()[0] in ("none", "boxcar", "tukey", "hamming", "cosine") and not gross:
        remedy = {"window": "hann"}
    else:
        beta = float(window.split()[1]) if window.startswith("kaiser ") else 0
        remedy = {"window": ("kaiser", max(20, round(beta) + 10))}
    options = ", ".join(f"{name}={value!r}" for name, value in remedy.items())
    flags = " ".join(f"--{name.replace('_', '-')} {_word(value)}" for name, value in remedy.items())
    text = (
        f"power has leaked in from other frequencies, because {cause}. The leading eigenvalue is too high "
        f"there, and its mode may be an artefact. Decompose with {options} ({flags})."
    )
    if plain and remedy["window"] == "hann":
        text += " ('tukey', 0.2) scatters less, and may be enough."
    elif gross and not multitaper and window in ("none", "hamming"):
        text += " 'hann' resolves more finely, and may be enough."
    return finding("leakage", result, flagged, text, **remedy)


def _drowned(result: xr.Dataset, flagged: np.ndarray) -> bool:
    """Whether the jump is 30 dB above all else in those bands, which a light taper may not cure."""
    theta, bins = (values[flagged] for values in by_bin(result))
    rest = (abs(leakage.without_jump(theta, bins, transform_length(result))) ** 2).sum(axis=(1, 2))
    return bool(np.median(rest) < 1e-3)


def _word(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
