"""An Excel workbook as the text of its first table, which is then read as any other."""

import contextlib
import datetime
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator

from bspod_dask.errors import RecordError
from bspod_dask.io.paths import import_extra

SIGNATURE = b"PK\x03\x04"
# A sheet's table starts within this many rows.
_TOP_ROWS = 200

Sheet = Iterable[tuple[object, ...]]


def is_workbook(path: str) -> bool:
    """Whether the text of `path` comes from a sheet."""
    with open(path, "rb") as file:
        return file.read(4) == SIGNATURE and zipfile.is_zipfile(file)


def lines(path: str) -> Iterator[bytes]:
    """The rows of the sheet that is read, with tabs between the cells."""
    with _sheets(path) as sheets:
        width = 0
        for row in sheets[_first_table(sheets, path)]:
            width = max(width, len(row))
            yield ("\t".join(map(_text, row)) + "\t" * (width - max(1, len(row))) + "\n").encode()


def other_sheets(path: str) -> dict[str, str]:
    """The sheets that are not read, with the reason."""
    with _sheets(path) as sheets:
        first = _first_table(sheets, path)
    reason = f"only the first table is read, in {first!r}; move another sheet before it to read that"
    return {f"sheet {name!r}": reason for name in sheets if name != first}


class _Rows:
    """The values of a sheet, streamed from the file each time that they are gone through."""

    def __init__(self, sheet: object) -> None:
        self.sheet = sheet

    def __iter__(self) -> Iterator[tuple[object, ...]]:
        return iter(self.sheet.values)  # type: ignore[attr-defined]


@contextlib.contextmanager
def _sheets(path: str) -> Iterator[dict[str, Sheet]]:
    """The sheets by name, with the hidden ones last."""
    openpyxl = import_extra("openpyxl", path)
    # Given a name, openpyxl would go by its suffix. Its warnings are about styles and charts.
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            # Some programs declare a smaller sheet than they write, and the rest would be dropped.
            sheet.reset_dimensions()
        ordered = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        yield {sheet.title: _Rows(sheet) for sheet in ordered}


def _first_table(sheets: dict[str, Sheet], path: str) -> str:
    """The first sheet with rows of numbers. One of settings has a single number to a row, and comes last."""
    counts = {}
    for name, sheet in sheets.items():
        top = itertools.islice(sheet, _TOP_ROWS)
        counts[name] = [sum(not isinstance(cell, str | None) for cell in row) for row in top]
        if sum(count >= 2 for count in counts[name]) >= 3:
            return name
    if not counts:
        raise RecordError(f"{path} has no sheet of cells.")
    return max(counts, key=lambda name: (sum(counts[name]), len(counts[name])))


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return '"' + " ".join(cell.split()).replace('"', '""') + '"'
    if isinstance(cell, datetime.timedelta):
        return str(cell.total_seconds())
    return "" if cell is None else str(cell)
