"""The same answers from worker processes, some of which die."""

import argparse
import asyncio
import json
import os
import shutil
import signal

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Status, get_client, get_task_stream

import bspod_dask as bd
from bspod_dask.cli.cluster_flags import cluster_from_flags
from bspod_dask.cli.main import main
from bspod_dask.engine.resources import find_resources
from bspod_dask.engine.run import runner
from bspod_dask.engine.run.cluster import SharedView
from bspod_dask.engine.source.field import Field
from bspod_dask.engine.source.identity import RecordFiles, Sighting
from bspod_dask.engine.source.record import Source
from tests.checks import assert_same, labelled, stored
from tests.engine import faults

RECORD = labelled((120, 40, 60))
SMALL = labelled((60, 10, 30))
OPTIONS = {"n_f": 20, "weights": 1 + RECORD.x}


@pytest.mark.parametrize("function", [bd.bspod, bd.welch_spod])
@pytest.mark.parametrize("home", ["memory", "chunked", "persisted", "zarr", "derived"])
def test_workers_agree_with_threads(client, function, home, tmp_path):
    expected = function(RECORD, 10)
    with client.as_current():
        record = {
            "memory": lambda: RECORD,
            "chunked": lambda: RECORD.chunk(time=7),
            "persisted": lambda: RECORD.copy(data=client.persist(RECORD.chunk(time=30).data)),
            "zarr": lambda: stored(RECORD, tmp_path / "in.zarr", time=7),
            "derived": lambda: stored(RECORD / 2, tmp_path / "in.zarr", time=7) * 2,
        }[home]()
        assert_same(function(record, 10, scratch=tmp_path), expected)
    assert {path.name for path in tmp_path.iterdir()} <= {"in.zarr"}


@pytest.mark.parametrize("store", [False, True])
def test_transforms_on_workers(client, store, tmp_path):
    with client.as_current():
        fourier = bd.fourier_transform(RECORD, store=tmp_path / "f.zarr" if store else None)
        result = bd.bspod(fourier, 10, store=tmp_path / "out.zarr")
    assert_same(result, bd.bspod(RECORD, 10))


@pytest.mark.parametrize("route", faults.ROUTES)
def test_stages_have_readable_names_and_return_little(client, route, tmp_path, monkeypatch):
    faults.take(route, monkeypatch)
    record = stored(RECORD, tmp_path / "in.zarr", time=1)
    with client.as_current(), get_task_stream(client) as stream:
        bd.bspod(record, **OPTIONS, max_memory="200kB", store=tmp_path / "out.zarr")
    assert {task["key"][0].rsplit("-", 1)[0] for task in stream.data} == {
        f"bspod-{s}" for s in faults.ROUTES[route]
    }
    assert sum(task["nbytes"] for task in stream.data) < RECORD.nbytes / 5


@pytest.mark.parametrize(("route", "stage"), [*faults.ROUTE_STAGES[:5], ("twice", "fft")])
def test_a_killed_worker_costs_nothing(client, route, stage, tmp_path, monkeypatch):
    faults.take(route, monkeypatch)
    record = stored(RECORD, tmp_path / "in.zarr", time=1)
    client.wait_for_workers(2, timeout=120)
    client.run(faults.kill_worker_once, stage, tmp_path / "killed")
    with client.as_current():
        result = bd.bspod(record, **OPTIONS, max_memory="200kB", store=tmp_path / "out.zarr")
    assert (tmp_path / "killed").exists()
    assert_same(result, bd.bspod(RECORD, **OPTIONS))


def test_workers_that_cannot_see_the_scratch_are_found_at_once(client, tmp_path):
    def hide(folder):  # as on a node whose disk is its own
        from bspod_dask.storage.locations import Location

        read = Location.read
        Location.read = lambda self, name: None if self.path.startswith(folder) else read(self, name)

    client.wait_for_workers(2, timeout=120)
    client.run(hide, str(tmp_path), workers=list(client.nthreads())[:1])
    with client.as_current(), pytest.raises(bd.StoreError, match="cannot see.*share"):
        bd.bspod(RECORD, 10, scratch=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_gap_found_by_a_worker_is_named(client):
    with client.as_current(), pytest.raises(bd.RecordError, match="time index 0"):
        bd.bspod(RECORD.where(RECORD.time > 0), 10)


def test_the_default_budget_follows_the_workers(client):
    with client.as_current():
        assert 2e8 < bd.plan(RECORD, 10).max_memory < 7e8


def test_a_resumed_job_may_take_more_of_a_worker_but_never_more_than_max_memory(client):
    default, given = find_resources(None, client), find_resources(10**8, client)
    assert default.utmost.memory - default.memory == pytest.approx(0.1e9, abs=1)
    assert given.utmost.memory == given.utmost.client_memory == given.memory == 10**8


def test_an_adaptive_cluster_may_retire_its_workers_while_they_import(tmp_path):
    record, expected = stored(SMALL, tmp_path / "in.zarr", time=7), bd.bspod(SMALL, 10)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(maximum=1, interval="100ms", wait_count=2)
        with client.as_current():
            assert_same(bd.bspod(record, 10, scratch=tmp_path), expected)


@pytest.mark.parametrize("flag", ["--scheduler", "--scheduler-file", "--workers"])
def test_the_command_uses_a_cluster(client, flag, tmp_path):
    stored(RECORD, tmp_path / "in.zarr", time=7)
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"address": client.scheduler.address}))
    value = {"--scheduler": client.scheduler.address, "--scheduler-file": file, "--workers": 1}
    argv = ["run", tmp_path / "in.zarr", "-o", tmp_path / "out.zarr", "--n-f", 10, flag, value[flag]]
    assert main(list(map(str, argv))) == 0
    np.testing.assert_allclose(
        xr.open_zarr(tmp_path / "out.zarr").eigenvalue, bd.bspod(RECORD, 10).eigenvalue
    )


