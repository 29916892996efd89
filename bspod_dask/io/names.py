"""What the names in users' files mean, and which variables are decomposed by default."""

import re
from collections.abc import Collection, Iterable, Sequence

from bspod_dask.errors import OptionError
from bspod_dask.spelling import did_you_mean

POSITIONS = ("x", "y", "z")
VELOCITIES = ("u", "v", "w")
# Columns that mark bad vectors, with codes that differ from program to program.
FLAG_NAME = re.compile(r"flags?|mask|chc|status|(is)?valid|validity|vector_?type|typevector", re.I)

_SEP = r"[ _:.\-]*"
_POSITION = re.compile(
    rf"(?:points?|pos(?:ition)?|(?:point )?coord(?:inate)?s?){_SEP}([xyz012])"
    rf"|([xyz])(?:{_SEP}(?:pos(?:ition)?|coord(?:inate)?))?"
)
_VELOCITY = re.compile(
    rf"(?:velocity|vel){_SEP}([xyzuvw])|[uv]{_SEP}([xyz])|(?:u|v|vel|velocity):([012])"
    rf"|([xyzuvw]){_SEP}(?:velocity|vel|component)|([uvw])"
)
_AXIS = {letter: index for letters in ("xyz", "uvw", "012") for index, letter in enumerate(letters)}
# Components along other axes than x, y and z keep their names.
_DIRECTION = "r|rad|radial|t|th|theta|θ|phi|φ|tan|tangential|az|azimuthal|circumferential|swirl|a|ax|axial"
_COMPONENT = re.compile(
    rf"(?:velocity|vel|[uv]){_SEP}(?:{_DIRECTION})|(?:{_DIRECTION}){_SEP}(?:velocity|vel)|[uv]_?[123]"
)
_STATE = re.compile(r"p|p_rgh|(static.)?pressure|t|temp(erature)?|rho|density|c|concentration")
_AUXILIARY = re.compile(
    r"(.*[ _])?(flags?|mask|status|chc|(is)?valid|count|index|idx|ids?|type|snr|s2n|sig2noise)"
    r"|(.*_)?(date|time_?stamp)s?|(datesec|yyyy(mm(dd)?)?|year|month|day|doy|hour|minute|second|mjd)s?"
    r"|step|iter(ation)?s?|cycle|i?time_?step|time_.*|.*_(bnds|bounds)|qc|.*_qc"
    r"|[ijk]|time|times|time ?step|frame|(node|cell)number|vtk.*|typevector.*|unnamed.*|column_\d+"
    r"|.*(vortic|magnitude|divergence|swirl|strain|shear rate|criterion|uncertaint|correlation|peak).*"
    r"|(vel|u|v)?_?mag|speed|length|vort|lambda_?2|d[uvw]/?d[xyz]|.*\|.*\|"
)


def canonical(name: str) -> str:
    """``x``, ``y``, ``z``, ``u``, ``v`` or ``w`` if `name` is a usual spelling of one, else `name`."""
    for pattern, names in ((_POSITION, POSITIONS), (_VELOCITY, VELOCITIES)):
        if match := pattern.fullmatch(name.lower()):
            return names[_AXIS[match[match.lastindex or 0]]]
    return name


def component_names(name: str, count: int) -> list[str]:
    """Names for the components of a scalar, vector or tensor."""
    if count == 1:
        return [name]
    if count <= 3 and name.lower() in ("u", "v", "ub", "vel", "velocity"):
        return list(VELOCITIES[:count])
    return [f"{name}_{POSITIONS[index] if count <= 3 else index}" for index in range(count)]


def is_auxiliary(name: str) -> bool:
    """Whether `name` is that of a flag, an index or a quantity derived from the fields."""
    return _AUXILIARY.fullmatch(name.lower()) is not None and not _COMPONENT.fullmatch(name.lower())


def velocities(names: Collection[str]) -> list[str]:
    """The components of the velocity among `names`, Cartesian or not."""
    found = sorted((name for name in names if canonical(name) in VELOCITIES), key=canonical)
    others = [name for name in names if _COMPONENT.fullmatch(name.lower())]
    numbered = [name for name in others if name[-1].isdigit()]
    others = [name for name in others if name not in numbered]
    if len(found) >= 2:
        # Beside two components, several more are the same motion again, and "vt" may be a viscosity.
        is_third = len(found) + len(others) == 3 and not re.fullmatch(r"[uv]_?[ta]", "".join(others).lower())
        return found + others * is_third
    is_vector = (
        len({name[:-1] for name in numbered}) == 1 < len(numbered) and f"{numbered[0][:-1]}0" not in names
    )
    return found + others if found or len(others) > 1 else numbered * is_vector


def default_fields(names: Iterable[str]) -> list[str]:
    """Velocities and state variables if there are velocities, else all that is not auxiliary."""
    names = list(names)
    if found := velocities(names):
        return found + [name for name in names if _STATE.fullmatch(name.lower())]
    return [name for name in names if not is_auxiliary(name)]


def match_variables(
    wanted: Sequence[str], names: Collection[str], where: str, vectors: Collection[str] = ()
) -> list[str]:
    """The entries of `names` that the user asked for, in any case or usual spelling.

    `vectors` are the file's own names for vectors: there ``U`` is all components, and ``u`` the first.
    """
    if any(component_names(name, 3) == list(VELOCITIES) for name in vectors):
        vectors = {*vectors, "U"}
    chosen: list[str] = []
    for want in wanted:
        found = (
            [name for name in names if name == want.lstrip("/")]
            or [name for name in names if _path(name) == want.strip("/").replace(".", "/")]
            or [name for name in names if want in vectors and name in component_names(want, 3)]
            or [name for name in names if leaf(name).lower() == want.lower()]
            or [name for name in names if canonical(leaf(name)) == canonical(want)]
            or [name for name in names if name in component_names(want, 3)]
        )
        is_vector = set(found) <= set(component_names(want, 3))
        if not found or (len(found) > 1 and not is_vector):
            problem = "several variables called" if found else "no variable"
            raise OptionError(
                f"{where} has {problem} {want!r}.{'' if found else did_you_mean(want, names)} "
                f"Choose variables= from {listing(found or names)}."
            )
        chosen += [name for name in found if name not in chosen]
    return chosen


def leaf(name: str) -> str:
    """A variable's name without the groups that hold it."""
    return _path(name).rpartition("/")[2]


def group_of(name: str) -> tuple[str, ...]:
    """The groups that hold a variable, from the outside in."""
    return tuple(_path(name).split("/")[:-1])


def _path(name: str) -> str:
    # Some programs make a group of each variable, and call its array "value".
    return name.removesuffix("/value").removesuffix("/values")


def listing(names: Iterable[object], most: int = 20) -> str:
    """Names for a message, cut short if there are many."""
    quoted = [repr(str(name)) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
