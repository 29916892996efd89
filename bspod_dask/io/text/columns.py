"""The names and units of a table's columns."""

import functools
import re
from collections.abc import Iterator, Sequence

from bspod_dask.errors import RecordError
from bspod_dask.io.names import POSITIONS, VELOCITIES, canonical, component_names
from bspod_dask.io.text.numbers import split

NAME_THEM = "Name the columns with columns= (--columns)."

_BRACKETED = re.compile(r"(.*?)\s*(?:\([^()]*\)\s*(?!\[\]))?[\[(]([^\[\]]*)[\])]")
_UNIT = r"(?:[kcmuµμ]?m|px|pix(?:els?)?|in|ft)(?:/(?:[muµ]?s|frame|dt))?|m?s|k?pa"
_TRAILING = re.compile(rf"(.+?)(?:\s+in\s+|[\s_/]+)({_UNIT})|([xyzuvw])\s*/\s*(\w+)|(.+) (pix)", re.I)
_WORD = re.compile(r'"([^"]*)"|((?:vector type|[^\s\[("]+)(?:\s*[\[(][^\])]*[\])]+(?:_\w+)?)*)', re.I)
_UP_TO_BRACKET = re.compile(r"[^\]]+\]")
_VARIABLES = re.compile(
    r'\bvariables\s*=((?:"[^"]*"|[^"])*?)(?:\b(?:zone|datasetauxdata|varauxdata|filetype|title)\b|\Z)', re.I
)
_SECONDS = r"[mnuµ]?s|[mnu]?secs?|(?:milli|micro)?seconds?|min|h"
_CLOCK = re.compile(
    r"(?P<clock>(?:(?:flow|physical|solution|sim(?:ulation)?|elapsed|rel(?:ative)?|abs(?:olute)?|real|current"
    r"|cur|sample|local|utc|unix|run|date)[ _-]?)?(?:time|zeit|temps|tiempo|tempo)(?:[ _]?stamp)?(?:[ _]utc)?"
    rf"|elapsed|x_value|(?-i:t))(?:(?:\s+in\s+|[\s_/]+)(?P<unit>{_SECONDS}))?|(?P<own>secs?|seconds?)",
    re.I,
)
_ROUND = {"r": r"r|radius|radial[ _-](?:coordinate|position)", "theta": r"theta|θ|azimuth|angular-coordinate"}
_ALONG = re.compile(r"distance|arc_?length|position|depth|height|angle|phi", re.I)
DATE_NAME = re.compile(r"date|datum|day|month|year", re.I)
LABEL_NAME = re.compile(r"(.*[ _])?(name|label|tag|note|comment|remark|description|annotation)s?", re.I)
# What tells one point of a long table from another.
KEY_NAME = re.compile(
    r"(sensor|probe|channel|station|tap|mic|patch|point|node|cell|variable)"
    r"([ _]?(id|no|number|name))?|id|name",
    re.I,
)
COUNTER_NAME = re.compile(
    r"(sample|scan|record|row|frame|((time|inner|outer)[ _]?)?iter(ation)?|(time[ _]?)?step|node|cell)"
    r"([ _]?(id|no|number|index))?"
    r"|index|idx|no\.?|nr\.?|unnamed.*",
    re.I,
)


def readings(line: str) -> Iterator[list[str]]:
    """The ways in which a header line can be cut into names, likeliest first."""
    # Fluent's reports put the names in parentheses.
    line = line.strip()[1:-1] if line.startswith('("') else line.lstrip("#%/ ")
    line = re.sub(r"^COLUMN_(?:TITLES|UNITS):\s*", "", line)  # Code_Saturne
    for delimiter in "\t;,|":
        if delimiter in line:
            names = split(line, delimiter)
            while names and not names[-1]:
                names.pop()
            yield names
    yield [quoted or word for quoted, word in _WORD.findall(line)]
    if line.rstrip().endswith("]"):
        yield [name.strip() for name in _UP_TO_BRACKET.findall(line)]


@functools.lru_cache(maxsize=256)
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


@functools.lru_cache(maxsize=256)
def place(name: str) -> str:
    """x, y, z, r or theta if `name` is a spelling of one, ``distance`` and the like, or nothing."""
    if (short := canonical(name)) in POSITIONS:
        return short
    found = (short for short, spelling in _ROUND.items() if re.fullmatch(spelling, name, re.I))
    return next(found, name if _ALONG.fullmatch(name) else "")


