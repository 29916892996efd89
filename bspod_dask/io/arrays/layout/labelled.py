"""The layout of arrays whose dimensions have names."""

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.layout import BY_FILE, FIELDS_ATTR, Field, Layout, axis_number, output_names
from bspod_dask.io.arrays.layout.clocks import decoded
from bspod_dask.io.arrays.layout.roles import is_clock, is_still, is_time_name, picked, scalar_clock
from bspod_dask.io.arrays.layout.scope import around, distinct
from bspod_dask.io.names import is_auxiliary, leaf, listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import shown
from bspod_dask.labels.time_axis import find_time_dim, time_coordinate, time_dim_candidates


def labelled_layout(catalogue: Catalogue, options: ReadOptions, in_series: bool) -> Layout:
    """The layout of a file whose dimensions have names."""
    where = shown(catalogue.path)
    data = _data(catalogue, asked=bool(options.variables))
    if options.variables:
        data = match_variables(options.variables, data, where)
    if not data:
        raise RecordError(f"{where} holds no numeric field. Check that it is the right file.")
    rank = 0 if options.variables else max(len(catalogue.entries[name].shape) for name in data)
    catalogue = around(catalogue, [name for name in data if len(catalogue.entries[name].shape) >= rank])
    entries = {name: entry for name, entry in catalogue.entries.items() if entry.dims is not None}
    dims_of = {name: entry.dims or () for name, entry in entries.items()}
    data = [name for name in data if name in entries]
    declared = _declared(catalogue)

    sizes = {dim: size for name in data for dim, size in zip(dims_of[name], entries[name].shape, strict=True)}
    # Groups may each have a dimension of one name.
    entries = {
        name: entry
        for name, entry in entries.items()
        if name in data
        or all(sizes.get(dim, size) == size for dim, size in zip(dims_of[name], entry.shape, strict=True))
    }
    small = {
        leaf(name): decoded(entry, dims_of[name])
        for name, entry in entries.items()
        if len(dims_of[name]) == 1 and name not in data and (leaf(name) in declared or _is_times(name, entry))
    }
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
        along = [name for name in entries if dims_of[name] == (time,) and leaf(name) in small]
        by_name = [name for name in along if found is None and is_clock(name, entries[name])]
        clock = next((name for name in along if leaf(name) == found), by_name[0] if by_name else None)
    coords, grid, moving = {}, {}, [name for name in catalogue.moving if name in entries]
    for name, entry in entries.items():
        own, axis = dims_of[name], None
        if name in (*chosen, clock, *moving) or leaf(name) == "time" or not set(own) <= dims or entry.fault:
            continue
        is_position = leaf(name).lower() in ("x", "y", "z", "r") and own != (time,)
        is_static = bool(own) and time is not None and time not in own and not in_series
        if not (leaf(name) in declared or leaf(name) in small or is_position or is_static):
            continue
        if time in own and len(own) > 1:
            # Many programs repeat their positions at each time.
            if not is_still(entry, axis := own.index(time)):
                moving += [name] * (leaf(name).lower() in ("x", "y", "xlat", "xlong"))
                continue
            entry, own = picked(entry, axis), own[:axis] + own[axis + 1 :]
        elif in_series and (time in own or not own):
            continue
        variable = small[leaf(name)] if leaf(name) in small else decoded(entry, own)
        coords[leaf(name)] = xr.Variable(_renamed(own, time), variable.data, variable.attrs)
        grid[name] = axis
    fields = {new: Field(name, _renamed(dims_of[name], time)) for new, name in output_names(chosen).items()}
    return Layout(catalogue, fields, coords, grid, clock, moving, keep_order=True)


def _declared(catalogue: Catalogue) -> set[str]:
    """The names of the coordinates, by the CF conventions."""
    names = {leaf(name) for name, entry in catalogue.entries.items() if entry.dims == (leaf(name),)}
    for attrs in (
        catalogue.attrs,
        *catalogue.groups.values(),
        *(own.attrs for own in catalogue.entries.values()),
    ):
        names.update(map(leaf, str(attrs.get("coordinates", "")).split()))
    return names


def _is_times(name: str, entry: Entry) -> bool:
    is_marked = " since " in str(entry.attrs.get("units")) or entry.attrs.get("standard_name") == "time"
    return is_marked or is_clock(name, entry) or (is_time_name(name) and leaf(name) != "t")


def _data(catalogue: Catalogue, *, asked: bool) -> list[str]:
    """The entries that could be fields."""
    entries = catalogue.entries
    bounds = {str(own.attrs.get(key)) for own in entries.values() for key in ("bounds", "climatology")}
    labels = _declared(catalogue) | bounds
    names = [
        name
        for name, entry in entries.items()
        if entry.is_numeric and entry.dims and name.startswith(catalogue.home)
        if leaf(name) not in labels and not _is_times(name, entry)
    ]
    return names if asked or catalogue.default else distinct(catalogue, names)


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


def _is_position(name: str, catalogue: Catalogue, data: list[str], time: str | None) -> bool:
    """Whether a variable is x, y or z. A z that alone changes in time is an elevation or a geopotential."""
    entry = catalogue.entries[name]
    if leaf(name).lower() != "z" or any(leaf(own).lower() in ("x", "y") for own in data):
        return leaf(name).lower() in ("x", "y", "z")
    if time is None or not entry.dims:
        return "geopotential" not in str(entry.attrs).lower()
    return is_still(entry, entry.dims.index(time))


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
        and not _is_position(name, catalogue, data, time)
        and not any(key.startswith("flag_") for key in catalogue.entries[name].attrs)
    ] or data
