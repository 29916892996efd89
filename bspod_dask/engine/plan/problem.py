"""A job in sizes only: what it computes, what it has, how it is cut up, and what the client holds."""

import math
from dataclasses import dataclass

import numpy as np

from bspod_dask.kernels.bands import Bands
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.snapshot import Spectrum
from bspod_dask.storage.chunking import Chunking, Shape, grow

MIB = 2**20


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be computed, in sizes only."""

    points: Shape
    transform: Transform | None  # None if the source is a transform already
    spectrum: Spectrum
    bands: Bands | None  # None if the transform is the result
    chunks: Chunking  # of the source
    raw: np.dtype
    chunk_bytes: int = 0  # 0 for a source in memory
    read_bytes: int = 0  # the most that a read takes, beside what it fills
    label_bytes: int = 0  # of coordinates that the client has yet to load
    n_modes: int = 3
    mode_shapes: bool = True
    adaptive: bool = False
    weighted: bool = False
    stored: bool = False
    remote: bool = False
    case_axes: int = 0  # leading axes of the points whose every index is decomposed on its own
    dims: tuple[str | None, ...] = ()  # of the source, for messages
    cheap_to_read: bool = False
    staged_bytes: int = 0  # of scratch, for what the chunks of a graph share
    staged_tasks: int = 0
    graph_bytes: int = 0
    graph_rechunks: bool = False
    client_reads: bool = False

    @property
    def n_points(self) -> int:
        return math.prod(self.points)

    @property
    def n_cases(self) -> int:
        return math.prod(self.points[: self.case_axes])

    @property
    def case_points(self) -> int:
        return self.n_points // self.n_cases

    def grown(self, unit: Shape, most: int) -> Shape:
        """A box of whole `unit`s, of at most `most` points, that lies within one case."""
        k = self.case_axes
        return (1,) * k + grow(unit[k:], self.points[k:], most)

    @property
    def record_bytes(self) -> int:
        return math.prod(edges[-1] for edges in self.chunks.edges) * self.raw.itemsize

    @property
    def fourier_bytes(self) -> int:
        return self.transform.n_rows * self.n_points * self.spectrum.real.itemsize if self.transform else 0

    @property
    def in_place(self) -> bool:
        """Whether the transform can overwrite the series."""
        return self.transform is not None and self.raw == self.spectrum.real

    @property
    def most_columns(self) -> int:
        return 0 if self.bands is None else int(self.bands.size.max()) * self.spectrum.columns

    @property
    def by_points(self) -> bool:
        """Whether some band has more columns than there are points."""
        return self.case_points < self.most_columns and not self.adaptive

    @property
    def products_bytes(self) -> int:
        """Of the matrices of all the bands of one case."""
        bands = self.bands
        return (
            0 if bands is None else 8 * int((self.spectrum.product_order(bands.start, bands.stop) ** 2).sum())
        )

    @property
    def modes_bytes(self) -> int:
        if self.bands is None or not self.mode_shapes:
            return 0
        return len(self.bands) * self.n_modes * self.n_points * 2 * self.spectrum.real.itemsize

    @property
    def statistics_bytes(self) -> int:
        """Of the mean and whatever else is kept of each point."""
        if self.transform is None:
            return 16 * self.spectrum.columns + 12
        return sum(math.prod(lead) * dtype.itemsize for lead, dtype in self.transform.statistics.values())

    @property
    def small_bytes(self) -> int:
        """What the client holds in any case: spectra, coefficients, and a few values per point."""
        per_point = self.statistics_bytes * (1 + bool(self.case_axes)) + 4 + 16 * self.weighted
        per_column = 16 * self.n_modes + 18
        per_band = per_column * self.most_columns + 200
        return (
            per_point * self.n_points
            + per_band * len(self.bands or ()) * self.n_cases * (1 + bool(self.case_axes))
            + self.label_bytes
        )

    @property
    def shared_bytes(self) -> int:
        """What every process holds: the window, the times and the record's graph."""
        arrays = (spec.tapers, spec.uneven_times, spec.rows) if (spec := self.transform) else ()
        filling = 8 * spec.n_t if spec and spec.fills else 0
        return self.graph_bytes + filling + 3 * sum(array.nbytes for array in arrays if array is not None)


@dataclass(frozen=True)
class Resources:
    memory: int  # that the job may add to a process that runs tasks
    client_memory: int
    threads: int  # in each such process
    processes: int = 1
    cluster: bool = False
    utmost: "Resources | None" = None  # what a resumed job may take, rather than lose its work


@dataclass(frozen=True)
class Layout:
    """How the work is cut up. A resumed job keeps its layout, since its files follow from it."""

    in_memory: bool
    slab: Shape | None  # (run, time, *points) of the rechunk's tasks; None if tiles are read directly
    tile: Shape
    width: int  # points in one FFT call
    band_group: int = 1
    point_group: Shape = ()
    mode_bands: int = 1
    mode_points: Shape = ()
    twice: bool = False  # whether tiles are transformed again for the modes, rather than kept
    limit: int = 0  # bytes allowed to a task
    tile_bytes: int = 0  # bytes that one tile takes, from its reading to its coefficients
    task_bytes: int = 0  # bytes that the largest task needs


def reserve(memory: int, threads: int) -> int:
    """Kept back for what no array accounts for: stacks, BLAS buffers, Dask, the allocator's slack."""
    return min(memory // 4, 32 * MIB + 8 * MIB * threads + memory // 32)


def held_by_client(problem: Problem, in_memory: bool) -> int:
    total = problem.small_bytes + problem.shared_bytes
    if not problem.stored:
        total += problem.fourier_bytes if problem.bands is None and not in_memory else problem.modes_bytes
    if in_memory and problem.transform:
        record = problem.record_bytes if problem.chunk_bytes else 0
        total += max(record, problem.fourier_bytes) if problem.in_place else record + problem.fourier_bytes
    return total


def task_room(problem: Problem, resources: Resources, in_memory: bool) -> int:
    """Bytes left for all the tasks that run at once in one process; negative if the client is over."""
    held = held_by_client(problem, in_memory)
    client = resources.client_memory - reserve(resources.client_memory, resources.threads) - held
    if not resources.cluster:
        return client
    worker = resources.memory - reserve(resources.memory, resources.threads) - problem.shared_bytes
    return min(worker, client) if problem.client_reads or client < 0 else worker
