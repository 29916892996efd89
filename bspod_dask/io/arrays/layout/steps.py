"""Arrays that are a snapshot each, in numbered groups, datasets or cells, stacked along time."""

import collections
import re
from dataclasses import replace

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry, Steps
from bspod_dask.io.arrays.layout.roles import is_clock, is_still, is_time_name, parsed_times, position
from bspod_dask.io.arrays.sources import InMemory, Stacked
from bspod_dask.io.names import leaf
from bspod_dask.io.numbering import NUMBER, in_order
from bspod_dask.io.options import ReadOptions

# What the word before a number says that it counts.
_TIMES = re.compile(
    r"(t|ts|time|(time)?step|snap(shot)?|frame|it|iter(ation)?|cycle|state|dump|output|image)s?"
)
_OTHERS = re.compile(
    r"(run|case|trial|test|exp(eriment)?|reali[sz]ation|member|cam(era)?|probe|sensor|mic|station|ch(annel)?"
    r"|block|zone|rank|proc(essor)?|part|domain|patch|plane|slice|level|layer|mode|phase|comp(onent)?|arr)s?"
)
# FEniCSx writes the time 0.25 as "0_25".
_POINT = re.compile(r"(?<![^/])(\d+)_(\d+(?:e-\d+)?)(?![^/])")


def stacked(catalogue: Catalogue, options: ReadOptions) -> Catalogue:
    """The catalogue with each family of snapshots as one entry."""
    entries, moving = dict(catalogue.entries), list(catalogue.moving)
    families = _families(catalogue)
    clocks = [own.squeezed for name, own in entries.items() if families and is_clock(name, own)]
    lengths = {shape[0] for shape in clocks if shape}
    for key, members in families.items():
        names = sorted(members, key=members.__getitem__)
        if _is_asked_for(key, names, options) or not (
            entry := _stack(catalogue, key, names, members, lengths, options)
        ):
            continue
        first = entries[names[0]]
        is_grid = first.squeezed and (position(key) or first.dims == (leaf(key),))
        if is_grid and (entry.fault or not is_still(entry, 0)):
            moving.append(key)
        elif is_grid:
            entry = first
        for name in names:
            del entries[name]
        entries[short if (short := _shortened(key)) not in entries else key] = entry
    return replace(catalogue, entries=entries, moving=tuple(moving))


def _families(catalogue: Catalogue) -> dict[str, dict[str, float]]:
    """Names that differ in one number, and that number, by their common name with a star for it."""
    choices: dict[str, dict[str, float]] = {}
    for name in catalogue.entries:
        text = _POINT.sub(r"\1.\2", name)
        found = list(NUMBER.finditer(text))
        choices[name] = {f"{text[: own.start()]}*{text[own.end() :]}": float(own[0]) for own in found}
        if len(found) > 1:  # a count and a time, as in "step_10_t_0.5"
            choices[name][NUMBER.sub("*", text) + "\0"] = float(found[0][0])
    counts = collections.Counter(key for keys in choices.values() for key in keys)
    families: dict[str, dict[str, float]] = {}
    for name, keys in choices.items():
        if shared := [key for key in keys if counts[key] > 1 and not _OTHERS.fullmatch(_word(key))]:
            key = max(shared, key=lambda key: ("\0" not in key, counts[key]))
            families.setdefault(key.rstrip("\0"), {})[name] = keys[key]
    return {key: own for key, own in families.items() if len(set(own.values())) == len(own) > 1}


def _word(key: str) -> str:
    """The word before the number."""
    words = re.findall(r"[a-z]+", key.partition("*")[0].lower())
    return words[-1] if words else ""


def _shortened(key: str) -> str:
    """A name for the stack: ``u`` for ``u_*``, ``u/*`` or ``u/step_*``."""
    group, _, last = key.rpartition("/")
    if "*" not in last:
        return key
    last = last.replace("*", "").strip(" _-=#.:")
    if not last or (_TIMES.fullmatch(last.lower()) and (group or is_time_name(last))):
        return group or "data"
    return f"{group}/{last}".lstrip("/")


