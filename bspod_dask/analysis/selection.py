"""Check that a Dataset is a result, and pick bands and modes from it."""

import json
import numbers
import shlex
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError


def at(result: xr.Dataset, frequency: float) -> xr.Dataset:
    """The band that holds a frequency; among overlapping bands, the one whose centre is nearest.

    Parameters
    ----------
    result : xarray.Dataset
    frequency : float
        One that no band holds is refused.

    Returns
    -------
    xarray.Dataset
        The result without its `band` dimension.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> float(result.spod.at(75).frequency[0])
    75.0
    """
    require(result, "at", "band")
    if not isinstance(frequency, numbers.Real) and np.shape(frequency) == () and hasattr(frequency, "item"):
        frequency = frequency.item()
    if not isinstance(frequency, numbers.Real):
        raise OptionError(f"frequency={frequency!r} is not a number. Pass one frequency.")
    band = int(band_holding(result, np.array([float(frequency)]))[0])
    if band < 0:
        low, high = band_edges(result)
        raise OptionError(
            f"No band holds the frequency {float(frequency):g}. The bands lie between {low.min():g} and "
            f"{high.max():g}: pass a frequency in one of them, or decompose another f_range."
        )
    return result.isel(band=band)


def require(result: xr.Dataset, job: str, *dims: str) -> None:
    """Refuse a Dataset that is not a result, or that has lost a dimension that `job` needs."""
    if not isinstance(result, xr.Dataset) or "eigenvalue" not in result or "method" not in result.attrs:
        raise OptionError(
            f"{job} needs a result, with its attributes. Pass what bspod or welch_spod returned."
        )
    require_one(result, job)
    for dim in dims:
        if not result.sizes.get(dim):
            raise OptionError(
                f"{job} needs the dimension {dim!r}, which a selection has dropped or emptied. "
                "Call it on the whole result, and select afterwards."
            )
    if "bin" in dims and not is_welch(result) and not _has_every_bin(result):
        raise OptionError(
            f"{job} needs all the bins of each band, in order, and a selection along 'bin' has changed them. "
            "Call it on the whole result, and select afterwards."
        )


def by_dims(result: xr.Dataset) -> list[str]:
    """The dimensions of `by=` that the result still has."""
    return [dim for dim in json.loads(result.attrs.get("by", "[]")) if dim in result.dims]


def require_one(result: xr.Dataset, job: str = "This") -> None:
    """Refuse a result of `by=` from which one index has not been selected, and say how to select it."""
    if not (dims := by_dims(result)):
        return
    labels = {dim: result[dim].values for dim in dims}
    if empty := [dim for dim in dims if not len(labels[dim])]:
        raise OptionError(
            f"{job} needs one index of {empty[0]!r}, which a selection has emptied. Select one."
        )
    first = {dim: _plain(values[0]) for dim, values in labels.items()}
    held = " and ".join(f"{dim} ({_listed(values)})" for dim, values in labels.items())
    if all(dim.isidentifier() for dim in dims):
        python = ", ".join(f"{dim}={value!r}" for dim, value in first.items())
    else:
        python = repr(first)
    flags = " ".join(f"--select {shlex.quote(f'{dim}={value}')}" for dim, value in first.items())
    raise OptionError(
        f"{job} takes one decomposition, and this result holds one for each {held}. "
        f"Select one first, such as result.sel({python}), or {flags} in a command."
    )


def _plain(label: np.generic | object) -> object:
    if isinstance(label, np.datetime64 | np.timedelta64):
        return str(label)
    return label.item() if isinstance(label, np.generic) else label


def _listed(labels: np.ndarray) -> str:
    shown = labels if len(labels) <= 6 else [*labels[:3], "...", labels[-1]]
    return ", ".join(map(str, shown))


def _has_every_bin(result: xr.Dataset) -> bool:
    frequency = result["bin_frequency"].transpose(..., "bin").values
    filled = np.count_nonzero(~np.isnan(frequency), axis=-1)
    in_order = not np.any(frequency[..., 1:] < frequency[..., :-1])
    return in_order and bool(np.all(filled == result["n_f"].values * int(result.attrs["n_runs"])))


def mode_shapes(result: xr.Dataset, job: str) -> xr.DataArray:
    """The result's modes, which it must have."""
    if "modes" not in result:
        raise OptionError(
            f"{job} needs mode shapes, and this result has none. Compute it with mode_shapes=True."
        )
    return result["modes"]


def is_welch(result: xr.Dataset) -> bool:
    return bool(result.attrs["method"] == "welch")


def transform_length(result: xr.Dataset) -> int:
    """Snapshots in each Fourier transform."""
    return int(result.attrs["n_fft" if is_welch(result) else "n_t"])


def bin_width(result: xr.Dataset) -> float:
    return 1 / (transform_length(result) * float(result.attrs["dt"]))


def bin_correlation(result: xr.Dataset) -> np.ndarray:
    """The correlation between the spectral estimates of bins 0, 1, 2, ... apart."""
    correlation = np.atleast_1d(result.attrs["window_correlation"])
    n_tapers = int(result.attrs.get("n_tapers", 1))
    if n_tapers == 1:
        return correlation
    # Together, K Slepian tapers average over a flat span of K + 1 bins.
    overlap = 1 - np.arange(max(n_tapers + 1, len(correlation))) / (n_tapers + 1)
    return np.maximum(overlap, np.pad(correlation, (0, len(overlap) - len(correlation))))


def bin_range(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Numbers of each band's first and last bin."""
    names = ("band", "band") if is_welch(result) else ("f_low", "f_high")
    first, last = (np.rint(result[name].values / bin_width(result)).astype(np.int64) for name in names)
    return first, last


def band_edges(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies that each band covers: to half a bin beyond its first and last bin."""
    first, last = bin_range(result)
    return (first - 0.5) * bin_width(result), (last + 0.5) * bin_width(result)


def band_holding(result: xr.Dataset, frequencies: np.ndarray) -> np.ndarray:
    """For each frequency, the position of the band that holds it nearest its centre, or -1."""
    low, high = band_edges(result)
    found = np.empty(len(frequencies), np.int64)
    step = max(1, 2**20 // len(low))
    for start in range(0, len(frequencies), step):
        f = frequencies[start : start + step, None]
        distance = np.where((f >= low) & (f <= high), abs(f - (low + high) / 2), np.inf)
        found[start : start + step] = np.where(distance.min(axis=1) < np.inf, distance.argmin(axis=1), -1)
    return found


def choose_modes(result: xr.Dataset, modes: int | Sequence[int] | None) -> list[int]:
    """The labels of the chosen modes: one, several, or all for None."""
    kept = result["mode"].values.tolist()
    chosen = kept if modes is None else np.atleast_1d(modes).tolist()
    if (
        not chosen
        or any(type(m) is not int or m not in kept for m in chosen)
        or len(set(chosen)) < len(chosen)
    ):
        raise OptionError(
            f"modes={modes!r} cannot be used. Pass a mode number from {kept[0]} to {kept[-1]}, or a list of "
            "different ones; for later modes, decompose with a larger n_modes."
        )
    return chosen


def positions_of(result: xr.Dataset, modes: int | Sequence[int] | None) -> np.ndarray:
    """The positions of the modes that `choose_modes` gives."""
    return result.indexes["mode"].get_indexer(choose_modes(result, modes))
