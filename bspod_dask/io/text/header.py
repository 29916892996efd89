"""Where the rows of a table start, and what the lines above them say."""

import functools
import re
from dataclasses import dataclass

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.text.columns import (
    LABEL_NAME,
    NAME_THEM,
    names_a_clock,
    names_a_position,
    readings,
    resolve,
    tecplot_titles,
)
from bspod_dask.io.text.dates import is_date
from bspod_dask.io.text.dialects import DAVIS, FOAM_RAW, Dialect, davis_titles, dialect_of
from bspod_dask.io.text.encoding import as_str
from bspod_dask.io.text.numbers import Rows, find_delimiter, is_comment, is_number, not_a_number, split
from bspod_dask.io.text.words import split_row

_MOST_BYTES_ABOVE = 2**16
_MOST_LINE_BYTES = 2**22
# These follow "time" in a title, and name no column.
_PROSE = frozenset({"resolved", "averaged", "series", "history", "of", "the"})

# The lines that hold a letter or a digit, with their numbers.
Written = list[tuple[int, str]]


@dataclass(frozen=True)
class Header:
    """`titles` are those of the `width` columns, and are empty if the columns have no names."""

    preamble: str
    dialect: Dialect
    titles: tuple[str, ...]
    width: int
    is_tecplot: bool
    rows: Rows

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column, by its name in a snapshot."""
        return units_of(self.titles, self.rows.path)


def units_of(titles: tuple[str, ...], path: str) -> dict[str, str]:
    """The unit of each column of `path`, by its name in a snapshot."""
    try:
        return resolve(titles)
    except RecordError as error:
        raise RecordError(f"In {path}, {error}. {NAME_THEM}") from None


def read_header(text: bytes, path: str, columns: tuple[str, ...] | None) -> Header:
    """Read the top of a table. `columns` replaces the names in it."""
    found = _find_rows(text, path, lenient=False) or _find_rows(text, path, lenient=True)
    if found is None:
        raise RecordError(
            f"{path} holds no table of numbers. It is empty or truncated, every row has a cell that is not "
            "a plain number, or its format is not supported."
        )
    lines, rows, first_row = found
    preamble = "\n".join(lines)
    dialect = dialect_of(preamble)
    filled = max(index for index, cell in enumerate(first_row) if cell) + 1
    written = [(number, line) for number, line in enumerate(lines, start=1) if re.search(r"\w", line)]
    titles = tecplot_titles(preamble)
    is_tecplot = titles is not None
    if not is_tecplot:
        _require_first_row(written, rows, filled)
    if columns:
        if not (len(columns) == len(titles) if titles else filled <= len(columns) <= len(first_row)):
            count = len(titles) if titles else filled
            raise OptionError(f"columns= has {len(columns)} names, but {path} has {count} columns.")
        titles = list(columns)
    elif dialect is DAVIS:
        titles = davis_titles(preamble, filled)
    elif not is_tecplot:
        titles = _find_titles(written, range(filled, len(first_row) + 1), rows)
        if titles and dialect is FOAM_RAW:
            titles = [f"{title} []" for title in titles]  # in mag(U), U is no unit
    return Header(preamble, dialect, tuple(titles or ()), len(titles) if titles else filled, is_tecplot, rows)


def _find_rows(text: bytes, path: str, lenient: bool) -> tuple[list[str], Rows, list[str]] | None:
    """The lines above the table, its rows, and the cells of the first.

    A row with words counts below names that include a position or a time. With `lenient`, it counts below
    any names, as do a lone number and a dated row with no names.
    """
    lines: list[str] = []
    written: list[str] = []
    start, weak = 0, None
    while start < len(text) and (start < _MOST_BYTES_ABOVE or len(lines) < 8):
        end = text.find(b"\n", start) % (len(text) + 1)
        if end - start > _MOST_LINE_BYTES:
            break
        line = as_str(text[start:end])
        delimiter = find_delimiter(line)
        if delimiter is None and is_number(line.strip() or "a") and re.search(r"\w", line):
            delimiter = " " if "block" in "".join(lines).lower() else "\t" if lenient else None
        if delimiter and not _is_size_line(line, delimiter, text[end + 1 : end + 4096], lines):
            return weak or (
                lines,
                Rows(path, text[start:], len(lines) + 1, delimiter),
                split(line, delimiter),
            )
        # A quoted label may hold a line break.
        closing = re.match(rb'[^"]{1,200}".*', text[end : end + 4096]) if line.count('"') % 2 else None
        whole = line + as_str(closing[0]).replace("\n", " ") if closing else line
        if re.search(r"\d", whole) and (mixed := _as_mixed_row(whole, written[-3:], lenient)):
            delimiter, cells, is_sure = mixed
            # A lone number among words starts the table only if a sure row follows.
            weak = weak or (lines.copy(), Rows(path, text[start:], len(lines) + 1, delimiter), cells)
            if is_sure:
                return weak
        elif re.search(r"\w", line):
            weak = None
        lines.append(line)
        written += [line] if re.search(r"\w", line) else []
        start = end + 1
    return weak


def _as_mixed_row(line: str, above: list[str], lenient: bool) -> tuple[str, list[str], bool] | None:
    """If `line` may be a row with labels, dates or gaps: its delimiter and cells, and whether it is sure."""
    for delimiter in "\t;,| ":
        if delimiter not in line:
            continue
        is_note = is_comment(line) and (delimiter == " " or not re.match(r"#\w", line))
        for width in filter(None, (_count_names(names, delimiter, lenient) for names in above)):
            cells = split_row(line, delimiter, width)
            filled = [cell for cell in cells if cell]
            values = sum(is_number(cell) or is_date(cell) for cell in filled)
            fits = len(cells) >= width and not any(cells[width:]) and not is_note
            if fits and not all(map(_could_be_unit, filled)) and (values > 1 or delimiter != " " or lenient):
                return delimiter, cells, values >= min(2 - lenient, len(filled))
        cells = split(line, delimiter)
        is_dated = lenient and any(map(is_date, cells)) and any(is_number(cell) for cell in cells if cell)
        if is_dated and all(is_date(cell) or is_number(cell) for cell in cells):
            return delimiter, cells, True
    return None


def _could_be_unit(cell: str) -> bool:
    """Whether a cell could be in a row of units, where 1 and - stand for none."""
    return cell in ("1", "-") or not (is_number(cell) or is_date(cell))


@functools.lru_cache(maxsize=64)
def _count_names(line: str, delimiter: str, lenient: bool) -> int:
    """How many columns `line` names, or 0 if it is not a line of names."""
    ways = [names for names in readings(line) if len(names) > 1]
    if (
        not ways
        or (delimiter != " " and delimiter not in line)
        or re.match(r"\s*(?:variables|title)\s*=", line, re.I)
    ):
        return 0
    names = ways[0]
    if names[0].lower() == "x_dimension":  # LabVIEW says of each channel that it runs over "Time"
        return 0
    return (
        len(names)
        if _are_names(names) and (lenient or names_a_position(names) or names_a_clock(names))
        else 0
    )


def _are_names(cells: list[str]) -> bool:
    """Whether the cells of a line can name columns. After a time, numbers name the channels."""
    are_values = [bool(cell) and (is_number(cell) or is_date(cell) or cell == "=") for cell in cells]
    is_numbered = len(cells) > 2 and all(map(is_number, cells[1:])) and names_a_clock(cells[:1])
    is_prose = any(cell.lower() in _PROSE for cell in cells)
    return is_numbered or not (any(are_values) or is_prose)


def _require_first_row(written: Written, rows: Rows, width: int) -> None:
    """Refuse a damaged first row, which would otherwise pass for a line of the header."""
    for number, line in [entry for entry in written if not is_comment(entry[1])][-1:]:
        cells = [cell for cell in split(line, rows.delimiter) if cell]
        words = [cell for cell in cells if not is_number(cell) and not is_date(cell)]
        starts_as_row = len(cells) > 2 and all(map(is_number, cells[:2]))
        is_row = starts_as_row or (len(cells) >= width and 2 * len(words) <= len(cells))
        if words and is_row and not _are_names(cells) and not all(map(_could_be_unit, cells)):
            raise not_a_number(words[0], rows.path, number)


def _is_size_line(line: str, delimiter: str, following: bytes, above: list[str]) -> bool:
    """Whether a line of whole numbers, such as ``79 63``, comes before the table and is not its first row."""
    cells = [cell for cell in split(line, delimiter) if cell]
    if any(text.strip() for text in above) or len(cells) > 3 or not all(cell.isdigit() for cell in cells):
        return False
    after = as_str(following.lstrip().partition(b"\n")[0])
    return bool(after) and len(split(after, find_delimiter(after) or " ")) > len(split(line, delimiter))


def _find_titles(written: Written, widths: range, rows: Rows) -> list[str] | None:
    """The names in the last line that has one for each column, with the units in a row below it."""
    for is_key in (names_a_position, lambda names: _are_names(names) and names_a_clock(names)):
        below = ""
        for number, line in reversed(written if is_key is names_a_position else written[-3:]):
            ways = [names for names in readings(line) if names]
            for names in ways:
                # LabVIEW names a last column of comments, which most rows lack.
                fits = len(names) in widths or (len(names) == widths.stop and LABEL_NAME.fullmatch(names[-1]))
                if fits and is_key(names) and (not below or _are_names(names)):
                    return _with_units(names, below) if not re.search(r"[\[(]", line) else names
            is_sure = is_key is names_a_position or (rows.delimiter != " " and rows.delimiter in line)
            if is_sure and (
                named := next((names for names in ways if is_key(names[:4]) and _are_names(names[:4])), None)
            ):
                hint = " If commas mark both decimals and columns, export it with semicolons."
                raise RecordError(
                    f"Line {number} of {rows.path} names {len(named)} columns, but line {rows.line} has "
                    f"{widths.start} values. {NAME_THEM}{hint if rows.delimiter == ',' else ''}"
                )
            below = line
    for names in readings(written[-1][1]) if written else ():
        # Between blanks, the words of a title could be as many as the columns by chance.
        are_short = all(len(name) <= 2 or re.search(r"[\d_\[]", name) for name in names)
        is_sure = rows.delimiter != " " or are_short or {"u", "v"} <= {name.lower() for name in names}
        if len(names) in widths and is_sure and _are_names(names):
            return names
    return None


def _with_units(names: list[str], below: str) -> list[str]:
    units = next((row for row in (*readings(below), below.split()) if len(row) == len(names)), None)
    if units is None and (short := next(readings(below))) and len(short) < len(names):
        units = [*short, *[""] * (len(names) - len(short))] if re.search(r"[\t;,|]\W*$", below) else None
    if not units or any(len(unit) > 10 for unit in units):
        return names
    return [f"{name} [{unit.strip('[]()')}]" for name, unit in zip(names, units, strict=True)]
