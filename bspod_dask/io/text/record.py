"""Whether text files hold a snapshot each or a row for each time, and the record in them."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.formats import Files
from bspod_dask.io.loggers.log import Log, open_log
from bspod_dask.io.loggers.long_table import open_long, open_tables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.snapshots.open import open_snapshots
from bspod_dask.io.tecplot.ascii import open_ascii
from bspod_dask.io.text import table, workbook
from bspod_dask.io.text.columns import names_a_clock, names_a_position, place
from bspod_dask.io.text.encoding import read_top
from bspod_dask.io.text.guess import foam_line_titles
from bspod_dask.io.text.header import Header, read_header

_FRAME = re.compile(r"frame|snapshot|(time[ _]?)?step", re.I)


def open_text(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in text files or workbooks."""
    path = files.paths[0]
    header = read_header(read_top(path), path, options.columns)
    is_placed = bool(header.titles) and names_a_position(header.titles)
    if header.is_tecplot and re.search(r"(?i)filetype\s*=\s*solution", header.preamble) and not is_placed:
        raise RecordError(f"{path} is a solution without its grid. Have Tecplot write both to one file.")
    if header.is_tecplot and is_placed and options.time_dim != "rows":
        return open_ascii(files, options)
    is_snapshot = options.time_dim == "files" or (len(files.groups[0]) > 1 and is_placed)
    if is_snapshot or (not header.titles and foam_line_titles(path, header.width)):
        record = open_snapshots(files, options)
    elif is_placed:
        record = _open_placed(files, header, options)
    else:
        record = _open_unplaced(files, header, options)
    if workbook.is_workbook(path):
        record.encoding["source_format"] += ", in an Excel workbook"
        record.encoding["left_out"] |= workbook.other_sheets(path)
    return record


def _open_placed(files: Files, header: Header, options: ReadOptions) -> xr.Dataset:
    """Tables that name positions: snapshots, unless their times vary."""
    if options.time_dim is None and not names_a_clock(header.titles):
        # Numbers of frames sort the rows of a long table, and say nothing of the step.
        cells = zip(header.titles, header.rows.first(), strict=False)
        for title in (title for title, cell in cells if _FRAME.fullmatch(title) and cell[:1].isdigit()):
            numbered = replace(options, time_dim=title)
            if (first := open_log(header.rows.path, numbered)).has_many_times() and not first.rises():
                record = open_tables(first, files.paths, numbered)
                return record if options.dt is not None else record.drop_vars("time")
        return open_snapshots(files, options)
    first = open_log(header.rows.path, options)
    if options.time_dim != "rows" and not first.has_many_times():
        # A t that is the same everywhere, and changes from file to file, is no temperature.
        if first.clock_names == ("t",) and len(files.paths) > 1:
            last = open_log(files.paths[-1], options)
            if not last.has_many_times() and last.top.times[0] != first.top.times[0]:
                options = replace(options, time_dim="t")
        return open_snapshots(files, options)
    if options.time_dim is None:
        is_temperature = first.clock_names == ("t",) and not first.rises() and not _is_long(first, options)
        if is_temperature or (first.rises() and _scans_again(first, files, options)):
            return open_snapshots(files, options)
    return open_tables(first, files.paths, options)


def _scans_again(first: Log, files: Files, options: ReadOptions) -> bool:
    """Whether the second file goes over the same points as the first, each at a time of its own."""
    places = [
        at for at, name in enumerate(first.layout.names) if place(name) and at not in first.layout.labels
    ]
    if len(files.paths) == 1 or (second := open_log(files.paths[1], options)).titles != first.titles:
        return False
    ours, theirs = (np.array([log.top.columns[at][:50] for at in places]) for log in (first, second))
    return np.array_equal(ours, theirs) and bool((ours != ours[..., :1]).any())


def _open_unplaced(files: Files, header: Header, options: ReadOptions) -> xr.Dataset:
    """Tables that name no positions: a row for each time, unless they are a PIV program's bare columns."""
    is_said = options.time_dim is not None or names_a_clock(header.titles)
    if is_said or len(files.paths) == 1 or header.titles:
        first = open_log(header.rows.path, options)
        is_lone = len(files.paths) == 1 and options.dt is not None
        if (
            is_said
            or first.clock_names
            or (is_lone and (header.titles or not table.is_table(first.path, options)))
        ):
            return open_tables(first, files.paths, options)
    return open_snapshots(files, options)


def _is_long(log: Log, options: ReadOptions) -> bool:
    try:
        return open_long([log], options) is not None
    except RecordError:
        return False
