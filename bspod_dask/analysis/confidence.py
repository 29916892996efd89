"""The eigenvalues without their bias from noise, and chi-squared confidence intervals."""

import numbers
import warnings

import numpy as np
import xarray as xr
from scipy import special

from bspod_dask.analysis.selection import bin_correlation, bin_range, is_welch, require, transform_length
from bspod_dask.errors import OptionError
from bspod_dask.kernels.quality import noise


def confidence(result: xr.Dataset, level: float = 0.95) -> xr.Dataset:
    """Estimates of the true eigenvalues, and their confidence intervals.

    Noise raises every eigenvalue by about the mean of the later ones, and the estimate is what remains. It is
    taken to be the true value times a chi-squared variable over its degrees of freedom. That holds for a
    broadband mode that stands clear of the later ones. For a mode that does not, the estimate is the most
    that could hide among them, and the interval is wide. The scatter of a pure line is overstated.

    Parameters
    ----------
    result : xarray.Dataset
    level : float
        Between 0 and 1.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` by (band, mode), and `dof` by band, which allows for the window,
        Welch's overlap, tapers and runs.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20).spod.at(105)
    >>> bounds = result.spod.confidence(0.95)
    >>> float(bounds.dof), round(float((bounds.upper / bounds.estimate)[0]), 2)
    (40.0, 1.64)
    """
    require(result, "confidence")
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise OptionError(f"level={level!r} cannot be used. Pass a fraction between 0 and 1, such as 0.95.")
    columns = xr.DataArray(independent_columns(result), dims=result["band"].dims)
    eigenvalue = result["eigenvalue"]
    estimate, least, efficiency = _without_noise(result)
    estimate = estimate.clip(max=eigenvalue)  # against rounding
    n = columns * efficiency
    found = {
        "estimate": (estimate, "eigenvalue less the bias from noise"),
        "lower": (least * (n / special.gammaincinv(n, (1 + level) / 2)), "lower bound of the eigenvalue"),
        "upper": (estimate * (n / special.gammaincinv(n, (1 - level) / 2)), "upper bound of the eigenvalue"),
    }
    bounds = {name: x.assign_attrs(eigenvalue.attrs, long_name=text) for name, (x, text) in found.items()}
    bounds["dof"] = (2 * columns).assign_attrs(long_name="degrees of freedom")
    # The record may have had a coordinate of such a name.
    fields = {name: values.drop_vars(list(bounds), errors="ignore") for name, values in bounds.items()}
    return xr.Dataset(fields, attrs={"level": float(level)})


def _without_noise(result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The estimate, the least that it could be, and the share of the degrees of freedom that it keeps.

    For a mode lost in the noise, the least is the noise at one point.
    """
    eigenvalue = result["eigenvalue"]
    if not eigenvalue.size:
        return eigenvalue, eigenvalue, xr.ones_like(eigenvalue)
    values = result["all_eigenvalues"] if "all_eigenvalues" in result else xr.DataArray()
    if "order" not in values.dims or np.any(values.count("order") != _columns(result)):
        warnings.warn(
            "A selection has dropped some of all_eigenvalues, so the bias from noise is left in. "
            "Call confidence on the whole result, and select afterwards.",
            stacklevel=3,
        )
        return eigenvalue, eigenvalue, xr.ones_like(eigenvalue)
    table = values.transpose(..., "order").values.reshape(-1, values.sizes["order"])
    unit, gains = float(np.nanmax(table)) or 1.0, noise_gains(result)
    found = []
    for mode in np.atleast_1d(result["mode"]):
        parts = noise.split(table / unit, int(mode), gains)
        floor = np.minimum(parts.variance / np.maximum(parts.level, 1e-300), parts.estimate)
        least = np.where(parts.distinct, parts.estimate, floor)
        found.append((unit * parts.estimate, unit * least, parts.efficiency))
    like = eigenvalue.transpose(..., "mode", missing_dims="ignore")
    estimate, lowest, efficiency = (
        like.copy(data=x.T.reshape(like.shape)).transpose(*eigenvalue.dims) for x in np.swapaxes(found, 0, 1)
    )
    return estimate, lowest, efficiency


def _columns(result: xr.Dataset) -> np.ndarray:
    attrs = result.attrs
    return result["n_f"].values * attrs["n_runs"] * attrs.get("n_blocks", 1) * attrs.get("n_tapers", 1)


def noise_gains(result: xr.Dataset) -> np.ndarray:
    """See `windows.noise_gains`. For an older store, as many equal columns as are independent, and zeros."""
    if "noise_gains" in result.attrs:
        return np.atleast_1d(result.attrs["noise_gains"])
    if not is_welch(result) and len(bin_correlation(result)) == 1:
        return np.ones(1)
    kept = max(1, round(32 * float(np.median(independent_columns(result) / _columns(result)))))
    return np.where(np.arange(32) < 32 - kept, 0, 32 / kept)


def independent_columns(result: xr.Dataset) -> np.ndarray:
    """Columns squared over the sum of their squared correlations: Satterthwaite's equivalent number."""
    first, last = bin_range(result)
    n_bins = last - first + 1
    correlation = bin_correlation(result)
    lags = np.arange(1, len(correlation))
    pairs = n_bins + 2 * np.maximum(n_bins[..., None] - lags, 0) @ correlation[1:]

    if not result.attrs["record_is_complex"]:
        # Bin -k of a real record is the conjugate of bin k, so bins near zero and near the Nyquist frequency
        # also correlate with their mirror images.
        for mirror in (0, transform_length(result), -transform_length(result)):
            for lag in range(1 - len(correlation), len(correlation)):
                count = np.minimum(last, mirror + lag - first) - np.maximum(first, mirror + lag - last) + 1
                pairs = pairs + np.maximum(count, 0) * correlation[abs(lag)]
    return float(result.attrs["effective_columns" if is_welch(result) else "n_runs"]) * n_bins**2 / pairs
