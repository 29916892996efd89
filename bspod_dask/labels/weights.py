"""Check the user's weights and lay them on the record's points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError
from bspod_dask.labels.record import Labels
from bspod_dask.labels.symmetry import carried_over


def point_weights(weights: Any, labels: Labels) -> np.ndarray:
    """One weight for each point, as a read-only view that repeats what the user left to broadcasting."""
    if isinstance(weights, Mapping) and weights:
        fields = {name: _one_field(value) for name, value in weights.items()}
        try:
            weights = xr.Dataset(dict(zip(fields, xr.align(*fields.values(), join="exact"), strict=True)))
        except ValueError:
            raise OptionError(
                "The fields' weights are on different grids. Build them from the record."
            ) from None
        weights = weights.to_dataarray("variable")
    if isinstance(weights, xr.DataArray):
        values = _by_name(carried_over(weights, labels.coords), labels)
    else:
        values = np.ma.filled(1.0 if weights is None else weights, np.nan)
        if values.dtype.kind in "biuf" and values.shape:
            values = _by_name(xr.DataArray(values, dims=_dims_of(values.shape, labels)), labels)
    if values.dtype.kind not in "biuf":
        raise OptionError(
            f"The weights hold {values.dtype}. Give real numbers: a scalar, an array or a DataArray."
        )
    smallest, largest = values.min(), values.max()
    values = np.broadcast_to(values.astype(float), labels.shape)
    if not (smallest >= 0 and np.isfinite(largest)):
        point = np.argwhere(~(np.isfinite(values) & (values >= 0)))[0]
        raise OptionError(
            f"The weight at {labels.describe_point(point)} is {values[tuple(point)]}. Weights must be "
            "finite and not negative: give 0 to points that should not count, and take absolute values of "
            "cell sizes."
        )
    if not largest:
        raise OptionError("All weights are 0. Give a positive weight to the points that should count.")
    return values


def _dims_of(shape: tuple[int, ...], labels: Labels) -> list[str]:
    """A plain array has the points' dimensions in the record's order, but may leave out fields and cases."""
    sizes = dict(zip(labels.dims, labels.shape, strict=True))
    for left_out in ((), ("variable",), labels.by, ("variable", *labels.by)):
        dims = [dim for dim in labels.given_dims if dim not in left_out]
        if shape == tuple(sizes[dim] for dim in dims):
            return dims
    raise OptionError(
        f"The weights have shape {shape} but the points {labels.given_dims} have "
        f"{tuple(sizes[dim] for dim in labels.given_dims)}. "
        "Give that shape, or a DataArray, which is broadcast by name."
    )


def _one_field(value: Any) -> xr.DataArray:
    if not isinstance(value, xr.DataArray) and np.ndim(value):
        raise OptionError("Weights given field by field must be numbers or DataArrays. Label the arrays.")
    return xr.DataArray(value)


def _by_name(weights: xr.DataArray, labels: Labels) -> np.ndarray:
    sizes = dict(zip(labels.dims, labels.shape, strict=True))
    for dim, size in weights.sizes.items():
        if sizes.get(str(dim)) != size:
            raise OptionError(
                f"The weights have a dimension {dim!r} of {size}, but the points have {sizes}. "
                "Build the weights from the record's own coordinates."
            )
        if dim in weights.indexes and dim in labels.coords.indexes:
            theirs, ours = weights[dim].values, labels.coords[dim].values
            if not _same_labels(theirs, ours):
                weights = weights.isel({dim: np.argsort(theirs)[np.argsort(np.argsort(ours))]})
                if not _same_labels(weights[dim].values, ours):
                    raise OptionError(
                        f"The weights' coordinate {dim!r} differs from the record's. "
                        "Build the weights from the record's own coordinates, or interpolate them."
                    )
    ordered = weights.transpose(*(dim for dim in labels.dims if dim in weights.dims)).values
    return ordered.reshape([weights.sizes.get(dim, 1) for dim in labels.dims])


def _same_labels(a: np.ndarray, b: np.ndarray) -> bool:
    if "f" in (a.dtype.kind, b.dtype.kind) and {a.dtype.kind, b.dtype.kind} <= set("iuf") and len(b) > 1:
        # Close enough for a coordinate that has been through single precision, far below one step.
        return bool(np.abs(a - b).max() <= 1e-2 * np.abs(np.diff(b)).min())
    return a.tolist() == b.tolist()
