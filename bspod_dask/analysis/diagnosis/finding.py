"""What a diagnosis reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bspod_dask.analysis.confidence import noise_gains
from bspod_dask.analysis.selection import bin_width


@dataclass(frozen=True)
class Finding:
    """One reason to doubt a result.

    Attributes
    ----------
    kind : str
        "leakage", "drift", "noise", "gaps", "aliasing" or "resampling".
    bands : tuple of float
        The centre frequencies of the bands that it concerns.
    message : str
        What is wrong, where, and the remedy.
    remedy : dict
        The options to decompose again with, where those are the remedy.
    """

    kind: str
    bands: tuple[float, ...] = field(repr=False)
    message: str
    remedy: Mapping[str, object] = field(default_factory=dict, repr=False, hash=False)

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


def finding(kind: str, result: xr.Dataset, flagged: np.ndarray, text: str, **remedy: object) -> list[Finding]:
    """The finding about the `flagged` bands, if any. Its message says where they are, and then `text`."""
    bands = result["band"].values[flagged]
    if not len(bands):
        return []
    if len(bands) == 1:
        where = f"In the band at {hertz(result, bands[0])}"
    else:
        where = f"In {len(bands)} of {len(flagged)} bands, from {bands[0]:.4g} to {hertz(result, bands[-1])}"
    return [Finding(kind, tuple(bands.tolist()), f"{where}, {text}", remedy)]


def hertz(result: xr.Dataset, frequency: float) -> str:
    return f"{frequency:.4g} {result['band'].attrs.get('units', '')}".rstrip()


def leading_coefficients(result: xr.Dataset) -> np.ndarray:
    """Those of mode 0 by (band, column), with zeros for padding."""
    return np.nan_to_num(result["coefficients"].variable.isel(mode=0).transpose("band", "bin").values)


def by_bin(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The leading coefficients by (band, bin, run), and the bins' numbers, with NaN for padding."""
    n_runs = int(result.attrs["n_runs"])
    bins = np.rint(result["bin_frequency"].transpose("band", "bin").values[:, ::n_runs] / bin_width(result))
    return leading_coefficients(result).reshape(*bins.shape, n_runs), bins


def leading(result: xr.Dataset, name: str) -> np.ndarray:
    return result[name].variable.isel(mode=0).values


def follows_the_flow(result: xr.Dataset) -> np.ndarray:
    """The bands whose leading coefficients are the record's doing.

    In noise at many points they instead follow the correlation that a window or overlap gives the columns.
    """
    gains, values = noise_gains(result), result["all_eigenvalues"].transpose("band", "order").values
    later = np.nansum(values[:, 1:], axis=1) / np.maximum(np.count_nonzero(~np.isnan(values), axis=1) - 1, 1)
    return (values[:, 0] > 3 * gains.max() * later) | (len(gains) == 1)


def places(result: xr.Dataset) -> np.ndarray:
    """The frequency at which each band's power lies."""
    frequency = leading(result, "frequency")
    return np.where(np.isnan(frequency), result["band"].values, frequency)
