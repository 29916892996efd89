"""A stopped job continues, and nothing half-written passes for a result."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import dask
import pytest
import xarray as xr
import zarr

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.engine import resources, stages
from tests.checks import assert_same, labelled, stored
from tests.engine import faults

RECORD = labelled((120, 40, 60))
# Weights for all the points do not fit a task at this budget, which gives the job all five stages.
OPTIONS = {"n_f": 20, "max_memory": "300kB", "weights": 1 + RECORD.x}


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    """The plan depends on the number of threads."""
    monkeypatch.setenv("DASK_NUM_WORKERS", "2")
    faults.take("twice", monkeypatch)
    with dask.config.set(num_workers=2):
        yield


@pytest.fixture(scope="module")
def expected():
    return bd.bspod(RECORD, **OPTIONS | {"max_memory": None})


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    stored(RECORD, path := tmp_path_factory.mktemp("original") / "in.zarr", time=1)
    return path


@pytest.fixture
def record(original, tmp_path):
    return bd.open_record(shutil.copytree(original, tmp_path / "in.zarr"))["u"]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


def interrupt(record, stage, count=1, error=KeyboardInterrupt, raises=KeyboardInterrupt, **options):
    def fail():
        raise error

    with pytest.MonkeyPatch.context() as patch, pytest.raises(raises) as caught:
        patch.setattr(stages.Recorded, "__call__", faults.watch(faults.after(count, stage, fail)))
        bd.bspod(record, **OPTIONS | options)
    return caught.value


def finish(record, **options):
    """The result, and the stage of each task that had to run."""
    ran = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages.Recorded, "__call__", faults.watch(lambda stage, number: ran.append(stage)))
        return bd.bspod(record, **OPTIONS | options), ran


@pytest.mark.parametrize(("route", "stage"), faults.ROUTE_STAGES)
def test_an_interrupted_job_continues(route, stage, record, store, expected, monkeypatch):
    faults.take(route, monkeypatch)
    planned = bd.plan(record, **OPTIONS, store=store).stages
    interrupt(record, stage, store=store)
    with pytest.raises(bd.StoreError, match="incomplete"):
        bd.open_result(store)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(store)
    result, ran = finish(record, store=store, max_memory="500kB")  # the budget may change
    assert_same(result, expected)
    assert ran[0] == stage and ran.count(stage) == planned[stage] - 1
    assert {path.name for path in store.parent.iterdir()} == {"in.zarr", "out.zarr"}


@pytest.mark.parametrize(
    ("free", "max_memory", "kept"), [(580_000, None, True), (400_000, None, False), (580_000, "406kB", False)]
)
def test_work_outlives_a_drift_of_the_default_budget(
    free, max_memory, kept, record, store, expected, monkeypatch
):
    with dask.config.set(num_workers=1):  # so that one task fills the budget
        monkeypatch.setattr(resources, "free_memory", lambda: 700_000)
        interrupt(record, "modes", store=store, max_memory=None)
        monkeypatch.setattr(resources, "free_memory", lambda: free)
        result, ran = finish(record, store=store, max_memory=max_memory)
    assert_same(result, expected)
    assert (set(ran) == {"modes"}) == kept


@pytest.mark.parametrize(("stage", "how"), [("rechunk", "SIGKILL"), ("fft", "SIGTERM"), ("modes", "SIGKILL")])
def test_a_killed_command_continues(stage, how, record, store, tmp_path):
    argv = ["run", str(tmp_path / "in.zarr"), "-o", str(store), "--n-f", "10", "--max-memory", "400kB"]
    command = [sys.executable, "-m", "tests.engine.faults", stage, how, *argv]
    stopped = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    if how == "SIGTERM":
        assert stopped.returncode == 130 and stopped.stderr.strip().endswith("again to resume.")
    assert stopped.returncode != 0 and "Traceback" not in stopped.stderr
    assert main(["info", str(store)]) == 0
    ran = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages.Recorded, "__call__", faults.watch(lambda stage, number: ran.append(stage)))
        assert main(argv) == 0
    assert ran[0] == stage
    assert_same(
        bd.open_result(store).sel(variable="u").modes.reset_coords(drop=True),
        bd.bspod(RECORD, 10).modes.reset_coords(drop=True),
    )


@pytest.mark.parametrize("stage", ["rechunk", "modes"])
@pytest.mark.parametrize("opened", ["by open_record", "by xarray", "in memory"])
@pytest.mark.parametrize("changed", [False, True])
def test_work_on_other_data_is_never_mixed_in(stage, opened, changed, record, store, tmp_path):
    path, values = tmp_path / "in.zarr", RECORD.copy()
    if opened == "by xarray":
        record = xr.open_zarr(path, consolidated=False).u
    elif opened == "in memory":
        record, stage = values, stage.replace("rechunk", "fft")
    interrupt(record, stage, store=store, max_memory="600kB")
    if changed:  # a few values, in files that keep their modification times
        before = {chunk: chunk.stat() for chunk in path.glob("u/c/*/0/0")}
        values[0] += 1
        values[:, 0, 0] *= 2
        zarr.open_array(path / "u")[:] = values.values
        for chunk, stat in before.items():
            os.utime(chunk, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    result, ran = finish(record, store=store, max_memory="600kB")
    assert_same(result, bd.bspod(values, **OPTIONS | {"max_memory": None}))
    assert (len(ran) == bd.plan(record, **OPTIONS | {"max_memory": "600kB"}, store=store).n_tasks) == changed


@pytest.mark.parametrize("chunks", [{"time": 10}, {"y": 1}])
@pytest.mark.parametrize("change", ["another store", "a later field", "fields swapped"])
def test_zarr_records_are_told_apart_by_their_files(change, chunks, store, tmp_path):
    values = xr.Dataset({"u": RECORD, "v": RECORD**2})
    options = {"store": store, "max_memory": "1.5MB", "weights": None}
    values.chunk(chunks).to_zarr(path := tmp_path / "in.zarr", consolidated=False)
    interrupt(path, "modes", count=0, **options)
    if change == "another store":
        (2 * values).chunk(chunks).to_zarr(path := tmp_path / "other.zarr", consolidated=False)
    elif change == "a later field":
        zarr.open_array(path / "v")[-1, -1, -1] = 100
    changed = bd.open_record(path)[["v", "u"] if change == "fields swapped" else ["u", "v"]]
    assert_same(finish(changed, **options)[0], bd.bspod(changed.compute(), OPTIONS["n_f"]))


@pytest.mark.parametrize("change", [{"n_f": 12}, {"weights": 2 + RECORD.x}, {"dt": 3}, {"window": "hann"}])
def test_work_with_other_options_is_never_mixed_in(change, record, store):
    interrupt(record, "modes", store=store)
    result, _ = finish(record, store=store, max_memory="400kB", **change)
    assert_same(result, bd.bspod(RECORD, **OPTIONS | change | {"max_memory": None}))


@pytest.mark.parametrize(
    ("route", "stage", "files"),
    [
        ("kept", "fft", "slabs/*"),
        ("kept", "solve", "fourier/*"),
        ("kept", "solve", "products/*"),
        ("kept", "modes", "done/*/*"),
        ("kept", "modes", "result/modes/*"),
        ("twice", "modes", "slabs/*"),
        ("twice", "solve", "products/*"),
        ("twice", "modes", "done/*/*"),
        ("twice", "modes", "result/modes/*"),
    ],
)
@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 100)])
def test_damaged_scratch_is_recomputed(route, stage, files, damage, record, store, expected, monkeypatch):
    faults.take(route, monkeypatch)
    interrupt(record, stage, store=store)
    found = sorted(store.parent.glob(f"out.zarr.partial/**/{files}"))
    assert found
    for path in found[::3]:
        damage(path)
    assert_same(finish(record, store=store)[0], expected)


def test_a_full_disk_leaves_the_old_result_and_a_job_that_resumes(record, store, expected, tmp_path):
    old = bd.bspod(RECORD, 10, store=store).compute()
    options = {"store": store, "overwrite": True, "scratch": tmp_path / "scratch"}
    error = interrupt(
        record, "modes", error=OSError(errno.ENOSPC, "No space left"), raises=bd.ResourceError, **options
    )
    assert "disk is full" in str(error)
    assert_same(bd.open_result(store), old)
    result, ran = finish(record, **options)
    assert_same(result, expected)
    assert set(ran) == {"modes"} and not list((tmp_path / "scratch").iterdir())


def test_a_job_without_a_store_resumes_too(record, tmp_path, expected):
    options = {"scratch": tmp_path / "scratch", "mode_shapes": False}
    interrupt(record, "solve", **options)
    result, ran = finish(record, **options)
    assert set(ran) == {"solve"}
    assert_same(result, expected.drop_vars("modes"))


def test_a_second_job_on_the_store_is_turned_away(record, store, expected, monkeypatch):
    refusals, once = [], threading.Lock()

    def intrude():
        if once.acquire(blocking=False):
            with pytest.raises(bd.StoreError, match="Another job") as caught:
                bd.bspod(RECORD * 2, 5, store=store, overwrite=True)
            refusals.append(caught)

    monkeypatch.setattr(stages.Recorded, "__call__", faults.watch(faults.after(1, "fft", intrude)))
    assert_same(bd.bspod(record, **OPTIONS, store=store), expected)
    assert refusals


@pytest.mark.parametrize("lost", ["modes", "eigenvalue", "zarr.json"])
def test_an_incomplete_copy_is_refused(lost, store):
    bd.bspod(RECORD, 10, store=store)
    shutil.rmtree(store / lost) if (store / lost).is_dir() else os.remove(store / lost)
    with pytest.raises(bd.StoreError, match="incomplete"):
        bd.open_result(store)