def clock_unit(name: str, unit: str) -> str | None:
    """The unit of a column of times, which may be empty, or None if its name is not that of one."""
    # A capital T is a temperature, unless it is in seconds.
    match = _CLOCK.fullmatch("t" if name == "T" and re.fullmatch(_SECONDS, unit, re.I) else name)
    if not match or (name == "t" and unit and not re.fullmatch(_SECONDS, unit, re.I)):
        return None
    unit = (unit or match["unit"] or match["own"] or "").lower()
    is_seconds = re.fullmatch(r"secs?|seconds?", unit) or name.lower() in ("flow-time", "x_value")
    return "s" if is_seconds else unit


def names_a_position(titles: Sequence[str]) -> bool:
    """Whether `titles` are those of a table, and not the words of a title that mentions x."""
    names = [place(name) or _meaning(name) for name, _ in map(name_and_unit, titles)]
    known = {name for name in names if name in (*POSITIONS, *VELOCITIES, *_ROUND)}
    is_profile = bool(_ALONG.fullmatch(names[0])) and bool(known or names[0] == "distance")
    return is_profile or (bool(known - set(VELOCITIES)) and (len(known) > 1 or names[0] in known))


def names_a_clock(titles: Sequence[str]) -> bool:
    """Whether one of `titles` is that of a column of times or dates."""
    pairs = map(name_and_unit, titles)
    return any(clock_unit(name, unit) is not None or DATE_NAME.fullmatch(name) for name, unit in pairs)


@functools.lru_cache(maxsize=16)
def resolve(titles: tuple[str, ...]) -> dict[str, str]:
    """The unit of each column, by the record's name for it.

    Where several columns hold one quantity, the one in physical units gets its name. One whose title
    repeats an earlier one is called ``<name>_copy``.
    """
    pairs = [name_and_unit(title) for title in titles]
    names = [name or f"column_{index + 1}" for index, (name, _) in enumerate(pairs)]
    units = [unit for _, unit in pairs]
    # OpenFOAM's CSV numbers the components of a vector from 0.
    vectors = {name[:-2] for name in names if name[-2:] == "_0" and f"{name[:-1]}2" in names}
    vectors -= {name[:-2] for name in names if name[-2:] == "_3"}
    meant = [_meaning(f"{n[:-2]}:{n[-1]}" if n[:-2] in vectors and n[-2] == "_" else n) for n in names]

    def rank(index: int) -> tuple[bool, bool, bool, bool]:
        unit, name = units[index].lower(), names[index]
        is_physical = bool(unit) and not unit.startswith(("px", "pix"))
        # Beside Vx and Vy, a bare V is the speed.
        return is_physical, bool(unit), not name.lower().startswith("ub"), len(name) > 1

    for meaning in dict.fromkeys(meant):
        rivals = sorted((index for index, own in enumerate(meant) if own == meaning), key=rank, reverse=True)
        for index in rivals[1:]:
            is_copy = titles[index] == titles[rivals[0]]
            if rank(index) == rank(rivals[0]) and meaning in POSITIONS + VELOCITIES and not is_copy:
                raise RecordError(f"both {titles[rivals[0]]!r} and {titles[index]!r} could be {meaning}")
            suffix = units[index].replace("/", "_") or "index"
            other = f"{meaning}_copy" if is_copy else f"{names[index]}_{suffix}"
            names[index] = f"{other}_{index + 1}" if other in names else other
        names[rivals[0]] = meaning
    return dict(zip(names, units, strict=True))


@functools.lru_cache(maxsize=256)
def _meaning(name: str) -> str:
    if match := re.fullmatch(r"(.+)(?:_([xyz])|:([012]))", name, re.I):
        component = component_names(match[1], 3)["xyz012".index((match[2] or match[3]).lower()) % 3]
        return canonical(name) if canonical(name) != name else component
    return canonical(name)


def tecplot_titles(preamble: str) -> list[str] | None:
    """The titles of the variables, or None if the header is not Tecplot's."""
    match = _VARIABLES.search(re.sub(r"(?m)^\s*#.*|\\\s*$", "", preamble))
    if not match:
        return None
    names = [quoted or word for quoted, word in re.findall(r'"([^"]*)"|([^\s,;"]+)', match[1])]
    # PIVview keeps the units in its comments.
    units = dict(re.findall(r"(?im)^# var *\d+: '(.*)' .*\[(.*)\]", preamble))
    return [f"{name} [{units[name]}]" if name in units else name for name in names]
