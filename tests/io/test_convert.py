import tracemalloc
import uuid

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from tests.io import waves


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "text").mkdir()
    return waves.write_tables(tmp_path / "text", "dantec")


@pytest.mark.filterwarnings("error")
def test_the_store_holds_the_record(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.snapshots.series._MOST_PER_TASK", 5)
    monkeypatch.setattr("bspod_dask.io.convert._CHUNK_BYTES", 500)
    options = {"variables": ["v", "Length", "Status"]}
    stored = bd.convert(folder, tmp_path / "a.zarr", **options)
    assert stored.v.data.npartitions > 5
    assert list(stored.data_vars) == options["variables"]
    expected = bd.open_record(folder, **options).compute()
    xr.testing.assert_identical(stored.compute(), expected)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr"), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "text"]


@pytest.mark.parametrize("chunks", [None, {"t": 5}, {"x": 2, "t": (3, 20, 1)}])
@pytest.mark.parametrize("remote", [False, True])
def test_open_records(chunks, remote, tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.convert._CHUNK_BYTES", 700)
    record = waves.dataset().assign(q=lambda own: np.complex64(1j) * own.u.astype("f4").T)
    record = record.assign_coords(label=("x", list("abcdé")), mesh=(("y", "x"), waves.XX))
    given = record.rename(time="t").chunk(chunks) if chunks else record.rename(time="t")
    store = f"memory://{uuid.uuid4().hex}/a.zarr" if remote else tmp_path / "a.zarr"
    bd.convert(given * 0, store)
    stored = bd.convert(given, store, overwrite=True)
    xr.testing.assert_equal(stored.compute(), record.transpose("time", "y", "x"))
    assert stored.q.dtype == np.complex64


def test_a_failure_leaves_what_was_there(folder, tmp_path):
    store = tmp_path / "a.zarr"
    before = bd.convert(folder, store).compute()
    (folder / "frame_20.dat").write_text("x,y\n1,")
    for target in (store, tmp_path / "b.zarr"):
        with pytest.raises(bd.RecordError, match="frame_20"):
            bd.convert(folder, target, overwrite=True, dt=1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "text"]
    xr.testing.assert_identical(bd.open_record(store).compute(), before)


def test_only_its_own_stores_are_replaced(folder, tmp_path):
    store = tmp_path / "a.zarr"
    bd.convert(folder, store)
    with pytest.raises(bd.StoreError, match="overwrite=True"):
        bd.convert(folder, store)
    for source, target in ((store, store), (folder, tmp_path), (folder, folder), (store, store / "in.zarr")):
        with pytest.raises(bd.StoreError, match="the input"):
            bd.convert(source, target, overwrite=True)
    (store / "notes.txt").write_text("mine")
    for target in (store, waves.zarr(tmp_path), store / "notes.txt"):
        with pytest.raises(bd.StoreError, match="not be overwritten"):
            bd.convert(folder, target, overwrite=True)
    assert (store / "notes.txt").read_text() == "mine"


def test_memory_is_bounded(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f4", (600, 256, 256))[:, 0, 0] = np.arange(600)
    with pytest.raises(bd.ResourceError, match="max_memory"):
        bd.convert(tmp_path / "a.npy", tmp_path / "a.zarr", max_memory="1MB")
    tracemalloc.start()
    try:
        stored = bd.convert(tmp_path / "a.npy", tmp_path / "a.zarr", max_memory="50MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6 < stored.nbytes / 3
    np.testing.assert_array_equal(stored.data[:, 0, 0], np.arange(600))


def test_on_worker_processes(folder, tmp_path):
    from distributed import Client

    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        direct = bd.open_record(folder).compute()
        stored = bd.convert(folder, tmp_path / "a.zarr")
    np.testing.assert_array_equal(direct.u, np.where(waves.BAD, np.nan, waves.U))
    xr.testing.assert_equal(stored, direct)
