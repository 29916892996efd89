"""A job never mixes two records, keeps what work it can, and says what it does."""

import functools
import http.server
import json
import logging
import os
import re
import shutil
import threading
import uuid

import dask
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.engine import stages
from bspod_dask.engine.plan import planner
from bspod_dask.engine.run import room
from bspod_dask.engine.run.progress import Progress
from bspod_dask.storage import retries
from bspod_dask.storage.locations import Location
from tests.checks import noise
from tests.engine import faults

VALUES = noise((64, 1200))
OPTIONS = {"n_f": 8, "dt": 1, "max_memory": "700kB"}
EXPECTED = functools.cache(lambda factor: bd.bspod(factor * VALUES, 8, dt=1))


@pytest.fixture(autouse=True)
def one_thread(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(retries, "WAITS", (0.001,) * 3)
    caplog.set_level(logging.INFO, "bspod_dask")
    with dask.config.set(num_workers=1):
        yield


def write(values=VALUES, chunks=(8, 1200)):
    array = zarr.create_group("in.zarr", overwrite=True).create_array(
        "u", data=values, chunks=chunks, dimension_names=("time", "x"), compressors=None
    )
    with pytest.warns(UserWarning, match="Consolidated"):
        zarr.consolidate_metadata("in.zarr")
    return array


def run(record="in.zarr", at=None, do=None, **options):
    """The result and the stages of the tasks that ran. `do` is called once, after a task of stage `at`."""
    ran, advance = [], Progress.advance

    def watching(progress):
        advance(progress)
        ran.append(progress.stage)
        if progress.stage == at and ran.count(at) == 1:
            do()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Progress, "advance", watching)
        return bd.bspod(record, **OPTIONS | {"store": "out.zarr", "overwrite": True} | options), ran


def stop(record="in.zarr", at="solve", **options):
    with pytest.raises(KeyboardInterrupt):
        run(record, at, faults.interrupt, **options)


def assert_right(result, factor=1):
    for name in ("eigenvalue", "modes"):
        np.testing.assert_allclose(result[name].squeeze(), EXPECTED(factor)[name], atol=1e-9)


