"""An Excel workbook as the text of its first table, which is then read as any other.

The libraries keep something of every row: for 150,000 rows of 8 cells, openpyxl's read-only mode added
127 MB and calamine 103 MB. So the sheet's XML (ECMA-376, SpreadsheetML) is streamed here.
"""

import datetime
import functools
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring, iterparse

from bspod_dask.errors import RecordError

SIGNATURE = b"PK\x03\x04"
# A sheet's table starts within this many rows.
_TOP_ROWS = 200
_MOST_ROWS = 2**20
# The formats of dates and times that a workbook uses without defining them.
_BUILT_IN = dict.fromkeys((*range(14, 18), 22, *range(27, 32), 36, *range(50, 59)), "d") | dict.fromkeys(
    (*range(18, 22), *range(32, 36), 45, 46, 47), "h"
)


def is_workbook(path: str) -> bool:
    """Whether the text of `path` comes from a sheet."""
    with open(path, "rb") as file:
        return file.read(4) == SIGNATURE


def lines(path: str) -> Iterator[bytes]:
    """The rows of the sheet that is read, with tabs between the cells."""
    with zipfile.ZipFile(path) as archive:
        book, width = _Book(archive), 1
        for row in book.rows(book.first_table()):
            width = max(width, len(row))
            yield ("\t".join(row + [""] * (width - len(row))) + "\n").encode()


def other_sheets(path: str) -> dict[str, str]:
    """The sheets that are not read, with the reason."""
    with zipfile.ZipFile(path) as archive:
        book = _Book(archive)
        first = book.first_table()
    reason = f"only the first table is read, in {first!r}; move another sheet before it to read that"
    return {f"sheet {name!r}": reason for name in book.sheets if name != first}


class _Book:
    """`sheets` gives the part of the archive for each name, with the hidden ones last."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        parts = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/") for link in links}
        kinds = {link.get("Id"): link.get("Type", "").rpartition("/")[2] for link in links}
        by_kind = {kind: parts[key] for key, kind in kinds.items()}
        book = fromstring(archive.read("xl/workbook.xml"))
        sheets = sorted(
            book.iterfind(".//{*}sheet"), key=lambda own: own.get("state", "visible") != "visible"
        )
        self.sheets = {
            sheet.get("name", ""): parts[key]
            for sheet in sheets
            for attribute, key in sheet.items()
            if attribute.endswith("}id") and kinds[key] == "worksheet"
        }
        is_1904 = any(own.get("date1904") in ("1", "true") for own in book.iterfind("{*}workbookPr"))
        self.epoch = datetime.datetime(1904, 1, 1) if is_1904 else datetime.datetime(1899, 12, 30)
        shared = self._stream(by_kind["sharedStrings"], "sst", "si") if "sharedStrings" in by_kind else ()
        self.strings = [_quoted(_rich_text(item)) for item in shared]
        self.clocks = (
            _clock_styles(fromstring(archive.read(by_kind["styles"]))) if "styles" in by_kind else {}
        )

    def first_table(self) -> str:
        """The first sheet with rows of numbers. One of settings has one number to a row, and comes last."""
        counts = {}
        for name in self.sheets:
            top = itertools.islice(self.rows(name), _TOP_ROWS)
            counts[name] = [sum(bool(re.match(r'"?-?\d', cell)) for cell in row) for row in top]
            if sum(count >= 2 for count in counts[name]) >= 3:
                return name
        if not counts:
            raise RecordError(f"{self.archive.filename} has no sheet of cells.")
        return max(counts, key=lambda name: sum(counts[name]))

    def rows(self, sheet: str) -> Iterator[list[str]]:
        """The cells of every row as text. The file omits empty rows and cells."""
        count = 0
        for row in self._stream(self.sheets[sheet], "sheetData", "row"):
            number = min(int(row.get("r", count + 1)), _MOST_ROWS)
            yield from ([] for _ in range(number - count - 1))
            cells: list[str] = []
            for cell in row:
                cells += [""] * (_column(cell.get("r", "").rstrip("0123456789")) - len(cells))
                cells.append(self._text(cell))
            yield cells
            count = number

    def _stream(self, part: str, parent: str, child: str) -> Iterator[Element]:
        """The `child` elements of `parent`, each forgotten when the next is asked for."""
        with self.archive.open(part) as file:
            events = iterparse(file, ("start", "end"))
            for _, holder in events:
                if holder.tag.endswith("}" + parent):
                    tag = holder.tag.removesuffix(parent) + child
                    for event, element in events:
                        if element.tag == tag and event == "end":
                            yield element
                            holder.clear()

    def _text(self, cell: Element) -> str:
        kind, value = cell.get("t", "n"), cell.findtext(cell.tag[:-1] + "v") or ""
        if kind == "inlineStr":
            return _quoted("".join(map(_rich_text, cell.iterfind("{*}is"))))
        if not value or kind in ("d", "e"):
            return value
        if kind == "s":
            return self.strings[int(value)]
        if kind == "str":
            return _quoted(value)
        if (clock := self.clocks.get(cell.get("s", "0"))) is None or kind == "b" or value[0] == "-":
            return value
        # Spreadsheets count days, and resolve milliseconds.
        elapsed = round(float(value) * 86_400_000)
        if clock == "d":
            return str(self.epoch + datetime.timedelta(milliseconds=elapsed))
        return f"{elapsed // 3_600_000}:{elapsed // 60_000 % 60:02}:{elapsed % 60_000 / 1000:06.3f}"


def _clock_styles(styles: Element) -> dict[str, str]:
    """By the number of each style that shows a number as a time: d for a date, and h for hours and less."""
    kinds = dict(_BUILT_IN)
    for form in styles.iterfind("{*}numFmts/{*}numFmt"):
        # Quoted text, escaped letters, colours and locales say nothing of the number.
        code = re.sub(
            r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general', "", form.get("formatCode", "").lower()
        )
        kinds[int(form.get("numFmtId", 0))] = (
            "d" if re.search("[dy]", code) else "h" * bool(re.search("[hs]", code))
        )
    used = (kinds.get(int(style.get("numFmtId", 0))) for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(number): kind for number, kind in enumerate(used) if kind}


@functools.lru_cache(maxsize=2**14)
def _column(letters: str) -> int:
    """0 for A, 26 for AA."""
    return (
        functools.reduce(lambda number, letter: 26 * number + ord(letter) - ord("A") + 1, letters[:3], 0) - 1
    )


def _rich_text(item: Element) -> str:
    return "".join(run.text or "" for path in ("{*}t", "{*}r/{*}t") for run in item.iterfind(path))


def _quoted(text: str) -> str:
    return '"' + " ".join(text.split()).replace('"', '""') + '"'
