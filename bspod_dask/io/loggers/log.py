"""One table with many times: what its columns are, which of them tell the time, and how to parse a span."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.names import listing
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading
from bspod_dask.io.text.columns import COUNTER_NAME, KEY_NAME, clock_unit, name_and_unit
from bspod_dask.io.text.dates import is_date, is_day_first, parse_dates
from bspod_dask.io.text.dialects import Dialect
from bspod_dask.io.text.encoding import Span, as_str, read_top, spans
from bspod_dask.io.text.header import read_header
from bspod_dask.io.text.numbers import (
    Rows,
    ends_with_newline,
    has_decimal_commas,
    is_number,
    split,
    to_number,
)
from bspod_dask.io.text.words import Table, parse_cells, parse_table
from bspod_dask.spelling import did_you_mean

# The days that spreadsheets count, from 1954 to 2119.
_SERIAL_DAYS = (2e4, 8e4)
_SERIAL = "days of a spreadsheet"
_DAY_ZERO = np.datetime64("1899-12-30", "ms")


class Part(NamedTuple):
    """Some rows. `times` is empty if no column tells them."""

    times: np.ndarray
    columns: list[np.ndarray]
    left_out: dict[str, str]


@dataclass(frozen=True)
class Layout:
    """All that a task needs to parse rows. `labels` and `clock` are numbers of columns."""

    names: tuple[str, ...]
    delimiter: str
    decimal: str | None
    dialect: Dialect
    labels: frozenset[int] = frozenset()
    clock: tuple[int, ...] = ()
    day_first: bool = True
    is_serial: bool = False

    def rows(self, span: Span) -> Rows:
        return Rows(span.path, span.read(), span.line, self.delimiter)

    def table(self, rows: Rows) -> Table:
        with reading(rows.path):
            table = parse_table(rows, self.names, self.decimal, self.labels)
            # Where only its place tells a row's time, a row of NaN must stay.
            if not self.clock and len(table.columns[0]) < rows.body.rstrip().count(b"\n") + 1:
                return parse_cells(rows, self.names, self.decimal, self.labels)
        return table

    def stamps(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """The cells that tell the time. A date and a time of day are joined."""
        first, *more = (columns[at] for at in self.clock)
        return first + " " + more[0] if more else first

    def parse(self, rows: Rows) -> Part:
        columns, left_out = self.table(rows)
        times = self.stamps(columns) if self.clock else np.empty(0)
        if times.dtype == object:
            times = parse_dates(times, self.day_first, rows.path) if len(times) else np.empty(0)
        elif not np.isfinite(times).all():
            raise RecordError(
                f"Row {np.isfinite(times).argmin() + 1} from line {rows.line} of {rows.path} has no time in "
                f"its column {self.names[self.clock[0]]!r}. Repair or remove that row."
            )
        elif self.is_serial:
            times = _DAY_ZERO + np.rint(times * 86_400_000).astype("timedelta64[ms]")
        return Part(times, columns, left_out)


@dataclass(frozen=True)
class Log:
    """A table whose rows start at `line`. `top` are the first of them, and `step` is one that it declares."""

    path: str
    line: int
    titles: tuple[str, ...]
    units: tuple[str, ...]
    layout: Layout
    time_unit: str
    step: float | None
    top: Part = field(repr=False)

    @property
    def clock_names(self) -> tuple[str, ...]:
        return tuple(self.layout.names[at] for at in self.layout.clock)

    def parts(self) -> Iterator[tuple[Span, Part]]:
        """The whole table, a span at a time."""
        for span, _ in spans(self.path, self.line):
            rows = self.layout.rows(span)
            ends_with_newline(rows)
            if len((part := self.layout.parse(rows)).columns[0]) or part.left_out:
                yield span, part

    def has_many_times(self) -> bool:
        """Whether any row has another time than the first."""
        first = self.top.times[:1]
        return bool(len(first)) and any(
            (part.times != first).any() for _, part in self.parts() if len(part.times)
        )

    def rises(self) -> bool:
        """Whether each of the first rows is later than the one before."""
        return bool((self.top.times[1:] > self.top.times[:-1]).all())

    def words(self) -> dict[str, str]:
        """The named columns that hold no numbers and do not tell the time, with the reason."""
        return {
            self.layout.names[at]: "its cells are not numbers" if any(self.top.columns[at]) else "it is empty"
            for at in sorted(self.layout.labels - set(self.layout.clock))
            if self.titles[at] or any(self.top.columns[at])
        }


def open_log(path: str, options: ReadOptions, like: Log | None = None) -> Log:
    """Read the top of a table. `like` is an earlier file of the same record."""
    header = read_header(read_top(path), path, options.columns)
    rows, titles = header.rows, header.titles or ("",) * header.width
    names, units = _names_and_units(titles)
    layout = Layout(names, rows.delimiter, options.decimal or _decimal_mark(rows), header.dialect)
    with reading(path):
        columns = parse_table(rows, names, layout.decimal).columns
    if not len(columns[0]):
        raise RecordError(f"{path} has no rows of data. Export it again.")
    blank = {at for at, own in enumerate(columns) if own.dtype != object and np.isnan(own).all()}
    layout = replace(
        layout, labels=frozenset(at for at, own in enumerate(columns) if own.dtype == object) | blank
    )
    layout = replace(
        layout, labels=layout.labels - _filled_later({at for at in blank if titles[at]}, layout, rows)
    )
    clock, unit = _find_clock(names, units, layout.table(rows).columns, options, path)
    layout = replace(layout, clock=clock, is_serial=unit == _SERIAL)
    if set(clock) & layout.labels:
        stamps = (
            layout.stamps(layout.table(layout.rows(span)).columns) for span, _ in spans(path, rows.line)
        )
        layout = replace(layout, day_first=_day_first(stamps, layout.stamps(columns), path, like))
    step = re.search(header.dialect.step, header.preamble, re.I) if header.dialect.step else None
    unit = unit or header.dialect.time_unit
    return Log(path, rows.line, titles, units, layout, unit, step and to_number(step[1]), layout.parse(rows))


def _day_first(stamps: Iterator[np.ndarray], top: np.ndarray, path: str, like: Log | None) -> bool:
    """The order of day and month. A later file that leaves it in doubt follows the earlier one."""
    if like is None or not like.layout.clock or like.top.times.dtype.kind != "M":
        return is_day_first(stamps, path)
    try:
        parse_dates(top, like.layout.day_first, path)
    except RecordError:
        return is_day_first(stamps, path)
    return like.layout.day_first


def _names_and_units(titles: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A name of its own for each column. A slash would make a group of it in a store."""
    pairs = [name_and_unit(title) for title in titles]
    counts = Counter(name for name, _ in pairs)
    # In "Cd(f)" and "Cd(r)", the brackets are part of the name.
    pairs = [
        (title.strip(), "") if counts[name] > 1 and titles.count(title) == 1 else (name, unit)
        for title, (name, unit) in zip(titles, pairs, strict=True)
    ]
    counts, seen = Counter(name for name, _ in pairs), Counter[str]()
    names = []
    for number, (name, _) in enumerate(pairs, start=1):
        seen[name] += 1
        is_repeat = counts[name] > 1 and (seen[name] > 1 or clock_unit(name, "") is None)
        name = f"{name}_{seen[name]}" if is_repeat and name else name or f"column_{number}"
        names.append(name.replace("/", "_"))
    return tuple(names), tuple(unit for _, unit in pairs)


