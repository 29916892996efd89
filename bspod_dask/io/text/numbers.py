"""Rows of numbers. Arrow parses them; a slow pass takes the untidy files and finds the line at fault."""

import contextlib
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bspod_dask.errors import RecordError
from bspod_dask.io.text.encoding import as_str

ABSENT = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaT", "null", "NULL", "Null", "None", "-", "--", "---")
# How Microsoft's and IBM's C libraries print them, at any precision: -1.#IND00e+000, 1.#J, -nan(ind), NaNQ.
_NOT_FINITE = r"1[.,]#(?:IND|(INF|IO)|[QS]NA[NO]|[QS][NO]|[IJQRS])0*(?:e[-+]0+)?|nan(?:\(\w*\)|[qs])"
_NOT_FINITE_CELL = re.compile(rf"[-+]?(?:{_NOT_FINITE})", re.I)
_NOT_FINITE_BYTES = re.compile(_NOT_FINITE.encode(), re.I)
# Fortran drops the E before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}$)")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.I | re.A)
_EXPONENTS = bytes.maketrans(b"Dd", b"ee")
_TO_LINES = bytes.maketrans(b" \t\r,;()", b"\n" * 7)
# A comma that cannot separate thousands, which come in threes after one to three digits.
_SURELY_DECIMAL = re.compile(rb",(?!\d{3}(?![\deEdD]))|(?:(?<!\d)0|\d{4}|(?<!\d)),")
# A spreadsheet's errors, such as #DIV/0!, are cells and not comments.
_COMMENT = re.compile(rb"(?m)^[ \t]*#(?!N/A|[A-Z]+(?:/0)?[!?]).*")
_QUOTED = re.compile(r'"[^"]*"|\S+')
_PADDED = re.compile(r"[.,]\d*0(?!\d)")
_SPACE, _NEWLINE = ord(" "), ord("\n")


@dataclass(frozen=True)
class Rows:
    """The part of a file that holds numbers, from line number `line` on. A blank `delimiter` is any blank."""

    path: str
    body: bytes
    line: int
    delimiter: str

    def first_line(self) -> str:
        """The first row, as it is written."""
        return as_str(self.body[: self.body.find(b"\n") % (len(self.body) + 1)])

    def first(self) -> list[str]:
        """The cells of the first row."""
        return split(self.first_line(), self.delimiter)


def is_number(cell: str) -> bool:
    """Whether `cell` is a number in any notation, or says that there is none."""
    return cell in ABSENT or bool(
        _NUMBER.fullmatch(cell.replace(",", ".")) or _NOT_FINITE_CELL.fullmatch(cell)
    )


