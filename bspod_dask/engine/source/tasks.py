"""Compute part of a Dask graph inside one of our tasks, depth first, and foresee the memory it takes."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.core
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode
from dask.typing import Key

Graph = Mapping[Key, Any]
Sizes = dict[Key, int]
# A function may hold this many temporaries of the size of its largest argument, as a variance does.
_TEMPORARIES = 3
# Layers that only cut, join or rename chunks.
_MOVES = ("rechunk-", "getitem-", "concatenate-", "transpose-")
_REDUCTION = re.compile(r"-(partial|aggregate)-")


def layer_of(key: Key) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def chunk_sizes(graph: Graph) -> Sizes:
    """Bytes in the largest chunk of each layer that is an array."""
    sizes: Sizes = {}
    for name, layer in graph.layers.items() if isinstance(graph, HighLevelGraph) else ():
        about = layer.collection_annotations or {}
        if "chunksize" in about and about.get("dtype") is not None and np.isfinite(about["chunksize"]).all():
            sizes[name] = int(math.prod(about["chunksize"])) * np.dtype(about["dtype"]).itemsize
    return sizes


@dataclass(frozen=True, eq=False)
class Tasks:
    """What `targets` need. `needs` lists each key after its dependencies, and as late as it can."""

    graph: Graph
    targets: Sequence[Key]
    needs: dict[Key, list[Key]]

    @classmethod
    def of(cls, graph: Graph, targets: Sequence[Key]) -> "Tasks":
        graph = culled(graph, targets)
        needs: dict[Key, list[Key]] = {}
        stack: list[tuple[Key, list[Key] | None]] = [(key, None) for key in reversed(targets)]
        while stack:
            key, own = stack.pop()
            if own is not None:
                needs[key] = own
            elif key not in needs:
                task = graph[key]
                found = (
                    task.dependencies
                    if isinstance(task, GraphNode)
                    else dask.core.get_dependencies(graph, key)
                )
                own = sorted((other for other in found if other != key), key=str)
                stack += [(key, own), *((other, None) for other in reversed(own))]
        return cls(graph, targets, needs)

    def is_data(self, key: Key) -> bool:
        """Whether the graph holds the value itself."""
        task = self.graph[key]
        if isinstance(task, GraphNode):
            return isinstance(task, DataNode)
        return not self.needs[key] and not dask.core.istask(task)

    def compute(self) -> Iterator[tuple[Key, Any]]:
        """Each target's key and value. Nothing is held past its last use."""
        values: dict[Key, Any] = {}
        targets = set(self.targets)
        for key, done in self._steps():
            task, given = self.graph[key], {other: values[other] for other in self.needs[key]}
            if isinstance(task, GraphNode):
                values[key] = task(given)
            elif self.is_data(key):
                values[key] = task
            else:  # in Dask's older form, a tuple
                given = {other: DataNode(other, values[other]) for other in given}
                [values[key]] = dask.core.get({**given, key: task}, [key])
            del given
            if key in targets:
                yield key, values[key]
            for other in done:
                del values[other]

    def _steps(self) -> Iterator[tuple[Key, list[Key]]]:
        """Each key in turn, and those that are finished with once it is computed."""
        uses = Counter(other for own in self.needs.values() for other in own)
        for key, own in self.needs.items():
            for other in own:
                uses[other] -= 1
            yield key, [other for other in (*own, key) if not uses[other]]

    def sizes(self, known: Sizes, default: int) -> Sizes:
        """Bytes in each value, from those `known` by key or by layer. Data in the graph take no more."""
        sizes: Sizes = {}
        for key in reversed(self.needs):
            size = sizes.setdefault(key, known.get(key, known.get(layer_of(key), default)))
            unknown = [
                other for other in self.needs[key] if other not in known and layer_of(other) not in known
            ]
            for other in unknown:  # such as the parts that a rechunk joins
                sizes[other] = max(sizes.get(other, 0), size // len(unknown))
            if _REDUCTION.search(layer_of(key)):
                # Dask gives the first step of a reduction the chunks of its input. It holds a few sums.
                for other in self.needs[key]:
                    sizes[other] = min(known.get(layer_of(other), 4 * size), 4 * size)
        return {key: 0 if self.is_data(key) and not isinstance(key, tuple) else n for key, n in sizes.items()}

    def peak(self, sizes: Sizes) -> int:
        """The most bytes that `compute` holds."""
        held = most = 0
        for key, done in self._steps():
            held += sizes[key]
            temporaries = 0 if layer_of(key).startswith(_MOVES) else _TEMPORARIES
            most = max(most, held + temporaries * max(sizes[other] for other in (key, *self.needs[key])))
            held -= sum(sizes[other] for other in done)
        return most


def culled(graph: Graph, keys: Iterable[Key]) -> Graph:
    """A plain mapping with all that `keys` need. The layers' other tasks are never spelled out."""
    return graph.cull(set(keys)).to_dict() if isinstance(graph, HighLevelGraph) else graph
