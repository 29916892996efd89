"""Tables that have words among their numbers: columns of labels and dates, and rows of totals."""

import contextlib
import csv
import io
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bspod_dask.errors import RecordError
from bspod_dask.io.names import POSITIONS, VELOCITIES, canonical
from bspod_dask.io.text.columns import KEY_NAME, LABEL_NAME, name_and_unit, names_a_clock
from bspod_dask.io.text.dates import is_date
from bspod_dask.io.text.encoding import as_str
from bspod_dask.io.text.numbers import ABSENT, Rows, is_comment, is_number, parse_rows, split, wrong_width

_TRUTH = {"true": "1", "false": "0"}
_SUM = r"(?:grand |sub-?)?totals?|sum(?:me)?|gesamt|mean|average|avg|mittelwert"
_SUMMARY = re.compile(rf"(?:{_SUM})(?: ?\(.*\))?\W*", re.I)
# These could be a label or a note, unless the row starts with them.
_STATISTIC = re.compile(
    rf"(?:{_SUM}|min(?:imum)?|max(?:imum)?|median|rms|count|std\.? ?(?:dev)?|stdev)\W*", re.I
)
# A cell such as "3 Pa" or "(2.5)" is a damaged number, not a word.
_QUANTITY = re.compile(r"[-+(<>$€]*\s*[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?(\D{0,8})", re.I)


class Table(NamedTuple):
    """Columns of floats, or of strings if they hold labels, and the rows that were passed over."""

    columns: list[np.ndarray]
    left_out: dict[str, str]


def parse_table(
    rows: Rows, names: Sequence[str], decimal: str | None, labels: Collection[int] | None = None
) -> Table:
    """The columns `names`. Unless `labels` gives the numbers of those with words, their cells decide."""
    if labels:
        if columns := _parse_quickly(rows, len(names), decimal, labels):
            return Table(columns, {})
    elif all(map(is_number, rows.first())):
        with contextlib.suppress(RecordError):
            return Table(parse_rows(rows, len(names), decimal), {})
    return parse_cells(rows, names, decimal, labels)


def parse_cells(
    rows: Rows, names: Sequence[str], decimal: str | None, labels: Collection[int] | None
) -> Table:
    """As `parse_table`, but cell by cell, and a row in which every number is NaN stays."""
    cells, left_out = _cells(rows, names)
    whole = list(cells.values())
    if labels is None:
        labels = {at for at, name in enumerate(names) if _are_labels(name, [row[at] for row in whole])}
    numeric = [at for at in range(len(names)) if at not in labels]
    # Each row stays on its line, for the messages. The leading zero keeps it from counting as blank.
    lines = [""] * (max(cells, default=0) + 1)
    for offset, row in cells.items():
        lines[offset] = ";".join(["0", *(_TRUTH.get(row[at].lower(), row[at]) for at in numeric)])
    numbers = replace(rows, body="\n".join([*lines, ""]).encode(), delimiter=";")
    values = dict(zip(numeric, parse_rows(numbers, len(numeric) + 1, decimal)[1:], strict=True))
    columns = [
        values[at] if at in values else np.array([r[at] for r in whole], object) for at in range(len(names))
    ]
    # Whatever its label, a last row that is the sum of the others in every column is no data.
    is_sum = len(whole) > 3 and len(numeric) > 1 and any(whole[-1][at] for at in labels)
    if is_sum and all(own[-1] and np.isclose(own[:-1].sum(), own[-1], 1e-4, 0) for own in values.values()):
        left_out[f"row {max((whole[-1][at] for at in labels), key=len)!r}"] = "it sums up other rows"
        columns = [column[:-1] for column in columns]
    return Table(columns, left_out)


def split_row(line: str, delimiter: str, width: int) -> list[str]:
    """The cells of a row. Between blanks, a date and a time of day are one cell if that makes it fit."""
    cells = split(line, delimiter)
    if delimiter == " " and len(cells) == width + 1:
        for at in range(width):
            if is_date(cells[at]) and is_date(both := " ".join(cells[at : at + 2])):
                return [*cells[:at], both, *cells[at + 2 :]]
    return cells


