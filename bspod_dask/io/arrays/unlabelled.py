"""The layout of arrays whose dimensions have no names, found from the positions and times beside them."""

import itertools
import math
import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.arrays.catalogue import Catalogue
from bspod_dask.io.arrays.layout import (
    BY_FILE,
    Field,
    Layout,
    axis_number,
    is_time_name,
    output_names,
    scalar_clock,
)
from bspod_dask.io.names import (
    POSITIONS,
    VELOCITIES,
    canonical,
    default_fields,
    is_auxiliary,
    leaf,
    listing,
    match_variables,
)
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import shown

Shape = tuple[int, ...]


def unlabelled_layout(catalogue: Catalogue, options: ReadOptions, last: Catalogue | None) -> Layout:
    """The layout of a MATLAB, NumPy or plain HDF5 file. `last` is the end of its series, if it has one."""
    entries = {name: entry for name, entry in catalogue.entries.items() if entry.is_numeric}
    # MATLAB has no vectors, only matrices with one row or column.
    shapes = {name: _squeezed(entry.shape) for name, entry in entries.items()}
    chosen = _choose_fields(catalogue, shapes, options)
    full, shape = entries[chosen[0]].shape, shapes[chosen[0]]
    axes = [axis for axis, size in enumerate(full) if size != 1]
    others = {name: own for name, own in shapes.items() if name not in chosen and own}
    positions = {_position(name): name for name in others if _position(name)}
    clocks = [name for name in others if is_time_name(name) and len(others[name]) == 1]

    time: int | None
    if options.time_dim == BY_FILE:
        time = None
    elif options.time_dim is not None and (given := axis_number(options.time_dim, len(full))) is not None:
        time = given
    elif options.time_dim not in (None, "time", *clocks):
        raise OptionError(
            f"The axes of {chosen[0]!r} in {shown(catalogue.path)} have no names, so time_dim must be the "
            f"number of an axis of its shape {full}, counting from 0, not {options.time_dim!r}."
        )
    else:
        grids = [others[name] for name in positions.values()]
        found = _find_time(catalogue, last, chosen[0], shape, grids, [others[name][0] for name in clocks])
        time = None if found is None else axes[found]
        if found is None and last is not None and catalogue.time_first and full[0] == 1:
            time = 0

    space = [axis for axis in axes if axis != time]
    names, coords = _name_space(catalogue, positions, tuple(full[axis] for axis in space))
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
    if time is not None and "uf" in entries and entries["uf"].shape[time:] == (full[time] - 1,):
        warnings.warn(
            f"In {shown(catalogue.path)}, 'uf' has one snapshot fewer than {chosen[0]!r}. OpenPIV's spatial "
            "toolbox appends the mean as a last snapshot: drop it with record.isel(time=slice(-1)).",
            stacklevel=4,
        )
    fields = {new: Field(name, dims) for new, name in output_names(chosen).items()}
    if len({canonical(name) for name in fields}) == len(fields):
        fields = {canonical(name): field for name, field in fields.items()}
    if options.variables and len(fields) == 1 and catalogue.format == "NumPy":
        fields = {options.variables[0]: fields["data"]}
    return Layout(fields, coords, [positions[name] for name in coords], clock, keep_order=False)


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def _position(name: str) -> str:
    """The coordinate that an entry is, or an empty string."""
    short = canonical(leaf(name))
    return short if short in POSITIONS else short.lower() if short.lower() in ("r", "theta") else ""


def _choose_fields(catalogue: Catalogue, shapes: Mapping[str, Shape], options: ReadOptions) -> list[str]:
    where = shown(catalogue.path)
    arrays = [name for name in shapes if shapes[name]]
    if options.variables and not (catalogue.format == "NumPy" and len(options.variables) == 1):
        chosen = match_variables(options.variables, arrays, where)
    else:
        chosen = [name for name in arrays if not is_time_name(name) and not _position(name)] or arrays
        if not chosen:
            raise RecordError(
                f"{where} holds no numeric array. Save the fields as plain arrays, "
                "outside any cell or struct."
            )
        most = max(len(shapes[name]) for name in chosen)
        chosen = [name for name in chosen if len(shapes[name]) == most]
        by_leaf = {leaf(name): name for name in chosen}
        if len(by_leaf) == len(chosen) and any(canonical(name) in VELOCITIES for name in by_leaf):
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
        end = _squeezed(last.entries[name].shape) if name in last.entries else shape
        if catalogue.time_first and len(shape) > 2 and end != shape and end[1:] == shape[1:]:
            return 0
        if len(shape) <= 2:
            return None
        raise RecordError(
            f"Each file such as {catalogue.path} holds an array of shape {shape}, which could be one "
            f'snapshot or a block of them. Pass time_dim="{BY_FILE}" for snapshots, or the number of the '
            "time axis, such as time_dim=0, for blocks."
        )
    if len(axes) == 1:
        return axes[0]
    if catalogue.time_first and axes[0] == 0:
        if shape[axes[-1]] > shape[0]:
            warnings.warn(
                f"The first axis of {name!r} in {shown(catalogue.path)}, of shape {shape}, is taken as time, "
                "although a later one is longer. Say which is time with time_dim= (--time-dim): 0 for the "
                "first, -1 for the last.",
                stacklevel=5,
            )
        return 0
    raise RecordError(
        f"Nothing in {shown(catalogue.path)} tells which axis of {name!r}, of shape "
        f"{catalogue.entries[name].shape}, is time. Give its number, counting from 0, with time_dim= "
        "(--time-dim): 0 for the first, -1 for the last."
    )


def _name_space(
    catalogue: Catalogue, positions: Mapping[str, str], space: Shape
) -> tuple[list[str], dict[str, xr.Variable]]:
    """Names for the spatial axes, and the coordinates on them."""
    placed: dict[str, tuple[tuple[int, ...], np.ndarray]] = {}
    # Where sizes do not tell the axes apart, x is the last of them, as `meshgrid` has it.
    for coordinate in sorted(positions, key=lambda name: (name not in POSITIONS, name)):
        entry = catalogue.entries[positions[coordinate]]
        if not _fits(_squeezed(entry.shape), space) or math.prod(entry.shape) > math.prod(space):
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
        name: xr.Variable(
            [names[axis] for axis in axes], values, dict(catalogue.entries[positions[name]].attrs)
        )
        for name, (axes, values) in placed.items()
    }


def _collapse(axes: tuple[int, ...], values: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """Drop the axes along which a coordinate does not change."""
    slack = 1e-6 * float(np.ptp(values.astype(np.float64)))
    for index in reversed(range(values.ndim)):
        if np.ptp(values.astype(np.float64), axis=index).max() <= slack:
            values, axes = np.asarray(values.take(0, axis=index)), axes[:index] + axes[index + 1 :]
    return axes, values
