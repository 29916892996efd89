"""Tables that have columns of words beside their numbers."""

import re

from bspod_dask.io.names import FLAG_NAME, POSITIONS, VELOCITIES, canonical
from bspod_dask.io.text.columns import name_and_unit, names_a_position
from bspod_dask.io.text.dialects import FLAG_RULES
from bspod_dask.io.text.encoding import as_str
from bspod_dask.io.text.numbers import is_number, split

_TRUTH = {"true": "1", "false": "0"}
# A cell such as "3 Pa" is a damaged number, not a word. A date is a word.
_QUANTITY = re.compile(r"[-+(]?\.?\d(?!\d*[-/:.]\d+[-/:.]\d)")
_MOST_LINES_ABOVE = 100


def without_words(text: bytes) -> bytes | None:
    """The table with True and False as 1 and 0 and no columns of labels, or None if it is not one."""
    lines = [as_str(line) for line in text.split(b"\n")]
    for number, line in enumerate(lines[:_MOST_LINES_ABOVE]):
        for delimiter in "\t;,| ":
            titles = split(line.lstrip("# "), delimiter)
            if len(titles) > 2 and names_a_position(titles):
                rows = [titles, *(split(row, delimiter) for row in lines[number + 1 :])]
                whole = [row for row in rows[1:] if len(row) == len(titles)]
                labels = {at for at, title in enumerate(titles) if _are_labels(title, [r[at] for r in whole])}
                kept = ([cell for at, cell in enumerate(row) if at not in labels] for row in rows)
                table = (";".join(_TRUTH.get(cell.lower(), cell) for cell in row) for row in kept)
                return "\n".join([*lines[:number], *table]).encode()
    return None


def _are_labels(title: str, cells: list[str]) -> bool:
    name = name_and_unit(title)[0].lower()
    if canonical(name) in POSITIONS + VELOCITIES or name in FLAG_RULES or FLAG_NAME.fullmatch(name):
        return False
    return not any(is_number(cell) or _QUANTITY.match(cell) for cell in cells if cell)
