"""Chi-squared confidence intervals of the eigenvalues."""

import numbers

import numpy as np
import xarray as xr
from scipy import special

from bspod_dask.analysis.selection import bin_correlation, bin_range, is_welch, require, transform_length
from bspod_dask.errors import OptionError


def confidence(result: xr.Dataset, level: float = 0.95) -> xr.Dataset:
    """Confidence intervals of the eigenvalues.

    An eigenvalue is taken to be the true one times a chi-squared variable over its degrees of freedom. That
    holds for a broadband mode well separated from the others. It does not allow for the upward bias of an
    eigenvalue among many of similar size, and it overstates the scatter of a pure line.

    Parameters
    ----------
    result : xarray.Dataset
    level : float
        Between 0 and 1.

    Returns
    -------
    xarray.Dataset
        `lower` and `upper` by (band, mode), and `dof` by band, which allows for the window, Welch's overlap,
        tapers and runs.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20).spod.at(105)
    >>> bounds = result.spod.confidence(0.95)
    >>> float(bounds.dof), round(float((bounds.upper / result.eigenvalue)[0]), 2)
    (40.0, 1.64)
    """
    require(result, "confidence")
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise OptionError(f"level={level!r} cannot be used. Pass a fraction between 0 and 1, such as 0.95.")
    columns = xr.DataArray(_independent_columns(result), dims=result["band"].dims)
    eigenvalue = result["eigenvalue"]
    bounds = {
        name: (eigenvalue * (columns / special.gammaincinv(columns, quantile))).assign_attrs(
            eigenvalue.attrs, long_name=f"{name} bound of the eigenvalue"
        )
        for name, quantile in (("lower", (1 + level) / 2), ("upper", (1 - level) / 2))
    }
    dof = (2 * columns).assign_attrs(long_name="degrees of freedom")
    return xr.Dataset({**bounds, "dof": dof}, attrs={"level": float(level)})


def _independent_columns(result: xr.Dataset) -> np.ndarray:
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
