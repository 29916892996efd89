"""A lazy record from a series of snapshots, in which one task parses a few files for all fields."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.sources import CHUNK_BYTES
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.names import listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import token
from bspod_dask.io.snapshots.grid import Grid, find_grid
from bspod_dask.io.snapshots.snapshot import Snapshot, Stamp

# A path, or whatever else names one file's worth of a snapshot.
Source = TypeVar("Source")
Read = Callable[[Source, ReadOptions], Snapshot]
ReadStamp = Callable[[str, ReadOptions], Stamp | None]

# Small snapshots still make enough tasks to share out.
_MOST_PER_TASK = 64


@dataclass(frozen=True)
class _Parser(Generic[Source]):
    """Reads snapshots as the first was read. `by_file` has the fields to take from each file."""

    read: Read[Source]
    options: ReadOptions
    grid: Grid
    by_file: dict[int, list[str]]
    fields: list[str]
    units: dict[str, str]
    dtype: np.dtype
    is_closed: bool

    def fill(self, out: np.ndarray, files: Sequence[Source]) -> None:
        for index, names in self.by_file.items():
            path, snapshot = str(files[index]), self.read(files[index], self.options)
            order = self.grid.order_of(snapshot.positions, path)
            # A program ends all of its files alike, and nothing else shows a last number that is cut short.
            if snapshot.is_closed != self.is_closed:
                cut, whole = (path, self.grid.path) if self.is_closed else (self.grid.path, path)
                raise RecordError(
                    f"{cut} seems truncated: unlike {whole}, it stops without a newline. "
                    "Export it again, or end it with a newline if its last value is whole."
                )
            for name in (*names, *snapshot.positions):
                unit, wanted = snapshot.units.get(name, ""), self.units.get(name, "")
                if name not in snapshot.columns and name not in snapshot.positions:
                    raise RecordError(f"{path} has no {name!r}, unlike {self.grid.path}. Export it again.")
                if unit.lower() != wanted.lower():
                    raise RecordError(
                        f"{path} has {name!r} in {unit!r}, but {self.grid.path} has it in {wanted!r}. "
                        "Export every snapshot in the same units."
                    )
            for name in names:
                values = snapshot.columns[name]
                out[self.fields.index(name)] = values if order is None else values[order]


def _parse(snapshots: np.ndarray, parser: _Parser) -> np.ndarray:
    block = np.empty((len(parser.fields), len(snapshots), math.prod(parser.grid.shape)), parser.dtype)
    for index, files in enumerate(snapshots):
        parser.fill(block[:, index], files)
    return block.reshape(*block.shape[:2], *parser.grid.shape)


def open_series(
    snapshots: Sequence[tuple[Source, ...]],
    read: Read[Source],
    times: Times | None,
    options: ReadOptions,
    paths: Sequence[str] | None = None,
) -> xr.Dataset:
    """The record in `snapshots`, each of which is the files that `read` takes its fields from.

    `paths` are the files that hold the values, if `snapshots` does not list them itself.
    """
    firsts = [read(file, options) for file in snapshots[0]]
    parser = _plan(firsts, [str(file) for file in snapshots[0]], read, options)
    for name in firsts[0].unread_flags:
        warnings.warn(
            f"The column {name!r} of {snapshots[0][0]} is not applied, because its codes are not known. To "
            'apply it, call it "mask" (0 is good) or "isvalid" (0 is bad) with columns=.',
            stacklevel=4,
        )
    paths = paths or [str(files[index]) for files in snapshots for index in parser.by_file]
    key = token(paths, options, len(snapshots))
    size = len(parser.fields) * math.prod(parser.grid.shape) * parser.dtype.itemsize
    per_task = min(max(1, CHUNK_BYTES // size), _MOST_PER_TASK)
    files = da.from_array(np.fromiter(snapshots, object, len(snapshots)), per_task, f"files-{key}")
    space = range(2, 2 + len(parser.grid.shape))
    block = da.blockwise(
        _parse,
        (0, 1, *space),
        files,
        (1,),
        dask.delayed(parser, name=f"parser-{key}", traverse=False),
        None,
        new_axes={0: len(parser.fields), **dict(zip(space, parser.grid.shape, strict=True))},
        name=f"parse-{key}",
        meta=np.empty((0,) * (2 + len(space)), parser.dtype),
    )
    attrs = {name: {"units": unit} for name, unit in parser.units.items() if unit}
    dims = ("time", *parser.grid.dims)
    fields = {name: xr.Variable(dims, block[i], attrs.get(name)) for i, name in enumerate(parser.fields)}
    others = [name for first in firsts for name in first.columns if name not in fields]
    left_out = {what: why for first in firsts for what, why in first.left_out.items()}
    return assemble(
        fields, parser.grid.coords, times, paths, options, firsts[0].label, others, left_out=left_out
    )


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


def _plan(firsts: list[Snapshot], paths: list[str], read: Read, options: ReadOptions) -> _Parser:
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
            "Choose one surface with a pattern, such as 'surfaces/*/*_plane.raw'."
        )
    lead = next(iter(by_file))
    grid = find_grid(firsts[lead].positions, firsts[lead].units, firsts[lead].shape, paths[lead])
    for index in by_file:
        grid.order_of(firsts[index].positions, paths[index])
    units = {name: unit for index in by_file for name, unit in firsts[index].units.items()}
    dtype = np.result_type(np.float32, *(firsts[i].columns[name] for i in by_file for name in by_file[i]))
    options = replace(options, columns=options.columns or firsts[lead].titles, storage_options=None)
    return _Parser(read, options, grid, by_file, fields, units, dtype, firsts[lead].is_closed)
