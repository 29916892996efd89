"""The roles of a file's arrays, and how they follow from the names of their dimensions."""

import contextlib
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.names import is_auxiliary, leaf, listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import shown
from bspod_dask.labels.time_axis import TIME_NAMES, find_time_dim, time_coordinate, time_dim_candidates

# The value of `time_dim` which says that each file is one snapshot.
BY_FILE = "files"
# The attribute with which `convert` notes the fields that were chosen.
FIELDS_ATTR = "bspod_fields"


@dataclass(frozen=True)
class Field:
    """An entry to decompose, and the record's dimension for each axis. None drops an axis of length 1."""

    entry: str
    dims: tuple[str | None, ...]


@dataclass(frozen=True)
class Layout:
    """How one file becomes a record. Its fields have no ``time`` if it is a single snapshot.

    `grid` names the entries that must be the same in every file of a series, and `clock` the one
    that holds the times. With `keep_order`, time stays where the file has it.
    """

    fields: dict[str, Field]
    coords: dict[str, xr.Variable]
    grid: list[str]
    clock: str | None
    keep_order: bool


def decoded(entry: Entry, dims: tuple[str, ...]) -> xr.Variable:
    """The values of a small entry, with CF dates and durations decoded."""
    variable = xr.Variable(
        dims, entry.read().reshape(entry.shape if len(dims) != 1 else -1), dict(entry.attrs)
    )
    variable.attrs.pop("bounds", None)
    variable.attrs.pop("coordinates", None)
    is_duration = str(variable.attrs.get("dtype")).startswith("timedelta64")
    units = str(variable.attrs.get("units"))
    if is_duration or " since " in units:
        # Times that no calendar can decode stay as numbers with their unit.
        with warnings.catch_warnings(), contextlib.suppress(ValueError, OverflowError):
            warnings.simplefilter("ignore", xr.SerializationWarning)
            if variable.dtype == np.float32 and units.startswith("second"):
                return variable  # only as float32 do they show how coarsely they are rounded
            dated = xr.decode_cf(xr.Dataset({"values": variable}), decode_timedelta=is_duration)
            return xr.Variable(dims, dated["values"].values, dated["values"].attrs)
    return variable


def scalar_clock(catalogue: Catalogue) -> str | None:
    """The entry that holds the time of a single snapshot."""
    for name, entry in catalogue.entries.items():
        if is_time_name(name) and entry.is_numeric and all(size == 1 for size in entry.shape):
            return name
    return None


def is_time_name(name: str) -> bool:
    """Whether `name` means time. A capital T is a temperature or a period."""
    return leaf(name).lower() in TIME_NAMES and leaf(name) != "T"


def output_names(names: list[str]) -> dict[str, str]:
    """Names for the record's fields, without their groups where that leaves them distinct."""
    distinct = len({leaf(name) for name in names}) == len(names)
    return {leaf(name) if distinct else name.replace("/", "_"): name for name in names}