def _is_asked_for(key: str, names: list[str], options: ReadOptions) -> bool:
    """Whether `variables` names one of the family, or its group, and so wants it by itself."""
    stem = key.partition("*")[0]
    wanted = [own for want in options.variables or () for own in {want.strip("/"), want.replace(".", "/")}]
    return any(
        (len(want) > len(stem) and f"{name}/".startswith(f"{want}/")) or (want == leaf(name) != leaf(key))
        for want in wanted
        for name in names
    )


def _stack(
    catalogue: Catalogue,
    key: str,
    names: list[str],
    numbers: dict[str, float],
    lengths: set[int],
    options: ReadOptions,
) -> Entry | None:
    """The family as one entry, or None if its members do not seem to be snapshots."""
    members = [catalogue.entries[name] for name in names]
    first, count, rank = members[0], len(names), len(members[0].squeezed)
    has_own_time = any(map(is_time_name, first.dims or ())) or (
        count not in lengths and lengths & set(first.shape)
    )
    if has_own_time or first.source.dtype.kind not in "biufcM":
        return None
    times = _times(catalogue, key, names, [numbers[name] for name in names])
    group = names[0][: names[0].find("/", key.index("*")) + 1]
    has_clock = (
        times is not None
        or count in lengths
        or any(f"{group}{own}" in catalogue.entries for own in ("time", "Time", "t", "TIME") if group)
    )
    is_bare = key.partition("*")[0][-1:] in ("", "/")
    is_timed = bool(_TIMES.fullmatch(_word(key))) or (has_clock and (count > 3 or is_bare or bool(group)))
    unlike = next((name for name, own in zip(names, members, strict=True) if own.shape != first.shape), None)
    # A few numbered arrays are more likely to be components or probes.
    least = (2 if rank < 3 else 4) if is_bare else 4 if rank > 1 or group else 16
    if not is_timed and (count < least or (unlike and not is_bare)):
        return None

    fault = next((own.fault for own in members if own.fault), "")
    if unlike:
        fault = (
            f"changes its shape from {first.shape} in {names[0]!r} to {catalogue.entries[unlike].shape} in "
            f"{unlike!r}. A mesh that changes cannot be decomposed: interpolate onto a fixed one"
        )
    elif options.holes == "raise" and (options.dt is not None or not has_clock):
        try:
            in_order([_POINT.sub(r"\1.\2", name) for name in names], check=True)
        except RecordError as error:
            fault = f"lacks a snapshot. {str(error).replace(' files', ' snapshots')}".removesuffix(".")
    steps = Steps(
        tuple(map(numbers.__getitem__, names)), times, is_timed or (rank == 2 and (is_bare or count >= 8))
    )
    return Entry(
        Stacked([own.source for own in members]),
        ("time", *first.dims) if first.dims is not None else None,
        {name: value for name, value in first.attrs.items() if not is_time_name(name)},
        tuple(dict.fromkeys(file for own in members for file in own.files)),
        fault,
        steps=steps,
    )


def _times(catalogue: Catalogue, key: str, names: list[str], numbers: list[float]) -> Entry | None:
    """The times in the attributes of the members or their groups, or else in their names."""
    attrs = [catalogue.attrs_above(name) | dict(catalogue.entries[name].attrs) for name in names]
    for label in filter(is_time_name, attrs[0]):
        values = np.array([own[label] for own in attrs if label in own and np.ndim(own[label]) == 0])
        parsed = parsed_times(values) if values.dtype.kind == "U" else values
        if parsed is not None and len(parsed) == len(names) and len(np.unique(parsed)) > 1:
            units = [attrs[0][own] for own in (f"{label}_units", f"{label}_unit") if own in attrs[0]]
            return Entry(InMemory(parsed), attrs={"units": units[0]} if units else {})
    are_times = any(number % 1 for number in numbers) and _word(key) not in ("step", "frame")
    return Entry(InMemory(np.array(numbers))) if are_times else None
