"""One text table as a snapshot."""

import math
import re

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.names import FLAG_NAME, POSITIONS, VELOCITIES, default_fields
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading
from bspod_dask.io.snapshots.grid import find_grid
from bspod_dask.io.snapshots.snapshot import Snapshot, Stamp
from bspod_dask.io.text import tecplot
from bspod_dask.io.text.dialects import FLAG_RULES, OPENPIV, PIVLAB, PLAIN
from bspod_dask.io.text.encoding import read_text
from bspod_dask.io.text.header import HEAD_BYTES, Header, read_header
from bspod_dask.io.text.numbers import ends_with_newline, parse_rows


def read(path: str, options: ReadOptions) -> Snapshot:
    """The table's columns, with NaN for the vectors that it marks as bad."""
    with reading(path):
        header = read_header(read_text(path), path, options.columns)
        width = len(header.units or [cell for cell in header.rows.first() if cell])
        shape, is_closed = None, ends_with_newline(header.rows)
        if header.is_tecplot:
            values, shape = tecplot.parse_zone(header.preamble, header.rows, width, options.decimal)
        else:
            values = parse_rows(header.rows, width, options.decimal)
    dialect = header.dialect
    if dialect.size and (size := re.search(dialect.size, header.preamble, re.I)):
        tecplot.require_count(len(values[0]), math.prod(map(int, size.groups())), path)
    units, guessed = header.units, None
    if units is None:
        guessed = _guess_titles(values, path)
        units = dict.fromkeys(guessed, "")
        if dialect is PLAIN:
            dialect = PIVLAB if "vector type" in units else OPENPIV if "mask" in units else PLAIN
    columns = dict(zip(units, values, strict=True))
    positions = {name: columns.pop(name) for name in POSITIONS if name in columns}
    if not positions:
        raise RecordError(f"No column of {path} is called x, y or z. Name them with columns= (--columns).")
    if (clock := _time_column(header)) and np.ptp(columns.pop(clock)) != 0:
        raise RecordError(
            f"{path} holds several times in its column {clock!r}. Write each to a file of its own."
        )

    rules = {**FLAG_RULES, **dialect.flags}
    marks = [rules[name.lower()](column) for name, column in columns.items() if name.lower() in rules]
    if dialect.zero_is_masked:
        marks.append(np.logical_and.reduce([columns[name] == 0 for name in VELOCITIES if name in columns]))
    if marks and (bad := np.logical_or.reduce(marks)).any():
        columns = {
            name: column if name.lower() in rules else np.where(bad, np.nan, column)
            for name, column in columns.items()
        }
    units = {name: unit or dialect.units.get(name, "") for name, unit in units.items()}
    defaults = default_fields(columns)
    unknown = [name for name in columns if FLAG_NAME.fullmatch(name) and name.lower() not in rules]
    return Snapshot(
        dialect.label,
        positions,
        columns,
        units,
        defaults,
        shape,
        titles=guessed,
        unread_flags=() if marks else unknown,
        vectors=re.findall(r"\b(\w{1,40})(?:_x|:0)\b", header.preamble),
        is_closed=is_closed,
    )


def stamp(path: str, options: ReadOptions) -> Stamp | None:
    """The snapshot's true time, read from the top of the file alone."""
    with reading(path):
        header = read_header(read_text(path, 2 * HEAD_BYTES), path, options.columns)
        pattern = header.dialect.stamp
        if pattern and (match := re.search(pattern, header.preamble, re.I)):
            return Stamp(_number(match[1]), header.dialect.time_unit)
        units, row = header.units or {}, header.rows.first()
        if (name := _time_column(header)) and len(row) >= len(units):
            return Stamp(_number(row[list(units).index(name)]), units[name])
    return None


def is_table(path: str, options: ReadOptions) -> bool:
    """Whether a text file is a snapshot, and not the notes or the log beside one."""
    try:
        with reading(path):
            header = read_header(read_text(path, 2 * HEAD_BYTES), path, options.columns)
        return header.units is not None or bool(read(path, options))
    except ValueError:
        return False


def _number(text: str) -> float:
    return float(text.lower().replace(",", ".").replace("d", "e"))


def _time_column(header: Header) -> str | None:
    units = header.units or {}
    return next((n for n in units if n.lower() == "time" or (n == "t" and units[n].endswith("s"))), None)


def _guess_titles(values: list[np.ndarray], path: str) -> tuple[str, ...]:
    """Names for the tables that OpenPIV and PIVlab write with no header: x, y, u, v and perhaps flags."""
    titles = ("x", "y", "u", "v")
    extra = values[4:]
    are_codes = [bool(np.isin(column, (0, 1, 2)).all()) for column in extra]
    grid = find_grid({"x": values[0], "y": values[1]}, {}, None, path) if len(values) >= 4 else None
    # A third column that is constant is more likely z than u.
    if grid is not None and grid.dims == ("y", "x") and np.ptp(values[2]) != 0:
        # PIVlab's y varies fastest and its good vectors are 1. OpenPIV's x does, and its good vectors are 0.
        y_fastest = values[0][0] == values[0][1]
        if not extra:
            return titles
        if not y_fastest:
            if are_codes == [False]:
                return (*titles, "column_5")
            if are_codes[-1] and len(extra) <= 2 and (extra[-1] == 0).mean() > 0.5 and extra[-1].max() <= 1:
                between = [] if len(extra) == 1 else ["flags" if are_codes[0] else "snr"]
                return (*titles, *between, "mask")
        if y_fastest and are_codes == [True] and (extra[0] == 1).mean() > 0.5:
            return (*titles, "vector type")
    raise RecordError(
        f"{path} does not name its {len(values)} columns, and their values do not settle what they are. "
        'Name them with columns= (--columns), such as x y u v mask, or x y u v "vector type" for PIVlab.'
    )