def labelled_layout(catalogue: Catalogue, options: ReadOptions, in_series: bool) -> Layout:
    """The layout of a file whose dimensions have names."""
    where = shown(catalogue.path)
    entries = {name: entry for name, entry in catalogue.entries.items() if entry.dims is not None}
    dims_of = {name: entry.dims or () for name, entry in entries.items()}
    declared = {leaf(name) for name in entries if dims_of[name] == (leaf(name),)}
    bounds = set()
    for attrs in (catalogue.attrs, *(entry.attrs for entry in entries.values())):
        declared.update(str(attrs.get("coordinates", "")).split())
        bounds.add(str(attrs.get("bounds")))
    data = [
        name
        for name, entry in entries.items()
        if entry.is_numeric and entry.dims and leaf(name) not in declared | bounds and not is_time_name(name)
    ]
    if options.variables:
        data = match_variables(options.variables, data, where)
    if not data:
        raise RecordError(f"{where} holds no numeric field. Check that it is the right file.")

    small = {
        leaf(name): decoded(entry, dims_of[name])
        for name, entry in entries.items()
        if len(dims_of[name]) == 1 and (leaf(name) in declared or is_time_name(name))
    }
    sizes = {dim: size for name in data for dim, size in zip(dims_of[name], entries[name].shape, strict=True)}
    skeleton = xr.Dataset(
        {"fields": (tuple(sizes), np.broadcast_to(np.int8(0), tuple(sizes.values())))},
        {name: variable for name, variable in small.items() if variable.dims[0] in sizes},
    )
    time = _time_dim(skeleton, options, in_series or scalar_clock(catalogue) is not None, where)
    chosen = data if options.variables else _default_fields(catalogue, data, time)
    dims = set(dims_of[chosen[0]])
    if any(set(dims_of[name]) != dims for name in chosen) or (time is not None and time not in dims):
        described = listing(f"{name}({', '.join(dims_of[name])})" for name in chosen)
        raise RecordError(
            f"The fields of {where} are on different grids: {described}. "
            "Choose fields that share a grid and a time axis with variables=."
        )
    if time != "time" and "time" in dims:
        raise OptionError(f"{where} has another dimension called 'time'. Rename it, or drop time_dim=.")

    clock = scalar_clock(catalogue)
    if time is not None:
        found = time_coordinate(skeleton, time)
        clock = next((name for name in entries if leaf(name) == found), None)
    coords, grid = {}, []
    for name, entry in entries.items():
        own = dims_of[name]
        if name in chosen or name == clock or leaf(name) == "time" or not set(own) <= dims:
            continue
        is_position = leaf(name).lower() in ("x", "y", "z", "r") and time not in own
        is_static = bool(own) and time is not None and time not in own and not in_series
        # Positions that move, or anything else the size of a field, would have to be read whole.
        if (leaf(name) in declared or is_position or is_static) and (time not in own or own == (time,)):
            if in_series and (time in own or not own):
                continue
            variable = small[leaf(name)] if leaf(name) in small else decoded(entry, own)
            coords[leaf(name)] = xr.Variable(_renamed(own, time), variable.data, variable.attrs)
            grid.append(name)
    fields = {new: Field(name, _renamed(dims_of[name], time)) for new, name in output_names(chosen).items()}
    return Layout(fields, coords, grid, clock, keep_order=True)


def _renamed(dims: tuple[str, ...], time: str | None) -> tuple[str, ...]:
    return tuple("time" if dim == time else dim for dim in dims)


def _time_dim(skeleton: xr.Dataset, options: ReadOptions, may_be_snapshot: bool, where: str) -> str | None:
    dims = [str(dim) for dim in skeleton["fields"].dims]
    wanted = options.time_dim
    if wanted == BY_FILE and wanted not in dims:
        return None
    if wanted is not None and wanted not in dims and (axis := axis_number(wanted, len(dims))) is not None:
        return dims[axis]
    if wanted == "time" and wanted not in dims:
        wanted = None
    is_space = all(dim.lower() in ("x", "y", "z", "point") for dim in dims)
    if wanted is None and (may_be_snapshot or is_space) and not time_dim_candidates(skeleton):
        return None
    try:
        return find_time_dim(skeleton, None if wanted is None else str(wanted))
    except RecordError as error:
        raise RecordError(f"{where}: {error}") from None


def axis_number(time_dim: str | int, ndim: int) -> int | None:
    """The axis that `time_dim` gives by number, or as "first" or "last"."""
    text = {"first": "0", "last": "-1"}.get(str(time_dim), str(time_dim))
    return int(text) % ndim if text.removeprefix("-").isdecimal() and -ndim <= int(text) < ndim else None


def _default_fields(catalogue: Catalogue, data: list[str], time: str | None) -> list[str]:
    dims_of = {name: set(catalogue.entries[name].dims or ()) for name in data}
    if catalogue.default:
        return list(catalogue.default)
    noted = catalogue.attrs.get(FIELDS_ATTR)
    if isinstance(noted, list) and noted and set(noted) <= set(data):
        return noted + [name for name in data if name not in noted and dims_of[name] == dims_of[noted[0]]]
    data = [name for name in data if time is None or time in dims_of[name]]
    data = [name for name in data if dims_of[name] != {time}] or data
    return [
        name
        for name in data
        if not is_auxiliary(leaf(name))
        and leaf(name).lower() not in ("x", "y", "z")
        and not any(key.startswith("flag_") for key in catalogue.entries[name].attrs)
    ] or data
