"""Where the numbers of a table start, and what the lines above them say."""

import re
from dataclasses import dataclass

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.text import tecplot
from bspod_dask.io.text.columns import names_a_position, readings, resolve
from bspod_dask.io.text.dialects import DAVIS, Dialect, davis_titles, dialect_of
from bspod_dask.io.text.encoding import as_str
from bspod_dask.io.text.numbers import Rows, find_delimiter, is_comment, is_number, not_a_number, split
from bspod_dask.io.text.words import without_words

HEAD_BYTES = 2**16
NAME_THEM = "Name the columns with columns= (--columns)."


@dataclass(frozen=True)
class Header:
    """`units` has the unit of each column by its name, and is None if the columns have no names."""

    preamble: str
    dialect: Dialect
    units: dict[str, str] | None
    is_tecplot: bool
    rows: Rows


def read_header(text: bytes, path: str, columns: tuple[str, ...] | None) -> Header:
    """Read the top of a table. `columns` replaces the names in it."""
    found = _find_rows(text, path) or _find_rows(without_words(text) or b"", path)
    if found is None:
        raise RecordError(
            f"{path} holds no table of numbers. It is empty or truncated, every row has a cell that is not "
            "a plain number, or its format is not supported."
        )
    lines, rows = found
    preamble = "\n".join(lines)
    dialect = dialect_of(preamble)
    first_row = rows.first()
    filled = max(index for index, cell in enumerate(first_row) if cell) + 1
    written = [(number, line) for number, line in enumerate(lines, start=1) if re.search(r"\w", line)]
    titles = tecplot.titles(preamble)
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
    try:
        units = resolve(tuple(titles)) if titles else None
    except RecordError as error:
        raise RecordError(f"In {path}, {error}. {NAME_THEM}") from None
    return Header(preamble, dialect, units, is_tecplot, rows)


def _find_rows(text: bytes, path: str) -> tuple[list[str], Rows] | None:
    lines: list[str] = []
    start = 0
    while start < min(len(text), HEAD_BYTES):
        end = text.find(b"\n", start) % (len(text) + 1)
        line = as_str(text[start:end])
        delimiter = find_delimiter(line) if end - start < HEAD_BYTES else None
        if delimiter is None and is_number(line.strip() or "-") and "block" in "".join(lines).lower():
            delimiter = " "
        if delimiter and not _is_size_line(line, delimiter, text[end + 1 : end + 4096], lines):
            return lines, Rows(path, text[start:], len(lines) + 1, delimiter)
        lines.append(line)
        start = end + 1
    return None


def _require_first_row(written: list[tuple[int, str]], rows: Rows, width: int) -> None:
    """Refuse a damaged first row, which would otherwise pass for a line of the header."""
    for number, line in [entry for entry in written if not is_comment(entry[1])][-1:]:
        cells = [cell for cell in split(line, rows.delimiter) if cell]
        words = [cell for cell in cells if not is_number(cell)]
        starts_as_row = len(cells) > 2 and all(map(is_number, cells[:2]))
        if words and (starts_as_row or (len(cells) >= width and 2 * len(words) <= len(cells))):
            raise not_a_number(words[0], rows.path, number)


def _is_size_line(line: str, delimiter: str, following: bytes, above: list[str]) -> bool:
    """Whether a line of whole numbers, such as ``79 63``, comes before the table and is not its first row."""
    cells = [cell for cell in split(line, delimiter) if cell]
    if any(text.strip() for text in above) or len(cells) > 3 or not all(cell.isdigit() for cell in cells):
        return False
    after = as_str(following.lstrip().partition(b"\n")[0])
    return bool(after) and len(split(after, find_delimiter(after) or " ")) > len(split(line, delimiter))


def _find_titles(written: list[tuple[int, str]], widths: range, rows: Rows) -> list[str] | None:
    """The names in the last line that has one for each column, with the units in a row below it."""
    below = ""
    for number, line in reversed(written):
        ways = [names for names in readings(line) if names]
        for names in ways:
            if len(names) in widths and names_a_position(names):
                units = next((row for row in readings(below) if len(row) == len(names)), None)
                if units and all(len(unit) <= 10 for unit in units) and not re.search(r"[\[(]", line):
                    return [f"{name} [{unit.strip('[]()')}]" for name, unit in zip(names, units, strict=True)]
                return names
        if named := next((names for names in ways if names_a_position(names[:4])), None):
            hint = " If commas mark both decimals and columns, export it with semicolons."
            raise RecordError(
                f"Line {number} of {rows.path} names {len(named)} columns, but line {rows.line} has "
                f"{widths.start} values. {NAME_THEM}{hint if rows.delimiter == ',' else ''}"
            )
        below = line
    if written and len(cells := split(written[-1][1], rows.delimiter)) in widths:
        is_titles = all(cells[: widths.start]) and (rows.delimiter != " " or all(len(c) <= 2 for c in cells))
        if is_titles or {"u", "v"} <= {cell.lower() for cell in cells}:
            raise RecordError(f"None of the columns {cells} of {rows.path} is called x, y or z. {NAME_THEM}")
    return None
