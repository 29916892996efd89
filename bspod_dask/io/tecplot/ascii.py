"""Tecplot's ASCII files: the header of each zone, and its ways of laying out the numbers."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.formats import Files
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading, require_plausible
from bspod_dask.io.tecplot.zones import ELEMENTS, Content, Zone, open_zones
from bspod_dask.io.text import table
from bspod_dask.io.text.columns import tecplot_titles
from bspod_dask.io.text.dialects import SOLUTION_TIME, dialect_of
from bspod_dask.io.text.encoding import SPAN_BYTES, Span, as_str, read_text, spans
from bspod_dask.io.text.header import units_of
from bspod_dask.io.text.numbers import (
    Rows,
    ends_with_newline,
    find_delimiter,
    parse_rows,
    parse_stream,
    require_count,
    to_number,
)

_ZONE = re.compile(rb"(?im)^[ \t]*zone\b")
_VARIABLES = re.compile(rb"(?im)^(?![ \t]*#).*\bvariables\s*=")
_NUMBERS = re.compile(rb"(?im)^[ \t]*(?:[-+.\d]|\xe2\x88\x92|nan\b|inf\b)")
# What may follow a zone's numbers. Files that were joined repeat their headers.
_OTHER_RECORD = re.compile(
    rb"(?im)^[ \t]*(?:text|geometry|customlabels|\w+auxdata|title|variables|filetype)\b"
)
_REPEAT = re.compile(rb"(\d+)\*([^\s,]+)")
_TOP_BYTES = 2**14


@dataclass(frozen=True)
class _Zone(Zone):
    """`text` is its rows, or the span with its header too. `shared` gives the zone that a variable is in."""

    text: Rows | Span
    titles: tuple[str, ...]
    decimal: str | None
    by_block: bool
    shared: Mapping[int, "_Zone"]
    passive: frozenset[int]
    cells_from: "_Zone | None"

    def values(self) -> list[np.ndarray]:
        values = self._parse()[0]
        for donor in {id(zone): zone for zone in self.shared.values()}.values():
            theirs = donor._parse()[0]
            values |= {
                at: theirs.get(at, np.full(donor._size(at), np.nan))
                for at, zone in self.shared.items()
                if zone is donor
            }
        return [
            values[at] if at in values else np.full(self._size(at), np.nan) for at in range(len(self.titles))
        ]

    def node_map(self) -> np.ndarray:
        if self.cells_from:
            return self.cells_from.node_map()
        width = ELEMENTS[self.element][2]
        nodes = self._parse()[1][: self.n_cells * width].astype(np.int64).reshape(-1, width) - 1
        if nodes.min() < 0 or nodes.max() >= self.n_nodes:
            raise RecordError(
                f"An element of {self.text.path} has a node outside 1 to {self.n_nodes}. Export it again."
            )
        return nodes

    def _size(self, variable: int) -> int:
        return self.n_cells if variable in self.centred else self.n_nodes

    def _rows(self) -> Rows:
        rows = (
            self.text
            if isinstance(self.text, Rows)
            else _split(self.text.read(), self.text.path, self.text.line)[1]
        )
        if _has_any(rows.body, b"TtYyLl") and (other := _OTHER_RECORD.search(rows.body)):
            again = tecplot_titles(as_str(rows.body[other.start() :]))
            if again and tuple(again) != self.titles:
                raise RecordError(
                    f"{rows.path} names other variables further down. Write each set to its own file."
                )
            rows = replace(rows, body=rows.body[: other.start()])
        if b"*" in rows.body:
            require_plausible([sum(int(count) for count, _ in _REPEAT.findall(rows.body))], rows.path)
            rows = replace(
                rows, body=_REPEAT.sub(lambda match: b" ".join([match[2]] * int(match[1])), rows.body)
            )
        return rows

    def _parse(self) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The zone's own variables, and the whole numbers after them."""
        rows = self._rows()
        own = [at for at in range(len(self.titles)) if at not in self.shared and at not in self.passive]
        if not self.element and not self.by_block and own and sum(map(bool, rows.first())) == len(own):
            columns = parse_rows(rows, len(own), self.decimal)
            require_count(len(columns[0]), self.n_nodes or None, rows.path)
            return dict(zip(own, columns, strict=True)), np.empty(0)
        values = parse_stream(rows, self.decimal) if rows.body.strip() else np.empty(0)
        sizes = [self._size(at) or len(values) // len(own) for at in own]
        values, rest = values[: sum(sizes)], values[sum(sizes) :]
        # Neighbours may follow the elements, and polyhedra are lists of faces.
        least = (
            max(1, self.n_cells * ELEMENTS[self.element][2]) if self.element and not self.cells_from else 0
        )
        if (
            len(values) < sum(sizes)
            or len(rest) < least
            or (len(rest) and not self.element)
            or (rest % 1).any()
        ):
            raise RecordError(
                f"{rows.path} holds {len(values) + len(rest)} numbers from line {rows.line}, which does not "
                f"fit the {self.n_nodes} points of {len(own)} variables that its header declares. It is "
                "truncated or damaged: export it again."
            )
        if self.by_block:
            columns = np.split(values, np.cumsum(sizes)[:-1])
        else:
            columns = list(values.reshape(-1, len(own) or 1).T)
        return dict(zip(own, columns, strict=False)), rest


def open_ascii(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in Tecplot's ASCII files."""
    return open_zones(files, options, load, table.stamp)


def load(path: str, options: ReadOptions) -> Content:
    """The zones of a file. Only a small file with one zone stays in memory."""
    with reading(path):
        text = read_text(path, 4 * SPAN_BYTES)
        start = _VARIABLES.search(text)
        preamble, rows = _split(text, path, 1, start.end() if start else 0)
        titles = tuple(tecplot_titles(preamble) or ())
        if not titles or not rows.body:
            raise RecordError(f"{path} holds no table of numbers under Tecplot's VARIABLES. Export it again.")
        if options.columns and len(options.columns) != len(titles):
            raise OptionError(
                f"columns= has {len(options.columns)} names, but {path} has {len(titles)} columns."
            )
        zones: list[_Zone] = []
        # Decoding UTF-16 halves the size.
        if len(text) < SPAN_BYTES and not (_has_any(rows.body, b"Zz") and _ZONE.search(rows.body)):
            zones.append(_zone(preamble, rows, titles, zones, options))
        else:
            parts = _find_zones(path, rows.line)
            for span in parts:
                top = replace(span, stop=min(span.stop, span.start + _TOP_BYTES))
                zones.append(
                    _zone(
                        _split(top.read(), path, span.line)[0] if zones else preamble,
                        span,
                        titles,
                        zones,
                        options,
                    )
                )
            end = replace(parts[-1], start=max(parts[-1].start, parts[-1].stop - _TOP_BYTES))
            rows = replace(rows, body=end.read())
        is_closed = ends_with_newline(rows)
    return Content(path, units_of(options.columns or titles, path), dialect_of(preamble), zones, is_closed)


def _has_any(text: bytes, letters: bytes) -> bool:
    """A test that is many times faster than a pattern, and spares most files one."""
    return any(letter in text for letter in letters)


def _split(text: bytes, path: str, line: int, start: int = 0) -> tuple[str, Rows]:
    """The header at the top of `text`, which reaches at least to `start`, and the rows below."""
    match = _NUMBERS.search(text, start)
    at = match.start() if match else len(text)
    rows = Rows(path, text[at:], line + text.count(b"\n", 0, at), " ")
    header = "\n".join(map(as_str, text[:at].split(b"\n")))
    return header, replace(rows, delimiter=find_delimiter(rows.first_line()) or " ")


def _find_zones(path: str, first_line: int) -> list[Span]:
    """The text of each zone. That of the first starts at its numbers, in `first_line`."""
    starts: list[Span] = []
    stop = 0
    for span, outline in spans(path, first_line):
        starts, at, stop = starts or [span], 0, span.stop
        for match in _ZONE.finditer(outline) if _has_any(outline, b"Zz") else ():
            span, at = (
                span.cut(outline[at : match.start()], match.start() - at, len(outline) - at),
                match.start(),
            )
            starts.append(span)
    stops = [span.start for span in starts[1:]] + [stop]
    return [replace(span, stop=stop) for span, stop in zip(starts, stops, strict=True)]


def _zone(
    header: str, text: Rows | Span, titles: tuple[str, ...], before: Sequence[_Zone], options: ReadOptions
) -> _Zone:
    """A zone from the last of the records in `header`."""
    header = re.sub(r"(?m)^\s*#.*", "", header)
    bare = re.sub(r'"[^"]*"', lambda quoted: '"' * len(quoted[0]), header)
    start = max((match.start() for match in re.finditer(r"(?i)\bzone\b", bare)), default=0)
    header, bare = header[start:], bare[start:].lower()
    keys = dict(re.findall(r"(\w+)\s*=\s*(\([^)]*\)|\[[^\]]*\]|\w+)", bare))
    title, time = re.search(r'(?i)\bt\s*=\s*"([^"]*)"', header), re.search(SOLUTION_TIME, header, re.I)
    n_nodes, n_cells = (
        int(keys.get(short) or keys.get(long) or 0) for short, long in (("n", "nodes"), ("e", "elements"))
    )
    element = (keys.get("et") or keys.get("zonetype", "fetriangle")).removeprefix("fe") if n_nodes else ""
    if element and element not in ELEMENTS:
        raise RecordError(
            f"{text.path} has elements of the type {element!r}. Export it with linear elements."
        )
    shape = (
        None
        if n_nodes or not keys.keys() & set("ijk")
        else tuple(int(keys[key]) for key in "kji" if key in keys)
    )
    if shape:
        n_nodes, n_cells = math.prod(shape), math.prod(max(1, size - 1) for size in shape)

    located = keys.get("varlocation", "")
    centred = {
        at
        for group in re.findall(r"(\[[^\]]*\])\s*=\s*cellcentered", located)
        for at in _numbers(group, titles)
    }
    if "[" not in located:
        centred = {at for at, word in enumerate(re.findall(r"\w+", located)) if word == "cellcentered"}
    sources = re.findall(r"(\[[^\]]*\])(?:\s*=\s*(\d+))?", keys.get("varsharelist", "")) + [
        (keys.get("d", ""), "")
    ]
    donors = {
        at: _earlier(before, number, text.path) for group, number in sources for at in _numbers(group, titles)
    }
    shared = {at: donor.shared.get(at, donor) for at, donor in donors.items()}
    centred |= {at for at, donor in shared.items() if at in donor.centred}
    has_own_cells = "connectivitysharezone" not in keys and "feconnect" not in keys.get("d", "")
    cells_from = None if has_own_cells else _earlier(before, keys.get("connectivitysharezone", ""), text.path)
    return _Zone(
        title[1] if title else str(len(before) + 1),
        to_number(time[1]) if time else None,
        shape,
        element,
        n_nodes,
        n_cells,
        frozenset(centred),
        text,
        titles,
        options.decimal,
        bool(centred) or "block" in keys.get("f", "") + keys.get("datapacking", ""),
        shared,
        frozenset(_numbers(keys.get("passivevarlist", ""), titles)),
        cells_from and (cells_from.cells_from or cells_from),
    )


def _numbers(group: str, titles: Sequence[str]) -> list[int]:
    """The variables in a list such as ``[1-3,5]``, from 0."""
    ranges = re.findall(r"(\d+)(?:\s*-\s*(\d+))?", group)
    return [
        at for low, high in ranges for at in range(max(0, int(low) - 1), min(int(high or low), len(titles)))
    ]


def _earlier(before: Sequence[_Zone], number: str, path: str) -> _Zone:
    """The zone with this number, or the last one."""
    if not 0 < int(number or len(before)) <= len(before):
        raise RecordError(
            f"Zone {len(before) + 1} of {path} shares with a zone that is not before it. Export it again."
        )
    return before[int(number or len(before)) - 1]
