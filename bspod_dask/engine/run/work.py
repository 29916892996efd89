"""What the stages of a job share: its record, its tiles, its files, and the way to the time series."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bspod_dask.engine.plan.planner import slab_chunking
from bspod_dask.engine.plan.problem import Layout, Problem
from bspod_dask.engine.run.ledger import Ledger
from bspod_dask.engine.run.runner import Task
from bspod_dask.engine.source.record import Source
from bspod_dask.engine.stages.products import Groups, Weights
from bspod_dask.engine.stages.rechunk import Digest, Rechunk, Slabs
from bspod_dask.engine.stages.transform import FromRecord, Series, Tiles
from bspod_dask.storage.array_files import ArrayFiles, Arrays
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Box, Chunking, Shape, trailing
from bspod_dask.storage.workspace import Workspace


class Work:
    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        source: Source,
        weights: np.ndarray,
        ledger: Ledger,
        workspace: Workspace | None,
        digests: bool,
    ) -> None:
        self.problem, self.layout, self.source, self.weights = problem, layout, source, weights
        self.ledger, self.workspace, self.digests = ledger, workspace, digests
        self.scratch = workspace.scratch if workspace and not layout.in_memory else None
        self.given = ArrayFiles(self.scratch and self.scratch / "given")  # by the client to the tasks
        self.boxes = Chunking.regular(problem.points, layout.tile)
        # For the stages that read the source, which workers may be unable to.
        self.reader = (
            replace(ledger, runner=replace(ledger.runner, client=None)) if problem.client_reads else ledger
        )
        self.bands_ledger = ledger if problem.transform else self.reader

    @functools.cached_property
    def tiles(self) -> Tiles:
        assert self.problem.transform is not None
        return Tiles(
            self.boxes,
            self.source.shape[:2],
            self.problem.transform,
            self.layout.width,
            self.problem.bands is None,
        )

    @functools.cached_property
    def groups(self) -> Groups:
        problem, points = self.problem, Chunking.regular(self.problem.points, self.layout.point_group)
        assert problem.bands is not None
        return Groups(problem.spectrum, problem.bands, self.layout.band_group, points, problem.n_cases)

    def files(self, name: str, shape: Shape, chunk: Shape, dtype: np.dtype, *, final: bool) -> ChunkFiles:
        assert self.workspace is not None
        return self.workspace.files(name, shape, chunk, dtype, final=final and self.problem.stored)

    def in_tile_order(self, values: np.ndarray, part: Box) -> np.ndarray:
        """A part's share of one value per point, in the order in which its tasks meet the points."""
        in_one = self.layout.in_memory and self.problem.transform
        return np.concatenate(
            [np.ravel(values[box]) for box in ([part] if in_one else self.boxes.within(part))]
        )

    def give_weights(self) -> Weights:
        for part, box in enumerate(self.groups.points if self.problem.weighted else ()):
            self.given.put(f"weights/{part}", {"weights": self.in_tile_order(self.weights, box)})
        return Weights(None if self.problem.weighted else float(self.weights.flat[0]), self.given)

    def gather(self, boxes: Chunking, prepare: Callable[[], Task], intact: list[bool] | None) -> Arrays:
        """Run the `fft` stage, whose tasks are `boxes` of the points, and gather its statistics."""
        stats: Arrays = {}

        def collect(number: int, result: Arrays) -> None:
            for name in result.keys() - {"digest"}:
                values, points = result[name], self.problem.points
                if name not in stats:
                    stats[name] = np.empty(
                        (*values.shape[: values.ndim - len(points)], *points), values.dtype
                    )
                trailing(stats[name], boxes[number])[...] = values

        self.ledger.run("fft", len(boxes), prepare, collect, intact)
        return stats

    def ready_source(self) -> Source:
        """The source, once whatever its chunks share has been computed."""
        if self.problem.staged_bytes and self.source.needs_staging():
            assert self.scratch is not None
            self.source = self.source.staged(self.scratch / "staged", self.reader.run_afresh)
        return self.source

    def series(self) -> Series:
        """Bring the record into a form from which whole series are cheap to read."""
        if not self.layout.slab:
            return FromRecord(self.ready_source(), self.digests)
        assert self.scratch is not None
        boxes = slab_chunking(self.problem, self.layout)
        slabs = Slabs(self.scratch / "slabs", boxes, self._in_time(self.boxes), self.source.dtype)
        self.reader.run(
            "rechunk",
            len(boxes),
            lambda: Rechunk(self.ready_source(), slabs, self.digests),
            intact=slabs.intact(),
        )
        return slabs

    def same_record(self) -> bool:
        if not self.digests:
            return True
        if self.layout.slab:
            stage, tasks = "rechunk", (reads := slab_chunking(self.problem, self.layout))
        else:
            stage, reads = "fft", self._in_time(self.boxes)
            tasks = self._in_time(self.groups.points) if self.layout.twice else reads
        return self.reader.same_digests(stage, len(tasks), lambda: Digest(self.ready_source(), tasks, reads))

    def _in_time(self, points: Chunking) -> Chunking:
        return Chunking((*((0, n) for n in self.source.shape[:2]), *points.edges))