def _decimal_mark(rows: Rows) -> str | None:
    """A decimal comma is settled once, since a span of the file could leave it in doubt."""
    lines = rows.body.split(b"\n", 50)[:50]
    cells = (cell for line in lines for cell in split(as_str(line), rows.delimiter) if is_number(cell))
    return "," if has_decimal_commas(" ".join(cells).encode()) else None


def _filled_later(blank: set[int], layout: Layout, rows: Rows) -> set[int]:
    """Those of the columns that start `blank` and go on with numbers."""
    found: set[int] = set()
    for span, _ in spans(rows.path, rows.line) if blank else ():
        columns = layout.table(layout.rows(span)).columns
        for at in list(blank):
            if cells := [cell for cell in columns[at] if re.search(r"\d", cell) or not is_number(cell)]:
                blank.remove(at)
                found |= {at} if all(map(is_number, cells)) else set()
        if not blank:
            break
    return found


def _find_clock(
    names: Sequence[str], units: Sequence[str], columns: Sequence[np.ndarray], options: ReadOptions, path: str
) -> tuple[tuple[int, ...], str]:
    """The columns that tell the time, and its unit."""
    dated = [at for at, own in enumerate(columns) if own.dtype == object and any(map(is_date, own[[0, -1]]))]
    numeric = [at for at, own in enumerate(columns) if own.dtype != object]
    if options.time_dim not in (None, "rows"):
        lowered = [name.lower() for name in names]
        at = options.time_dim if isinstance(options.time_dim, int) else -1
        wanted = name_and_unit(str(options.time_dim))[0].lower()
        if (at := lowered.index(wanted) if wanted in lowered else at) not in (*dated, *numeric):
            raise OptionError(
                f"{path} has no column of times {options.time_dim!r}.{did_you_mean(wanted, names)} Choose "
                f'time_dim= from {listing(names)}, or "rows" if no column tells the time.'
            )
        clocks = [at] if at in numeric else []
        dated = dated if len(dated) == 2 else [at]
    else:
        clocks = [at for at in numeric if clock_unit(names[at], units[at]) is not None]
        clocks += [at for at in numeric if names[at].lower() == "date" and _is_serial(columns[at])]
    for at in clocks[:1]:
        is_serial = names[at].lower().startswith("date") and _is_serial(columns[at])
        return (at,), _SERIAL if is_serial else clock_unit(names[at], units[at]) or units[at]
    hours = [at for at in dated if ":" in columns[at][0] + columns[at][-1]]
    days = [at for at in dated if at not in hours]
    if hours:
        is_bare = re.match(r"\d+:", columns[hours[0]][0])
        return ((days[0], hours[0]) if days and is_bare else (hours[0],)), "s"
    if days and len(set(columns[days[0]])) > 1:
        return (days[0],), "s"
    is_counter = COUNTER_NAME.fullmatch(names[0]) or KEY_NAME.fullmatch(names[0])
    if (
        len(names) > 1
        and 0 in numeric
        and not is_counter
        and _is_even(columns[0])
        and not counts_rows(columns[0])
    ):
        return (0,), units[0]
    return (), ""


def counts_rows(column: np.ndarray) -> bool:
    """Whether a column is 0, 1, 2, ... or starts at another whole number."""
    return len(column) > 2 and column[0] % 1 == 0 and bool((np.diff(column) == 1).all())


def _is_even(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return len(steps) > 2 and bool(steps.min() > 0.5 * steps.max() > 0)


def _is_serial(column: np.ndarray) -> bool:
    return bool(_SERIAL_DAYS[0] < column[0] < _SERIAL_DAYS[1])
