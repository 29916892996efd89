"""What a job will do and need, for people to read."""

import math
from dataclasses import dataclass

from bspod_dask.engine.plan.planner import task_counts
from bspod_dask.engine.plan.problem import Layout, Problem, Resources, held_by_client, reserve, task_room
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

    fourier = modes = mode_files = 0
    size, bands = problem.spectrum.real.itemsize, len(problem.bands or ())
    if problem.transform and not layout.twice:
        fourier = stages["fft"] * math.prod(layout.tile) * problem.transform.n_rows * size
    if "modes" in stages:
        mode_files = -(-bands // layout.mode_bands) * count(problem.points, layout.mode_points)
        modes = mode_files * layout.mode_bands * problem.n_modes * math.prod(layout.mode_points) * 2 * size
    result = problem.small_bytes + (modes if bands else fourier)

    scratch = files = 0
    if not layout.in_memory:
        # Every task leaves a record, and the client leaves one input for each group of points and of bands.
        files = sum(stages.values()) + stages.get("rechunk", 0)
        scratch = 2 * problem.small_bytes + problem.record_bytes * bool(layout.slab) + problem.staged_bytes
        if fourier and (bands or not problem.stored):
            scratch, files = scratch + fourier, files + 2 * stages["fft"]  # a chunk and its sums
        parts = count(problem.points, layout.point_group) if bands else 0
        if partials := stages.get("fft" if layout.twice else "products"):
            scratch, files = scratch + parts * problem.products_bytes, files + partials
        files += parts * problem.weighted
        if mode_files:
            files += count(problem.points, layout.mode_points) + problem.n_cases * -(
                -bands // layout.mode_bands
            )
            if resources.cluster and not problem.stored:
                scratch, files = scratch + modes, files + 2 * mode_files
    budget = max(resources.memory, resources.client_memory) if peak > resources.memory else resources.memory
    return Plan(stages, sum(stages.values()), peak, budget, scratch, files, result, slots)
