"""Weights that make fields of different size count alike, from one pass over the record."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.weights.moments import Record, fields_in_time, point_moments


def inverse_variance(
    record: Record,
    *,
    weights: xr.DataArray | None = None,
    time_dim: str | None = None,
    run_dim: str | None = None,
    max_memory: str | int | None = None,
) -> xr.DataArray:
    """One over each field's variance in time, averaged over its points, so that all fields count alike.

    It reads the record once, a few chunks at a time, and sums in double precision. NaN and infinity are
    left out.

    Parameters
    ----------
    record : DataArray or Dataset
        The fields are a Dataset's variables, or lie along a DataArray's dimension `variable`.
    weights : DataArray, optional
        For the average over the points. They are not part of what is returned.
    time_dim, run_dim : str, optional
        As for `bspod`. Each run has its own mean.
    max_memory : str or int, optional
        The most memory to add to a process. The pieces read are at most 64 MiB, and at least a chunk.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.Dataset({"u": ("time", [1.0, -1.0]), "p": ("time", [101327.0, 101323.0])})
    >>> bd.weights.inverse_variance(record).values
    array([1.  , 0.25])
    """
    time, fields = fields_in_time(record, time_dim, "variance")
    first = next(iter(fields.values()))
    space = [dim for dim in first.dims if dim != time]
    if run_dim is not None and run_dim not in space:
        raise OptionError(f"run_dim={run_dim!r} is not a dimension of runs. Choose from {space}.")
    shares = _shares(weights, list(fields), first.isel({time: 0}, drop=True))

    sums = np.zeros((len(fields), 2))
    for box, moments in point_moments([field.variable for field in fields.values()], max_memory):
        for index, (count, _, squares) in enumerate(moments):
            share = shares[index][box]
            sums[index] += (share * squares).sum(), (share * count).sum()
    for name, (squares, _) in zip(fields, sums, strict=True):
        if not 0 < squares < np.inf:
            raise RecordError(
                f"{name!r} is constant in time or has no valid values, so it cannot be scaled by its "
                "variance. Leave it out, with variables= (--variables)."
            )
    values = sums[:, 1] / sums[:, 0]
    if isinstance(record, xr.DataArray) and "variable" not in record.dims:
        return xr.DataArray(values[0], name="weights")
    return xr.DataArray(values, coords={"variable": np.array(list(fields), object)}, name="weights")


def _shares(weights: xr.DataArray | None, names: list[Hashable], snapshot: xr.DataArray) -> list[np.ndarray]:
    """The weights of each field's points, with the shape of a snapshot."""
    if weights is None:
        return [np.broadcast_to(1.0, snapshot.shape)] * len(names)
    try:
        parts = [weights.sel(variable=name) if "variable" in weights.dims else weights for name in names]
        parts = [xr.align(part, snapshot, join="exact", copy=False)[0] for part in parts]
        shares = [part.variable.set_dims(dict(snapshot.sizes)).values for part in parts]
    except (AttributeError, KeyError, ValueError):
        raise OptionError(
            "The weights are not a DataArray on the record's grid. Build them from its coordinates."
        ) from None
    if not all(share.min() >= 0 and 0 < share.max() < np.inf for share in shares):
        raise OptionError("Weights must be finite, not negative, and not all 0 for any field. Check them.")
    return shares
