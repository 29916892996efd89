"""What a job will do and need, for people to read."""

import math
from dataclasses import dataclass

from bspod_dask.engine.plan.planner import task_counts
from bspod_dask.engine.plan.problem import Layout, Problem, Resources, held_by_client, reserve, task_room
from bspod_dask.engine.plan.task_sizes import row_span
from bspod_dask.storage.chunking import count
from bspod_dask.storage.sizes import format_size


@dataclass(frozen=True, repr=False)
class Plan:
    """The stages of a job and what it needs. Sizes are in bytes.

    Attributes
    ----------
    stages
        Tasks in each stage, in order.
    n_tasks
        Tasks in all.
    peak_memory, max_memory
        The most resident memory that the job should add to any one process, and the budget.
    scratch_bytes, n_scratch_files
        What is written to scratch, in all.
    result_bytes
        The size of the result.
    concurrent_tasks
        Tasks that run at once in one process.
    """

    stages: dict[str, int]
    n_tasks: int
    peak_memory: int
    max_memory: int
    scratch_bytes: int
    n_scratch_files: int
    result_bytes: int
    concurrent_tasks: int

    def __repr__(self) -> str:
        scratch = f"{format_size(self.scratch_bytes)} in {self.n_scratch_files:,} files"
        lines = [
            ("stages", ", ".join(f"{name} ({n:,})" for name, n in self.stages.items())),
            ("tasks", f"{self.n_tasks:,}, at most {self.concurrent_tasks} at once in a process"),
            (
                "peak memory",
                f"{format_size(self.peak_memory)} a process, of {format_size(self.max_memory)} allowed",
            ),
            ("scratch", scratch if self.n_scratch_files else "none: the job fits in memory"),
            ("result", format_size(self.result_bytes)),
        ]
        return "\n".join(f"{name:<13}{text}" for name, text in lines)


def describe(problem: Problem, layout: Layout, resources: Resources) -> Plan:
    stages = task_counts(problem, layout)
    slots = min(
        resources.threads, task_room(problem, resources, layout.in_memory) // max(layout.task_bytes, 1)
    )
    tasks = slots * layout.task_bytes
    client = held_by_client(problem, layout.in_memory) + (
        tasks if problem.client_reads or not resources.cluster else 0
    )
    peak = client + reserve(min(resources.client_memory, 4 * client), resources.threads)
    if resources.cluster:
        worker = tasks + problem.shared_bytes
        peak = max(peak, worker + reserve(min(resources.memory, 4 * worker), resources.threads))

    size = problem.spectrum.real.itemsize
    fourier = modes = 0
    if problem.transform:
        fourier = stages["fft"] * math.prod(layout.tile) * problem.transform.n_rows * size
    if problem.bands is not None and problem.mode_shapes:
        modes = (
            stages["modes"] * layout.mode_bands * problem.n_modes * math.prod(layout.mode_points) * 2 * size
        )
    result = problem.small_bytes + (fourier if problem.bands is None else modes)

    scratch = files = 0
    if not layout.in_memory:
        # Every task leaves a record, and the client leaves one input for each group of points and of bands.
        files = sum(stages.values()) + sum(stages.get(name, 0) for name in ("rechunk", "products"))
        scratch = 2 * problem.small_bytes + problem.record_bytes * (bool(layout.slab) + problem.staged)
        files += len(problem.chunks) * problem.staged
        if problem.bands is not None or not problem.stored:
            scratch, files = scratch + fourier, files + stages.get("fft", 0)
        if problem.bands is not None:
            files += count(problem.points, layout.point_group)
            scratch += (
                stages.get("products", 0)
                * layout.band_group
                * 8
                * row_span(problem.spectrum, problem.bands, 1) ** 2
            )
            if problem.mode_shapes:
                files += count(problem.points, layout.mode_points) + -(
                    -len(problem.bands) // layout.mode_bands
                )
                if resources.cluster and not problem.stored:
                    scratch, files = scratch + modes, files + stages["modes"]
    budget = max(resources.memory, resources.client_memory) if peak > resources.memory else resources.memory
    return Plan(stages, sum(stages.values()), peak, budget, scratch, files, result, slots)
