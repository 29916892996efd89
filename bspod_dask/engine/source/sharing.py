"""Compute, ahead of the rest, the values that many chunks of a record share, such as its mean over time.

Dask would hold every chunk in memory until the mean is known. Here the graph is split into *units*, each
a stretch of work on a few chunks. A value that another unit needs goes through a scratch file, and the units
run in rounds. Afterwards each chunk of the record can be computed on its own.
"""

import pickle
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dask.task_spec import Task
from dask.typing import Key

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.leaves import ORIGINAL
from bspod_dask.engine.source.tasks import Graph, Sizes, Tasks, layer_of
from bspod_dask.storage.locations import Location
from bspod_dask.storage.pieces import CHECKSUM_BYTES, read_piece, write_pieces

# For each round, for each of its tasks, the keys whose values it writes.
Rounds = list[list[list[Key]]]
# For each value in a file: its offset, and the lengths of its parts.
Spans = list[list[int]]


@dataclass(eq=False)
class _Unit:
    round: int
    weight: int  # bytes that it reads
    joined: "_Unit | None" = None

    def root(self) -> "_Unit":
        unit = self
        while unit.joined:
            unit = unit.joined
        if unit is not self:
            self.joined = unit
        return unit


def plan_rounds(tasks: Tasks, sizes: Sizes, most: int) -> Rounds:
    """What to write, and when. A task reads about `most` bytes."""
    units = _units(tasks, sizes, most)
    crossing = {other for key in units for other in tasks.needs[key] if units.get(other) is not units[key]}
    # Who computes each key: a unit, or the task that later reads one chunk of the record.
    users: dict[Key, set[object]] = defaultdict(set, {key: {key} for key in tasks.targets})
    written: dict[_Unit, list[Key]] = defaultdict(list)
    for key in reversed(tasks.needs):
        own = users.pop(key, set())
        if key not in units or _is_read(tasks, key):
            continue
        if len(own) > 1 or key in crossing:
            written[units[key]].append(key)
            own = {units[key]}
        for other in tasks.needs[key]:
            users[other] |= own
    rounds: dict[int, list[list[Key]]] = defaultdict(list)
    filled: dict[int, int] = {}
    for unit, keys in reversed(written.items()):
        if filled.get(unit.round, most) >= most:
            rounds[unit.round].append([])
            filled[unit.round] = 0
        rounds[unit.round][-1] += reversed(keys)
        filled[unit.round] += unit.weight
    return [rounds[number] for number in sorted(rounds)]


def _is_read(tasks: Tasks, key: Key) -> bool:
    """Whether the value is a slice of a file, which is cheaper to read again than to write."""
    return [layer_of(other) for other in tasks.needs[key]] == [ORIGINAL + layer_of(key)]


def _units(tasks: Tasks, sizes: Sizes, most: int) -> dict[Key, _Unit]:
    """A key joins the latest units that it depends on, unless together they would read too much."""
    units: dict[Key, _Unit] = {}
    for key, needs in tasks.needs.items():
        if tasks.is_data(key):
            continue
        found = {other: units[other].root() for other in needs if other in units}
        last = max((unit.round for unit in found.values()), default=-1)
        latest = list(dict.fromkeys(unit for unit in found.values() if unit.round == last))
        loaded = sum(sizes[other] for other in needs if other not in found or found[other].round < last)
        weight = loaded + sum(unit.weight for unit in latest)
        if latest and (weight <= most or len(set(found.values())) == 1):
            units[key] = latest[0]
            latest[0].weight = weight
            for unit in latest[1:]:
                unit.joined = latest[0]
        else:
            units[key] = _Unit(last + 1, max(sizes[key], sum(sizes[other] for other in needs)))
    return {key: unit.root() for key, unit in units.items()}


@dataclass(frozen=True, eq=False)
class Share:
    """One round. Each task writes its values to one file, and returns where they lie in it."""

    graph: Graph
    keys: Sequence[Sequence[Key]]
    place: Location

    def __call__(self, number: int, buffers: Buffers) -> Spans:
        spans: dict[Key, list[int]] = {}
        end = 0

        def pieces() -> Iterator[list[np.ndarray]]:
            nonlocal end
            for key, value in Tasks.of(self.graph, self.keys[number]).compute():
                arrays: list[pickle.PickleBuffer] = []  # which are written without a copy
                head = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
                parts = [
                    np.frombuffer(part, np.uint8)
                    for part in (memoryview(head), *(array.raw() for array in arrays))
                ]
                spans[key] = [end, *map(len, parts)]
                end += sum(map(len, parts)) + CHECKSUM_BYTES
                yield parts
                del value, arrays, parts

        write_pieces(self.place, str(number), pieces())
        return [spans[key] for key in self.keys[number]]

    def loaders(self, number: int, spans: Spans) -> Graph:
        """The tasks that stand in for the values that task `number` wrote."""
        keys = self.keys[number]
        return {
            key: Task(key, _load, self.place, str(number), *span)
            for key, span in zip(keys, spans, strict=True)
        }


def _load(place: Location, name: str, offset: int, *lengths: int) -> object:
    parts = [np.empty(length, np.uint8) for length in lengths]
    read_piece(place, name, offset, parts)
    return pickle.loads(parts[0].data, buffers=[part.data for part in parts[1:]])
