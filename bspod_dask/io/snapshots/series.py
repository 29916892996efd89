"""A lazy record from a series of snapshots, in which one task parses a few files for all fields."""

import math
import threading
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.sources import CHUNK_BYTES
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.mesh.kept import INDEX, cell_coords
from bspod_dask.io.names import listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import token
from bspod_dask.io.snapshots.grid import Grid, find_grid
from bspod_dask.io.snapshots.snapshot import Mesh, Snapshot, Stamp

# A path, or whatever else names one file's worth of a snapshot.
Source = TypeVar("Source")
Read = Callable[[Source, ReadOptions], Snapshot]
ReadStamp = Callable[[str, ReadOptions], Stamp | None]

# Small snapshots still make enough tasks to share out.
_MOST_PER_TASK = 64
# The grid of more points than this is not sent to workers. They find it again, if they need it at all.
_MOST_SENT = 2**9
_FOUND: dict[str, Grid] = {}
_FINDING = threading.Lock()


@dataclass(eq=False)
class _Parser(Generic[Source]):
    """Reads snapshots as `first` was read. `by_file` has the fields to take from each file.

    `in_order` has the keys of meshes whose rows are known to be the grid's.
    `name` stands for the files and options.
    """

    read: Read[Source]
    options: ReadOptions
    first: Source
    by_file: dict[int, list[str]]
    fields: list[str]
    units: dict[str, str]
    dtype: np.dtype
    is_closed: bool
    shape: tuple[int, ...]
    grid: Grid | None
    name: str = ""
    in_order: frozenset[Hashable] = frozenset()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | ({"grid": None} if math.prod(self.shape) > _MOST_SENT else {})

    def order_of(self, snapshot: Snapshot, path: str) -> np.ndarray | None:
        key = snapshot.positions.key if isinstance(snapshot.positions, Mesh) else None
        if key in self.in_order:
            return None
        # One thread at a time builds a mesh, which takes many times the memory of a snapshot.
        with _FINDING:
            if self.grid is None:
                if self.name not in _FOUND:
                    _FOUND.clear()
                    _FOUND[self.name] = _grid_of(self.read(self.first, self.options), str(self.first))
                self.grid = _FOUND[self.name]
            grid, known = self.grid, self.grid.orders
            if key is not None:
                if key not in known:
                    order = self.grid.order_of(snapshot.positions, path)
                    known[key] = None if order is None else order.astype(np.int32)
                    # A case has a mesh for each decomposition, but a series may have one for each file.
                    if len(known) > 8:
                        del known[next(iter(known))]
                return known[key]
        return grid.order_of(snapshot.positions, path)

    def fill(self, out: np.ndarray, files: Sequence[Source]) -> None:
        for index, names in self.by_file.items():
            path, snapshot = str(files[index]), self.read(files[index], self.options)
            order = self.order_of(snapshot, path)
            # A program ends all of its files alike, and nothing else shows a last number that is cut short.
            if snapshot.is_closed != self.is_closed:
                cut, whole = (path, self.first) if self.is_closed else (self.first, path)
                raise RecordError(
                    f"{cut} seems truncated: unlike {whole}, it stops without a newline. "
                    "Export it again, or end it with a newline if its last value is whole."
                )
            for name in (*names, *snapshot.positions):
                unit, wanted = snapshot.units.get(name, ""), self.units.get(name, "")
                if name not in snapshot.columns and name not in snapshot.positions:
                    raise RecordError(f"{path} has no {name!r}, unlike {self.first}. Export it again.")
                if unit.lower() != wanted.lower():
                    raise RecordError(
                        f"{path} has {name!r} in {unit!r}, but {self.first} has it in {wanted!r}. "
                        "Export every snapshot in the same units."
                    )
            for name in names:
                values = snapshot.columns[name]
                out[self.fields.index(name)] = values if order is None else values[order]


def _parse(snapshots: np.ndarray, parsers: np.ndarray) -> np.ndarray:
    [parser] = parsers
    block = np.empty((len(parser.fields), len(snapshots), math.prod(parser.shape)), parser.dtype)
    for index, files in enumerate(snapshots):
        parser.fill(block[:, index], files)
    return block.reshape(*block.shape[:2], *parser.shape)


