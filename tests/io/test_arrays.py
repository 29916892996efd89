"""Files that hold whole arrays."""

import pickle
import struct
import uuid

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import bspod_dask as bd
from bspod_dask.engine.source.record import Field
from bspod_dask.engine.source.zarr_chunks import ZarrChunks
from bspod_dask.io.arrays.sources import InMemory, Joined, grown_chunks
from tests.io import waves
from tests.io.waves import XX, YY, U, V, X, Y

SAVERS = {
    "zarr2": lambda record, path: record.to_zarr(path, zarr_format=2),
    "zarr3": lambda record, path: record.to_zarr(path, zarr_format=3, consolidated=False),
    "netcdf3": lambda record, path: record.to_netcdf(path, engine="scipy"),
    "netcdf4": lambda record, path: record.to_netcdf(path, engine="h5netcdf"),
}
MATLAB_SAVERS = [waves.save_mat5, lambda *args: waves.save_mat5(*args, compress=True), waves.save_mat73]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SAVERS)
def test_labelled_files(kind, tmp_path):
    dims = ("run", "j", "t", "i")
    values = np.where(waves.BAD[:, None], np.nan, np.stack([U, V]).transpose(0, 2, 1, 3))
    dates = xr.date_range("2001-02-27", periods=waves.N_T, freq="6h", calendar="noleap", use_cftime=True)
    record = xr.Dataset(
        {"p": (dims, values, {"units": "Pa"}), "packed": (dims, values), "vorticity": (dims, values)},
        {"t": dates, "x": (("j", "i"), XX, {"units": "µm"}), "step": ("t", np.int32(range(waves.N_T)))},
    )
    record["area"] = (("j", "i"), YY)
    record.packed.encoding = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 2.0, "_FillValue": -9999}
    SAVERS[kind](record, tmp_path / "no suffix")

    found = bd.open_record(tmp_path / "no suffix")
    expected = record.drop_vars("vorticity").set_coords("area").rename(t="time")
    xr.testing.assert_identical(found.p.compute(), expected.p)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(found)).compute(), expected, atol=6e-4)
    assert found.p.encoding["source"] == found.encoding["source"] == str(tmp_path / "no suffix")
    assert list(bd.open_record(tmp_path / "no suffix", variables="vorticity").data_vars) == ["vorticity"]
    if "zarr" in kind:
        assert isinstance(Field.of(found.p.data, range(4)).reader, ZarrChunks)


def test_zarr_chunks_shards_and_bare_arrays(tmp_path):
    zarr.create_array(tmp_path / "a", data=U, chunks=(2, 4, 5), shards=(8, 4, 5))
    found = bd.open_record(tmp_path / "a", dt=np.timedelta64(5, "ms"))
    assert found.data.data.chunksize == (2, 4, 5)  # whole inner chunks, which a shard gives one by one
    assert (found.time.units, float(found.time[2])) == ("s", 0.01)
    np.testing.assert_array_equal(found.data, U)


def test_zarr_at_a_url_keeps_credentials_to_itself():
    url = f"memory://user:hunter2@{uuid.uuid4().hex}/wave.zarr"
    waves.dataset().to_zarr(zarr.storage.FsspecStore.from_url(url), zarr_format=2)
    found = bd.open_record(url, storage_options={"secret": "hunter2"})
    np.testing.assert_array_equal(found.u, U)
    with pytest.raises(bd.RecordError) as error:
        bd.open_record(url + "/none", storage_options={"secret": "hunter2"})
    assert "hunter2" not in repr([found, found.encoding, found.u.encoding, found.u.data.name, error.value])


def test_a_result_is_not_a_record(tmp_path):
    bd.bspod(waves.dataset(), n_f=3, store=tmp_path / "result.zarr")
    with pytest.raises(bd.RecordError, match="open_result"):
        bd.open_record(tmp_path / "result.zarr")


def test_labelled_ambiguities(tmp_path):
    waves.dataset().rename(time="n").drop_vars("n").to_netcdf(tmp_path / "a.nc", engine="scipy")
    with pytest.raises(bd.RecordError, match="no time dimension.*time_dim="):
        bd.open_record(tmp_path / "a.nc")
    assert bd.open_record(tmp_path / "a.nc", time_dim="n").u.dims == ("time", "y", "x")
    waves.dataset().assign(wall=(("time", "x"), U[:, 0])).to_netcdf(tmp_path / "b.nc", engine="scipy")
    with pytest.raises(bd.RecordError, match="different grids.*variables="):
        bd.open_record(tmp_path / "b.nc")


