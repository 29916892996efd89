"""Lay another record, or given shapes, on a result's grid, and name what differs if they do not fit."""

import json
import os
from collections.abc import Hashable, Sequence
from typing import TypeVar, cast

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.names import listing
from bspod_dask.io.open import open_record
from bspod_dask.io.stored import is_ours
from bspod_dask.labels.record import Labelled, as_labelled
from bspod_dask.options import RecordLike, Step
from bspod_dask.storage.locations import StorageOptions

T = TypeVar("T", bound=Labelled)


def opened(
    record: RecordLike, result: xr.Dataset, dt: Step, storage: StorageOptions, *, same_fields: bool
) -> Labelled:
    """The record with labels, and at the result's index of any dimension of `by=`."""
    given = list(record) if isinstance(record, list | tuple) else [record]
    paths = [os.fspath(path) for path in given if isinstance(path, str | os.PathLike)]
    if paths and len(paths) == len(given):
        if is_ours(paths[0], storage):
            raise RecordError(f"{paths[0]} is a result or a transform. Give the record itself.")
        variables = field_names(result) if same_fields else None
        source = paths if len(paths) > 1 else paths[0]
        return at_own_index(open_record(source, variables=variables, dt=dt, storage_options=storage), result)
    labelled = as_labelled(record)
    if "bspod_dask_version" in labelled.attrs and "method" in labelled.attrs:
        raise RecordError("This is a result or a transform, not a record. Give the record itself.")
    if isinstance(labelled, xr.DataArray) and labelled is not record:
        # A plain array has time first, and then the other dimensions in the order of the result's record.
        time = result.attrs["time_dim"]
        dims = [time, *(dim for dim in json.loads(result.attrs["record_dims"]) if dim != time)]
        if labelled.ndim == len(dims) and (same_fields or result.attrs.get("run_dim")):
            labelled = xr.DataArray(labelled.data, dims=dims).rename(None)
    return at_own_index(labelled, result)


def field_names(result: xr.Dataset) -> list[str] | None:
    """The names of the result's fields, if they had any."""
    if "variable" in result.coords and "variable" not in json.loads(result.attrs["record_dims"]):
        return np.atleast_1d(result["variable"]).tolist()
    return [result.attrs["record_name"]] if "record_name" in result.attrs else None


def at_own_index(other: T, result: xr.Dataset) -> T:
    """Select what was selected from a result of `by=`."""
    for dim in json.loads(result.attrs.get("by", "[]")):
        if dim == "variable" and isinstance(other, xr.Dataset) and dim in result.coords:
            other = cast(T, other.get(result[dim].item(), other))
        if dim not in other.dims:
            continue
        if dim not in result.coords:
            raise RecordError(f"The result is for one index of {dim!r}. Select the same one from both.")
        own, labels = result[dim].values, other[dim].values
        if not len(found := np.flatnonzero(labels == own)):
            raise RecordError(f"The result is for {dim}={own}, and the other has only {listing(labels)}.")
        other = cast(T, other.isel({dim: found[0]}))
    return other


def with_same_fields(record: Labelled, result: xr.Dataset, time_dim: str) -> Labelled:
    """The record's fields in the result's order, stacked as the result's were."""
    stacked = "variable" in result["weights"].dims
    if isinstance(record, xr.DataArray) and "variable" in record.dims:
        return record  # compared with the grid
    fields = {record.name: record} if isinstance(record, xr.DataArray) else dict(record.items())
    fields = {None if name is None else str(name): f for name, f in fields.items() if time_dim in f.dims}
    ours: Sequence[str | None] = (
        result["variable"].values.tolist() if stacked else field_names(result) or [None]
    )
    if len(fields) == len(ours) == 1 and None in (*fields, *ours):
        fields = dict(zip(ours, fields.values(), strict=True))
    if set(fields) != set(ours):
        wanted = f"are of {listing(ours)}" if ours != [None] else "are of one field"
        given = listing(fields) if list(fields) != [None] else "one field without a name"
        raise RecordError(
            f"The fields differ: the modes {wanted}, and the record has {given}. "
            "Select or rename its fields to match."
        )
    units = np.atleast_1d(result.get("variable_units", [result.attrs.get("record_units", "")] * len(ours)))
    for name, unit in zip(ours, units, strict=True):
        if unit and (own := fields[name].attrs.get("units")) and str(own) != unit:
            raise RecordError(
                f"The units of {name or 'the field'!r} differ: {str(unit)!r} in the result and {own!r} "
                "in the record. Convert the record, or correct its attribute 'units'."
            )
    return xr.Dataset({name: fields[name] for name in ours}) if stacked else fields[ours[0]]


def on_grid(other: T, grid: xr.DataArray, what: str, free: Sequence[Hashable]) -> T:
    """`other` with its points in the order of `grid`. Its dimensions `free` are not part of a grid."""
    ours = {dim: n for dim, n in grid.sizes.items() if dim != "variable" or isinstance(other, xr.DataArray)}
    theirs = {dim: n for dim, n in other.sizes.items() if dim not in free}
    if ours != theirs:
        differing = [dim for dim in {**ours, **theirs} if ours.get(dim) != theirs.get(dim)]
        raise RecordError(
            f"The grids differ in {listing(differing)}: the result has {ours} and the {what} {theirs}. "
            f"Rename, select or interpolate the {what} onto the result's grid."
        )
    for dim in ours:
        if dim in grid.indexes and dim in other.indexes and not _same(grid[dim].values, other[dim].values):
            order = np.argsort(other[dim].values)[np.argsort(np.argsort(grid[dim].values))]
            if _same(grid[dim].values, other[dim].values[order]):
                backwards = np.all(np.diff(order) == -1)
                other = cast(T, other.isel({dim: slice(None, None, -1) if backwards else order}))
    for name, coordinate in grid.coords.variables.items():
        if coordinate.ndim and name in other.coords and set(other[name].dims) == set(coordinate.dims):
            own, given = coordinate.values, other[name].variable.transpose(*coordinate.dims).values
            if not _same(own, given):
                at = np.flatnonzero(~_matching(own, given))[0]
                raise RecordError(
                    f"The grids differ in the coordinate {name!r}: where the result has {own.flat[at]}, "
                    f"{given.flat[at]} is in the {what}. Interpolate the {what} onto the result's grid."
                )
    return other


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(_matching(a, b).all())


def _matching(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not {a.dtype.kind, b.dtype.kind} <= set("iuf"):
        return a.astype(object) == b.astype(object)
    # Single precision or a few printed digits may have rounded a coordinate, by far less than a step.
    finite = np.unique(a[np.isfinite(a)]).astype(float)
    step = np.diff(finite).min() if len(finite) > 1 else 0.0
    rounding = min(1e-6 * abs(finite).max(initial=0), 1e-4 * (np.ptp(finite) if step else np.inf))
    return np.isclose(a, b, rtol=0, atol=max(1e-2 * step, rounding), equal_nan=True)
