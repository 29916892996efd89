"""Each point's mean and variance in time, from one pass over a record in bounded memory."""

import itertools
import math
from collections.abc import Hashable, Iterator

import dask
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.labels.fourier import is_fourier
from bspod_dask.labels.time_axis import find_time_dim
from bspod_dask.storage.chunking import Box, grow
from bspod_dask.storage.sizes import parse_size

Record = xr.DataArray | xr.Dataset
# Per point: the number of valid values, their mean, and the sum of their squared deviations.
Moments = tuple[np.ndarray, np.ndarray, np.ndarray]

_NO_MOMENTS: Moments = (np.zeros(()), np.zeros(()), np.zeros(()))
_SLAB_BYTES = 2**26
_STEP_VALUES = 2**17
# If a slab is one snapshot, the moments and the arrays that update them are each as large.
_COPIES = 16


def fields_in_time(
    record: Record, time_dim: str | None, what: str
) -> tuple[str, dict[Hashable, xr.DataArray]]:
    """The time dimension, and the fields that vary along it, each with time first."""
    if not isinstance(record, Record) or is_fourier(record):
        raise RecordError(
            f"The {what} is taken from the record itself, not from a transform or a plain array. "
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
    space = [dim for dim in next(iter(fields.values())).dims if dim != time]
    return time, {name: field.transpose(time, *space) for name, field in fields.items()}


def point_moments(
    arrays: list[xr.Variable], max_memory: str | int | None
) -> Iterator[tuple[Box, list[Moments]]]:
    """Boxes of points, each with the moments of every array. Time is the arrays' first axis."""
    budget = _SLAB_BYTES if max_memory is None else min(_SLAB_BYTES, parse_size(max_memory) // _COPIES)
    for box, spans in _slabs(arrays[0], budget // sum(max(array.dtype.itemsize, 8) for array in arrays)):
        yield box, _moments_in_time(arrays, box, spans)


def _slabs(array: xr.Variable, limit: int) -> Iterator[tuple[Box, list[slice]]]:
    """Boxes of points, each with spans of time, that hold whole chunks and about `limit` values."""
    steps = grow(tuple(map(max, array.chunks)) if array.chunks else (1,) * array.ndim, array.shape, limit)
    spans, *cuts = (
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(array.shape, steps, strict=True)
    )
    return ((box, spans) for box in itertools.product(*cuts))


def _moments_in_time(arrays: list[xr.Variable], box: Box, spans: list[slice]) -> list[Moments]:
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
