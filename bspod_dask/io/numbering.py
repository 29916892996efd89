"""The order of a series of files, from the numbers in their names."""

import datetime
import itertools
import os
import re
from collections.abc import Sequence
from decimal import Decimal

from bspod_dask.errors import RecordError

NUMBER = re.compile(r"(?:(?<![^/\\=_])-)?\d+(?:\.\d+)?(?:e[-+]\d{1,3}(?!\d))?", re.I | re.A)
_WHOLE = re.compile(r"\d+", re.A)
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)" + r"(?:[-_.:T ]?(\d\d))?" * 4 + r"(?!\d)", re.A)


def pattern(name: str) -> str:
    """`name` with a star for each number, which is the same for all files of a series."""
    return NUMBER.sub("*", name.lower())


def by_pattern(names: Sequence[str]) -> list[list[str]]:
    """`names` in groups that share a pattern."""
    # Names that differ only in their digits have one pattern, so a long series needs few searches.
    blanked = [name.encode(errors="surrogatepass").translate(_ZEROS) for name in names]
    patterns = {own: pattern(own.decode(errors="surrogatepass")) for own in set(blanked)}
    groups: dict[str, list[str]] = {}
    for name, own in zip(names, blanked, strict=True):
        groups.setdefault(patterns[own], []).append(name)
    return list(groups.values())


def as_number(name: str) -> float | None:
    """The value of a name that is only a number, as that of a time folder is."""
    return float(name) if NUMBER.fullmatch(name) else None


def in_order(paths: Sequence[str], *, check: bool) -> list[str]:
    """`paths`, which share a pattern, sorted by their numbers. With `check`, a hole is an error."""
    if len(paths) < 2:
        return list(paths)
    common = os.path.commonprefix(list(paths))
    if counted := _counted(paths, common.rstrip("0123456789")):
        return counted
    start = max(0, common.rfind(os.sep), common.rfind("/"))
    attempts: list[tuple[list[str], str | None]] = []
    # In "case2.10" the dot may be a decimal point or not. The reading that leaves no hole is the right one.
    for number in (NUMBER, _WHOLE):
        keyed = sorted((tuple(map(Decimal, number.findall(path[start:]))), path) for path in paths)
        ordered = [path for _, path in keyed]
        if len({len(key) for key, _ in keyed}) > 1 and attempts:
            break
        columns = [column for column in zip(*(key for key, _ in keyed), strict=False) if len(set(column)) > 1]
        faults = [_fault(column, ordered) for column in columns] or [_fault([Decimal(0)] * 2, ordered)]
        if None in faults:
            return ordered
        attempts.append((ordered, faults[-1]))
    ordered, fault = attempts[0]
    if check and not _are_even_dates([path[start:] for path in ordered]):
        raise RecordError(
            f"{fault} Restore or remove files, choose one series with a pattern, or pass "
            'holes="ignore" (--holes ignore) if they are evenly spaced in time as they are.'
        )
    return ordered


def _counted(paths: Sequence[str], head: str) -> list[str] | None:
    """`paths` in order if one whole number counts them in equal steps, as in most series."""
    tail = os.path.commonprefix([path[::-1] for path in paths])[::-1].lstrip("0123456789")
    middles = [path[len(head) : len(path) - len(tail)] for path in paths]
    is_part = re.search(r"(\d\.|\de[-+]|[/\\=_]-|^-)$", head, re.I)  # of a decimal or negative number
    if is_part or not all(map(str.isdecimal, middles)):
        return None
    numbers, ordered = zip(*sorted(zip(map(int, middles), paths, strict=True)), strict=True)
    step = numbers[1] - numbers[0]
    return list(ordered) if step and numbers == tuple(range(numbers[0], numbers[-1] + 1, step)) else None


def _are_even_dates(names: Sequence[str]) -> bool:
    """Whether the names hold dates in equal steps, so that 0201 after 0131 is no hole."""
    dates = []
    for name in names:
        found = _DATE.search(name)
        try:
            year, month, day, hour, minute, second = found.groups("") if found else ()
            dates.append(
                datetime.datetime(
                    int(year), int(month), int(day or 1), int(hour or 0), int(minute or 0), int(second or 0)
                )
            )
        except ValueError:
            return False
    pairs = list(itertools.pairwise(dates))
    months = {12 * (after.year - before.year) + after.month - before.month for before, after in pairs}
    steps = {after - before for before, after in pairs}
    return len(set(dates)) == len(dates) and (len(steps) == 1 or (len(months) == 1 and 0 not in months))


def _fault(numbers: Sequence[Decimal], paths: Sequence[str]) -> str | None:
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    for index, step in enumerate(steps):
        if step <= 0:
            return f"The numbering repeats or starts again between {paths[index]} and {paths[index + 1]}."
    usual = sorted(steps)[(len(steps) - 1) // 2]
    # Times in names are rounded: 33, 67, 100.
    last_digit = Decimal(10) ** min(int(number.as_tuple().exponent) for number in numbers)
    slack = max(usual / 20 if last_digit < 1 else 0, last_digit if usual >= 4 * last_digit else 0)
    for index, step in enumerate(steps):
        if abs(step - usual) > slack:
            what = f"number {numbers[index] + usual} is missing" if step > usual else "the step is shorter"
            return f"There is a hole in the numbering: {what} between {paths[index]} and {paths[index + 1]}."
    return None
