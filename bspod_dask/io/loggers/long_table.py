"""Long tables, which have a row for each time and point, in any order."""

import functools
import math
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.sources import CHUNK_BYTES
from bspod_dask.io.assemble import assemble
from bspod_dask.io.loggers.channels import open_channels, stated_times
from bspod_dask.io.loggers.log import Layout, Log, open_log
from bspod_dask.io.loggers.runs import from_tasks
from bspod_dask.io.names import POSITIONS, VELOCITIES, canonical, default_fields, listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import token
from bspod_dask.io.snapshots.grid import find_grid
from bspod_dask.io.text.columns import KEY_NAME, place
from bspod_dask.io.text.encoding import Span
from bspod_dask.io.text.fields import masked, position_names, quoted, unfit_columns
from bspod_dask.io.text.header import units_of

# No table, even a packed one, has more rows than this for each byte of its file.
_ROWS_PER_BYTE = 10
_QUANTITY = re.compile(r"variable|quantity|component|field", re.I)


@dataclass(frozen=True)
class _Block:
    """A span, with the range of its times and of its points, which are numbered as they first appear."""

    span: Span
    layout: Layout
    times: np.ndarray
    points: slice


@dataclass
class _Survey:
    """A table's times and points. `hashes` are those of the points' keys, sorted, and go with `numbers`."""

    n_rows: int = 0
    times: list[np.ndarray] = field(default_factory=list)
    keys: list[list[np.ndarray]] = field(default_factory=list)
    hashes: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    blocks: list[_Block] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    def add(self, span: Span, layout: Layout, times: np.ndarray, keys: list[np.ndarray]) -> None:
        hashes, rows = np.unique(_hash(keys), return_index=True)
        is_new = ~np.isin(hashes, self.hashes, assume_unique=True)
        at = np.searchsorted(self.hashes, hashes[is_new])
        self.numbers = np.insert(self.numbers, at, len(self.hashes) + rows[is_new].argsort().argsort())
        self.hashes = np.insert(self.hashes, at, hashes[is_new])
        self.keys.append([column[np.sort(rows[is_new])] for column in keys])
        own, points = np.unique(times), self.numbers[np.searchsorted(self.hashes, hashes)]
        self.blocks.append(_Block(span, layout, own[[0, -1]], slice(points.min(), points.max() + 1)))
        self.n_rows += len(times)
        self.times.append(own)
        # Merging only when the list has doubled keeps both the memory and the work linear.
        if sum(map(len, self.times)) >= 2 * len(self.times[0]):
            self.merge()

    def merge(self) -> np.ndarray:
        self.times = [np.unique(np.concatenate(self.times))]
        return self.times[0]


@dataclass(frozen=True)
class _Lookup:
    """Takes a row to its place in the record. `cells` go with `hashes`, and count in the grid's C order."""

    times: np.ndarray
    hashes: np.ndarray
    cells: np.ndarray
    shape: tuple[int, ...]
    keys: list[str]
    fields: list[str]


def open_tables(first: Log, paths: Sequence[str], options: ReadOptions) -> xr.Dataset:
    """The record in tables with many times, long or not. `first` is the first of `paths`."""
    logs = [first, *(open_log(path, options, like=first) for path in paths[1:])]
    record = open_long(logs, options)
    return open_channels(logs, options) if record is None else record


def open_long(logs: Sequence[Log], options: ReadOptions) -> xr.Dataset | None:
    """The record in the tables, or None if they have one row for each time."""
    first, paths = logs[0], [log.path for log in logs]
    keys = _keys(first)
    survey = _survey(logs, keys) if keys else None
    if survey is None:
        return None
    times, count = survey.merge(), len(survey.hashes)
    # Columns are named as in a snapshot. Those with no title, such as pandas' index, get a number.
    own = units_of(first.titles, first.path)
    short = dict(zip(first.layout.names, own, strict=True))
    spelling = {name: written for written, name in short.items()}
    top = {
        short[name]: column
        for name, column in _numbers(first.layout, first.top.columns).items()
        if name not in keys
    }
    left_out = unfit_columns(top, own) | {
        name: why for name, why in first.words().items() if name not in keys
    }
    fields = default_fields(name for name in top if name not in left_out)
    fields = match_variables(options.variables, top, first.path) if options.variables else fields
    if not fields:
        raise RecordError(f"{first.path} has no field to decompose. Choose variables= from {listing(top)}.")
    if absent := len(times) * count - min(survey.n_rows, len(times) * count):
        survey.left_out[f"{absent} values of each field"] = "the table has no row for them, so they are NaN"

    places = {short[name]: np.concatenate(parts) for name, *parts in zip(keys, *survey.keys, strict=True)}
    for name, column in places.items() if absent else ():
        _require_one_spelling(column, name, first.path)
    dims, shape, coords, cells = _space(places, own, first.path)
    lookup = _Lookup(
        times, survey.hashes, cells[survey.numbers], shape, keys, [spelling[name] for name in fields]
    )
    values = _lazy(survey.blocks, lookup, cells, token(paths, options))
    variables = {
        name: xr.Variable(("time", *dims), values[at], {"units": own[name]} if own[name] else {})
        for at, name in enumerate(fields)
    }
    others = [name for name in top if name not in fields]
    left_out = quoted({name: why for name, why in left_out.items() if name not in fields}) | survey.left_out
    stated = stated_times(first, times)
    return assemble(variables, coords, stated, paths, options, "long table", others, left_out=left_out)


