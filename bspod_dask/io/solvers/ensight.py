"""The checks of an EnSight case that VTK does not make: it would give another time's values, or rubbish."""

import itertools
import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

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
    names, clocks = [], set()
    for key, words in entries:
        if not re.fullmatch(r"model|(?:scalar|vector|tensor \w+) per (?:node|element)", key):
            continue
        name = words[words.index("change_coords_only") - 1 if "change_coords_only" in words else -1]
        steps = sets.get(words[0]) or next(iter(sets.values()), {})
        if key != "model" and words[0] in sets and len(times := steps.get("time values", [])) > 1:
            clocks.add(tuple(times))
        if len(clocks) > 1:
            raise RecordError(
                f"{path} has variables at different times, which VTK would hold from one to the next. "
                "Keep only the VARIABLE lines of one time set, in a copy of the file."
            )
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


def require_one_size(paths: Sequence[str]) -> None:
    """Refuse the files of one variable if they differ in size, or as text in their count of lines."""
    sizes, unit = list(map(os.path.getsize, paths)), "bytes"
    if len(set(sizes)) > 1 and Head.of(paths[sizes.index(max(sizes))]).text:
        one_of = dict(zip(sizes, paths, strict=True))
        lines = {size: Path(path).read_bytes().rstrip().count(b"\n") + 1 for size, path in one_of.items()}
        sizes, unit = [lines[size] for size in sizes], "lines"
    if len(set(sizes)) > 1:
        small, large = (paths[sizes.index(size)] for size in (min(sizes), max(sizes)))
        raise RecordError(
            f"{small} has {min(sizes)} {unit}, but {large} has {max(sizes)}. It is truncated, or the mesh "
            "moves or changes with time. Export every snapshot on the same mesh."
        )


def require_whole_geometry(path: str) -> None:
    """Walk through the unstructured parts of an EnSight Gold geometry. VTK may crash if it is cut."""
    with reading(path), open(path, "rb") as file:
        walk = _Walk(file)
        if not (walk.is_binary or Head.of(path).text):
            return
        head = [walk.words() for _ in range(4)]
        if not (head[2].startswith("node id") and head[3].startswith("element id")):
            return
        node_ids, cell_ids = (line.endswith(("given", "ignore")) for line in head[2:])
        has_part = False
        while key := walk.words():
            shape = re.fullmatch(
                r"(?:g_)?(?:(point)|(?:bar|tria|quad|tetra|pyramid|penta|hexa)(\d+)|nsided|nfaced)", key
            )
            if key == "extents":
                walk.skip(3, 6)
            elif key == "part":
                has_part = True
                walk.count()
                walk.words()
            elif key == "coordinates" and has_part:
                walk.skip((3 + node_ids) * walk.count())
            elif shape:
                walk.skip(cell_ids * (count := walk.count()))
                rows = walk.count(count) if key.endswith("nfaced") else count
                walk.skip(rows, rows * int(shape[2] or 1) if shape.lastindex else walk.count(rows))
            else:
                return


class _Walk:
    """Steps through a file in C binary or in text, and raises a ValueError if it ends too soon."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.is_binary, self.order = file, file.read(80).lower().startswith(b"c binary"), ""
        file.seek(80 * self.is_binary)

    def words(self) -> str:
        line = self.file.read(80) if self.is_binary else self.file.readline()
        return line.partition(b"\0")[0].decode("latin-1").strip().lower()

    def count(self, numbers: int = 1) -> int:
        """The sum of the next whole numbers."""
        if not self.is_binary:
            return sum(int(self.file.readline()) for _ in range(numbers))
        data = self.file.read(4 * numbers)
        # The first number is that of a part, and so is small.
        self.order = self.order or ("<" if data[2:4] == b"\0\0" else ">")
        return int(np.frombuffer(data, f"{self.order}i4", numbers).sum())

    def skip(self, lines: int, numbers: int | None = None) -> None:
        if self.is_binary:
            end = self.file.seek(4 * (lines if numbers is None else numbers), os.SEEK_CUR)
            is_short = end > os.fstat(self.file.fileno()).st_size
        else:
            is_short = sum(1 for _ in itertools.islice(self.file, lines)) < lines
        if is_short:
            raise ValueError("it ends within a part")


def count_steps(path: str) -> int:
    with reading(path):
        return max((int(words[0]) for key, words in _entries(path) if key == "number of steps"), default=0)


def require_distinct_times(path: str, found: int) -> None:
    """Refuse a case in which VTK, which goes by time, cannot reach every step."""
    if found < (count := count_steps(path)):
        raise RecordError(
            f"{path} has {count} steps, but only {found} different times. Write its time values with "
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
