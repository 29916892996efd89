"""The checks of an EnSight case that VTK does not make: it would give another time's values, or rubbish."""

import os
import re
import shlex
from collections.abc import Sequence

from bspod_dask.errors import RecordError
from bspod_dask.io.paths import reading
from bspod_dask.io.sniff import Head


def file_names(path: str) -> list[list[str]]:
    """The files of the geometry and of each variable, at every time."""
    entries = _entries(path)
    sets: dict[str, dict[str, list[str]]] = {}
    own: dict[str, list[str]] = {}
    for key, words in entries:
        own = sets.setdefault(words[0], {}) if key == "time set" else own
        own.setdefault(key, words)
    names = []
    for key, words in entries:
        if not re.fullmatch(r"model|(?:scalar|vector|tensor \w+) per (?:node|element)", key):
            continue
        name = words[words.index("change_coords_only") - 1 if "change_coords_only" in words else -1]
        steps = sets.get(words[0]) or next(iter(sets.values()), {})
        if not (stars := re.search(r"\*+", name)):
            names.append([name])
            continue
        with reading(path):
            numbers: Sequence[int] = list(map(int, steps.get("filename numbers", ())))
            if "filename start number" in steps:
                start, step, count = (
                    int(steps[key][0])
                    for key in ("filename start number", "filename increment", "number of steps")
                )
                numbers = range(start, start + step * count, step or 1)[
                    : len(steps.get("time values", ())) or None
                ]
        names.append([name.replace(stars[0], f"{number:0{len(stars[0])}}") for number in numbers])
    return names


def of_one_size(paths: list[str]) -> list[str]:
    """The files of one variable, unless they are binary and differ in size."""
    sizes = list(map(os.path.getsize, paths))
    if len(set(sizes)) > 1 and not Head.of(paths[sizes.index(max(sizes))]).text:
        small, large = (paths[sizes.index(size)] for size in (min(sizes), max(sizes)))
        raise RecordError(
            f"{small} has {min(sizes)} bytes, but {large} has {max(sizes)}. It is truncated, or the mesh "
            "moves or changes with time. Export every snapshot on the same mesh."
        )
    return paths


def require_distinct_times(path: str, found: int) -> None:
    """Refuse a case in which VTK, which goes by time, cannot reach every step."""
    counts = [int(words[0]) for key, words in _entries(path) if key == "number of steps"]
    if found < max(counts, default=0):
        raise RecordError(
            f"{path} has {max(counts)} steps, but only {found} different times. Write its time values with "
            "more digits, or replace them with 0, 1, 2, ... and pass dt= (--dt)."
        )


def _entries(path: str) -> list[tuple[str, list[str]]]:
    """Each key of the case file, with the words up to the next key or section."""
    entries: list[tuple[str, list[str]]] = []
    with reading(path), open(path, encoding="utf-8", errors="surrogateescape") as file:
        for line in file:
            key, colon, rest = line.partition("#")[0].partition(":")
            if colon:
                words = shlex.split(rest.replace("\\", "/").replace("'", "\\'"))
                entries.append((" ".join(key.lower().split()), words))
            elif entries and re.match(r"\s*[-+.\d]", key):
                entries[-1][1].extend(key.split())
    return [entry for entry in entries if entry[1]]