def test_series_on_another_grid(tmp_path):
    waves.netcdf_snapshots(tmp_path)
    snapshot = waves.dataset().isel(time=0, drop=True)
    for other in (snapshot.assign_coords(x=X + 1), snapshot.isel(x=slice(3)), snapshot.drop_vars("v")):
        other.to_netcdf(tmp_path / "s7.nc", engine="scipy")
        with pytest.raises(bd.RecordError, match="s7.nc differs"):
            bd.open_record(tmp_path)


@pytest.mark.parametrize("save", MATLAB_SAVERS)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
def test_matlab_types_and_time_in_the_middle(save, dtype, tmp_path):
    values = (U + 1j * V if "c" in dtype else U).astype(dtype)
    variables = {"q": values.transpose(2, 0, 1), "X": X, "Y": Y[:, None], "t": waves.TIME, "Re": 1e4}
    found = bd.open_record(save(tmp_path / "a.mat", variables))
    assert (found.q.dims, found.q.dtype) == (("time", "x", "y"), dtype)
    np.testing.assert_array_equal(found.q.transpose("time", "y", "x"), values)
    np.testing.assert_array_equal(found.time, waves.TIME)


@pytest.mark.parametrize("save", MATLAB_SAVERS)
def test_matlab_ambiguities(save, tmp_path):
    path = save(tmp_path / "a.mat", {"a": U, "b": V})
    with pytest.raises(bd.RecordError, match="'a', 'b'.*variables="):
        bd.open_record(path)
    with pytest.raises(bd.RecordError, match="which axis.*time_dim="):
        bd.open_record(path, variables="b")
    np.testing.assert_array_equal(bd.open_record(path, variables="b", time_dim=-1).b, np.moveaxis(V, -1, 0))
    lone = bd.open_record(save(tmp_path / "b.mat", {"u": U[0], "x": XX + 0.1 * YY, "y": YY}))
    assert dict(lone.u.sizes) == {"time": 1, "y": 4, "i": 5}


@pytest.mark.parametrize("values", [U, np.asfortranarray(U), U.astype(">f4"), U + 1j * V, np.int16(100 * U)])
def test_npy(values, tmp_path):
    np.save(tmp_path / "a.npy", values)
    found = bd.open_record(tmp_path / "a.npy").data
    np.testing.assert_array_equal(found, values)
    np.testing.assert_array_equal(found[20:3:-3, 1, [0, 3]], values[20:3:-3, 1, [0, 3]])


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "b.pkl").write_bytes(pickle.dumps(U))
    for name, message in (("a.npy", "not numbers"), ("b.pkl", "none of the formats")):
        with pytest.raises(bd.RecordError, match=message):
            bd.open_record(tmp_path / name)


def test_absurd_sizes_are_refused(tmp_path):
    huge = (2 * 10**9, 10**6, 5)
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": huge})
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("u", huge, "f4", chunks=(1, 9, 5))
    zarr.create_array(tmp_path / "c.zarr", shape=huge, chunks=(1, 9, 5), dtype="f4")
    path = waves.save_mat5(tmp_path / "d.mat", {"u": U})
    path.write_bytes(path.read_bytes().replace(struct.pack("<3i", *U.shape), struct.pack("<3i", *huge)))
    for path in tmp_path.iterdir():
        with pytest.raises(bd.RecordError, match=f"{path.name}.*declares"):
            bd.open_record(path)


def test_chunks_follow_the_file():
    assert grown_chunks((10_000, 64, 128), 4) == (128, 64, 128)
    assert grown_chunks((100, 4096, 4096), 4) == (1, 256, 4096)
    assert grown_chunks((10_000, 64, 128), 4, (50, 10, 10)) == (100, 64, 128)


def test_joined_blocks_read_across_their_seams():
    joined = Joined([InMemory(part) for part in np.split(U, [1, 8, 9])])
    for start in range(waves.N_T):
        np.testing.assert_array_equal(joined[start : start + 7, 1:], U[start : start + 7, 1:])


def test_doubtful_time_axis_is_reported(tmp_path):
    np.save(tmp_path / "u.npy", np.moveaxis(waves.U, 0, -1))
    with pytest.warns(UserWarning, match="taken as time.*time_dim="):
        bd.open_record(tmp_path / "u.npy")
    np.testing.assert_array_equal(bd.open_record(tmp_path / "u.npy", time_dim=-1).data, waves.U)


def test_mask_array_that_is_not_applied_is_reported(tmp_path):
    path = waves.save_mat5(tmp_path / "a.mat", waves.MATLAB | {"mask": 0 * waves.MATLAB["u"]})
    with pytest.warns(UserWarning, match="'mask'.*not applied"):
        assert list(bd.open_record(path).data_vars) == ["u", "v"]
