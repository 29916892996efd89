"""Invariants of the plan, and of the boxes that it is made of."""

import math

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.engine.plan import describe
from bspod_dask.engine.plan.planner import make_layout, slab_chunking, task_counts
from bspod_dask.engine.plan.problem import Problem, Resources
from bspod_dask.engine.resources import cgroup_room, free_memory, local_threads
from bspod_dask.engine.run.runner import Runner
from bspod_dask.kernels.bands import bin_range, even_bands
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.snapshot import Spectrum
from bspod_dask.storage.chunking import Chunking, grow, packed_offset, size_of, whole
from bspod_dask.storage.sizes import parse_size


@st.composite
def problems(draw):
    n_t = draw(st.integers(2, 200_000))
    points = tuple(draw(st.lists(st.integers(1, 300), max_size=3)))
    chunk = (1, *(draw(st.integers(1 + n // 2000, n)) for n in (n_t, *points)))
    real, bins = np.dtype(draw(st.sampled_from(["f4", "f8"]))), bin_range(n_t, False)
    return Problem(
        points,
        Transform(n_t, 1, n_t, n_t, None, False, real, bins),
        Spectrum(n_t, 1.0, 1, 0, False, False, real),
        even_bands(
            bins, draw(st.integers(1 + len(bins) // 500, len(bins))), draw(st.sampled_from([0, 0.75]))
        ),
        Chunking.regular((1, n_t, *points), chunk),
        real,
        math.prod(chunk) * real.itemsize,
        math.prod(chunk) * real.itemsize * draw(st.sampled_from([2, 6])),
        weighted=draw(st.booleans()),
        stored=draw(st.booleans()),
        remote=draw(st.booleans()),
    )


@settings(max_examples=200)
@given(problems(), st.integers(18, 38), st.integers(1, 16), st.integers(0, 50))
def test_a_plan_fits_its_budget_or_names_one_that_does(problem, power, threads, workers):
    resources = Resources(2**power, 2**power, threads, workers or 1, cluster=bool(workers))
    try:
        layout = make_layout(problem, resources)
    except bd.ResourceError as error:
        least = parse_size(str(error).split("max_memory='")[1].split("'")[0])
        assert least > resources.memory
        resources = Resources(least, least, threads, workers or 1, cluster=bool(workers))
        layout = make_layout(problem, resources)
    plan = describe(problem, layout, resources)
    assert layout == make_layout(problem, resources)
    assert 0 < plan.peak_memory <= resources.memory and 1 <= plan.concurrent_tasks <= threads
    assert (plan.n_scratch_files == 0) == layout.in_memory
    for group in (layout.point_group, layout.mode_points):  # whole tiles
        assert all(g == n or g % t == 0 for g, t, n in zip(group, layout.tile, problem.points, strict=True))
    if layout.slab:  # every chunk is read once
        for slabs, chunks in zip(slab_chunking(problem, layout).edges, problem.chunks.edges, strict=True):
            assert set(slabs) <= set(chunks) and (slabs[0], slabs[-1]) == (0, chunks[-1])


@given(
    st.lists(st.tuples(st.integers(1, 12), st.integers(1, 12)), min_size=1, max_size=3), st.integers(1, 500)
)
def test_boxes_cover_an_array_once_and_pack_end_to_end(axes, most):
    shape, unit = zip(*axes, strict=True)
    box = grow(unit, shape, most)
    assert math.prod(box) <= max(most, math.prod(map(min, unit, shape)))
    grid, seen, offset = Chunking.regular(shape, box), np.zeros(shape, int), 0
    for number, piece in enumerate(grid):
        assert grid[number] == piece and grid.number(piece) == number
        assert packed_offset(piece, whole(shape)) == offset
        seen[piece] += 1
        offset += size_of(piece)
    assert (seen == 1).all()


@pytest.mark.parametrize("threads", [1, 4])
def test_ten_terabytes_need_few_tasks_and_files(threads):
    record = da.zeros((100_000, 25_000_000), chunks=(1, -1), dtype="float32")
    with dask.config.set(num_workers=threads):
        plan = bd.plan(record, 100, dt=1, max_memory="4GB", store="out.zarr")
    assert plan.n_tasks < 500_000 and plan.n_scratch_files < 1_000_000 and plan.peak_memory <= 4e9
    assert plan.scratch_bytes == pytest.approx(1.02e13, rel=0.02)


@pytest.mark.parametrize(("threads", "n_f"), [(2, 500), (16, 500), (128, 100)])
def test_no_budget_grinds_a_job_to_crumbs(threads, n_f):
    """Just above the least budget for some number of tasks at once, each task has almost no room."""
    real, bins, shape = np.dtype("f4"), bin_range(16_000, False), (1, 16_000, 2, 54, 154)
    problem = Problem(
        shape[2:],
        Transform(16_000, 1, 16_000, 16_000, None, False, real, bins),
        Spectrum(16_000, 1.0, 1, 0, False, False, real),
        even_bands(bins, n_f, 0),
        Chunking.regular(shape, (1, 1, *shape[2:])),
        real,
        math.prod(shape[2:]) * real.itemsize,
        2 * math.prod(shape[2:]) * real.itemsize,
        stored=True,
    )
    for memory in map(int, np.geomspace(128e6, 800e6, 90)):
        tasks = task_counts(problem, make_layout(problem, Resources(memory, memory, threads)))
        assert sum(tasks.values()) < 5000, (memory, tasks)


def test_too_little_disk_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr(Runner, "run", lambda *_: pytest.fail("the work began"))
    record = da.zeros((1_000_000, 50_000_000), chunks=(1, -1), dtype="float32")
    with pytest.raises(bd.ResourceError, match="TB of disk"):
        bd.bspod(record, 100, dt=1, max_memory="20GB", store=tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("shape", "chunks", "cause"),
    [((1000, 10**6), (500, -1), "one chunk"), ((3 * 10**7, 2), (1000, 2), "one point's series")],
)
def test_a_refusal_names_what_does_not_fit(shape, chunks, cause):
    with pytest.raises(bd.ResourceError, match=cause):
        bd.plan(
            da.zeros(shape, chunks=chunks), 50, dt=1, f_range=(0, 0.01), max_memory="500MB", store="out.zarr"
        )


@pytest.mark.parametrize("chunks", [(1, -1), (-1, 10_000)])
def test_tiles_shrink_until_a_wide_band_fits(chunks, tmp_path):
    record = zarr.create_array(tmp_path / "in.zarr", shape=(100, 320_000), chunks=(100, 1000), dtype="f4")
    plan = bd.plan(da.from_zarr(record, chunks=chunks), 50, dt=1, max_memory="60MB", store="out.zarr")
    assert plan.peak_memory <= 60e6


def test_the_default_budget_follows_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2000")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert free_memory() < 2000 * 2**20 and local_threads() == 1
    assert bd.plan(np.zeros((10, 2)), dt=1).max_memory < 1400 * 2**20


def test_limits_of_enclosing_cgroups_count(tmp_path):
    files = {
        "self": "0::/job/step\n5:memory:/old\n4:cpu:/other\n",
        "job/memory.max": "1000",
        "job/memory.stat": "anon 300\nfile 600\nshmem 50\n",
        "job/step/memory.max": "max",
        "job/step/memory.high": "400",
        "job/step/memory.stat": "anon 300\n",
        "memory/old/memory.limit_in_bytes": "900",
        "memory/old/memory.stat": "total_rss 100\ntotal_shmem 20\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_room(tmp_path / "self", tmp_path) == [100, 650, 780]