@pytest.fixture
def web(tmp_path):
    """Serves the folder without lists, and answers 503 to the next `web.failures` requests for a chunk."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def list_directory(self, path):
            self.send_error(403)

        def do_GET(self):
            server.failures -= (failing := server.failures > 0 and "/c/3/" in self.path)
            self.send_error(503) if failing else super().do_GET()

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path))
    server.failures, server.url = 0, f"http://me:hunter2@127.0.0.1:{server.server_port}/in.zarr"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize(
    ("route", "stage", "files"),
    [
        ("twice", "fft", "slabs/*"),
        ("twice", "fft", "products/*"),
        ("twice", "solve", "done/*/*"),
        ("twice", "modes", "given/*/*"),
        ("kept", "fft", "fourier/*"),
    ],
)
def test_damage_is_repaired_in_the_same_run(route, stage, files, tmp_path, monkeypatch):
    def damage():
        assert (found := sorted(tmp_path.glob(f"*.partial/*/scratch/{files}")))
        for path in found[:2]:
            faults.flip(path)

    faults.take(route, monkeypatch)
    write()
    assert_right(run(at=stage, do=damage)[0])


def test_damaged_chunks_of_the_result_are_not_published(tmp_path, caplog):
    write()
    stop(at="modes")
    faults.flip(chunk := next(tmp_path.glob("*.partial/*/result/modes/c*")))
    result, ran = run()
    assert_right(result)
    assert f"{chunk} does not match" in caplog.text and "fft" not in ran


def test_a_job_whose_lock_and_manifest_are_lost_starts_afresh(tmp_path, caplog):
    write()
    stop()
    (tmp_path / "out.zarr.partial" / "lock-1").unlink()
    faults.flip(tmp_path / "out.zarr.partial" / "manifest.json")
    assert_right(run()[0])
    assert "manifest.json is damaged" in caplog.text


def test_repairs_are_bounded(tmp_path, monkeypatch):
    def damage(stage, number):
        for path in tmp_path.glob("*.partial/*/scratch/slabs/0") if stage == "fft" else ():
            os.truncate(path, 8)

    write()
    with monkeypatch.context() as patch, pytest.raises(bd.StoreError, match="slabs/0 is missing.*3 times"):
        patch.setattr(stages.Recorded, "__call__", faults.watch(damage))
        run()
    assert_right(run()[0])


@pytest.mark.parametrize("budget", ["1.1MB", "1GB"])
@pytest.mark.parametrize("opened", ["path", "expression", "xarray", "web", "xarray on the web"])
def test_a_record_that_changes_during_a_job_stops_it(opened, budget, request):
    array, url = write(), request.getfixturevalue("web").url if "web" in opened else "in.zarr"
    record = xr.open_zarr(url).u if "xarray" in opened else bd.open_record(url).u
    record = record + 0 if opened == "expression" else record
    with pytest.raises(bd.RecordError, match="record changed"):
        run(record, "fft", lambda: array.__setitem__(..., 2 * VALUES), max_memory=budget)
    assert not os.path.exists("out.zarr")
    assert_right(run(record, max_memory=budget)[0], 2)


@pytest.fixture
def options(monkeypatch):
    """For a job on a virtual dataset, which is kept out of memory."""
    fitting = planner._fitting
    monkeypatch.setattr(
        planner, "_fitting", lambda *given: (way for way in fitting(*given) if not way.in_memory)
    )
    with h5py.File("part.h5", "w") as file:
        file["u"] = VALUES
    layout = h5py.VirtualLayout(VALUES.shape, "f8")
    layout[:] = h5py.VirtualSource("part.h5", "u", VALUES.shape)
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    return {
        "record": "all.h5",
        "time_dim": 0,
        "max_memory": "20MB",
    }


def test_a_file_that_was_only_touched_costs_no_work(options, caplog):
    stop(**options)
    os.utime("part.h5")
    result, ran = run(at="modes", do=lambda: os.utime("part.h5"), **options)
    assert_right(result)
    assert "fft" not in ran and "resumed: kept" in caplog.text


def test_a_record_may_grow_while_its_start_is_decomposed():
    array = write()
    assert_right(run(at="fft", do=lambda: array.append(VALUES), max_memory="1GB")[0])


def test_the_source_of_a_virtual_dataset_is_watched(options, caplog):
    stop(**options)
    with h5py.File("part.h5", "r+") as file:
        file["u"][...] = 2 * VALUES
    assert_right(run(**options)[0], 2)
    assert "starting afresh: the record has changed" in caplog.text


def test_a_mended_chunk_costs_no_finished_work():
    array = write()
    os.truncate("in.zarr/u/c/3/0", 100)
    with pytest.raises(bd.RecordError, match="u/c/3/0"):
        run()
    array[24:32] = VALUES[24:32]
    result, ran = run()
    assert_right(result)
    assert ran.count("rechunk") < bd.plan("in.zarr", **OPTIONS, store="other.zarr").stages["rechunk"]


@pytest.mark.parametrize("opener", [bd.open_record, xr.open_zarr])
def test_passing_errors_are_retried_and_lasting_ones_keep_the_work(opener, web, caplog, tmp_path):
    write()
    record, web.failures = opener(web.url).u, 100
    with pytest.raises(bd.StoreError, match="again and again .status 503") as caught:
        run(record, max_memory="900kB")
    written = b"".join(path.read_bytes() for path in tmp_path.glob("*.partial/**/*") if path.is_file())
    web.failures = 2
    assert_right(run(record, max_memory="900kB")[0])
    assert "retrying in" in caplog.text and "resumed: kept" in caplog.text
    assert "hunter2" not in f"{caplog.text} {caught.value} {written}"


def test_a_transform_is_read_from_a_web_server(web):
    bd.fourier_transform(VALUES, dt=1, store="in.zarr")
    assert_right(bd.bspod(web.url, 8))


def test_a_job_of_the_first_release_is_restarted(tmp_path, caplog):
    layout = {"in_memory": False, "slab": [1, 8, 1200], "tile": [100], "width": 64, "band_group": 1}
    manifest = {"fingerprint": "0" * 64, "attempt": uuid.uuid4().hex, "layout": layout}
    lock = {"machine": ["here", ""], "pid": 1, "born": 0, "token": "", "renewed": 0, "released": True}
    home = Location.at("out.zarr.partial")
    home.write("manifest.json", [json.dumps(manifest).encode()])
    home.write("lock-1", [json.dumps(lock).encode()])
    home.write(f"{manifest['attempt']}/scratch/slabs/0", [bytes(8 * 8 * 1200)])
    write()
    assert_right(run()[0])
    assert "starting afresh: the unfinished job was begun by release 0.1.0" in caplog.text
    assert not home.exists()


def test_a_resume_needs_disk_only_for_what_is_left(monkeypatch):
    faults.take("kept", monkeypatch)
    write()
    stop()
    usage = shutil.disk_usage(".")._replace(free=500_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert_right(run()[0])
    pytest.raises(bd.ResourceError, run)


def test_scratch_in_memory_counts_against_the_budget(monkeypatch):
    write()
    monkeypatch.setattr(room, "_TRIFLE", 0)
    monkeypatch.setattr(Location, "in_memory", lambda place: place.name == "shm")
    with pytest.raises(bd.ResourceError, match="shm is kept in memory"):
        run(scratch="shm")
    on_disk, in_memory = (
        bd.plan("in.zarr", method="fourier", dt=1, store="f.zarr", scratch=scratch, max_memory="5MB")
        for scratch in ("disk", "shm")
    )
    assert in_memory.scratch_bytes < in_memory.peak_memory <= in_memory.max_memory == on_disk.max_memory


def test_scratch_follows_a_job_to_another_folder(tmp_path):
    write()
    stop(scratch="first")
    result, ran = run(scratch="second")
    assert_right(result)
    assert "fft" not in ran and not list(tmp_path.glob("[fs]*/*"))


def test_abandoned_scratch_is_reported_and_removed(tmp_path, caplog, capsys):
    def clean():
        assert main(["clean", ".", "scratch", "--remove"]) == 0

    write()
    stop(store=None, scratch="scratch", mode_shapes=False)
    stop(store="old.zarr", scratch="scratch")
    (tmp_path / "mine.partial").mkdir()
    assert "from a job that is not running" in caplog.text
    assert main(["clean", ".", "scratch"]) == 0 and capsys.readouterr().out.count(", abandoned") == 3
    assert_right(run(at="fft", do=clean, scratch="scratch")[0])
    assert re.findall("removed|in use", capsys.readouterr().out).count("removed") == 3
    assert {path.name for path in tmp_path.iterdir()} == {"in.zarr", "out.zarr", "scratch", "mine.partial"}
    assert not list(tmp_path.glob("scratch/*"))


def test_the_command_logs_and_info_shows_the_progress(capsys):
    def look():
        assert main(["info", "out.zarr"]) == 0
        assert re.search(r"job +alive.*\nfft +1 of \d+ tasks\nsolve +0 of", capsys.readouterr().out, re.S)
        raise KeyboardInterrupt

    write()
    pytest.raises(KeyboardInterrupt, run, at="fft", do=look)
    assert main(["info", "out.zarr"]) == 0 and "not running" in capsys.readouterr().out
    argv = ["run", "in.zarr", "-o", "out.zarr", "--n-f", "8", "--dt", "1", "--max-memory", "700kB"]
    assert main(argv) == 0
    said = capsys.readouterr().err
    assert re.search(r"plan: stages.*resumed: kept.* of \d+ tasks done, about .* left", said, re.S)
    assert "finished in" in said.splitlines()[-1] and "\r" not in said
    assert main([*argv, "--overwrite", "--quiet"]) == 0 and not capsys.readouterr().err
