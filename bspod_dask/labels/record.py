"""Take the labels off a record: what is left is a source shaped (run, time, *points)."""

import json
import math
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.engine.source.field import Field
from bspod_dask.engine.source.record import Source
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.labels.time_axis import TimeAxis, find_time_dim, time_axis, time_coordinate
from bspod_dask.options import SeriesOptions
from bspod_dask.spelling import did_you_mean

Labelled = xr.DataArray | xr.Dataset
Attrs = dict[str, Any]

# Names in results and stored transforms.
OUR_DIMS = ("band", "mode", "bin", "order", "frequency", "column", "part", "gap", "dropped")
OUR_DATA = (
    *("eigenvalue", "frequency", "tonal", "modes", "coefficients", "all_eigenvalues"),
    *("mean", "run_mean", "weights", "filled", "fourier", "power"),
    *("trend", "gap_share", "mean_gap_share", "dropped_row"),
)
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
OUR_COORDS = ("f_low", "f_high", "n_f", "bandwidth", "spacing", "bin_frequency", "run_number")


@dataclass(frozen=True, eq=False)
class Labels:
    """What goes back onto the result."""

    dims: tuple[str, ...]  # of the points
    shape: tuple[int, ...]
    coords: xr.Dataset  # on those dimensions and the runs'
    attrs: Attrs  # about the record
    frequency_units: str
    by: tuple[str, ...] = ()  # the leading `dims`, whose every index is decomposed on its own
    given_dims: tuple[str, ...] = ()  # `dims` in the record's own order

    @property
    def lazy_bytes(self) -> int:
        return sum(v.nbytes for v in self.coords.variables.values() if v.chunks)

    def loaded_coords(self) -> xr.Coordinates:
        carried = self.coords.copy(deep=True).drop_encoding()
        if self.lazy_bytes:
            carried.load(scheduler="synchronous" if self.lazy_bytes < 2**24 else None)
        return carried.coords

    def describe_point(self, point: Sequence[int]) -> str:
        parts = []
        for dim, index in zip(self.dims, point, strict=True):
            label = f" ({self.coords[dim].values[index]})" if dim in self.coords.indexes else ""
            parts.append(f"{dim}={index}{label}")
        return ", ".join(parts) or "the only point"


@dataclass(frozen=True, eq=False)
class Record:
    source: Source
    labels: Labels
    time: TimeAxis


def as_labelled(record: Any) -> Labelled:
    """Label a plain array, whose first axis is time."""
    if isinstance(record, xr.DataArray | xr.Dataset):
        return record
    if not isinstance(record, np.ndarray | da.Array):
        if _is_in_a_file(record):
            # The type that a netCDF4 variable declares is the packed one, and its library is not thread-safe.
            corner = np.asanyarray(record[(slice(1),) * len(record.shape)])
            lock = hasattr(record, "chunking")
            chunks = getattr(record, "read_chunk_sizes", None) or getattr(record, "chunks", None)
            if corner.dtype != record.dtype:
                record = _Unpacked(record, record.shape, corner.dtype, corner.ndim)
            meta = np.empty((0,) * corner.ndim, corner.dtype)
            sizes = chunks or da.core.normalize_chunks({0: "auto"}, record.shape, 2**22, corner.dtype)
            record = da.from_array(record, chunks=sizes, name=False, lock=lock, meta=meta)
        else:
            try:
                record = np.asarray(record)
            except ValueError:
                record = np.asarray(None)
    if record.ndim == 0:
        raise RecordError(
            "This is not a record. Give a DataArray, a Dataset, a path, or an array with time first."
        )
    return xr.DataArray(record, dims=["time", *(f"dim_{i}" for i in range(1, record.ndim))]).rename(None)


def _is_in_a_file(record: Any) -> bool:
    """Whether this is an array of Zarr, HDF5, NetCDF or the like, which reads as it is sliced."""
    if not getattr(record, "shape", None) or not isinstance(getattr(record, "dtype", None), np.dtype):
        return False
    return any(hasattr(record, name) for name in ("read_chunk_sizes", "chunks", "chunking"))


@dataclass(frozen=True, eq=False)
class _Unpacked:
    variable: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self.variable[index]


