"""Dates and times of day in a column of text."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bspod_dask.errors import RecordError

_DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}"
_STAMP = (
    rf"^\s*(?P<date>{_DATE})?[ T_,]*(?:(?P<h>\d+):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<f>\d+))?"
    r" ?(?P<half>[AaPp][Mm])? ?(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<zone_m>\d\d)?)?)?\s*$"
)
_STAMP_CELL = re.compile(_STAMP)
_DAY = 86_400 * 10**9
_EPOCH = datetime.date(1970, 1, 1)


def is_date(cell: str) -> bool:
    """Whether `cell` is a date, a time of day, or both."""
    match = _STAMP_CELL.match(cell)
    if not match or not match["date"]:
        return bool(match and match["h"])
    return any(_day(match["date"], day_first) is not None for day_first in (True, False))


def parse_dates(cells: np.ndarray, day_first: bool, path: str) -> np.ndarray:
    """Datetimes, in UTC if a zone is given, or the seconds since midnight if there are no dates."""
    values = _nanoseconds(cells, day_first)
    if isinstance(values, str):
        raise RecordError(
            f"{path} has the time {values[:40]!r}, which is not a date like the others. Repair the file."
        )
    return values


def is_day_first(columns: Iterable[np.ndarray], path: str) -> bool:
    """Whether 01/02/2024 is in February, judged by as many parts of a column as it takes."""
    ends: list[str] = []
    for cells in columns:
        valid = [order for order in (True, False) if not isinstance(_nanoseconds(cells, order), str)]
        if len(valid) < 2 or (len(cells) and not re.match(r"\s*\d\d?[-/]\d", cells[0])):
            return valid != [False]
        ends = [*ends, *cells[:1], *cells[-1:]]
    spread = [np.ptp(parse_dates(np.array(ends, object), order, path)) for order in (True, False)]
    if spread[0] != spread[1] and all(re.search(r"(?:^[^:]*|\b0?0:00(?::00)?)$", end) for end in ends):
        raise RecordError(
            f"In {path}, dates such as {ends[-1]!r} could have the day or the month first. "
            "Save them as year-month-day."
        )
    # A record that runs through midnight does not jump by a month there.
    return bool(spread[0] <= spread[1])


def _nanoseconds(cells: np.ndarray, day_first: bool) -> np.ndarray | str:
    """The times, or the first cell that is not one."""
    found = pc.extract_regex(pa.array(cells, pa.string()), _STAMP)
    if found.null_count:
        return cells[np.argmax(found.is_null())]

    def part(name: str) -> np.ndarray:
        text = pc.utf8_ltrim(found.field(name), "+")
        if name == "f":
            text = pc.utf8_rpad(pc.utf8_slice_codeunits(text, 0, 9), 9, "0")
        return pc.if_else(pc.equal(text, ""), "0", text).cast(pa.int64()).to_numpy()

    def has(name: str) -> np.ndarray:
        return np.asarray(pc.not_equal(found.field(name), ""))

    codes, dates = pd.factorize(found.field("date").to_numpy(zero_copy_only=False))
    days = [_day(date, day_first) if date else 0 for date in dates]
    is_bad = np.array([day is None for day in days], bool)[codes] | (has("date") != has("date")[:1])
    if (is_bad := is_bad | ~(has("date") | has("h"))).any():
        return cells[is_bad.argmax()]
    is_pm = np.asarray(pc.equal(pc.utf8_lower(found.field("half")), "pm"))
    hours = np.where(has("half"), part("h") % 12 + 12 * is_pm, part("h"))
    west = np.asarray(pc.starts_with(found.field("zone"), "-"))
    minutes = 60 * (hours - part("zone")) + part("m") - np.where(west, -1, 1) * part("zone_m")
    # Spreadsheets show short times as minutes, seconds and a fraction: 12:05.3.
    seconds = np.where(has("f") & ~has("s"), minutes, 60 * minutes + part("s"))
    values = np.array(days, np.int64)[codes] * _DAY + seconds * 10**9 + part("f")
    return values.view("datetime64[ns]") if has("date").any() else values / 1e9


def _day(date: str, day_first: bool) -> int | None:
    """Days since 1970, or None if it is no date."""
    text = re.sub(r"[/. ]", "-", date)
    numeric = "%d-%m-" if day_first else "%m-%d-"
    for form in (
        "%Y-%m-%d",
        *(start + year for start in (numeric, "%d-%b-", "%d-%B-") for year in ("%Y", "%y")),
    ):
        try:
            day = datetime.datetime.strptime(text, form).date()
        except ValueError:
            continue
        return (day - _EPOCH).days if 1700 < day.year < 2260 else None
    return None
