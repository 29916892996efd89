"""Choose a layout that keeps every process inside its memory budget. Pure integer arithmetic."""

import math
from collections.abc import Iterator
from dataclasses import replace

from bspod_dask.engine.plan.problem import MIB, Layout, Problem, Resources, task_room
from bspod_dask.engine.plan.task_sizes import size_modes, size_snapshots, size_transform
from bspod_dask.engine.plan.twice import size_twice
from bspod_dask.errors import ResourceError
from bspod_dask.kernels.snapshot import PANEL
from bspod_dask.storage.chunking import Chunking, count
from bspod_dask.storage.sizes import format_size


def make_layout(problem: Problem, resources: Resources) -> Layout:
    """The fastest layout that fits. If none does, a ResourceError names the least budget that would do."""
    if layout := _search(problem, resources):
        return layout

    def enough(memory: int) -> bool:
        return any(_fitting(problem, replace(resources, memory=memory, client_memory=memory)))

    low, high = 0, 1024
    while not enough(high):
        low, high = high, 4 * high
    while high - low > high // 64:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    raise ResourceError(_refusal(problem, resources, high))


def _search(problem: Problem, resources: Resources) -> Layout | None:
    """The first layout that fits, unless its tasks are crumbs and a later one has far fewer."""
    few = max(problem.record_bytes // MIB, 32 * resources.threads * resources.processes)
    best, fewest = None, math.inf
    for layout in _fitting(problem, resources):
        tasks = sum(task_counts(problem, layout).values())
        if 4 * tasks < fewest:
            best, fewest = layout, tasks
        if fewest <= few:
            break
    return best


def _fitting(problem: Problem, resources: Resources) -> Iterator[Layout]:
    """Layouts that fit, with ever fewer tasks at once, and so more room for each."""
    to_store = problem.stored and problem.bands is None
    ways = (False,) if resources.cluster or problem.staged_bytes or to_store else (True, False)
    slots = resources.threads
    while slots:
        for in_memory in ways:
            limit = task_room(problem, resources, in_memory) // slots
            if (
                limit > 0
                and not in_memory
                and (layout := size_twice(problem, limit, slots * resources.processes))
            ):
                yield layout
            layout = _sized(problem, limit, slots * resources.processes, in_memory) if limit > 0 else None
            # Squeezing a record into memory is no gain if it leaves the tasks tiny.
            if layout and not (
                in_memory and problem.transform and limit < min(16 * MIB, problem.record_bytes)
            ):
                yield layout
        slots = min(slots - 1, slots * 3 // 4)


def _sized(problem: Problem, limit: int, workers: int, in_memory: bool) -> Layout | None:
    def with_bands(layout: Layout) -> Layout | None:
        if problem.bands is None:
            return layout
        solved = size_snapshots(problem, problem.bands, layout, workers)
        return solved and size_modes(problem, solved, workers)

    if not problem.transform:
        tile = problem.chunks.largest[3:] if problem.chunk_bytes else (1,) * len(problem.points)
        tile = problem.grown(tile, 0 if problem.chunk_bytes else PANEL)
        return with_bands(Layout(in_memory and not problem.chunk_bytes, None, tile, 0, limit=limit))
    # A tile that suits the FFT can be too large for the later stages, if a band is much of it.
    most = problem.case_points
    for _ in range(4):
        if not (layout := size_transform(problem, problem.transform, limit, workers, in_memory, most)):
            break
        if whole := with_bands(layout):
            return whole
        most = max(1, min(most, math.prod(layout.tile)) // 3)
    return None


def _refusal(problem: Problem, resources: Resources, least: int) -> str:
    budget = min(resources.memory, resources.client_memory)
    result = problem.fourier_bytes if problem.bands is None else problem.modes_bytes
    if not problem.stored and any(_fitting(replace(problem, stored=True), resources)):
        what = "Fourier coefficients" if problem.bands is None else "modes"
        cause, remedy = f"the {what} ({format_size(result)})", "Pass store= (-o) to write them to disk"
    else:
        causes = [
            (problem.read_bytes, "one chunk of the record", _smaller_chunks(problem, resources)),
            (problem.graph_bytes, "the record's Dask graph", "Open the record in fewer, larger chunks"),
            (problem.small_bytes, "the spectra, coefficients and mean", "Lower n_modes, or narrow f_range"),
            (
                130 * min(problem.most_columns, problem.case_points) ** 2,
                "one band's eigenproblem",
                "Use fewer bins or blocks to a band",
            ),
        ]
        if spec := problem.transform:
            need = spec.workspace(problem.raw, 1) + spec.n_rows * spec.real.itemsize
            causes.append((need, "the transform of one point's series", "Shorten the record"))
        elif problem.chunk_bytes:
            need = 2 * problem.most_columns * problem.chunk_bytes // problem.spectrum.columns
            causes.append(
                (
                    need // problem.chunks.largest[0],
                    "one band of one tile of the transform",
                    "Use fewer bins to a band, or make the transform under this budget",
                )
            )
        _, cause, remedy = max(causes)
    return (
        f"A memory budget of {format_size(budget)} cannot hold {cause}. {remedy}, or allow at least "
        f"max_memory='{format_size(least, up=True)}', on workers that have that much to spare."
    )


def _smaller_chunks(problem: Problem, resources: Resources) -> str:
    """The remedy for chunks that are too large: the same, halved along time and then space until they fit."""
    if problem.graph_rechunks:
        return (
            "Dask rechunks it on the way: leave out any .chunk(), which the job does not need, or build it "
            "under dask.config.set({'array.chunk-size': '16MB'})"
        )
    chunk, shape = list(problem.chunks.largest), tuple(edges[-1] for edges in problem.chunks.edges)
    for axis in (*range(1, len(chunk)), 0) if problem.dims and problem.read_bytes else ():
        while chunk[axis] > 1 and problem.dims[axis]:
            chunk[axis] //= 2
            share = math.prod(chunk) / math.prod(problem.chunks.largest)
            smaller = replace(
                problem,
                chunks=Chunking.regular(shape, tuple(chunk)),
                chunk_bytes=math.ceil(share * problem.chunk_bytes),
                read_bytes=math.ceil(2 * share * problem.read_bytes),  # with room to spare
            )
            if any(_fitting(smaller, resources)):
                named = {dim: n for dim, n in zip(problem.dims, chunk, strict=True) if dim}
                return (
                    f"Open it in xarray with chunks={named}, first saving it so if its file has larger ones"
                )
    return "Give the record smaller chunks"


def slab_chunking(problem: Problem, layout: Layout) -> Chunking:
    assert layout.slab is not None
    return problem.chunks.merged(layout.slab)


def task_counts(problem: Problem, layout: Layout) -> dict[str, int]:
    """Tasks in each stage, in the order in which the stages run."""
    tasks = {"share": problem.staged_tasks} if problem.staged_tasks else {}
    if layout.slab:
        tasks["read" if layout.in_memory else "rechunk"] = len(slab_chunking(problem, layout))
    if problem.transform:
        tasks["fft"] = count(problem.points, layout.point_group if layout.twice else layout.tile)
    if problem.bands is not None:
        groups, parts = -(-len(problem.bands) // layout.band_group), count(problem.points, layout.point_group)
        if parts > problem.n_cases and not layout.twice:
            tasks["products"] = groups * parts
        tasks["solve"] = groups * problem.n_cases
        if problem.mode_shapes:
            groups = 1 if layout.twice else -(-len(problem.bands) // layout.mode_bands)
            tasks["modes"] = groups * count(problem.points, layout.mode_points)
    return tasks
