"""The stages in order, each run only as far as its work is still needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bspod_dask.engine import stages
from bspod_dask.engine.plan.planner import slab_grid
from bspod_dask.engine.plan.problem import Layout, Problem
from bspod_dask.engine.plan.task_sizes import bins_per_step, cut_modes, panel_tiles
from bspod_dask.engine.run.runner import Collect, Runner, Task
from bspod_dask.engine.source.record import Source
from bspod_dask.engine.stages.coefficients import Coefficients
from bspod_dask.engine.stages.spectra import Spectra
from bspod_dask.errors import RecordError, ResourceError
from bspod_dask.kernels.snapshot import Solver
from bspod_dask.storage.array_files import ArrayFiles, Arrays
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Chunking, shape_of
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
    spectra: Spectra | None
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
        self.problem, self.inputs, self.layout, self.runner = problem, inputs, layout, runner
        self.workspace, self.digests, self.check = workspace, digests, check
        self.source = inputs.source
        self.scratch = workspace.scratch if workspace and not layout.in_memory else None
        self.done = ArrayFiles(self.scratch and self.scratch / "done")
        self.notes = ArrayFiles(self.scratch and self.scratch / "notes")
        self.tiles = Chunking.regular(problem.points, layout.tile)
        self.series_tiles = Chunking((*((0, n) for n in self.source.shape[:2]), *self.tiles.edges))
        self.reader = replace(runner, client=None) if problem.client_reads else runner

    def run(self) -> Outputs:
        stats, fourier = self._transform()
        if np.isnan(stats["mean"][0]).all():
            raise RecordError(
                "Every point of the record is masked or mostly missing. Check the record's values."
            )
        if self.problem.bands is None:
            assert not isinstance(fourier, Source)
            return self._outputs(stats, None, fourier)
        spectrum = self.problem.spectrum
        coefficients = Coefficients(
            fourier, self.tiles, 2 * spectrum.columns, spectrum.real, panel_tiles(self.layout)
        )
        spectra = self._solve(coefficients, stats)
        modes = self._modes(coefficients, spectra, stats) if self.problem.mode_shapes else None
        return self._outputs(stats, spectra, modes)

    def same_record(self) -> bool:
        """Whether the record holds what the finished tasks read. For records without one stamp for all."""
        if not self.digests:
            return True
        if self.layout.slab:
            stage, boxes = "rechunk", slab_grid(self.problem, self.layout)
        else:
            stage, boxes = "fft", self.series_tiles
        numbers, same = sorted(self.done.numbers(stage)), []

        def compare(number: int, result: Arrays) -> None:
            earlier = self.done.find(f"{stage}/{number}") or {}
            same.append(np.array_equal(earlier.get("digest", ()), result["digest"]))

        if numbers:
            self._stage_source()
            self.reader.run(
                "verify", stages.Digest(self.source, boxes), numbers, len(numbers), compare, self.check
            )
        # Later stages start only after this one has ended, and then all of it must be vouched for.
        later = any(self.done.numbers(name) for name in ("fft", "products", "solve") if name != stage)
        return all(same) and (len(numbers) == len(boxes) or not later)

    def _stage_source(self) -> None:
        if self.problem.staged and self.source.graphs:
            assert self.scratch is not None
            self.source = self.source.staged(self.scratch / "staged")

    def _pending(self, stage: str, total: int, intact: Sequence[bool] | None, collect: Collect) -> list[int]:
        """The tasks still to run. The results of the others are collected from their notes."""
        finished = set()
        for number in self.done.numbers(stage):
            if (intact is None or intact[number]) and (
                result := self.done.find(f"{stage}/{number}")
            ) is not None:
                collect(number, result)
                finished.add(number)
        return [number for number in range(total) if number not in finished]

    def _run(
        self,
        stage: str,
        total: int,
        prepare: Callable[[], Task],
        collect: Collect = lambda number, result: None,
        intact: Sequence[bool] | None = None,
        runner: Runner | None = None,
    ) -> None:
        """Run what is left of a stage. `prepare` first runs what the stage needs, and gives its task."""
        if pending := self._pending(stage, total, intact, collect):
            task = stages.Recorded(prepare(), self.done, stage) if self.scratch else prepare()
            (runner or self.runner).run(stage, task, pending, total, collect, self.check)

    def _files(
        self, name: str, shape: tuple[int, ...], chunk: tuple[int, ...], dtype: np.dtype, final: bool
    ) -> ChunkFiles:
        assert self.workspace is not None
        if final and self.problem.stored:
            return ChunkFiles(self.workspace.result / name, shape, chunk, dtype, self.workspace.growing)
        return ChunkFiles(self.workspace.scratch / name, shape, chunk, dtype)

    def _outputs(
        self, stats: Arrays, spectra: Spectra | None, bulk: np.ndarray | ChunkFiles | None
    ) -> Outputs:
        if not isinstance(bulk, ChunkFiles):
            return Outputs(stats, spectra, bulk)
        if self.problem.stored:
            return Outputs(stats, spectra, np.broadcast_to(np.zeros((), bulk.dtype), bulk.shape), bulk)
        return Outputs(stats, spectra, bulk.load())

    def _transform(self) -> tuple[Arrays, np.ndarray | ChunkFiles | Source]:
        problem, layout, spec, points = self.problem, self.layout, self.problem.transform, self.problem.points
        if spec is None:
            assert self.inputs.stats is not None
            return self.inputs.stats, self.inputs.files or self.source
        stats = {
            "mean": np.empty((spec.n_runs, *points), complex if spec.is_complex else float),
            "power": np.empty(points),
            "filled": np.empty(points, np.float32),
        }

        def collect(number: int, result: Arrays) -> None:
            box: Any = self.tiles[number]
            for name, values in stats.items():
                values[(..., *box)] = result[name].reshape((*result[name].shape[:-1], *shape_of(box)))

        out: np.ndarray | ChunkFiles
        record = None
        if layout.in_memory:
            samples, shared = spec.n_runs * spec.n_t, bool(layout.slab) and problem.in_place
            room = np.empty((max(spec.n_rows, samples * shared), *points), spec.real)
            out = room[: spec.n_rows]
            if layout.slab:
                record = room[:samples] if shared else np.empty((samples, *points), problem.raw)
                record = record.reshape(self.source.shape)
        else:
            lead = (len(spec.bins), spec.columns, 2)
            out = self._files(
                "fourier", (*lead, *points), (*lead, *layout.tile), spec.real, problem.bands is None
            )

        def prepare() -> Task:
            self._stage_source()
            digest = self.digests and not layout.slab
            return stages.Fft(self._series(record), out, self.series_tiles, spec, layout.width, digest)

        self._run(
            "fft", len(self.tiles), prepare, collect, out.intact() if isinstance(out, ChunkFiles) else None
        )
        if self.scratch:
            (self.scratch / "slabs").remove()
            (self.scratch / "staged").remove()
        return stats, out

    def _series(self, record: np.ndarray | None) -> np.ndarray | stages.Slabs | Source:
        """Bring the record into a form from which whole series are cheap to read."""
        if not self.layout.slab:
            return self.source
        grid = slab_grid(self.problem, self.layout)
        if record is not None:
            self._run("read", len(grid), lambda: stages.Read(self.source, grid, record))
            return record
        assert self.scratch is not None
        slabs = stages.Slabs(self.scratch / "slabs", grid, self.series_tiles, self.source.dtype)
        task = stages.Rechunk(self.source, slabs, self.digests)
        self._run("rechunk", len(grid), lambda: task, intact=slabs.intact(), runner=self.reader)
        return slabs

    def _solve(self, coefficients: Coefficients, stats: Arrays) -> Spectra:
        problem, layout, weights = self.problem, self.layout, self.inputs.weights
        assert problem.bands is not None
        if problem.weighted and not np.any(weights, where=~np.isnan(stats["mean"][0])):
            raise RecordError(
                "Every point that is not masked has weight 0. Give some of them a positive weight."
            )
        points = Chunking.regular(problem.points, layout.point_group)
        groups = stages.Groups(
            coefficients, problem.spectrum, problem.bands, layout.band_group, points, self.notes
        )
        partials: Any = self.scratch / "products" if self.scratch else {}
        products = stages.Products(groups, None if problem.weighted else float(weights.flat[0]), partials)
        axes = list(range(weights.ndim))
        solver = Solver(
            problem.spectrum, problem.n_modes, float(np.einsum(weights, axes, stats["power"], axes, []))
        )
        runner = self.reader if problem.transform is None else self.runner

        def prepare() -> Task:
            for part, box in enumerate(points if problem.weighted else ()):
                self.notes.put(f"weights/{part}", {"weights": coefficients.in_panel_order(weights, box)})
            if len(points) > 1:
                total = len(groups) * len(points)
                self._run("products", total, lambda: products, intact=products.intact(), runner=runner)
            step = bins_per_step(problem, layout) if problem.by_points else None
            return stages.Solve(products, solver, problem.adaptive, step)

        if problem.adaptive:
            parts: dict[int, Arrays] = {}
            self._run("solve", len(groups), prepare, parts.__setitem__, runner=runner)
            return Spectra.of_parts([parts[n] for n in sorted(parts)], problem, self.inputs.bin_range)
        spectra = Spectra(problem.bands, problem.spectrum.columns, problem.n_modes)
        self._run(
            "solve", len(groups), prepare, lambda n, part: spectra.put(n * groups.size, part), runner=runner
        )
        return spectra

    def _modes(self, coefficients: Coefficients, spectra: Spectra, stats: Arrays) -> np.ndarray | ChunkFiles:
        problem, layout = replace(self.problem, bands=spectra.bands, n_modes=spectra.n_modes), self.layout
        if problem.adaptive:
            recut = cut_modes(problem, layout, self.runner.threads if layout.in_memory else 4)
            if recut is None:
                raise ResourceError("The adaptive bands' modes do not fit the budget. Raise max_memory.")
            layout = recut
        points, size = Chunking.regular(problem.points, layout.mode_points), layout.mode_bands
        groups = stages.Groups(coefficients, problem.spectrum, spectra.bands, size, points, self.notes)
        runner = self.reader if problem.transform is None else self.runner
        shape = (len(spectra.bands), spectra.n_modes, *problem.points)
        dtype = np.result_type(problem.spectrum.real, np.complex64)
        out: np.ndarray | ChunkFiles
        if problem.stored or runner.client:
            out = self._files("modes", shape, (size, spectra.n_modes, *layout.mode_points), dtype, True)
        else:
            out = np.empty(shape, dtype)
        mask = np.isnan(stats["mean"][0])

        def prepare() -> Task:
            for group in range(len(groups)):
                own = slice(group * size, (group + 1) * size)
                self.notes.put(
                    f"solved/{group}", {"theta": spectra.theta[own], "values": spectra.leading[own]}
                )
            for part, box in enumerate(points if mask.any() else ()):
                self.notes.put(f"mask/{part}", {"mask": coefficients.in_panel_order(mask, box)})
            return stages.Modes(groups, out, bool(mask.any()))

        total = len(groups) * len(points)
        intact = out.intact() if isinstance(out, ChunkFiles) else [False] * total
        self._run("modes", total, prepare, intact=intact, runner=runner)
        return out