def is_comment(line: str) -> bool:
    """Whether `line` is passed over."""
    return _COMMENT.match(line.encode()) is not None


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes."""
    if delimiter == " ":
        return [cell.strip('"') for cell in (_QUOTED.findall(line) if '"' in line else line.split())]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    return [cell.strip() for cell in cells or line.split(delimiter)]


def find_delimiter(line: str) -> str | None:
    """The delimiter under which `line` is a row of numbers, or None if it is not one."""
    for delimiter in (";", "\t", ",", "|", " "):
        if delimiter == " " or delimiter in line:
            cells = split(line, delimiter)
            digits = (re.sub(r"[.,](?=\d{3}[.,])", "", cell) for cell in cells)
            # A rule of dashes under the names is no row.
            if sum(map(bool, cells)) >= 2 and all(map(is_number, digits)) and re.search(r"\w", line):
                return delimiter
    return None


def parse_rows(rows: Rows, width: int, decimal: str | None) -> list[np.ndarray]:
    """The `width` columns. Empty cells are NaN, and blank rows are passed over."""
    body = _plain_numbers(rows, decimal)
    if rows.delimiter == " " and (first := body[: body.find(b"\n")]).split(b" ") == first.split():
        # Most such files have single blanks throughout. Any other would show as an empty cell.
        with contextlib.suppress(pa.ArrowInvalid):
            return _without_blank_rows(_arrow(body, " ", width, absent=()))
    try:
        tidy = _single_blanks(body) if rows.delimiter == " " else body
        found = tidy[: tidy.find(b"\n")].count(rows.delimiter.encode()) + 1
        columns = _arrow(tidy, rows.delimiter, max(width, found))
        if all(np.isnan(extra).all() for extra in columns[width:]):
            return _without_blank_rows(columns[:width])
    except pa.ArrowInvalid:
        pass
    return _without_blank_rows(_parse_slowly(rows, body, width))


def parse_stream(rows: Rows, decimal: str | None = None) -> np.ndarray:
    """All of the numbers, however they are spread over lines or put in parentheses."""
    body = _plain_numbers(rows, decimal)
    try:
        return _arrow(body.translate(_TO_LINES), ",", 1)[0]
    except pa.ArrowInvalid:
        lines = (re.split(r'[\s,;()"]+', as_str(line)) for line in body.split(b"\n"))
        numbered = enumerate(lines, start=rows.line)
        return np.array([to_float(cell, rows.path, at) for at, cells in numbered for cell in cells if cell])


def _plain_numbers(rows: Rows, decimal: str | None) -> bytes:
    """The rows with no comments, odd spellings of NaN or decimal commas."""
    body = _COMMENT.sub(b"", rows.body) if b"#" in rows.body else rows.body
    if b"#" in body or b"n" in body or b"N" in body:
        body = _with_plain_nan(body)
    if rows.delimiter != ",":
        return _with_decimal_points(body, rows, decimal)
    if b'"' not in body:
        return body
    cells = [cell for cell in re.findall(rb'"([^"\n]*)"', body) if b"," in cell]
    mended = iter(_with_decimal_points(b"\n".join(cells), rows, decimal).split(b"\n"))
    return re.sub(rb'"([^"\n]*)"', lambda cell: next(mended) if b"," in cell[1] else cell[1], body)


def _with_plain_nan(body: bytes) -> bytes:
    # Searching for these is many times faster than the pattern, and most files with NaN have none.
    has_brackets = b"(" in body and (b"n(" in body or b"N(" in body)
    if not has_brackets and not any(mark in body for mark in b"#QqS"):
        return body
    return _NOT_FINITE_BYTES.sub(lambda match: b"inf" if match[1] else b"nan", body)


def _arrow(body: bytes, delimiter: str, width: int, absent: Sequence[str] = ABSENT) -> list[np.ndarray]:
    if b"D" in body or b"d" in body:
        body = body.translate(_EXPONENTS)
    names = [str(index) for index in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        # Dask runs the files side by side, so each keeps to one thread.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=delimiter, quote_char=False),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.float64()), null_values=absent),
    )
    return [column.to_numpy() for column in table.columns]


def _single_blanks(body: bytes) -> bytes:
    """`body` with one space between numbers and none at the ends of lines."""
    codes = np.frombuffer(body.replace(b"\t", b" "), np.uint8)
    # Arrays, unlike regular expressions, let other threads run meanwhile.
    spare = codes == _SPACE
    spare[1:] &= codes[:-1] <= _SPACE
    if spare.any():
        codes = codes[~spare]
    spare = codes == _SPACE
    spare[:-1] &= codes[1:] == _NEWLINE
    return (codes[~spare] if spare.any() else codes).tobytes()


def _with_decimal_points(body: bytes, rows: Rows, decimal: str | None) -> bytes:
    if decimal == ",":
        if re.search(rb"\.(?!\d{3}(?!\d))|(?<!\d)0\.", body):
            raise RecordError(f'{rows.path} has decimal points, although decimal=",". Drop that option.')
        return body.replace(b".", b"").replace(b",", b".")
    if b"," not in body:
        return body
    is_decimal = _SURELY_DECIMAL.search(body) is not None
    if decimal == "." and not is_decimal:
        return body.replace(b",", b"")
    if decimal is None and is_decimal and b"." not in body:
        return body.replace(b",", b".")
    if decimal == ".":
        raise RecordError(f'{rows.path} has decimal commas, although decimal=".". Drop that option.')
    example = next(re.finditer(rb"[-+\d.]*,[\d.,]*", body))
    raise RecordError(
        f"In {rows.path}, the comma in numbers such as {example[0].decode()} could mark decimals or "
        'thousands. Give the decimal mark with decimal="," or decimal="." (--decimal).'
    )


def _without_blank_rows(columns: list[np.ndarray]) -> list[np.ndarray]:
    blank = np.isnan(columns[0])
    if not blank.any():
        return columns
    blank = np.logical_and.reduce([np.isnan(column) for column in columns])
    return [column[~blank] for column in columns]


def _parse_slowly(rows: Rows, body: bytes, width: int) -> list[np.ndarray]:
    values = []
    for number, line in enumerate(body.split(b"\n"), start=rows.line):
        cells = split(as_str(line), rows.delimiter)
        if not any(cells):
            continue
        if len(cells) < width or any(cells[width:]):
            raise wrong_width(len(cells), width, rows.path, number)
        values.append([to_float(cell, rows.path, number) for cell in cells[:width]])
    return list(np.array(values, np.float64).reshape(-1, width).T)


def to_float(cell: str, path: str, line: int) -> float:
    """The value of one cell, which is on `line` of `path`."""
    if cell in ABSENT:
        return np.nan
    number = _BARE_EXPONENT.sub("e", cell) if "." in cell and cell[-4:-3] in ("-", "+") else cell
    if not _NUMBER.fullmatch(number):
        raise not_a_number(cell, path, line)
    return float(number.lower().replace("d", "e"))


def to_number(text: str) -> float:
    """A lone number in a header, with either decimal mark."""
    return float(text.lower().replace(",", ".").replace("d", "e"))


def not_a_number(cell: str, path: str, line: int) -> RecordError:
    """The error for a damaged cell."""
    return RecordError(
        f"Line {line} of {path} has {cell[:40]!r}, which is not a number. Repair the file: a cell with a "
        "unit, brackets or words is not a plain number."
    )


def wrong_width(found: int, width: int, path: str, line: int) -> RecordError:
    """The error for a damaged row."""
    return RecordError(
        f"Line {line} of {path} has {found} values, not {width}. If it is a note, remove it or start it "
        "with #. Otherwise the file is truncated or damaged: export it again."
    )


def require_count(found: int, declared: int | None, path: str) -> None:
    """Refuse a table whose header declares another number of rows."""
    if declared is not None and found != declared:
        raise RecordError(
            f"{path} has {found} rows, but its header declares {declared}. "
            "It is truncated or damaged: export it again."
        )


def has_decimal_commas(cells: bytes) -> bool:
    """Whether the commas in some cells of numbers can only be decimal marks."""
    return b"," in cells and b"." not in cells and _SURELY_DECIMAL.search(cells) is not None


def ends_with_newline(rows: Rows) -> bool:
    """Whether the last row is closed. If not, it is refused where it is shorter than a fixed format."""
    if rows.body.rstrip(b" \t").endswith(b"\n"):
        return True
    lines = [as_str(line) for line in rows.body[-8192:].split(b"\n")[len(rows.body) > 8192 :] if line.strip()]
    *above, last = [split(line, rows.delimiter) for line in lines] or [[]]
    column = max((at for cells in above for at, cell in enumerate(cells) if cell), default=len(last))
    if len(above) < 3 or column >= len(last) or last[column].lstrip("+-")[:1].isalpha():
        return False
    # Digits before the decimal mark vary even in a fixed format, so only what follows them is counted.
    *tails, tail = (
        len(cells[column].lstrip("+-0123456789")) if column < len(cells) and cells[column] else -1
        for cells in (*above, last)
    )
    # A format such as %g drops trailing zeros, so one of its numbers may be short by chance.
    is_fixed = len(set(tails)) == 1 and any(_PADDED.search(cell) for cells in above for cell in cells)
    if tail < min(tails) and (tail < 0 or is_fixed):
        raise RecordError(
            f"{rows.path} seems truncated: it stops at {last[column]!r}, in the middle of a number. "
            "Export it again, or end it with a newline if that value is whole."
        )
    return False