def test_a_worker_of_the_command_comes_back_however_slowly_it_restarts():
    flags = argparse.Namespace(workers=1, worker_memory=None, scheduler=None, scheduler_file=None)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}), cluster_from_flags(flags):
        client = get_client()
        (first,) = client.run(os.getpid).values()
        os.kill(first, signal.SIGKILL)
        assert client.submit(os.getpid).result(timeout=60) != first
        assert [nanny.status for nanny in client.cluster.workers.values()] == [Status.running]


def test_jobs_inside_tasks_do_not_wait_for_each_other(client):
    def leading(n_f):
        return bd.bspod(SMALL, n_f).eigenvalue.values

    for n_f, future in zip((5, 10, 20), client.map(leading, (5, 10, 20)), strict=True):
        np.testing.assert_allclose(future.result(timeout=120), leading(n_f))


def test_an_asynchronous_client_is_told_the_way(client):
    async def job():
        async with Client(client.scheduler.address, asynchronous=True):
            with pytest.raises(bd.ResourceError, match="asyncio.to_thread"):
                bd.bspod(SMALL, 10)
            return await asyncio.to_thread(bd.bspod, SMALL, 10)

    assert_same(asyncio.run(job()), bd.bspod(SMALL, 10))


def test_a_worker_of_another_release_is_named(client):
    def pretend(release):
        bd.version.__version__ = release

    client.wait_for_workers(2, timeout=120)
    client.run(pretend, "9.9", workers=[other := min(client.nthreads())])
    try:
        with client.as_current(), pytest.raises(bd.ResourceError, match=f"{other} has 9.9"):
            bd.bspod(SMALL, 10)
    finally:
        client.run(pretend, bd.__version__)


@pytest.mark.parametrize("copy", ["the same", "a chunk differs", "none"])
def test_what_a_worker_sees_is_compared_with_the_clients_record(copy, tmp_path):
    record, path = stored(SMALL, tmp_path / "in.zarr", time=2), tmp_path / "in.zarr"
    files = RecordFiles.of(Source((Field.of((2 * record).data, (0, 1, 2)),), record.shape, record.dtype))
    view = SharedView([], None, Sighting.of(files, files.look()))
    moved = path.rename(tmp_path / "the client's")  # as if each machine had a disk of its own
    if copy != "none":
        shutil.copytree(moved, path)
    if copy == "a chunk differs":
        os.utime(path / "u/c/1/0/0", (0, 0))
    if copy == "the same":
        view()
    else:
        with pytest.raises(bd.StoreError, match="cannot see" if copy == "none" else "sees other files"):
            view()


@pytest.mark.parametrize("count", [1, 2])
def test_paused_workers_never_hold_up_a_job(count, client, tmp_path, monkeypatch):
    def pause(paused, dask_worker):  # as other people's data would
        dask_worker.memory_manager.memory_pause_fraction = 1e-6 if paused else 0.8
        dask_worker.status = Status.paused if paused else Status.running

    def map_and_pause(*arguments, **options):
        futures = submit(*arguments, **options)
        client.run(pause, True, workers=sorted(client.nthreads())[:count])
        return futures

    client.wait_for_workers(2, timeout=120)
    submit, options = client.map, {"max_memory": "200kB", "store": tmp_path / "out.zarr"}
    monkeypatch.setattr(runner, "WATCH_SECONDS", 0.05)
    monkeypatch.setattr(runner, "PAUSED_SECONDS", 0.2)
    monkeypatch.setattr(client, "map", map_and_pause)
    try:
        with client.as_current():
            if count == 1:
                assert_same(bd.bspod(SMALL, 10, **options), bd.bspod(SMALL, 10))
            else:
                with pytest.raises(bd.ResourceError, match="Every worker is paused"):
                    bd.bspod(SMALL, 10, **options)
    finally:
        client.run(pause, False)
