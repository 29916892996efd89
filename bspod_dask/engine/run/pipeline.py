"""The stages in order, each run only as far as its work is still needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bspod_dask.engine.plan.problem import Layout, Problem
from bspod_dask.engine.plan.task_sizes import size_modes
from bspod_dask.engine.run.ledger import Ledger
from bspod_dask.engine.run.routes import KeptCoefficients, Route, TransformTwice
from bspod_dask.engine.run.runner import Runner
from bspod_dask.engine.run.work import Work
from bspod_dask.engine.source.record import Source
from bspod_dask.engine.stages.modes import Shapes
from bspod_dask.engine.stages.products import Groups
from bspod_dask.engine.stages.spectra import Spectra
from bspod_dask.errors import RecordError, ResourceError
from bspod_dask.kernels.snapshot import Solver
from bspod_dask.storage.array_files import ArrayFiles, Arrays
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Chunking
from bspod_dask.storage.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Inputs:
    source: Source
    weights: np.ndarray  # of the points' shape, perhaps by broadcasting
    stats: Arrays | None = None  # of a source that is a transform already
    files: ChunkFiles | None = None  # its tiles, if it is a whole stored transform
    bin_range: tuple[float, float] | None = None  # which adaptive bands to keep


@dataclass(frozen=True, eq=False)
class Outputs:
    stats: Arrays  # mean (run, *points), power and filled (*points)
    spectra: list[Spectra]  # of each case; none if the transform is the result
    bulk: np.ndarray | None  # the modes, or the transform; only their shape if they are in `files`
    files: ChunkFiles | None = None


class Pipeline:
    def __init__(
        self,
        problem: Problem,
        inputs: Inputs,
        layout: Layout,
        runner: Runner,
        workspace: Workspace | None,
        *,
        digests: bool,
        check: Callable[[], None] | None,
    ) -> None:
        self.problem, self.inputs, self.layout, self.workspace = problem, inputs, layout, workspace
        scratch = workspace.scratch if workspace and not layout.in_memory else None
        ledger = Ledger(runner, ArrayFiles(scratch and scratch / "done"), check)
        self.work = Work(problem, layout, inputs.source, inputs.weights, ledger, workspace, digests)

    def run(self) -> Outputs:
        problem, work = self.problem, self.work
        route: Route = (
            TransformTwice(work) if self.layout.twice else KeptCoefficients(work, self.inputs.files)
        )
        stats = self.inputs.stats or route.transform()
        if np.isnan(stats["mean"][0]).all():
            raise RecordError(
                "Every point of the record is masked or mostly missing. Check the record's values."
            )
        if problem.bands is None:
            assert isinstance(route, KeptCoefficients) and not isinstance(route.home, Source)
            return self._outputs(stats, [], route.home)
        spectra = self._solve(route, stats)
        return self._outputs(
            stats, spectra, self._modes(route, spectra, stats) if problem.mode_shapes else None
        )

    def same_record(self) -> bool:
        """Whether the record holds what the finished tasks read. For records without one stamp for all."""
        return self.work.same_record()

    def _outputs(
        self, stats: Arrays, spectra: list[Spectra], bulk: np.ndarray | ChunkFiles | None
    ) -> Outputs:
        if not isinstance(bulk, ChunkFiles):
            return Outputs(stats, spectra, bulk)
        if self.problem.stored:
            return Outputs(stats, spectra, np.broadcast_to(np.zeros((), bulk.dtype), bulk.shape), bulk)
        return Outputs(stats, spectra, bulk.load())

    def _solve(self, route: Route, stats: Arrays) -> list[Spectra]:
        problem, weights, groups = self.problem, self.inputs.weights, self.work.groups
        if problem.weighted and not np.any(weights, where=~np.isnan(stats["mean"][0])):
            raise RecordError(
                "Every point that is not masked has weight 0. Give some of them a positive weight."
            )
        axes = list(range(weights.ndim))
        powers = np.einsum(weights, axes, stats["power"], axes, axes[: problem.case_axes])
        solvers = [Solver(problem.spectrum, problem.n_modes, power) for power in np.ravel(powers).tolist()]
        run = self.work.bands_ledger.run
        if problem.adaptive:
            parts: dict[int, Arrays] = {}
            run("solve", len(groups), lambda: route.solving(solvers), parts.__setitem__)
            return [Spectra.of_parts([parts[n] for n in sorted(parts)], problem, self.inputs.bin_range)]
        spectra = [Spectra(groups.bands, problem.spectrum.columns, problem.n_modes) for _ in solvers]

        def collect(group: int, part: Arrays) -> None:
            spectra[group // groups.per_case].put(groups.own_bands(group).start, part)

        run("solve", len(groups), lambda: route.solving(solvers), collect)
        return spectra

    def _modes(self, route: Route, spectra: list[Spectra], stats: Arrays) -> np.ndarray | ChunkFiles:
        work, layout, bands, n_modes = self.work, self.layout, spectra[0].bands, spectra[0].n_modes
        problem, runner, k = (
            replace(self.problem, bands=bands, n_modes=n_modes),
            work.ledger.runner,
            self.problem.case_axes,
        )
        if problem.adaptive:
            resized = size_modes(problem, layout, runner.threads if layout.in_memory else 4)
            if resized is None:
                raise ResourceError("The adaptive bands' modes do not fit the budget. Raise max_memory.")
            layout = resized
        points = Chunking.regular(problem.points, layout.mode_points)
        groups = Groups(problem.spectrum, bands, layout.mode_bands, points, problem.n_cases)
        shape = (*problem.points[:k], len(bands), n_modes, *problem.points[k:])
        chunk = (*layout.mode_points[:k], layout.mode_bands, n_modes, *layout.mode_points[k:])
        dtype, mask = np.result_type(problem.spectrum.real, np.complex64), np.isnan(stats["mean"][0])
        out = (
            work.files("modes", shape, chunk, dtype, final=True)
            if problem.stored or runner.client
            else np.empty(shape, dtype)
        )
        shapes = Shapes(groups, out, k, work.given, bool(mask.any()))

        def give() -> None:
            for group in range(len(groups)):
                own, these = spectra[group // groups.per_case], groups.own_bands(group)
                work.given.put(f"solved/{group}", {"theta": own.theta[these], "values": own.leading[these]})
            for part, box in enumerate(points if shapes.masked else ()):
                work.given.put(f"mask/{part}", {"mask": work.in_tile_order(mask, box)})

        intact = np.array(
            out.intact() if isinstance(out, ChunkFiles) else [False] * len(groups) * len(groups.parts(0))
        )
        route.modes(shapes, give, intact.reshape(problem.n_cases, groups.per_case, -1), stats)
        return out
