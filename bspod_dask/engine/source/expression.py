"""The fields that are Dask graphs: computed a few chunks at a time, in whichever task needs them."""

import copy
import itertools
import math
import sys
from bisect import bisect_left, bisect_right
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task
from dask.typing import Key

from bspod_dask.engine.source.field import BATCH, Field, batch_shape, plain
from bspod_dask.engine.source.leaves import with_faster_leaves
from bspod_dask.engine.source.sharing import Rounds, Share, Spans, plan_rounds
from bspod_dask.engine.source.tasks import Graph, Tasks, chunk_sizes, culled, layer_of
from bspod_dask.errors import RecordError
from bspod_dask.kernels.copying import copy_reordered
from bspod_dask.storage.chunking import Box, Chunking, Shape, relative, shape_of
from bspod_dask.storage.locations import Location

# Runs a stage: its name, its task, how many there are, and what takes each one's result.
RunStage = Callable[[str, Share, int, Callable[[int, Any], object]], None]
# What one task of a graph takes once it is spelled out.
_TASK_BYTES = 1500


class Expression:
    """Fields of one graph may share work, such as parsing a file, so they are computed together.

    Attributes
    ----------
    batches : Chunking
        The boxes of the source that are computed at a time.
    working_bytes, graph_bytes : int
        The most memory that one of them takes, and what the graph itself does.
    rounds, shared_bytes
        The work that the batches share and that has to be done first, and the scratch that it fills.
    rechunks : bool
        Whether Dask is asked to rechunk on the way, for which it joins chunks of its own choosing.
    on_workers : bool
        Whether only a cluster's scheduler can compute the graph.
    """

    def __init__(self, fields: Mapping[int, Field], chunks: Chunking, itemsize: int) -> None:
        arrays = {n: field.reader for n, field in fields.items() if isinstance(field.reader, da.Array)}
        self.fields, self.on_workers = fields, any(map(_on_workers, arrays.values()))
        # The arrays of Dask's query planner get their graphs and final names only when they are optimised.
        arrays = {
            n: a if isinstance(a.dask, HighLevelGraph) else cast("Any", a).optimize()
            for n, a in arrays.items()
        }
        graphs = [array.dask for array in arrays.values()]
        layered = all(isinstance(graph, HighLevelGraph) for graph in graphs)
        self.graph: Graph = with_faster_leaves(
            HighLevelGraph.merge(*graphs) if layered else dict(ChainMap(*graphs))
        )
        self.blocks = {
            n: (a.name, [np.cumsum((0, *c)).tolist() for c in a.chunks]) for n, a in arrays.items()
        }
        self.known, self.chunk_bytes = chunk_sizes(self.graph), max(f.chunk_bytes for f in fields.values())
        self.rechunks = any(layer_of(name).startswith("rechunk-") for name in self.known)
        self.rounds: Rounds = []
        self.shared_bytes = self.graph_bytes = 0
        shape = tuple(edges[-1] for edges in chunks.edges)
        self.batches = chunks.merged(batch_shape(chunks.largest, shape, itemsize))
        self.working_bytes = 6 * len(fields) * self.chunk_bytes
        if self.on_workers:
            self.shared_bytes = math.prod(shape) * itemsize
            return
        if independent := self._independent(shape, itemsize):
            self.batches = independent
            self.working_bytes = self._working_bytes(self.graph)
        else:
            self._plan_sharing(min(8 * BATCH, math.prod(shape) * itemsize // 16))

    def read(self, box: Box, views: Mapping[int, np.ndarray]) -> None:
        """Fill the `views` of some fields, which have each field's own axes."""
        batches = [list(self._blocks(batch, views)) for batch in self.batches.within(box)]
        graph = culled(self.graph, (key for batch in batches for key, *_ in batch))
        for batch in batches:
            wanted: dict[Key, list[tuple[int, Box, Box]]] = {}
            for key, number, common, block in batch:
                wanted.setdefault(key, []).append((number, common, block))
            for key, values in Tasks.of(graph, list(wanted)).compute():
                for number, common, block in wanted[key]:
                    target = relative(common, self.fields[number].region(box))
                    copy_reordered(
                        views[number][target], _checked(plain(values), block)[relative(common, block)]
                    )
                del values

    def shared(self, place: Location, run: RunStage) -> "Expression":
        """The same expression, once the values that its batches share have been written to `place`."""
        graph = dict(self.graph)
        for number, keys in enumerate(self.rounds):
            needed = Tasks.of(graph, list(itertools.chain(*keys))).needs
            task = Share({key: graph[key] for key in needed}, keys, place / str(number))
            results: dict[int, Spans] = {}
            run("share", task, len(keys), results.__setitem__)
            for done, result in results.items():
                graph |= task.loaders(done, result)
        after = copy.copy(self)
        after.graph, after.rounds = {key: graph[key] for key in self._tasks(graph, self._whole).needs}, []
        return after

    @property
    def _whole(self) -> Box:
        return tuple(slice(0, edges[-1]) for edges in self.batches.edges)

    def _blocks(self, box: Box, numbers: Mapping[int, object]) -> Iterator[tuple[Key, int, Box, Box]]:
        """For each Dask block that `box` meets: its key, its field, the common part, and its extent."""
        for number in numbers:
            name, edges = self.blocks[number]
            axes = [
                [
                    (i, slice(max(s.start, own[i]), min(s.stop, own[i + 1])), slice(own[i], own[i + 1]))
                    for i in range(bisect_right(own, s.start) - 1, bisect_left(own, s.stop))
                    if own[i] < own[i + 1]
                ]
                for s, own in zip(self.fields[number].region(box), edges, strict=True)
            ]
            for parts in itertools.product(*axes):
                index, common, block = zip(*parts, strict=True)
                yield (name, *index), number, common, block

    def _tasks(self, graph: Graph, box: Box) -> Tasks:
        return Tasks.of(graph, list(dict.fromkeys(key for key, *_ in self._blocks(box, self.fields))))

    def _independent(self, shape: Shape, itemsize: int) -> Chunking | None:
        """Batches large enough that neighbours repeat little of each other's work, if there are any."""
        batches = self.batches
        largest = max(
            [1, *(n for name, n in self.known.items() if not layer_of(name).startswith("rechunk-"))]
        ) * len(self.fields)
        most = max(2 * largest, min(4 * BATCH, math.prod(shape) * itemsize // 32))
        for axis in range(len(shape)):
            while self._neighbours_share(batches, axis):
                grown = tuple(n * (1 + (i == axis)) for i, n in enumerate(batches.largest))
                batches = batches.merged(grown)
                if math.prod(batches.largest) * itemsize > most:
                    return None
        return batches

    def _neighbours_share(self, batches: Chunking, axis: int) -> bool:
        """Whether a batch at either end has much more work in common with the next than it has of its own."""
        edges = batches.edges[axis]
        for corner, at in (
            ((batches[0], 0), (batches[len(batches) - 1], len(edges) - 3)) if len(edges) > 2 else ()
        ):
            boxes = ((*corner[:axis], slice(*edges[i : i + 2]), *corner[axis + 1 :]) for i in (at, at + 1))
            a, b = (self._tasks(self.graph, box).sizes(self.known, self.chunk_bytes) for box in boxes)
            common = sum(size for key, size in a.items() if key in b)
            if common > 2 * (max(sum(a.values()), sum(b.values())) - common):
                return True
        return False

    def _working_bytes(self, graph: Graph) -> int:
        samples = {0, len(self.batches) // 2, len(self.batches) - 1}
        batches = [self._tasks(graph, self.batches[number]) for number in samples]
        # A file's own chunks are decoded whole, however little of them is asked for.
        return 2 * self.chunk_bytes + max(t.peak(t.sizes(self.known, self.chunk_bytes)) for t in batches)

    def _plan_sharing(self, most: int) -> None:
        everything = self._tasks(self.graph, self._whole)
        self.graph, self.graph_bytes = everything.graph, _TASK_BYTES * len(everything.needs)
        self.known = sizes = everything.sizes(self.known, self.chunk_bytes)
        self.rounds, graph, peaks = plan_rounds(everything, sizes, most), dict(self.graph), []
        for tasks in self.rounds:
            peaks += [Tasks.of(graph, keys).peak(sizes) for keys in tasks]
            written = list(itertools.chain(*tasks))
            self.shared_bytes += sum(sizes[key] for key in written)
            graph |= {key: Task(key, int) for key in written}  # stands for reading it back
        self.working_bytes = max([self._working_bytes(graph), *peaks])


def _checked(values: np.ndarray, block: Box) -> np.ndarray:
    if values.shape != (shape := shape_of(block)):
        raise RecordError(
            f"A chunk of the record has shape {values.shape}, but its Dask array declares {shape}. "
            "Correct the chunks or shape given to map_blocks or from_delayed."
        )
    return values


def _on_workers(array: da.Array) -> bool:
    """Whether chunks live on workers, or pass between them in a peer-to-peer rechunk."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    graph = array.dask
    layers = graph.layers if isinstance(graph, HighLevelGraph) else {"": graph}
    if any("p2p" in name for name in layers):
        return True
    # Spelling out every task of a large record would take seconds. One chunk's shows what they all take.
    spelled = [
        layer for layer in layers.values() if not hasattr(layer, "is_materialized") or layer.is_materialized()
    ]
    last = culled(graph, [(array.name, *(n - 1 for n in array.numblocks))])
    return bool(distributed.futures_of([dict(layer) for layer in (last, *spelled)]))
