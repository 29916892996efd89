"""Whether a result can be trusted, judged from its eigenvalues and coefficients alone."""

import os
import sys
import warnings

import numpy as np
import xarray as xr

from bspod_dask.analysis.diagnosis import drift, leakage, sampling
from bspod_dask.analysis.diagnosis.finding import Finding
from bspod_dask.analysis.selection import by_dims, require
from bspod_dask.errors import OptionError, QualityWarning

__all__ = ["Finding", "diagnose", "warn_if_wrong"]


def diagnose(result: xr.Dataset) -> list[Finding]:
    """The reasons to doubt a result: leakage, drift, noise, filled gaps, aliasing and resampling.

    Neither the record nor the modes are read. See "Can I trust this result?" in the manual.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod` or `welch_spod`, with all its bands.

    Returns
    -------
    list of Finding
        Empty for a sound result. Each has a `kind`, the centre frequencies of its `bands`, and a `message`
        that names the remedy. Where that is to decompose again, `remedy` holds the options.

    Examples
    --------
    >>> import warnings, numpy as np, bspod_dask as bd
    >>> smooth = np.random.default_rng(0).normal(size=(2000, 1)).cumsum(axis=0).cumsum(axis=0)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", bd.QualityWarning)
    ...     found = bd.bspod(smooth, dt=1.0).spod.diagnose()
    >>> found[0].kind, found[0].remedy
    ('leakage', {'window': 'hann'})
    """
    require(result, "diagnose", "band", "mode", "bin", "order")
    if not np.array_equal(result["mode"], np.arange(result.sizes["mode"])):
        raise OptionError("diagnose needs the leading modes, in order. Call it on the whole result.")
    return _faults(result) + sampling.find_aliased_tones(result)


def _faults(result: xr.Dataset) -> list[Finding]:
    """The findings that make eigenvalues or modes wrong. An aliased tone is right but for its label."""
    leaky = leakage.leaky_bands(result)
    return [
        *leakage.find_leakage(result, leaky),
        *drift.find_trend(result),
        *drift.find_transient(result, leaky),
        *sampling.find_resampling(result),
        *sampling.find_gaps(result),
        *sampling.find_noise(result),
    ]


def warn_if_wrong(result: xr.Dataset) -> None:
    """Give one `QualityWarning` if a finished result, or any index of `by=`, is materially wrong."""
    dims = by_dims(result)
    # An index that a clean record leaves empty holds only rounding error, which may look like anything.
    top = result["eigenvalue"].transpose(*dims, ...).values.max(axis=(-2, -1))
    for index in np.argwhere(top > top.max() * (1e-12 if result.attrs["precision"] == "single" else 1e-24)):
        place = dict(zip(dims, index, strict=True))
        if found := _faults(result.isel(place) if place else result):
            where = ", ".join(f"{dim}={result[dim].values[i]}" for dim, i in place.items())
            head = found[0].kind.capitalize() + (f", first at {where}" if where else "")
            others = dict.fromkeys(f.kind for f in found if f.kind != found[0].kind)
            also = f" Also found: {', '.join(others)}." if others else ""
            message = f"{head}. {found[0].message}{also} See result.spod.diagnose()."
            warnings.warn(message, QualityWarning, stacklevel=_depth_of_caller())
            return


def _depth_of_caller() -> int:
    """The stack level of the first frame outside the package, whichever way the call came."""
    package, frame, depth = sys.modules["bspod_dask"].__path__[0] + os.sep, sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth
