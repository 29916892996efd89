"""The layout of arrays whose dimensions have no names, found from the positions and times beside them."""

import itertools
import math
import re
import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.layout import BY_FILE, Field, Layout, axis_number, output_names
from bspod_dask.io.arrays.layout.roles import (
    is_clock,
    is_field_like,
    is_still,
    picked,
    position,
    scalar_clock,
)
from bspod_dask.io.arrays.layout.scope import around, distinct
from bspod_dask.io.names import (
    POSITIONS,
    canonical,
    default_fields,
    is_auxiliary,
    leaf,
    listing,
    match_variables,
    velocities,
)
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import shown

Shape = tuple[int, ...]

_STATISTIC = re.compile(r"mean|avg|average|rms|std|mask|base", re.I)


def unlabelled_layout(catalogue: Catalogue, options: ReadOptions, last: Catalogue | None) -> Layout:
    """The layout of a MATLAB, NumPy or plain HDF5 file. `last` is the end of its series, if it has one."""
    chosen = _choose_fields(catalogue, options)
    catalogue = around(catalogue, chosen)
    entries, where = catalogue.entries, shown(catalogue.path)
    full, shape, steps = entries[chosen[0]].shape, entries[chosen[0]].squeezed, entries[chosen[0]].steps
    axes = [axis for axis, size in enumerate(full) if size != 1]
    others = {
        name: entry.squeezed
        for name, entry in entries.items()
        if name not in chosen and entry.squeezed and entry.source.dtype.kind in "iufcmM"
    }
    moving = [name for name in others if position(name) and entries[name].steps and name in catalogue.moving]
    positions = {position(name): name for name in others if position(name) and name not in moving}
    clocks = sorted(
        (name for name in others if is_clock(name, entries[name])), key=lambda name: leaf(name) == "t"
    )
    grids = [others[name] for name in positions.values()]

    time: int | None
    if steps:
        time = 0
        if options.time_dim not in (None, "time", 0, "0", "first"):
            raise OptionError(
                f"{chosen[0]!r} in {where} is made of a numbered array for each snapshot, so it takes no "
                "time_dim. To open one of those arrays by itself, name it with variables=."
            )
        if not (steps.is_sure or options.time_dim is not None or (grids and _covers(grids, shape[1:]))):
            warnings.warn(
                f"The {full[0]} numbered arrays of {chosen[0]!r} in {where}, each of shape {full[1:]}, are "
                "taken as snapshots. Pass time_dim=0 if they are, or else name one of them with variables=.",
                stacklevel=6,
            )
    elif options.time_dim == BY_FILE:
        time = None
    elif options.time_dim is not None and (given := axis_number(options.time_dim, len(full))) is not None:
        time = given
    elif options.time_dim not in (None, "time", *clocks):
        raise OptionError(
            f"The axes of {chosen[0]!r} in {shown(catalogue.path)} have no names, so time_dim must be the "
            f"number of an axis of its shape {full}, counting from 0, not {options.time_dim!r}."
        )
    else:
        found = _find_time(catalogue, last, chosen[0], shape, grids, [others[name][0] for name in clocks])
        time = None if found is None else axes[found]
        if found is None and last is not None and catalogue.time_first and full[0] == 1:
            time = 0

    space = [axis for axis in axes if axis != time]
    grid: dict[str, int | None] = dict.fromkeys(positions.values())
    for coordinate, name in list(positions.items()):
        if time is not None and full[time] > 1 and entries[name].shape == full:
            grid[name] = time
            if not is_still(entries[name], time):
                moving += [name] * (coordinate != "z")
                del positions[coordinate]
    places = {
        own: entries[name] if (axis := grid[name]) is None else picked(entries[name], axis)
        for own, name in positions.items()
        if not entries[name].fault
    }
    names, coords = _name_space(places, tuple(full[axis] for axis in space))
    dim_of = dict(zip(space, names, strict=True))
    dims = tuple("time" if axis == time else dim_of.get(axis) for axis in range(len(full)))
    clock = scalar_clock(catalogue) if time is None or full[time] == 1 else None
    if time is not None and clocks:
        clock = next((name for name in clocks if others[name] == (full[time],)), None)
        if clock is None:
            raise RecordError(
                f"{shown(catalogue.path)} has {others[clocks[0]][0]} times in {clocks[0]!r} but {full[time]} "
                f"snapshots along axis {time} of {chosen[0]!r}. Check time_dim=, or repair the file."
            )
    if time is not None and not steps and "uf" in entries and entries["uf"].shape[time:] == (full[time] - 1,):
        warnings.warn(
            f"In {shown(catalogue.path)}, 'uf' has one snapshot fewer than {chosen[0]!r}. OpenPIV's spatial "
            "toolbox appends the mean as a last snapshot: drop it with record.isel(time=slice(-1)).",
            stacklevel=6,
        )
    fields = {new: Field(name, dims) for new, name in output_names(chosen).items()}
    if len({canonical(name) for name in fields}) == len(fields):
        fields = {canonical(name): field for name, field in fields.items()}
    if options.variables and len(fields) == 1 and catalogue.format == "NumPy":
        fields = {options.variables[0]: fields["data"]}
    grid = {positions[name]: grid[positions[name]] for name in coords}
    return Layout(catalogue, fields, coords, grid, clock, moving, keep_order=False)


def _choose_fields(catalogue: Catalogue, options: ReadOptions) -> list[str]:
    where, entries = shown(catalogue.path), catalogue.entries
    arrays = [
        name
        for name, own in entries.items()
        if own.is_numeric and own.squeezed and name.startswith(catalogue.home)
    ]
    if options.variables and not (catalogue.format == "NumPy" and len(options.variables) == 1):
        chosen = match_variables(options.variables, arrays, where)
    else:
        chosen = distinct(
            catalogue, [name for name in arrays if is_field_like(name, entries[name])] or arrays
        )
        if not chosen:
            rest = [f"{name} ({why})" for name, why in catalogue.left_out.items()]
            raise RecordError(
                f"{where} holds no numeric array{f', only {listing(rest)}' if rest else ''}. "
                "Save the fields as arrays of numbers."
            )
        most = max(len(entries[name].squeezed) for name in chosen)
        chosen = [name for name in chosen if len(entries[name].squeezed) == most]
        if not velocities([leaf(name) for name in chosen]):
            chosen = [name for name in chosen if not (own := entries[name].steps) or own.is_sure] or chosen
        by_leaf = {leaf(name): name for name in chosen}
        if len(by_leaf) == len(chosen) and velocities(by_leaf):
            chosen = [by_leaf[name] for name in default_fields(by_leaf)]
        else:
            chosen = [name for name in chosen if not is_auxiliary(leaf(name))] or chosen
            if len(chosen) > 1:
                raise RecordError(
                    f"{where} holds several arrays that could be the field: {listing(chosen)}. "
                    "Choose with variables= (--variables)."
                )
    if len({catalogue.entries[name].shape for name in chosen}) > 1:
        described = listing(f"{name} {catalogue.entries[name].shape}" for name in chosen)
        raise RecordError(
            f"The fields of {where} are on different grids: {described}. Choose among them with variables=."
        )
    return chosen


def _fits(grid: Shape, space: Shape) -> bool:
    return any(grid == part for part in itertools.combinations(space, len(grid)))


def _covers(grids: list[Shape], space: Shape) -> bool:
    """Whether the positions account for every axis of `space`."""
    return space in grids or sorted(size for grid in grids for size in grid) == sorted(space)


