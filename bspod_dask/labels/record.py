"""Take the labels off a record: what is left is a source shaped (run, time, *points)."""

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.engine.source.record import Field, Source
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.labels.time_axis import TimeAxis, find_time_dim, time_axis, time_coordinate
from bspod_dask.options import SeriesOptions

Labelled = xr.DataArray | xr.Dataset
Attrs = dict[str, Any]

# Names in results and stored transforms.
OUR_DIMS = ("band", "mode", "bin", "order", "frequency", "column", "part")
OUR_DATA = (
    *("eigenvalue", "frequency", "tonal", "modes", "coefficients", "all_eigenvalues"),
    *("mean", "run_mean", "weights", "filled", "fourier", "power"),
)
OUR_COORDS = ("f_low", "f_high", "n_f", "bandwidth", "spacing", "bin_frequency", "run_number")


@dataclass(frozen=True, eq=False)
class Labels:
    """What goes back onto the result."""

    dims: tuple[str, ...]  # of the points
    shape: tuple[int, ...]
    coords: xr.Dataset  # on those dimensions and the runs'
    attrs: Attrs  # about the record
    frequency_units: str

    @property
    def lazy_bytes(self) -> int:
        return sum(v.nbytes for v in self.coords.variables.values() if v.chunks)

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
        if hasattr(record, "chunks") and hasattr(record, "shape"):  # Zarr or HDF5
            record = da.from_array(record, chunks=record.chunks or {0: "auto"}, name=False)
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


def unlabel(record: Labelled, series: SeriesOptions) -> Record:
    if isinstance(record, xr.Dataset) and not record.data_vars:
        raise RecordError("The record is empty: the Dataset has no fields. Give one with at least one.")
    time_dim, run_dim = find_time_dim(record, series.time_dim), series.run_dim
    if run_dim is not None and (run_dim not in record.dims or run_dim == time_dim):
        others = [dim for dim in record.dims if dim != time_dim]
        raise OptionError(f"run_dim={run_dim!r} is not a dimension of runs. Choose from {others}.")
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

    order = (run_dim, time_dim, *([None] if stacked else []), *space)
    points = (*([len(fields)] if stacked else []), *(first.sizes[dim] for dim in space))
    shape = (first.sizes[run_dim] if run_dim else 1, first.sizes[time_dim], *points)
    dtype = np.result_type(*(_working_dtype(field.dtype) for field in fields))
    source = Source(tuple(as_field(field, order) for field in fields), shape, dtype, 2 if stacked else None)

    coords = _point_coords(record, {*space, run_dim})
    attrs = {
        "time_dim": time_dim,
        "n_t": shape[1],
        "dt": time.dt,
        **_time_origin(record, time_dim),
        "n_runs": shape[0],
        "run_dim": run_dim,
        "record_dims": json.dumps([str(dim) for dim in first.dims]),
        "record_is_complex": int(dtype.kind == "c"),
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
    dims = (*(["variable"] if stacked else []), *space)
    return Record(source, Labels(dims, points, coords, attrs, time.frequency_units), time)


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
    if field.chunks is None:
        # Two looks at a value in memory see the same memory. Two reads from a file do not.
        corner = (slice(1),) * field.ndim
        if not np.may_share_memory(field.variable[corner].values, field.variable[corner].values):
            chunks = [preferred.get(dim, "auto") for dim in field.dims]
            sizes = da.core.normalize_chunks(tuple(chunks), field.shape, limit=2**22, dtype=field.dtype)
            return Field(field.variable, tuple(axes), sizes, stored_chunk)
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