def decoded(record: Labelled) -> Labelled:
    """With fill values and packing applied, if it was opened without. Cell bounds become coordinates."""
    if isinstance(record, xr.DataArray):
        if not set(_PACKING) & set(record.attrs):
            return record
        return decoded(record.to_dataset(name="__field"))["__field"].rename(record.name)
    if packed := [name for name, field in record.items() if set(_PACKING) & set(field.attrs)]:
        fields = xr.Dataset({name: record.variables[name].drop_encoding() for name in packed})
        fields = xr.decode_cf(fields, decode_times=False, decode_timedelta=False, decode_coords=False)
        record = record.assign(fields.variables)
    about = [{**v.encoding, **v.attrs} for v in record.variables.values()]
    named = {str(own.get(key)) for own in about for key in ("bounds", "climatology", "grid_mapping")}
    return record.set_coords([name for name in record.data_vars if name in named])


def case_dims(by: str | Sequence[str] | None, dims: Sequence[str]) -> tuple[str, ...]:
    """The dimensions that `by=` names, among the points' `dims`."""
    names = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
    for name in names:
        if name not in dims:
            raise OptionError(
                f"by={name!r} is not a dimension of the record's points.{did_you_mean(str(name), dims)} "
                f"Choose from {list(dims)}."
            )
    if len(set(names)) < len(names):
        raise OptionError(f"by={by!r} names a dimension twice. Name each once.")
    return tuple(map(str, names))


def unlabel(record: Labelled, series: SeriesOptions) -> Record:
    if isinstance(record, xr.Dataset) and not record.data_vars:
        raise RecordError("The record is empty: the Dataset has no fields. Give one with at least one.")
    record = decoded(record)
    time_dim, run_dim = find_time_dim(record, series.time_dim), series.run_dim
    if run_dim is not None and (run_dim not in record.dims or run_dim == time_dim):
        others = [str(dim) for dim in record.dims if dim != time_dim]
        hint = did_you_mean(str(run_dim), others)
        raise OptionError(f"run_dim={run_dim!r} is not a dimension of runs.{hint} Choose from {others}.")
    stacked = isinstance(record, xr.Dataset)
    if isinstance(record, xr.Dataset):
        record = record.set_coords([name for name, field in record.items() if time_dim not in field.dims])
    fields = list(record.values()) if isinstance(record, xr.Dataset) else [record]
    _check_fields(fields, time_dim)
    first = fields[0]
    space = [str(dim) for dim in first.dims if dim not in (time_dim, run_dim)]
    if run_dim is not None and run_dim not in first.dims:
        raise OptionError(f"The fields do not have the dimension run_dim={run_dim!r}. Choose from {space}.")
    for dim in (*space, run_dim):
        if dim in (*OUR_DIMS, *OUR_DATA, *OUR_COORDS) or (stacked and dim == "variable"):
            raise RecordError(
                f"The record's dimension {dim!r} has a name that results use. "
                f"Rename it: record.rename({dim}='{dim}_0')."
            )
    time = time_axis(record, time_dim, dt=series.dt, uneven=series.uneven)

    given = (*(["variable"] if stacked else []), *space)
    by = case_dims(series.by, given)
    dims = (*by, *(dim for dim in given if dim not in by))
    field_axis = 2 + dims.index("variable") if stacked else None
    order = [None if axis == field_axis else dim for axis, dim in enumerate((run_dim, time_dim, *dims))]
    shape = tuple(
        len(fields) if axis == field_axis else first.sizes.get(dim, 1) for axis, dim in enumerate(order)
    )
    dtype = np.result_type(*(_working_dtype(field.dtype) for field in fields))
    source = Source(tuple(as_field(field, order) for field in fields), shape, dtype, field_axis, tuple(order))

    coords = _point_coords(record, {*space, run_dim})
    attrs = {
        "time_dim": time_dim,
        "n_t": shape[1],
        "dt": time.dt,
        **_time_origin(record, time_dim),
        "n_runs": shape[0],
        "run_dim": run_dim,
        "record_dims": json.dumps([str(dim) for dim in first.dims if dim not in by]),
        "record_is_complex": int(dtype.kind == "c"),
        "by": json.dumps(by) if by else None,
    }
    units = [str(field.attrs.get("units", "")) for field in fields]
    if stacked:
        names = np.array([str(field.name) for field in fields], dtype=object)
        coords = coords.assign_coords(
            variable=names, variable_units=("variable", np.array(units, dtype=object))
        )
    else:
        attrs |= {
            "record_name": None if first.name is None else str(first.name),
            "record_units": units[0] or None,
        }
    return Record(source, Labels(dims, shape[2:], coords, attrs, time.frequency_units, by, given), time)