def _find_time(
    catalogue: Catalogue,
    last: Catalogue | None,
    name: str,
    shape: Shape,
    grids: list[Shape],
    counts: list[int],
) -> int | None:
    """The axis of `shape` that is time, or None if the array is one snapshot."""
    if grids and not counts and _covers(grids, shape):
        return None
    axes = [axis for axis, size in enumerate(shape) if size in counts] or list(range(len(shape)))
    spaces = {axis: shape[:axis] + shape[axis + 1 :] for axis in axes}
    fitting = [axis for axis in axes if all(_fits(grid, spaces[axis]) for grid in grids)]
    axes = [axis for axis in fitting if grids and _covers(grids, spaces[axis])] or fitting or axes
    is_known = bool(counts) or (len(axes) == 1 and bool(grids) and _covers(grids, spaces[axes[0]]))
    if not counts and scalar_clock(catalogue) and last is not None:
        return None
    if last is not None and not is_known:
        end = last.entries[name].squeezed if name in last.entries else shape
        if catalogue.time_first and len(shape) > 2 and end != shape and end[1:] == shape[1:]:
            return 0
        if len(shape) <= 2:
            return None
        raise RecordError(
            f"Each file such as {shown(catalogue.path)} holds an array of shape {shape}, which could be one "
            f'snapshot or a block of them. Pass time_dim="{BY_FILE}" for snapshots, or the number of the '
            "time axis, such as time_dim=0, for blocks."
        )
    # A mean or a mask has the shape of one snapshot.
    stills = {own.squeezed for key, own in catalogue.entries.items() if _STATISTIC.search(leaf(key))}
    hinted = [axis for axis in axes if len(shape) > 2 and spaces[axis] in stills]
    if len(axes) == 1 or len(hinted) == 1:
        return axes[0] if len(axes) == 1 else hinted[0]
    if catalogue.time_first and axes[0] == 0:
        if shape[axes[-1]] > shape[0]:
            warnings.warn(
                f"The first axis of {name!r} in {shown(catalogue.path)}, of shape {shape}, is taken as time, "
                "although a later one is longer. Say which is time with time_dim= (--time-dim): 0 for the "
                "first, -1 for the last.",
                stacklevel=7,
            )
        return 0
    raise RecordError(
        f"Nothing in {shown(catalogue.path)} tells which axis of {name!r}, of shape "
        f"{catalogue.entries[name].shape}, is time. Give its number, counting from 0, with time_dim= "
        "(--time-dim): 0 for the first, -1 for the last."
    )


def _name_space(positions: Mapping[str, Entry], space: Shape) -> tuple[list[str], dict[str, xr.Variable]]:
    """Names for the spatial axes, and the coordinates on them."""
    placed: dict[str, tuple[tuple[int, ...], np.ndarray]] = {}
    # Where sizes do not tell the axes apart, x is the last of them, as `meshgrid` has it.
    for coordinate in sorted(positions, key=lambda name: (name not in POSITIONS, name)):
        entry = positions[coordinate]
        if not _fits(entry.squeezed, space) or math.prod(entry.shape) > math.prod(space):
            continue
        values = entry.read().squeeze()
        taken = {axes for axes, _ in placed.values()}
        choices = [
            axes
            for axes in itertools.combinations(range(len(space)), values.ndim)
            if tuple(space[axis] for axis in axes) == values.shape
        ]
        placed[coordinate] = _collapse(max(choices, key=lambda axes: (axes not in taken, axes)), values)

    defaults = {1: ["point"], 2: ["y", "x"], 3: ["z", "y", "x"]}.get(len(space))
    if placed and len(space) > 1:
        defaults = ["k", "j", "i"][-len(space) :] if len(space) <= 3 else None
    names = defaults or [f"dim_{axis}" for axis in range(len(space))]
    for axis in range(len(space)):
        along = [name for name, (axes, _) in placed.items() if axes == (axis,)]
        if len(along) == 1:
            names[axis] = along[0]
    return names, {
        name: xr.Variable([names[axis] for axis in axes], values, dict(positions[name].attrs))
        for name, (axes, values) in placed.items()
    }


def _collapse(axes: tuple[int, ...], values: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """Drop the axes along which a coordinate does not change."""
    slack = 1e-6 * float(np.ptp(values.astype(np.float64)))
    for index in reversed(range(values.ndim)):
        if np.ptp(values.astype(np.float64), axis=index).max() <= slack:
            values, axes = np.asarray(values.take(0, axis=index)), axes[:index] + axes[index + 1 :]
    return axes, values
