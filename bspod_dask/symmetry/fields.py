"""A record's fields, in chunks that each hold whole lines along the dimensions to transform."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.engine.resources import active_client
from bspod_dask.errors import RecordError
from bspod_dask.labels.time_axis import time_dim_candidates
from bspod_dask.storage.chunking import grow

Record = TypeVar("Record", xr.DataArray, xr.Dataset)

_CHUNK_BYTES = 4 * 2**20


def fields_of(record: Record, job: str) -> dict[Hashable, xr.Variable]:
    """The variables that vary in time, or all if there is no time, as in a mean flow."""
    if not isinstance(record, xr.DataArray | xr.Dataset):
        raise RecordError(f"{job} works from labels. Give a DataArray or Dataset, as from open_record.")
    if "bspod_dask_version" in record.attrs and "method" in record.attrs:
        raise RecordError(f"{job} splits a record, and this is a result or a transform. Give the record.")
    if isinstance(record, xr.DataArray):
        fields = {record.name: record.variable}
    else:
        times = set(time_dim_candidates(record))
        fields = {name: f.variable for name, f in record.items() if not times or times & set(f.dims)}
    for name, field in fields.items():
        if field.dtype.kind not in "biufc":
            raise RecordError(f"The field {name!r} holds {field.dtype}, not numbers. Leave it out.")
        if not field.size:
            raise RecordError(f"The record is empty: its sizes are {dict(field.sizes)}. Check its selection.")
    return fields


def with_fields(record: Record, fields: dict[Hashable, xr.Variable], labels: xr.Dataset) -> Record:
    """A record like `record`, of these fields and of what `labels` holds."""
    if isinstance(record, xr.DataArray):
        [field] = fields.values()
        out = xr.DataArray(field, labels.coords, name=record.name)
        out.name = record.name  # xarray would otherwise take Dask's
    else:
        out = labels.assign(fields).assign_attrs(record.attrs)
    # Where the values came from still decides what may be overwritten, and how gaps are treated.
    out.encoding = {key: value for key, value in record.encoding.items() if str(key).startswith("source")}
    return out


def labels_of(record: Record, fields: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """Everything but the fields, in memory."""
    labels = (
        record.coords.to_dataset() if isinstance(record, xr.DataArray) else record.drop_vars(list(fields))
    )
    return labels.compute(scheduler=active_client() or "synchronous")


def floating(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.float32)


def in_lines(field: xr.Variable, dims: Sequence[Hashable], growth: float = 1) -> da.Array:
    """Chunks that span `dims`, each joined from neighbouring chunks of the field or cut from them.

    `growth` is how many times larger than its input the transform's output is.
    """
    whole = [dim in dims for dim in field.dims]
    most = max(1, int(_CHUNK_BYTES / growth) // floating(field.dtype).itemsize)
    if field.chunks:
        own = tuple(map(max, field.chunks))
    else:
        preferred = field.encoding.get("preferred_chunks") or {}
        own = tuple(n if isinstance(n := preferred.get(dim), int) else 1 for dim in field.dims)
    lines = tuple(n if spans else size for n, size, spans in zip(field.shape, own, whole, strict=True))
    # To cut a chunk is to read it several times, so one that is large already may stay as large.
    limit = max(2 * most, int(np.prod(own)))
    if np.prod(lines) <= limit:
        chunks = grow(lines, field.shape, most)
    else:
        chunks = grow(tuple(n if spans else 1 for n, spans in zip(lines, whole, strict=True)), lines, limit)
    if not field.chunks:
        return _chunked(field, chunks)
    # Along the other axes, chunks that need no change keep their edges, even or not.
    changed = {axis: size for axis, size in enumerate(chunks) if whole[axis] or size != own[axis]}
    return field.data.rechunk(changed, method="tasks", threshold=2**62)


def _chunked(field: xr.Variable, chunks: tuple[int, ...]) -> da.Array:
    # Without a name, Dask would read every value to make one.
    return da.from_array(_Values(field), chunks, name=False, meta=np.empty(0, field.dtype))


class _Values:
    """A variable, in memory or in a file, that gives plain arrays when it is sliced."""

    def __init__(self, field: xr.Variable) -> None:
        self.field, self.shape, self.dtype, self.ndim = field, field.shape, field.dtype, field.ndim

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        return self.field[key].values


def plain(values: np.ndarray) -> np.ndarray:
    """Floating-point values, with NaN where they were masked."""
    return np.ma.filled(values.astype(floating(values.dtype), copy=False), np.nan)
