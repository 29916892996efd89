"""Box sizes for each stage.

Each stage has a cost function, the bytes that one task holds at its peak, and takes the largest
useful boxes whose cost fits. docs/memory.md explains the model.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bspod_dask.engine.plan.problem import MIB, Layout, Problem
from bspod_dask.engine.stages.rechunk import PACKED
from bspod_dask.kernels.bands import Bands
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.snapshot import PANEL, Spectrum
from bspod_dask.storage.chunking import Shape, grow


def largest(fits: Callable[[int], bool], most: int) -> int:
    """The largest number up to `most` that fits, or 0."""
    low, high = 0, max(1, most)
    if fits(high):
        return high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def remote_copies(problem: Problem) -> int:
    """Extra copies of a file while it goes to or comes from an object store."""
    return 3 if problem.remote else 0


def size_transform(
    problem: Problem,
    spec: Transform,
    limit: int,
    workers: int,
    in_memory: bool,
    most_points: int,
    beside: Callable[[int], int] = lambda n: 0,
) -> Layout | None:
    """`beside` is what a task holds beside a tile of so many points."""
    points, size, n_t = problem.points, problem.raw.itemsize, problem.chunks.edges[1][-1]
    series, coefficients = spec.n_runs * n_t * size, spec.n_rows * spec.real.itemsize
    per_point = max(series, coefficients)
    total = per_point * problem.n_points
    # Boxes this large give every worker several, and keep the pieces that slabs and tiles
    # exchange (their product over the total) worth a read. Larger ones only touch more memory.
    useful = min(max(64 * MIB, math.isqrt(total * MIB // 4)), max(MIB, total // (4 * workers)))
    chunk, ones = problem.chunks.largest, (1,) * len(points)

    def tile_cost(tile: Shape, width: int, direct: bool) -> int:
        n = math.prod(tile)
        cost = spec.workspace(problem.raw, min(width, n)) + n * (2 * problem.statistics_bytes + 24)
        cost += min(width, n) * coefficients * (spec.is_complex or spec.columns > 1)  # put in order
        if in_memory:
            return cost + (0 if problem.chunk_bytes else n * series)
        cost += n * (per_point if problem.in_place else series + coefficients) + min(
            2 * MIB, n * coefficients
        )
        pieces = problem.read_bytes if direct else min(PACKED, n * series)
        return cost + pieces + remote_copies(problem) * n * per_point

    def size_tiles(unit: Shape, direct: bool) -> tuple[Shape, int, int] | None:
        def fits(tile: Shape, width: int) -> bool:
            return tile_cost(tile, width, direct) + beside(math.prod(tile)) <= limit

        wanted = max(8, min(4 * MIB // per_point, 4096))
        width = largest(lambda w: 3 * spec.workspace(problem.raw, w) <= limit, wanted) or 1
        width = largest(lambda w: fits(unit, w), _spread_over_cache(width, spec.dtype.itemsize))
        most = min(useful // per_point, most_points)
        n = width and largest(lambda n: fits(problem.grown(unit, n), width), most)
        tile = problem.grown(unit, n)
        return (tile, width, tile_cost(tile, width, direct)) if n else None

    unit = math.prod(chunk[2:])
    reads_by_tile = unit <= most_points and (chunk[1] == n_t or unit * series <= useful)
    reads_by_tile &= math.prod(chunk[2 : 2 + problem.case_axes]) == 1
    direct = not problem.client_reads and (not problem.chunk_bytes or (reads_by_tile and not in_memory))
    if direct and (tiles := size_tiles(chunk[2:], True)):
        return Layout(in_memory, None, *tiles[:2], limit=limit, tile_bytes=tiles[2], task_bytes=tiles[2])
    if not (tiles := size_tiles(ones, False)):
        return None

    shape = (spec.n_runs, n_t, *points)
    order = (1, *range(len(shape) - 1, 1, -1), 0)

    def slab_cost(slab: Shape) -> int:
        held = math.prod(slab) * size
        copied = 0 if in_memory else held * (1 + remote_copies(problem)) + min(PACKED, held)
        return copied + problem.read_bytes

    n = largest(lambda n: slab_cost(grow(chunk, shape, n, order)) <= limit, useful // size)
    slab = grow(chunk, shape, n, order)
    cost = max(tiles[2], slab_cost(slab))
    return (
        Layout(in_memory, slab, *tiles[:2], limit=limit, tile_bytes=tiles[2], task_bytes=cost) if n else None
    )


def _spread_over_cache(width: int, itemsize: int) -> int:
    """Round down to an odd number of cache lines, or below one line to whole vector registers.

    The FFT walks down the columns. Rows of 4 lines would use a quarter of the cache, and slow it by half.
    """
    line = 64 // itemsize
    return (width // line - 1 | 1) * line if width >= line else width // 4 * 4 or width


def row_span(spectrum: Spectrum, bands: Bands, group: int) -> int:
    """The most stored rows that any `group` of neighbouring bands reaches over."""
    low, high = spectrum.rows(bands.start, bands.stop)
    firsts = np.arange(0, len(bands), group)
    return int((np.maximum.reduceat(high, firsts) - np.minimum.reduceat(low, firsts)).max())


def panel_tiles(layout: Layout) -> int:
    """Tiles read side by side, so that products are not too short to run at full speed."""
    tile = math.prod(layout.tile)
    # From 384 points on, joining tiles costs more in copies than it gains.
    return 1 if tile >= 384 else max(1, min(PANEL // 2, layout.limit // 2**16) // tile)


def _rows_cost(problem: Problem, layout: Layout, rows: int, n_points: int) -> int:
    """Bytes to bring `rows` of the coefficients at `n_points` points into a task."""
    if layout.in_memory and problem.transform:
        return 0
    piece = rows * math.prod(layout.tile) * problem.spectrum.real.itemsize
    panel = rows * n_points * problem.spectrum.real.itemsize
    return piece * (1 + remote_copies(problem)) + panel + problem.read_bytes * (problem.transform is None)


def bins_per_step(problem: Problem, layout: Layout) -> int:
    """Bins that the problem in points takes at a time."""
    return max(1, min(layout.limit // 4, 16 * MIB) // (96 * problem.spectrum.columns * problem.case_points))


def solving_bytes(problem: Problem, order: int) -> tuple[int, int]:
    """For a band's matrix, its eigenvectors and LAPACK's copy and workspace; and for what is kept of it."""
    columns, n_modes = problem.most_columns, problem.n_modes
    kept = columns * (16 * n_modes * (16 if problem.adaptive else 1) + 8) * 3 + 1000
    return 96 * order**2 + columns * (64 * n_modes + 64), kept


def size_snapshots(problem: Problem, bands: Bands, layout: Layout, workers: int) -> Layout | None:
    spectrum, n_points, columns = problem.spectrum, problem.case_points, problem.most_columns
    size, tile = spectrum.real.itemsize, math.prod(layout.tile)
    rows = row_span(spectrum, bands, 1)
    order = min(columns, n_points) if problem.by_points else columns
    solving, kept = solving_bytes(problem, order)
    folded = not (spectrum.mirrored or problem.by_points)
    products = 8 * min(rows, 2 * order) ** 2 // (4 if folded else 1)

    def cost(group: int, n: int) -> int:
        span = row_span(spectrum, bands, group)
        if problem.by_points:
            step = min(bins_per_step(problem, layout), int(bands.size.max())) * spectrum.columns
            # A band on its own is streamed. A group is read once.
            span = span if group > 1 else max(2 * step, min(rows, 2 * n_points))
            work = 96 * step * n_points + 3 * products + _rows_cost(problem, layout, span, n_points)
        else:
            panel = min(n, panel_tiles(layout) * tile)
            work = (group + 2) * products + _rows_cost(problem, layout, span, panel)
            work += rows * min(PANEL, n if layout.in_memory else panel) * (12 + 2 * size)
        return solving + group * kept + work + 16 * n * problem.weighted

    wanted = _bands_per_task(problem, bands, layout, workers)
    group = largest(lambda g: cost(g, n_points if problem.by_points else tile) <= layout.limit, wanted)
    if not group:
        return None
    points = problem.grown(problem.points, n_points)
    if not problem.by_points:
        # Cut along points too where bands alone give too few tasks, or tasks too long to lose.
        data = row_span(spectrum, bands, group) * n_points * size
        parts = max(
            -(-workers // (problem.n_cases * -(-len(bands) // group))) if data > 16 * MIB else 1,
            -(-data // 2**31),
        )
        n = max(-(-n_points // parts) * 5 // 4 if parts > 1 else n_points, 16 * columns)
        n = largest(lambda n: cost(group, math.prod(problem.grown(layout.tile, n))) <= layout.limit, n)
        points = problem.grown(layout.tile, n)
    most = max(layout.task_bytes, cost(group, math.prod(points)))
    return replace(layout, band_group=group, point_group=points, task_bytes=most)


def _bands_per_task(problem: Problem, bands: Bands, layout: Layout, workers: int) -> int:
    """Enough tasks to share out evenly, each worth starting, reading pieces that stay in cache."""
    size = problem.spectrum.real.itemsize
    band = row_span(problem.spectrum, bands, 1) * size
    work = len(bands) * (band * problem.n_points + 64 * problem.most_columns**2 + 2**14)
    tasks = max(1, min(4 * workers, work // (2 * MIB)) // problem.n_cases)
    if problem.transform is None and problem.read_bytes:
        return -(-len(bands) // min(tasks, workers))  # each task decodes whole chunks
    in_cache = 4 * MIB // (band * max(math.prod(layout.tile), min(problem.case_points, PANEL // 2)))
    return max(1, min(-(-len(bands) // tasks), len(bands) if layout.in_memory else in_cache))


def size_modes(problem: Problem, layout: Layout, workers: int) -> Layout | None:
    """Add the tasks of the last pass, which are also the chunks of the stored modes."""
    bands, spectrum = problem.bands, problem.spectrum
    if bands is None or not problem.mode_shapes:
        return layout
    size, tile = spectrum.real.itemsize, math.prod(layout.tile)
    per_point = problem.n_modes * 2 * size

    def cost(group: int, n: int) -> int:
        panel = min(n, panel_tiles(layout) * tile)
        reading = _rows_cost(problem, layout, row_span(spectrum, bands, group), panel)
        matrices = problem.most_columns * (problem.n_modes * (group * (8 * size + 32) + 32) + 48)
        out = group * per_point * n
        return reading + matrices + out * (2 + remote_copies(problem)) + min(2 * MIB, out) + 2 * n

    wanted = min(_bands_per_task(problem, bands, layout, workers), max(1, 16 * MIB // (per_point * tile)))
    group = largest(lambda g: cost(g, tile) <= layout.limit, wanted)
    if not group:
        return None
    shares = -(-workers // (problem.n_cases * -(-len(bands) // group))) if problem.modes_bytes > MIB else 1
    most = min(
        -(-problem.case_points // shares), max(16 * MIB, problem.modes_bytes // 2**14) // (group * per_point)
    )
    n = largest(lambda n: cost(group, math.prod(problem.grown(layout.tile, n))) <= layout.limit, most)
    points = problem.grown(layout.tile, n)
    most = max(layout.task_bytes, cost(group, math.prod(points)))
    return replace(layout, mode_bands=group, mode_points=points, task_bytes=most)
