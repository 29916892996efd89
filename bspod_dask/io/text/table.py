"""One text table as a snapshot."""

import math
import re
from dataclasses import replace

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading
from bspod_dask.io.snapshots.snapshot import Snapshot, Stamp
from bspod_dask.io.text.columns import clock_unit, names_a_clock, names_a_position
from bspod_dask.io.text.dates import is_date, is_day_first, parse_dates
from bspod_dask.io.text.dialects import CFD_POST, FOAM_LINE, OPENPIV, PIVLAB, PLAIN
from bspod_dask.io.text.encoding import read_text, read_top
from bspod_dask.io.text.fields import drop_time, time_column, to_snapshot
from bspod_dask.io.text.guess import foam_line_titles, piv_titles
from bspod_dask.io.text.header import Header, read_header, units_of
from bspod_dask.io.text.numbers import Rows, ends_with_newline, is_number, require_count, to_number
from bspod_dask.io.text.words import parse_table, split_row

_SECTION = re.compile(rb'(?m)^[ ",;\t]*\[(\w+)\][ ",;\t]*$')
_FOAM_SAMPLE = re.compile(r"\.xy(\.gz)?$|postProcessing[/\\].+[/\\][\d.e+-]+[/\\][^/\\]+_[^/\\]+$")


def read(path: str, options: ReadOptions) -> Snapshot:
    """The table's columns, with NaN for the vectors that it marks as bad."""
    with reading(path):
        header = read_header(read_text(path), path, options.columns)
        dialect, units = header.dialect, header.units
        rows, left_out = _data_sections(header) if dialect is CFD_POST else (header.rows, {})
        is_closed = ends_with_newline(rows)
        values, totals = parse_table(rows, list(units) or [""] * header.width, options.decimal)
    if dialect.size and (size := re.search(dialect.size, header.preamble, re.I)):
        require_count(len(values[0]), math.prod(map(int, size.groups())), path)
    if not len(values[0]):
        raise RecordError(f"{path} has no rows of data. Export it again.")
    if dialect is PLAIN and _FOAM_SAMPLE.search(path):
        dialect = FOAM_LINE
        units = units or units_of(foam_line_titles(path, header.width) or (), path)
    guessed = None if units else piv_titles(values, path)
    units = units or dict.fromkeys(guessed or (), "")
    if guessed and dialect is PLAIN:
        dialect = PIVLAB if "vector type" in units else OPENPIV if "mask" in units else PLAIN
    columns = dict(zip(units, values, strict=True))
    if clock := time_column(units, options):
        drop_time(columns, clock, path)
    snapshot = to_snapshot(columns, units, dialect, path)
    return replace(
        snapshot,
        titles=guessed,
        vectors=re.findall(r"\b(\w{1,40})(?:_x|[:_]0)\b", header.preamble),
        is_closed=is_closed,
        left_out={**snapshot.left_out, **left_out, **totals},
    )


def stamp(path: str, options: ReadOptions) -> Stamp | None:
    """The snapshot's true time, read from the top of the file alone."""
    with reading(path):
        header = read_header(read_top(path), path, options.columns)
        pattern = header.dialect.stamp
        if pattern and (match := re.search(pattern, header.preamble, re.I)):
            return Stamp(to_number(match[1]), header.dialect.time_unit)
        units, row = header.units, split_row(header.rows.first_line(), header.rows.delimiter, header.width)
        if not (name := time_column(units, options)) or len(row) < len(units):
            return None
        cell = row[list(units).index(name)]
        if is_number(cell):
            return Stamp(to_number(cell), clock_unit(name, units[name]) or units[name]) if cell else None
        # Beside 01/02/2024, one file cannot show which is the month.
        if not is_date(cell) or re.match(r"\d\d?[-/]\d", cell):
            return None
        cells = np.array([cell], object)
        (time,) = parse_dates(cells, is_day_first([cells], path), path)
        return Stamp(int(time) / 1e9 if isinstance(time, np.datetime64) else time, "s")


def is_table(path: str, options: ReadOptions) -> bool:
    """Whether a text file is a snapshot or a logger's table, and not the notes beside one."""
    try:
        with reading(path):
            titles = read_header(read_top(path), path, options.columns).titles
        if titles:
            return bool(options.columns) or names_a_position(titles) or names_a_clock(titles)
        return bool(read(path, options))
    except ValueError:
        return False


def _data_sections(header: Header) -> tuple[Rows, dict[str, str]]:
    """The rows of all locations in a CFD-Post export, and its other sections."""
    rows = header.rows
    first, *rest = _SECTION.split(rows.body) if b"[" in rows.body else [rows.body]
    parts, left_out = [first], {}
    for name, text in zip(map(bytes.decode, rest[::2]), rest[1::2], strict=True):
        if name.lower() == "data":
            more = read_header(text, rows.path, None)
            if more.preamble.split() != header.preamble.rstrip().rpartition("\n")[2].split():
                raise RecordError(f"The locations in {rows.path} have different columns. Export each alone.")
            text = b"\n" * (more.rows.line - 1) + more.rows.body
        elif name.lower() != "name":
            left_out[f"section [{name}]"] = "it joins the points, and holds no values"
        # Blank lines stand in for the rest, so that messages have the right line numbers.
        parts.append(text if name.lower() == "data" else b"\n" * text.count(b"\n"))
    return replace(rows, body=b"".join(parts)), left_out