def _cells(rows: Rows, names: Sequence[str]) -> tuple[dict[int, list[str]], dict[str, str]]:
    """The cells of each row of data by the offset of its line, and the other lines."""
    width, found, left_out = len(names), {}, {}
    least = width - bool(LABEL_NAME.fullmatch(names[-1]))
    # A label such as "#3" starts no comment.
    starts_with_label = LABEL_NAME.fullmatch(names[0]) or KEY_NAME.fullmatch(names[0])
    text = "\n".join(as_str(line) for line in rows.body.split(b"\n"))
    reader = csv.reader(io.StringIO(text), delimiter=rows.delimiter, skipinitialspace=True, strict=True)
    lines = text.split("\n")
    # A quoted label may hold a line break. Without one, a stray quote must not swallow the lines after it.
    joined: dict[int, list[str]] = {}
    if rows.delimiter != " " and any(line.count('"') % 2 for line in lines):
        with contextlib.suppress(csv.Error):
            numbered = [(reader.line_num - 1, row) for row in reader]
            joined = {at: [cell.strip() for cell in row] for at, row in numbered}
    split_lines = joined or {at: split_row(line, rows.delimiter, width) for at, line in enumerate(lines)}
    notes: list[tuple[int, int]] = []
    for offset, row in split_lines.items():
        filled = [cell for cell in row if cell]
        is_row = starts_with_label and len(row) >= width and any(map(is_number, filled[1:]))
        if not filled or (is_comment(lines[offset]) and not is_row):
            continue
        word = (
            filled[0] if _STATISTIC.fullmatch(filled[0]) else next(filter(_SUMMARY.fullmatch, filled), None)
        )
        if word:
            left_out[f"row {word!r}"] = "it sums up other rows"
        elif not is_number(filled[0]) and _repeats_names(row, names):
            left_out["the names between the rows"] = "they repeat the header"
        elif len(row) < least or any(row[width:]) or (len(filled) == 1 < width and _is_prose(filled[0])):
            notes.append((offset, len(row)))
            if any(map(is_number, filled)) or (len(filled) < width and is_date(filled[0])):
                break
            left_out["the lines below the table"] = "they hold no numbers"
        elif notes:
            break
        else:
            found[offset] = [*row, ""][:width]
    else:
        return found, left_out
    raise wrong_width(notes[0][1], width, rows.path, rows.line + notes[0][0])


def _is_prose(cell: str) -> bool:
    return " " in cell and not is_date(cell) and not _QUANTITY.fullmatch(cell)


def _repeats_names(row: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a logger that was started again has written its header again."""
    return [name_and_unit(cell)[0] for cell in row[: len(names)]] == list(names) and names_a_clock(names)


def _are_labels(name: str, cells: list[str]) -> bool:
    if LABEL_NAME.fullmatch(name):
        return True
    words = [cell for cell in cells if cell not in ABSENT]
    if (
        not words
        or canonical(name) in POSITIONS + VELOCITIES
        or all(word.lower() in _TRUTH for word in words)
    ):
        return False
    if KEY_NAME.fullmatch(name):
        return not all(map(is_number, words))
    if any(map(is_number, words)):
        return False
    quantities = [_QUANTITY.fullmatch(word) for word in words]
    return is_date(words[0]) or not all(quantities) or len({match[1] for match in quantities if match}) > 2


def _parse_quickly(rows: Rows, width: int, decimal: str | None, labels: Collection[int]) -> list[np.ndarray]:
    """The columns of a tidy table by Arrow, or none if it needs a closer look."""
    if rows.delimiter == " " or b"#" in rows.body:
        return []
    types = {str(at): pa.string() if at in labels else pa.float64() for at in range(width)}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(rows.body),
            pyarrow.csv.ReadOptions(
                column_names=list(types), use_threads=False, block_size=len(rows.body) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=rows.delimiter),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=ABSENT, decimal_point=decimal or "."),
        )
    except pa.ArrowInvalid:
        return []
    columns = [pc.utf8_trim_whitespace(own) if at in labels else own for at, own in enumerate(table.columns)]
    # Totals, rows of bare delimiters and quotes after a blank all show in the labels.
    odd = f'^(?:{_STATISTIC.pattern}|".*)$'
    if any(pc.any(pc.match_substring_regex(columns[at], odd, ignore_case=True)).as_py() for at in labels):
        return []
    values = [column.to_numpy() for column in columns]
    blanks = [own == "" if at in labels else np.isnan(own) for at, own in enumerate(values)]
    return [] if np.logical_and.reduce(blanks).any() else values
