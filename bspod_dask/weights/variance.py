"""Weights that make fields of different size count alike, from one pass over the record."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.labels.fourier import is_fourier
from bspod_dask.labels.time_axis import find_time_dim
from bspod_dask.storage.chunking import grow
from bspod_dask.storage.sizes import parse_size

Record = xr.DataArray | xr.Dataset
# Per point: the number of valid values, their mean, and the sum of their squared deviations.
Moments = tuple[np.ndarray, np.ndarray, np.ndarray]

_NO_MOMENTS: Moments = (np.zeros(()), np.zeros(()), np.zeros(()))
_SLAB_BYTES = 2**26
_STEP_VALUES = 2**17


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
        Makes the pieces that are read smaller than their usual 64 MiB, down to one chunk.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.Dataset({"u": ("time", [1.0, -1.0]), "p": ("time", [101327.0, 101323.0])})
    >>> bd.weights.inverse_variance(record).values
    array([1.  , 0.25])
    """
    if not isinstance(record, Record) or is_fourier(record):
        raise RecordError(
            "The variance is taken from the record itself, not from a transform or a plain array. "
            "Give the DataArray or Dataset, as from open_record."
        )
    time = find_time_dim(record, time_dim)
    if isinstance(record, xr.Dataset):
        fields = {name: field for name, field in record.items() if time in field.dims}
    elif "variable" in record.dims:
        fields = {name: record.isel(variable=i) for i, name in enumerate(record["variable"].values.tolist())}
    else:
        fields = {record.name or "the record": record}
    if len({frozenset(field.dims) for field in fields.values()}) != 1:
        raise RecordError(f"The fields that vary along {time!r} must be on one grid. Select such fields.")
    first = next(iter(fields.values()))
    space = [dim for dim in first.dims if dim != time]
    if run_dim is not None and run_dim not in space:
        raise OptionError(f"run_dim={run_dim!r} is not a dimension of runs. Choose from {space}.")
    shares = _shares(weights, list(fields), first.isel({time: 0}, drop=True))

    budget = _SLAB_BYTES if max_memory is None else min(_SLAB_BYTES, parse_size(max_memory) // 8)
    arrays = [field.variable.transpose(time, *space) for field in fields.values()]
    sums = np.zeros((len(arrays), 2))
    for box, spans in _slabs(arrays[0], budget // sum(max(array.dtype.itemsize, 8) for array in arrays)):
        for index, (count, _, squares) in enumerate(_moments_in_time(arrays, box, spans)):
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


def _shares(weights: xr.DataArray | None, names: list[Any], snapshot: xr.DataArray) -> list[np.ndarray]:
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


def _slabs(array: xr.Variable, limit: int) -> Iterator[tuple[tuple[slice, ...], list[slice]]]:
    """Boxes of points, each with spans of time, that hold whole chunks and about `limit` values."""
    steps = grow(tuple(map(max, array.chunks)) if array.chunks else (1,) * array.ndim, array.shape, limit)
    spans, *cuts = (
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(array.shape, steps, strict=True)
    )
    return ((box, spans) for box in itertools.product(*cuts))


def _moments_in_time(arrays: list[xr.Variable], box: tuple[slice, ...], spans: list[slice]) -> list[Moments]:
    totals: list[Moments] = [_NO_MOMENTS] * len(arrays)
    for span in spans:
        # One task takes all the fields, so that a file that holds several is read once.
        slabs = [array[(span, *box)].data for array in arrays]
        lazy = any(map(dask.is_dask_collection, slabs))
        parts = dask.delayed(_moments)(slabs).compute() if lazy else _moments(slabs)
        totals = [_merged(total, part) for total, part in zip(totals, parts, strict=True)]
    return totals


def _moments(slabs: list[np.ndarray]) -> list[Moments]:
    totals = []
    for slab in slabs:
        total, step = _NO_MOMENTS, max(1, _STEP_VALUES // math.prod(slab.shape[1:]))
        for start in range(0, len(slab), step):
            values = slab[start : start + step].astype(np.result_type(slab, float))
            valid = np.isfinite(values)
            count = valid.sum(axis=0)
            # About a valid value of its own, a constant series has no variance at all.
            origin = np.nan_to_num(
                np.take_along_axis(values, valid.argmax(axis=0)[None], 0)[0], posinf=0, neginf=0
            )
            values = np.where(valid, values - origin, 0)
            mean = values.sum(axis=0) / np.maximum(count, 1)
            total = _merged(total, (count, origin + mean, (abs(values - mean) ** 2 * valid).sum(axis=0)))
        totals.append(total)
    return totals


def _merged(a: Moments, b: Moments) -> Moments:
    """The pairwise update of Chan, Golub and LeVeque, which does not subtract large sums."""
    count, step = a[0] + b[0], b[1] - a[1]
    share = b[0] / np.maximum(count, 1)
    return count, a[1] + step * share, a[2] + b[2] + abs(step) ** 2 * a[0] * share