def _space(
    keys: Mapping[str, np.ndarray], units: Mapping[str, str], path: str
) -> tuple[tuple[str, ...], tuple[int, ...], dict[str, xr.Variable], np.ndarray]:
    """The dimensions, shape and coordinates of the points, and the place of each in C order."""
    cells = np.arange(len(next(iter(keys.values()))))
    if all(place(name) and column.dtype != object for name, column in keys.items()):
        positions = {place(name): column for name, column in keys.items()}
        grid = find_grid(positions, {place(name): units[name] for name in keys}, None, path)
        return grid.dims, grid.shape, grid.coords, cells if grid.order is None else np.argsort(grid.order)
    coords = {name: xr.Variable("point", np.array(column.tolist())) for name, column in keys.items()}
    return ("point",), cells.shape, coords, cells


def _numbers(layout: Layout, columns: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    skipped = layout.labels | set(layout.clock)
    return {name: columns[at] for at, name in enumerate(layout.names) if at not in skipped}


def _keys(log: Log) -> list[str]:
    """The columns that tell the points apart, or none if the first rows are not those of a long table."""
    times, layout = log.top.times, log.layout
    if not layout.clock:
        return []
    columns = {name: log.top.columns[at] for at, name in enumerate(layout.names) if at not in layout.clock}
    numbers = _numbers(layout, log.top.columns)
    places = {place(name): name for name in numbers if place(name)}
    if sum(canonical(name) in POSITIONS for name in numbers) > len(set(places) & set(POSITIONS)):
        # Positions in two units: the better one has the plain name.
        places = {
            place(short): name
            for short, name in zip(units_of(log.titles, log.path), layout.names, strict=True)
            if place(short)
        }
    keys = [places[short] for short in position_names({s: numbers[n] for s, n in places.items()}, [times])]
    keys += [name for name in columns if keys and name not in numbers and _QUANTITY.fullmatch(name)]
    keys = keys or [name for name in columns if KEY_NAME.fullmatch(name)]
    keys = keys or [name for name, own in columns.items() if name not in numbers and any(own)]
    if not keys and (width := int(np.argmax(times != times[0]))) > 1:
        # A column of any name is a key if it runs through the same values at the first two times.
        keys = [
            name
            for name, own in numbers.items()
            if np.array_equal(own[:width], own[width : 2 * width])
            and np.ptp(own[:width])
            and canonical(name) not in VELOCITIES
            and not re.search(r"(?i)(?<![a-z])iter(ation)?s?$", name)
        ]
    is_steady = all((columns[name] == columns[name][0]).all() for name in keys)
    return keys if set(numbers) - set(keys) and (is_steady or not log.rises()) else []


def _survey(logs: Sequence[Log], keys: list[str]) -> _Survey | None:
    """Parse the files once, for their times and points. None if they turn out to have a row for each time."""
    survey, first = _Survey(), logs[0]
    most = _ROWS_PER_BYTE * sum(os.path.getsize(log.path) for log in logs)
    for log in logs:
        if sorted(zip(log.layout.names, log.units, strict=True)) != sorted(
            zip(first.layout.names, first.units, strict=True)
        ):
            if first.rises():
                return None
            raise RecordError(f"{log.path} has other columns or units than {first.path}. Open each alone.")
        for span, part in log.parts():
            survey.left_out |= part.left_out
            if len(part.times):
                survey.add(
                    span,
                    log.layout,
                    part.times,
                    [part.columns[log.layout.names.index(name)] for name in keys],
                )
            if survey.times and len(survey.times[0]) * len(survey.hashes) > max(most, 10**7):
                break
    n_times, n_points = len(survey.merge()), len(survey.hashes)
    is_named = any(place(name) or KEY_NAME.fullmatch(name) for name in keys)
    if (
        n_points == 1
        or n_times > 0.75 * survey.n_rows
        or (not is_named and survey.n_rows > 2 * n_times * n_points)
    ):
        return None
    if n_times * n_points >= 2 * survey.n_rows:
        raise RecordError(
            f"{first.path} has {n_points} different values of {listing(keys)} at {n_times} times, in only "
            f"{survey.n_rows} rows. The points move, or each has its own times. "
            "Export every time on the same points."
        )
    return survey


def _require_one_spelling(labels: np.ndarray, name: str, path: str) -> None:
    """Refuse labels such as "Top" and "top.", which would split one point's values in two."""
    seen: dict[str, str] = {}
    for label in labels if labels.dtype == object else ():
        plain = unicodedata.normalize("NFKC", label).casefold().strip(".").replace(" ", "")
        if seen.setdefault(plain, label) != label:
            raise RecordError(
                f"The column {name!r} of {path} has both {seen[plain]!r} and {label!r}. Spell it one way."
            )


def _hash(keys: list[np.ndarray]) -> np.ndarray:
    # Adding zero makes -0.0 the same point as 0.0.
    columns = {at: column if column.dtype == object else column + 0.0 for at, column in enumerate(keys)}
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()


def _lazy(blocks: Sequence[_Block], lookup: _Lookup, cells: np.ndarray, key: str) -> da.Array:
    """The values as (field, time, ...), cut along the axis that the rows run through most slowly."""
    sizes = (len(lookup.times), *lookup.shape)
    index = np.unravel_index(cells, lookup.shape)
    ranges = np.array(
        [
            [
                np.searchsorted(lookup.times, block.times),
                *((own[block.points].min(), own[block.points].max()) for own in index),
            ]
            for block in blocks
        ]
    )
    axis = int(np.argmin((ranges[..., 1] - ranges[..., 0] + 1).sum(axis=0) / sizes))
    step = max(1, CHUNK_BYTES * sizes[axis] // (8 * len(lookup.fields) * math.prod(sizes)))
    starts, tasks = range(0, sizes[axis], step), []
    chunks: list[tuple[int, ...]] = [(len(lookup.fields),), *((size,) for size in sizes)]
    chunks[axis + 1] = tuple(min(step, sizes[axis] - start) for start in starts)
    for start, size in zip(starts, chunks[axis + 1], strict=True):
        near = np.flatnonzero((ranges[:, axis, 1] >= start) & (ranges[:, axis, 0] < start + size))
        tasks.append(functools.partial(_gather, [blocks[at] for at in near.tolist()], axis, start, size))
    return from_tasks(tasks, lookup, chunks, axis + 1, key)


def _gather(blocks: Sequence[_Block], axis: int, start: int, size: int, lookup: _Lookup) -> np.ndarray:
    """The values at `size` indices from `start` along `axis`, of time and the grid."""
    shape = [size if at == axis else own for at, own in enumerate((len(lookup.times), *lookup.shape))]
    values, is_set = np.full((len(lookup.fields), math.prod(shape)), np.nan), np.zeros(math.prod(shape), bool)
    for block in blocks:
        layout = block.layout
        times, columns, _ = layout.parse(layout.rows(block.span))
        hashes = _hash([columns[layout.names.index(name)] for name in lookup.keys])
        points, moments = np.searchsorted(lookup.hashes, hashes), np.searchsorted(lookup.times, times)
        if (lookup.hashes.take(points, mode="clip") != hashes).any() or (
            lookup.times.take(moments, mode="clip") != times
        ).any():
            raise RecordError(f"{block.span.path} has changed since it was opened. Open it again.")
        index = [moments, *np.unravel_index(lookup.cells[points], lookup.shape)]
        index[axis] = index[axis] - start
        rows = np.flatnonzero((index[axis] >= 0) & (index[axis] < size))
        at = np.ravel_multi_index([own[rows] for own in index], shape)
        if (is_again := is_set[at] | pd.Index(at).duplicated()).any():
            raise RecordError(
                f"{block.span.path} has several rows with the same {listing(lookup.keys)} at the time "
                f"{times[rows[is_again.argmax()]]}. Remove the repeats, or write the times with more digits."
            )
        is_set[at] = True
        numbers = masked(_numbers(layout, columns), layout.dialect)
        for own, name in zip(values, lookup.fields, strict=True):
            own[at] = numbers[name][rows]
    return values.reshape(-1, *shape)
