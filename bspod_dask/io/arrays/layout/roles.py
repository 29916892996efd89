"""Which of a file's arrays are times, positions or a mesh, and so no field."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.sources import InMemory, Picked
from bspod_dask.io.names import POSITIONS, canonical, leaf

_TIME = re.compile(r"t|times?|time_?(s|secs?|stamps?|vec|vector|values?|axis)|t_s|t_?vec")
_TABLE = re.compile(
    r"xyz?|coords?|coordinates|points|positions?|geometry|nodes|vertices|centers|centres", re.I
)
_MESH = re.compile(r"topology|connectivity|cells|faces|elements|triangles|.*cell_?dofs|offsets|order", re.I)
_TEMPERATURE = re.compile(r"k|kelvins?|.?c|deg.*|celsius", re.I)
# Positions are compared at every time up to this many values, and beyond it at a few times.
_COMPARED = 2**23


def is_time_name(name: str) -> bool:
    """Whether `name` means time. A capital T is a temperature or a period."""
    return _TIME.fullmatch(leaf(name).lower()) is not None and leaf(name) != "T"


def is_clock(name: str, entry: Entry) -> bool:
    """Whether an entry holds times. Weather models call the temperature ``t``, as do some solvers."""
    if len(entry.squeezed) > 1 or not is_time_name(name):
        return False
    if leaf(name) != "t" or entry.dims == ("t",) or not entry.is_numeric:
        return True
    if _TEMPERATURE.fullmatch(str(entry.attrs.get("units"))):
        return False
    start = Picked.line(entry.source, int(np.argmax(entry.shape)))[:200] if entry.squeezed else np.empty(0)
    return len(start) < 3 or float(np.mean(start[1:].real >= start[:-1].real)) > 0.8


def is_field_like(name: str, entry: Entry) -> bool:
    """Whether an entry is numbers that are none of the above."""
    is_time = is_clock(name, entry) or (is_time_name(name) and leaf(name) != "t")
    return entry.is_numeric and not (is_time or position(name) or _MESH.fullmatch(leaf(name)))


def position(name: str) -> str:
    """The coordinate that an entry is, or an empty string."""
    short = canonical(leaf(name))
    return short if short in POSITIONS else short.lower() if short.lower() in ("r", "theta") else ""


def scalar_clock(catalogue: Catalogue) -> str | None:
    """The entry that holds the time of a single snapshot."""
    for name, entry in catalogue.entries.items():
        if is_time_name(name) and entry.source.dtype.kind in "iufmM" and not entry.squeezed:
            return name
    return None


def tidied(catalogue: Catalogue, asked: Sequence[str]) -> Catalogue:
    """The catalogue with a table of positions split into x, y and z, and times made plain vectors."""
    entries = dict(catalogue.entries)
    for name, entry in catalogue.entries.items():
        if entry.fault or name in asked or leaf(name) in asked:
            continue
        if is_time_name(name):
            entries[name] = _as_times(entry)
        elif _TABLE.fullmatch(leaf(name)) and entry.is_numeric and len(entry.shape) == 2:
            if any(map(is_time_name, entry.dims or ())):  # the path of a body, not a mesh
                continue
            axis = int(entry.shape[1] <= entry.shape[0])
            names = [name[: name.rindex(leaf(name))] + own for own in POSITIONS[: entry.shape[axis]]]
            if entry.shape[axis] in (2, 3) and not entries.keys() & names:
                del entries[name]
                entries |= {own: picked(entry, axis, index) for index, own in enumerate(names)}
    return replace(catalogue, entries=entries)


def picked(entry: Entry, axis: int, index: int = 0) -> Entry:
    """The entry at one index of an axis."""
    dims = entry.dims and entry.dims[:axis] + entry.dims[axis + 1 :]
    return replace(entry, source=Picked(entry.source, {axis: index}), dims=dims, identity=None, steps=None)


def is_still(entry: Entry, axis: int) -> bool:
    """Whether an entry is the same all along the axis of time."""
    count, first = entry.shape[axis], picked(entry, axis).read()
    is_small = math.prod(entry.shape) <= _COMPARED and count <= 2000
    indices = (
        range(1, count) if is_small else {1 % count, *np.linspace(0, count - 1, 12).astype(int).tolist()}
    )
    return all(same_values(picked(entry, axis, index).read(), first) for index in indices)


def same_values(found: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether two grids agree, to the rounding of single precision."""
    if found.shape != wanted.shape or wanted.dtype.kind != "f" or not np.isfinite(wanted).any():
        return np.array_equal(found, wanted, equal_nan=wanted.dtype.kind == "f")
    return np.allclose(found, wanted, rtol=0, atol=1e-6 * np.nanmax(np.abs(wanted)), equal_nan=True)


def parsed_times(words: np.ndarray) -> np.ndarray | None:
    """Numbers or ISO dates from text, such as WRF's ``2020-01-01_06:00:00``."""
    texts = [str(word).strip().replace("_", "T").removesuffix("Z") for word in words.ravel()]
    for dtype in (float, "M8[ns]") if all(texts) else ():
        try:
            return np.array(texts, dtype).reshape(words.shape)
        except ValueError:
            continue
    return None


def _as_times(entry: Entry) -> Entry:
    if entry.source.dtype.kind in "OUT" and len(entry.shape) < 2:
        values = parsed_times(entry.read())
        return entry if values is None else replace(entry, source=InMemory(values))
    if len(entry.squeezed) > 1 and entry.is_numeric and entry.dims is None:
        # Times spread over the grid by meshgrid rise along one axis, and are constant along the others.
        lines = [Picked.line(entry.source, axis) for axis in range(len(entry.shape))]
        varying = [line for line in lines if np.ptp(line[:64].real) != 0]
        if len(varying) == 1 and np.all(np.diff(varying[0][:64].real) > 0):
            return replace(entry, source=varying[0])
    return entry