def open_series(
    snapshots: Sequence[tuple[Source, ...]],
    read: Read[Source],
    times: Times | None,
    options: ReadOptions,
    paths: Sequence[str] | None = None,
    left_out: Mapping[str, str] | None = None,
    *,
    check_last: bool = False,
) -> xr.Dataset:
    """The record in `snapshots`, each of which is the files that `read` takes its fields from.

    `paths` are the files that hold the values, if `snapshots` does not list them itself. With `check_last`,
    and for any mesh, the last snapshot's points are compared at once: they show most meshes that move.
    """
    firsts = [read(file, options) for file in snapshots[0]]
    parser, grid = _plan(firsts, snapshots[0], read, options)
    lead = next(iter(parser.by_file))
    left_out = {**{what: why for first in firsts for what, why in first.left_out.items()}, **(left_out or {})}
    coords = grid.coords | _cell_coords(firsts[lead], grid, parser.fields, left_out)
    if len(snapshots) > 1 and (check_last or grid.is_mesh):
        _compare_last(parser, snapshots[-1][lead], parser.by_file[lead])
    for name in firsts[0].unread_flags:
        warnings.warn(
            f"The column {name!r} of {snapshots[0][0]} is not applied, because its codes are not known. To "
            'apply it, call it "mask" (0 is good) or "isvalid" (0 is bad) with columns=.',
            stacklevel=4,
        )
    paths = paths or [str(files[index]) for files in snapshots for index in parser.by_file]
    key = parser.name = token(paths, options, len(snapshots))
    size = len(parser.fields) * math.prod(grid.shape) * parser.dtype.itemsize
    per_task = min(max(1, CHUNK_BYTES // size), _MOST_PER_TASK)
    files, parsers = (
        da.from_array(np.fromiter(items, object, len(items)), chunks=size, name=f"{name}-{key}")
        for name, items, size in (("files", snapshots, per_task), ("parser", [parser], 1))
    )
    space = range(2, 2 + len(grid.shape))
    block = da.blockwise(
        _parse,
        (0, 1, *space),
        files,
        (1,),
        parsers,
        (0,),
        new_axes=dict(zip(space, grid.shape, strict=True)),
        adjust_chunks={0: len(parser.fields)},
        name=f"parse-{key}",
        meta=np.empty((0,) * (2 + len(space)), parser.dtype),
    )
    attrs = {name: {"units": unit} for name, unit in parser.units.items() if unit}
    dims = ("time", *grid.dims)
    encoding = {"reader_bytes": most} if (most := max(first.reader_bytes for first in firsts)) else {}
    fields = {
        name: xr.Variable(dims, block[i], attrs.get(name), encoding) for i, name in enumerate(parser.fields)
    }
    others = [name for first in firsts for name in first.columns if name not in fields]
    return assemble(fields, coords, times, paths, options, firsts[0].label, others, left_out=left_out)


def stamped_times(paths: Sequence[str], stamp: ReadStamp, options: ReadOptions) -> Times | None:
    """The times that the files state. With `dt`, only their unit matters."""
    if (first := stamp(paths[0], options)) is None:
        return None
    attrs = {"units": first.unit} if first.unit else {}
    values = [first.value]
    for path in paths[1:] if options.dt is None else ():
        if (found := stamp(path, options)) is None:
            return Times(xr.Variable("time", values, attrs), "", lacking=path)
        values.append(found.value)
    # Programs write one time in every file when they do not know it.
    is_unknown = len(values) > 1 and len(set(values)) == 1
    return None if is_unknown else Times(xr.Variable("time", values, attrs), "the files' time stamps")


def _grid_of(snapshot: Snapshot, path: str) -> Grid:
    mesh = snapshot.positions if isinstance(snapshot.positions, Mesh) else None
    grid = find_grid(snapshot.positions, snapshot.units, snapshot.shape, path, bool(mesh or snapshot.cells))
    if mesh:
        grid.orders[mesh.key] = grid.order
    return grid


def _cell_coords(
    first: Snapshot, grid: Grid, fields: Sequence[str], left_out: dict[str, str]
) -> dict[str, xr.Variable]:
    mesh = first.positions if isinstance(first.positions, Mesh) else Mesh(None, first.cells or (lambda: None))
    if mesh.cells is None:
        return {}
    points = xr.DataArray(np.broadcast_to(0, grid.shape), grid.coords, grid.dims)
    coords = cell_coords(mesh.cells, points, grid.order, mesh.sizes)
    if coords and INDEX not in coords:
        left_out["the cells' corners"] = "there are too many to keep; give mesh= (--mesh) to a VTK export"
    return {name: own for name, own in coords.items() if name not in fields}


def _compare_last(parser: _Parser[Source], source: Source, names: Sequence[str]) -> None:
    try:
        last = parser.read(source, parser.options)
        # A run may go on in double precision.
        parser.dtype = np.result_type(parser.dtype, *(last.columns.get(name, np.float32) for name in names))
    except RecordError:
        # It may be half written, and the user may not need it. It is named if it is read.
        return
    parser.order_of(last, str(source))


def _plan(
    firsts: list[Snapshot], sources: Sequence[Source], read: Read[Source], options: ReadOptions
) -> tuple[_Parser[Source], Grid]:
    paths = list(map(str, sources))
    names = [name for first in firsts for name in first.columns]
    fields = [name for first in firsts for name in first.defaults]
    if options.variables:
        vectors = [name for first in firsts for name in first.vectors]
        fields = match_variables(options.variables, dict.fromkeys(names), paths[0], vectors)
    if not fields:
        advice = f" Choose variables= from {listing(names)}." if names else ""
        raise RecordError(f"{paths[0]} has no field to decompose.{advice}")
    by_file = {i: own for i, first in enumerate(firsts) if (own := [n for n in fields if n in first.columns])}
    if any(names.count(name) > 1 for name in fields):
        raise RecordError(
            f"Several files of one snapshot hold the same field: {listing(paths[i] for i in by_file)}. "
            "Choose one surface with region= (--region), or with a pattern such as 'surfaces/*/*_plane.raw'."
        )
    lead = next(iter(by_file))
    grid = _grid_of(firsts[lead], paths[lead])
    units = {name: unit for index in by_file for name, unit in firsts[index].units.items()}
    dtype = np.result_type(np.float32, *(firsts[i].columns[name] for i in by_file for name in by_file[i]))
    options = replace(options, columns=options.columns or firsts[lead].titles, storage_options=None)
    parser = _Parser(
        read, options, sources[lead], by_file, fields, units, dtype, firsts[lead].is_closed, grid.shape, grid
    )
    for index in by_file:
        parser.order_of(firsts[index], paths[index])
    parser.in_order = frozenset(key for key, order in grid.orders.items() if order is None)
    return parser, grid
