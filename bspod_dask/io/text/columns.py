"""The names and units of a table's columns."""

import functools
import re
from collections.abc import Iterator, Sequence

from bspod_dask.errors import RecordError
from bspod_dask.io.names import POSITIONS, VELOCITIES, canonical, component_names
from bspod_dask.io.text.numbers import split

_BRACKETED = re.compile(r"(.*?)\s*(?:\([^()]*\)\s*)?[\[(]([^\[\]]*)[\])]")
_UNIT = r"(?:[kcmuµμ]?m|px|pix(?:els?)?|in|ft)(?:/(?:[muµ]?s|frame|dt))?|m?s|k?pa"
_TRAILING = re.compile(rf"(.+?)(?:\s+in\s+|[\s_/]+)({_UNIT})|([xyzuvw])\s*/\s*(\w+)|(.+) (pix)", re.I)
_WORD = re.compile(r'"([^"]*)"|((?:vector type|[^\s\[("]+)(?:\s*[\[(][^\])]*[\])])*)', re.I)
_UP_TO_BRACKET = re.compile(r"[^\]]+\]")


def readings(line: str) -> Iterator[list[str]]:
    """The ways in which a header line can be cut into names, likeliest first."""
    line = line.lstrip("#%/ ")
    for delimiter in "\t;,|":
        if delimiter in line:
            names = split(line, delimiter)
            while names and not names[-1]:
                names.pop()
            yield names
    yield [quoted or word for quoted, word in _WORD.findall(line)]
    if line.rstrip().endswith("]"):
        yield [name.strip() for name in _UP_TO_BRACKET.findall(line)]


def name_and_unit(title: str) -> tuple[str, str]:
    """``("x", "mm")`` from ``X [mm]``, ``x (mm)``, ``X mm`` or ``x_mm``."""
    name, unit = title.lstrip("# ").strip(), ""
    if match := _BRACKETED.fullmatch(name):
        name, unit = match[1], match[2].strip()
    if match := _TRAILING.fullmatch(name):
        stem, trailing = (group for group in match.groups() if group)
        if canonical(stem) in POSITIONS + VELOCITIES or (" " in name and not unit):
            name, unit = stem, unit or trailing
    if re.fullmatch(r"[KCM\N{GREEK CAPITAL LETTER MU}]?M(/S)?|S", unit):
        unit = unit.lower()
    return name, "" if unit == "-" else unit.replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}")


def names_a_position(titles: Sequence[str]) -> bool:
    """Whether `titles` are those of a table, and not the words of a title that mentions x."""
    names = [canonical(name_and_unit(title)[0]) for title in titles]
    known = {name for name in names if name in POSITIONS + VELOCITIES}
    return bool(known & set(POSITIONS)) and (len(known) > 1 or names[0] in POSITIONS)


@functools.lru_cache(maxsize=16)
def resolve(titles: tuple[str, ...]) -> dict[str, str]:
    """The unit of each column, by the record's name for it.

    Where several columns hold one quantity, the one in physical units gets its name.
    """
    pairs = [name_and_unit(title) for title in titles]
    names = [name or f"column_{index + 1}" for index, (name, _) in enumerate(pairs)]
    units = [unit for _, unit in pairs]
    meant = [_meaning(name) for name in names]

    def rank(index: int) -> tuple[bool, bool, bool, bool]:
        unit, name = units[index].lower(), names[index]
        is_physical = bool(unit) and not unit.startswith(("px", "pix"))
        # Beside Vx and Vy, a bare V is the speed.
        return is_physical, bool(unit), not name.lower().startswith("ub"), len(name) > 1

    for meaning in dict.fromkeys(meant):
        rivals = sorted((index for index, own in enumerate(meant) if own == meaning), key=rank, reverse=True)
        for index in rivals[1:]:
            if rank(index) == rank(rivals[0]) and meaning in POSITIONS + VELOCITIES:
                raise RecordError(f"both {titles[rivals[0]]!r} and {titles[index]!r} could be {meaning}")
            other = f"{names[index]}_{units[index].replace('/', '_') or 'index'}"
            names[index] = f"column_{index + 1}" if other in names else other
        names[rivals[0]] = meaning
    return dict(zip(names, units, strict=True))


def _meaning(name: str) -> str:
    if match := re.fullmatch(r"(.+)(?:_([xyz])|:([012]))", name, re.I):
        component = component_names(match[1], 3)["xyz012".index((match[2] or match[3]).lower()) % 3]
        return canonical(name) if canonical(name) != name else component
    return canonical(name)
