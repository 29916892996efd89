"""Sizes for a job that transforms each tile twice, which is cheaper than writing its coefficients."""

import math
from dataclasses import replace

from bspod_dask.engine.plan.problem import MIB, Layout, Problem
from bspod_dask.engine.plan.task_sizes import largest, remote_copies, size_transform, solving_bytes
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.snapshot import PANEL
from bspod_dask.storage.chunking import Shape, count

# Of the record's size: what the partial sums of the snapshot matrices should come to at most.
_PARTIALS = 0.1
# Bytes of the record beyond which a task is too long to lose.
_LONGEST = 2**31


def size_twice(problem: Problem, limit: int, workers: int) -> Layout | None:
    """The layout, unless it does not fit or keeping the coefficients would be faster."""
    spec, bands = problem.transform, problem.bands
    if spec is None or bands is None or problem.adaptive or problem.by_points:
        return None
    # Few coefficients are written sooner than they are made again, and so are those that are slow to make.
    if problem.mode_shapes and (_slow(spec) or problem.fourier_bytes < 0.4 * problem.record_bytes):
        return None
    size, columns, statistics = spec.real.itemsize, problem.most_columns, problem.statistics_bytes + 48
    modes = len(bands) * problem.n_modes * 2 * size  # at one point
    eigenvectors = problem.n_modes * len(bands) * columns * (8 * size + 48) + 1000 * len(bands)

    def first_pass(tile: int, points: int) -> int:
        panels = columns * min(tile, PANEL) * (24 + 4 * size)
        return problem.products_bytes + 4 * columns**2 * (8 + size) + panels + points * statistics

    def last_pass(points: int) -> int:
        return (eigenvectors + points * (modes * (2 + remote_copies(problem)) + 32)) * problem.mode_shapes

    def beside(tile: int) -> int:
        return max(first_pass(tile, tile), last_pass(tile))

    if 2 * beside(1) > limit or not (
        layout := size_transform(problem, spec, limit, workers, False, problem.case_points, beside)
    ):
        return None
    decoded_twice = not layout.slab and not problem.cheap_to_read and problem.mode_shapes
    if decoded_twice and problem.fourier_bytes < 1.1 * problem.record_bytes:
        return None
    tile, room = math.prod(layout.tile), limit - layout.tile_bytes
    parts = _parts(
        problem, layout.tile, workers, largest(lambda n: first_pass(tile, n) <= room, problem.case_points)
    )
    if 2 * count(problem.points, parts) * problem.products_bytes > problem.fourier_bytes:
        return None

    solving, kept = solving_bytes(problem, columns)
    solving += 64 * columns**2  # for the sums of the partial matrices
    tasks = max(1, min(4 * workers, problem.products_bytes * problem.n_cases // 2**17) // problem.n_cases)
    if not (group := largest(lambda g: solving + g * kept <= limit, -(-len(bands) // tasks))):
        return None

    series = problem.record_bytes // problem.n_points
    most = min(max(problem.n_points // (4 * workers), MIB // series), _LONGEST // series)
    points = problem.grown(layout.tile, largest(lambda n: last_pass(n) <= room, most))
    # A stored chunk is what is read to show one mode, so it is kept small, as far as the files stay few.
    chunks = min(len(bands), -(-modes * math.prod(points) // max(2 * MIB, problem.modes_bytes // 2**14)))
    passes = max(first_pass(tile, math.prod(parts)), last_pass(math.prod(points)))
    return replace(
        layout,
        twice=True,
        band_group=group,
        point_group=parts,
        mode_bands=-(-len(bands) // chunks),
        mode_points=points,
        task_bytes=max(layout.task_bytes, layout.tile_bytes + passes, solving + group * kept),
    )


def _slow(spec: Transform) -> bool:
    """Whether series are resampled, or have a length with a prime factor that slows the FFT by much."""
    n = spec.n_fft
    for factor in range(2, 64):
        while n % factor == 0:
            n //= factor
    return n > 1 or spec.uneven_times is not None


def _parts(problem: Problem, tile: Shape, workers: int, most: int) -> Shape:
    """The points of one task of the first pass. Each leaves a set of matrices, so they are few."""
    affordable = int(_PARTIALS * problem.record_bytes) // problem.products_bytes
    tasks = max(min(affordable // workers, 4) * workers, workers, problem.record_bytes // _LONGEST)
    tasks = min(tasks, max(1, problem.record_bytes // 2**18))
    per_case, points = -(-tasks // problem.n_cases), problem.case_points
    # The smallest boxes of which there are no more than that.
    too_small = largest(
        lambda n: count(problem.points, problem.grown(tile, n)) > per_case * problem.n_cases, points
    )
    return problem.grown(tile, min(too_small + 1, most))
