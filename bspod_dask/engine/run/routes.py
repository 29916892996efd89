"""The two ways from time series to modes: keep the Fourier coefficients, or make them twice."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from bspod_dask.engine.plan.planner import slab_chunking
from bspod_dask.engine.plan.task_sizes import bins_per_step, panel_tiles
from bspod_dask.engine.run.runner import Task
from bspod_dask.engine.run.work import Work
from bspod_dask.engine.source.record import Source
from bspod_dask.engine.stages.coefficients import Coefficients
from bspod_dask.engine.stages.modes import FftAndModes, Modes, Shapes
from bspod_dask.engine.stages.products import FftAndProducts, Partials, Products
from bspod_dask.engine.stages.rechunk import Read
from bspod_dask.engine.stages.solve import Solve, SolveFewPoints
from bspod_dask.engine.stages.transform import FftInMemory, FftToFiles, FromRecord
from bspod_dask.errors import RecordError
from bspod_dask.kernels.snapshot import Solver
from bspod_dask.storage.array_files import Arrays
from bspod_dask.storage.chunk_files import ChunkFiles


class Route(Protocol):
    def transform(self) -> Arrays:
        """Run the first pass over the record, and return each point's statistics."""

    def solving(self, solvers: list[Solver]) -> Task:
        """Run what the eigenproblems need, and return the task that solves a group."""

    def modes(self, shapes: Shapes, give: Callable[[], None], intact: np.ndarray, stats: Arrays) -> None:
        """Run the last pass, after `give`. `intact` is by (case, group, part), of the chunks written."""


class KeptCoefficients:
    """In memory, in scratch, or in a transform that the user made earlier."""

    def __init__(self, work: Work, stored: ChunkFiles | None) -> None:
        self.work = work
        self.home: np.ndarray | ChunkFiles | Source = stored or work.source

    def transform(self) -> Arrays:
        work, spec, points = self.work, self.work.tiles.spec, self.work.problem.points
        if work.scratch is None:
            return work.gather(work.boxes, self._in_memory, None)
        lead = (len(spec.bins), spec.columns, 2)
        shape, chunk, final = (*lead, *points), (*lead, *work.layout.tile), work.problem.bands is None
        self.home = out = work.files("fourier", shape, chunk, spec.real, final=final)
        stats = work.gather(work.boxes, lambda: FftToFiles(work.tiles, work.series(), out), out.intact())
        for name in ("slabs", "staged"):
            (work.scratch / name).remove()
        return stats

    def _in_memory(self) -> Task:
        work, spec, problem = self.work, self.work.tiles.spec, self.work.problem
        samples = work.source.shape[0] * work.source.shape[1]
        in_place = bool(work.layout.slab) and problem.in_place
        room = np.empty((max(spec.n_rows, samples * in_place), *problem.points), spec.real)
        self.home = out = room[: spec.n_rows]
        if not work.layout.slab:
            return FftInMemory(work.tiles, FromRecord(work.source, False), out)
        record = room[:samples] if in_place else np.empty((samples, *problem.points), problem.raw)
        record, slabs = record.reshape(work.source.shape), slab_chunking(problem, work.layout)
        work.ledger.run("read", len(slabs), lambda: Read(work.source, slabs, record))
        return FftInMemory(work.tiles, record, out)

    @property
    def _coefficients(self) -> Coefficients:
        work, spectrum = self.work, self.work.problem.spectrum
        return Coefficients(
            self.home, work.boxes, 2 * spectrum.columns, spectrum.real, panel_tiles(work.layout)
        )

    def solving(self, solvers: list[Solver]) -> Task:
        work, problem, groups, weights = (
            self.work,
            self.work.problem,
            self.work.groups,
            self.work.give_weights(),
        )
        if problem.by_points:
            return SolveFewPoints(
                groups, solvers, self._coefficients, weights, bins_per_step(problem, work.layout)
            )
        partials = Partials(groups, work.scratch / "products" if work.scratch else {}, 1)
        products, parts = Products(groups, self._coefficients, weights, partials), len(groups.parts(0))
        if parts == 1:
            return Solve(groups, solvers, products, problem.adaptive)
        work.bands_ledger.run("products", len(groups) * parts, lambda: products, intact=partials.intact())
        return Solve(groups, solvers, partials, problem.adaptive)

    def modes(self, shapes: Shapes, give: Callable[[], None], intact: np.ndarray, stats: Arrays) -> None:
        def prepare() -> Task:
            give()
            return Modes(shapes, self._coefficients)

        self.work.bands_ledger.run("modes", intact.size, prepare, intact=intact.ravel().tolist())


class TransformTwice:
    """Only the snapshot matrices are kept from the first transform."""

    def __init__(self, work: Work) -> None:
        assert work.scratch is not None
        self.work, self.partials = (
            work,
            Partials(work.groups, work.scratch / "products", work.groups.per_case),
        )

    def transform(self) -> Arrays:
        work = self.work

        def prepare() -> Task:
            return FftAndProducts(work.groups, work.tiles, work.series(), work.give_weights(), self.partials)

        return work.gather(work.groups.points, prepare, self.partials.intact())

    def solving(self, solvers: list[Solver]) -> Task:
        return Solve(self.work.groups, solvers, self.partials, False)

    def modes(self, shapes: Shapes, give: Callable[[], None], intact: np.ndarray, stats: Arrays) -> None:
        work, parts = self.work, shapes.groups.points

        def prepare() -> Task:
            give()
            return FftAndModes(shapes, work.tiles, work.series())

        def compare(part: int, result: Arrays) -> None:
            if not np.allclose(
                result["power"], work.in_tile_order(stats["power"], parts[part]), 1e-5, 0, True
            ):
                raise RecordError(
                    "The record changed between the job's two passes over it. Run the job again when nothing "
                    "writes to the record."
                )

        work.ledger.run("modes", len(parts), prepare, compare, intact.all(axis=1).ravel().tolist())