def _check_fields(fields: list[xr.DataArray], time_dim: str) -> None:
    if not fields:
        raise RecordError(f"No field of the record varies along {time_dim!r}. Check time_dim=.")
    first = fields[0]
    for field in fields:
        if set(field.dims) != set(first.dims):
            raise RecordError(
                f"The fields are on different grids: {first.name!r} has dimensions {first.dims} and "
                f"{field.name!r} has {field.dims}. Select fields on one grid, or interpolate them onto one."
            )
        if field.dtype.kind not in "biufc":
            raise RecordError(f"The field {field.name!r} holds {field.dtype}, not numbers. Leave it out.")
    if first.size == 0:
        raise RecordError(
            f"The record is empty: its sizes are {dict(first.sizes)}. Check how it was selected."
        )
    if first.sizes[time_dim] < 2:
        raise RecordError(
            "The record has one snapshot, which is too short to decompose. Give a series in time."
        )


def _working_dtype(dtype: np.dtype) -> np.dtype:
    """The narrowest float that holds the values exactly, or double."""
    wide = np.result_type(dtype, np.float32)
    return np.dtype({"f": f"f{min(wide.itemsize, 8)}", "c": f"c{min(wide.itemsize, 16)}"}[wide.kind])


def as_field(field: xr.DataArray, order: Sequence[Hashable | None]) -> Field:
    """The array behind `field`, without loading it. `order` names the source's axes."""
    axes = [field.dims.index(dim) if dim is not None else None for dim in order]
    preferred = field.encoding.get("preferred_chunks") or {}
    stored_chunk = math.prod(n for n in preferred.values() if isinstance(n, int)) * field.dtype.itemsize
    stored_chunk = max(stored_chunk, field.encoding.get("reader_bytes", 0) // 2)
    if field.chunks is None:
        # Two looks at a value in memory see the same memory. Two reads from a file do not.
        corner = (slice(1),) * field.ndim
        if not np.may_share_memory(field.variable[corner].values, field.variable[corner].values):
            chunks = [preferred.get(dim, "auto") for dim in field.dims]
            sizes = da.core.normalize_chunks(tuple(chunks), field.shape, limit=2**22, dtype=field.dtype)
            naming = {"name": f"lazy-{uuid.uuid4().hex}"}  # which spares Dask a hash of the file's handle
            lazy = field.variable.chunk(dict(zip(field.dims, sizes, strict=True)), from_array_kwargs=naming)
            return Field.of(lazy.data, axes, stored_chunk)
    return Field.of(field.data, axes, stored_chunk)


def _point_coords(record: Labelled, dims: set[str | None]) -> xr.Dataset:
    coords = record.coords.to_dataset()
    coords = coords.drop_vars([name for name, v in coords.variables.items() if not set(v.dims) <= dims])
    taken = {*OUR_DIMS, *OUR_DATA, *OUR_COORDS}
    if isinstance(record, xr.Dataset):
        taken |= {"variable", "variable_units"}
    return coords.rename({name: f"record_{name}" for name in coords.variables if name in taken})


def _time_origin(record: Labelled, time_dim: str) -> Attrs:
    name = time_coordinate(record, time_dim)
    if name is None:
        return {"time_start": 0.0}
    start = record[name].variable[:1].values[0]
    if isinstance(start, np.timedelta64):
        return {"time_start": float(start / np.timedelta64(1, "s")), "time_units": "s"}
    if isinstance(start, np.datetime64) or hasattr(start, "isoformat"):
        text = str(start) if isinstance(start, np.datetime64) else start.isoformat()
        return {"time_start_iso": text, "time_calendar": getattr(start, "calendar", None), "time_units": "s"}
    units = record[name].attrs.get("units")
    known = isinstance(start, np.integer | np.floating) and np.isfinite(start)
    return {"time_start": float(start) if known else 0.0, "time_units": None if units is None else str(units)}
