"""Records inside groups, cells, archives and other files, and behind URLs."""

import functools
import http.server
import pickle
import shutil
import threading
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import bspod_dask as bd
from bspod_dask.engine.source.origin import origin_of
from bspod_dask.io import matlab
from bspod_dask.io.options import ReadOptions
from tests.io import waves
from tests.io.test_arrays import MATLAB_SAVERS
from tests.io.test_meaning import hdf5
from tests.io.waves import BAD, N_T, TIME, XX, YY, U, V, X, Y

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def travelled(record):
    return pickle.loads(pickle.dumps(record)).compute()


@pytest.mark.parametrize(
    ("name", "clock"),
    [
        ("step_{i}/{f}", "attribute"),
        ("{i:04}/flow/{f}", "scalar"),
        ("{f}/{i}", "vector"),
        ("fields/{f}_{i:03}", None),
        ("t={t:g}/{f}", "name"),
        ("step_{i}_t_{t:g}/{f}", None),
    ],
)
def test_a_group_or_dataset_to_a_time(name, clock, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"grid/x": X, "grid/y": Y} | ({"time": TIME} if clock == "vector" else {}))
        for i, t in enumerate(TIME):
            for f, values in (("u", U), ("v", V)):
                file[name.format(i=i, t=t, f=f)] = values[i]
            group = file[name.format(i=i, t=t, f=f)].parent
            if clock == "attribute":
                group.attrs["time"] = t
            elif clock == "scalar":
                group["time"] = t
    found = travelled(bd.open_record(tmp_path / "a.h5"))
    assert ("time" in found.coords) == bool(clock)
    xr.testing.assert_allclose(found, waves.dataset() if clock else waves.dataset().drop_vars("time"))


def test_netcdf_with_a_group_to_a_time(tmp_path):
    for index in range(4):
        snapshot = waves.dataset().isel(time=index)
        snapshot.to_netcdf(tmp_path / "a.nc", "a" if index else "w", group=f"s{index}", engine="h5netcdf")
    xr.testing.assert_equal(travelled(bd.open_record(tmp_path / "a.nc")), waves.dataset().isel(time=slice(4)))


def test_files_whose_group_bears_their_step(tmp_path):
    for index in range(4):
        with h5py.File(tmp_path / f"data{index}.h5", "w") as file:
            file[f"data/{100 * index}/u"] = U[index]
            file[f"data/{100 * index}"].attrs["time"] = TIME[index]
    found = bd.open_record(tmp_path)
    np.testing.assert_array_equal(found.u, U[:4])
    np.testing.assert_array_equal(found.time, TIME[:4])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step_3/u": None, "step_3/v": None}, "number 3 is missing"),
        ({"step_0/v": None, "step_6/v": V[0]}, "different steps"),
        ({"step_2/u": U[0, :2]}, "changes its shape.*step_2/u"),
        ({"step_4/x": X + 0.1}, "mesh .* moves"),
    ],
)
def test_steps_that_are_not_one_record(change, message, tmp_path):
    arrays = {f"step_{i}/{name}": own for i in range(6) for name, own in (("u", U[i]), ("v", V[i]), ("x", X))}
    path = hdf5(tmp_path / "a.h5", {name: own for name, own in (arrays | change).items() if own is not None})
    with pytest.raises(bd.RecordError, match=message):
        bd.open_record(path)
    np.testing.assert_array_equal(bd.open_record(path, variables="step_1/u", time_dim="files").u[0], U[1])


def test_numbered_runs_and_probes_are_not_times(tmp_path):
    runs = {f"run{index}/u": U for index in range(5)}
    probes = {f"p{index}": U[:, 0, 0] for index in range(20)} | {"time": TIME}
    for arrays in (runs, probes):
        with pytest.raises(bd.RecordError, match="several arrays"):
            bd.open_record(hdf5(tmp_path / "a.h5", arrays))
    with pytest.warns(UserWarning, match="taken as snapshots"):
        bd.open_record(hdf5(tmp_path / "a.h5", {f"a{index}/u": U for index in range(5)}))


def test_links(tmp_path, monkeypatch):
    part = hdf5(tmp_path / "part.h5", {"flow/v": V})
    links = {
        "v": h5py.ExternalLink("part.h5", "flow/v"),
        "u": h5py.SoftLink("/raw/u"),
        "raw/up": h5py.SoftLink("/"),
    }
    path = hdf5(tmp_path / "all.h5", {"raw/u": U} | links)
    monkeypatch.chdir(tmp_path.parent)
    found = bd.open_record(path)
    np.testing.assert_array_equal(found.to_dataarray(), [U, V])
    assert set(origin_of(found.v.data).paths) == {str(path), str(part)}
    hdf5(part, {"flow/v": 2 * V})
    assert bd.open_record(path).v.data.name != found.v.data.name
    part.unlink()
    with pytest.raises(bd.RecordError, match="'v' is a link to part.h5"):
        bd.open_record(path)


def test_virtual_datasets(tmp_path):
    layout = h5py.VirtualLayout(U.shape, U.dtype)
    parts = [hdf5(tmp_path / f"part{index}.h5", {"u": half}) for index, half in enumerate(np.split(U, 2))]
    for index, part in enumerate(parts):
        layout[12 * index : 12 * index + 12] = h5py.VirtualSource(part.name, "u", (12, 4, 5))
        with h5py.File(tmp_path / "all.h5", "w") as file:
            file.create_virtual_dataset("u", layout)
        if not index:
            with pytest.raises(bd.RecordError, match="parts that have no source"):
                bd.open_record(tmp_path / "all.h5")
    found = bd.open_record(tmp_path / "all.h5")
    np.testing.assert_array_equal(travelled(found).u, U)
    assert set(map(str, parts)) < set(origin_of(found.u.data).paths)
    hdf5(parts[1], {"other": U})
    with pytest.raises(bd.RecordError, match="'u' in part1.h5 is missing"):
        bd.open_record(tmp_path / "all.h5")
    parts[1].unlink()
    with pytest.raises(bd.RecordError, match="part1.h5, a source"):
        found.compute()


def test_records_with_named_members(tmp_path):
    found = bd.open_record(hdf5(tmp_path / "a.h5", {"flow": np.rec.fromarrays([U, V], names="u,v")}))
    np.testing.assert_array_equal(found.to_dataarray(), [U, V])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(save, tmp_path):
    save(tmp_path / "a.npz", u=np.asfortranarray(U), v=V.astype(">f8"), x=X, y=Y, t=TIME, notes=[{}])
    found = bd.open_record(tmp_path / "a.npz")
    xr.testing.assert_equal(travelled(found), waves.dataset())
    assert "not numbers" in found.encoding["left_out"]["'notes'"]


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_compressed_array_is_read_in_pieces_and_checked(name, tmp_path):
    path, values = tmp_path / name, np.arange(2**21, dtype=float).reshape(64, 128, 256) % 1009
    if name == "a.npz":
        np.savez_compressed(path, u=values)
    else:
        scipy.io.savemat(path, {"piv": {"u": values.T}}, do_compression=True)
    field = bd.open_record(path, time_dim=0 if name == "a.npz" else -1).u
    field, wanted = (field if name == "a.npz" else field.transpose("time", "x", "y")), values[[60, 3, 35]]
    tracemalloc.start()
    found = [field[index].compute(scheduler="sync") for index in (60, 3, 35)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, wanted)
    assert peak < 0.8 * values.nbytes
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x10
    path.write_bytes(data)
    with pytest.raises(bd.RecordError, match=name):
        bd.open_record(path, time_dim=0).compute()


def matlab_file(save, path, variables):
    """Like `save`, but a dictionary is a struct, and a tuple of them an array of structs."""
    if save is not waves.save_mat73:

        def plain(value):
            is_structs = isinstance(value, tuple)
            return (
                np.array([tuple(own.values()) for own in value], [(k, "O") for k in value[0]])
                if is_structs
                else value
            )

        return save(path, {name: plain(value) for name, value in variables.items()})
    flat, bare = {}, []
    for name, value in variables.items():
        if isinstance(value, tuple):
            value = {key: [own[key] for own in value] for key in value[0]}
            bare += [f"{name}/{key}" for key in value]
        flat |= (
            {f"{name}/{key}": own for key, own in value.items()} if isinstance(value, dict) else {name: value}
        )
    with h5py.File(save(path, flat), "r+") as file:
        for name in bare:
            del file[name].attrs["MATLAB_class"]
    return path


@pytest.mark.parametrize("save", MATLAB_SAVERS)
@pytest.mark.parametrize(
    "variables",
    [
        {
            "piv": {"u": np.moveaxis(U, 0, -1), "v": np.moveaxis(V, 0, -1), "t": TIME},
            "x": X,
            "y": Y,
            "Um": U[0],
        },
        {"u": list(U), "v": list(V), "x": [XX] * N_T, "y": YY, "t": TIME},
        {"s": tuple({"u": u, "v": v, "x": X, "y": Y, "t": t} for u, v, t in zip(U, V, TIME, strict=True))},
    ],
    ids=["struct", "cells", "structs"],
)
def test_matlab_structs_and_cells(save, variables, tmp_path):
    path = matlab_file(save, tmp_path / "a.mat", variables)
    xr.testing.assert_equal(travelled(bd.open_record(path)), waves.dataset())
    if "piv" in variables:
        assert list(bd.open_record(path, variables="piv.v")) == ["v"]


def test_a_mean_shows_which_axis_is_time(tmp_path):
    path = waves.save_mat5(tmp_path / "a.mat", {"piv": {"u": np.moveaxis(U, 0, -1)}, "Umean": U.mean(0)})
    np.testing.assert_array_equal(bd.open_record(path).u, U)


@pytest.mark.parametrize("version", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
@pytest.mark.parametrize("kind", ["3dmatrix", "complex", "struct", "cell"])
def test_files_of_matlab_agree_with_scipy(kind, version):
    path = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data" / f"test{kind}_{version}.mat"
    if not path.exists():
        pytest.skip("SciPy is installed without its sample files")
    value = scipy.io.loadmat(path)[f"test{kind}"]
    inner = {"struct": "/complexfield", "cell": "/4"}.get(kind, "")
    wanted = value["complexfield"][0, 0] if kind == "struct" else value[0, 3] if kind == "cell" else value
    entry = matlab.catalogue(str(path), ReadOptions()).entries[f"test{kind}{inner}"]
    np.testing.assert_array_equal(entry.read(), wanted)


@pytest.mark.parametrize("is_hdf5", [False, True])
def test_pivlab_session(is_hdf5, tmp_path):
    none, types = np.empty((0, 0)), 1.0 - BAD
    frames = [[XX, YY, u + 1, v + 1, types, none, u, v, types] for u, v in zip(U, V, strict=True)]
    results = [own for frame in [*frames, frames[0], [none] * 9] for own in frame]
    settings = {"calxy": 0.5, "calu": 4.0, "calv": -4.0, "offset_x_true": 0.25, "y_axis_direction": 2}
    settings |= {"size_of_the_image": [10, 20], "ismean": np.arange(N_T + 2) == N_T}
    settings = {name: np.array(value, float) for name, value in settings.items()}
    path = tmp_path / "session.mat"
    if is_hdf5:
        with h5py.File(waves.save_mat73(path, settings | {"resultslist": results}), "r+") as file:
            links = file.pop("resultslist")[()].reshape(-1, 9)
            file.create_dataset("resultslist", data=links, dtype=h5py.ref_dtype)
    else:
        scipy.io.savemat(path, settings | {"resultslist": np.fromiter(results, object).reshape(-1, 9).T})
    found = travelled(record := bd.open_record(path))
    np.testing.assert_array_equal(found.to_dataarray(), np.where(BAD, np.nan, [4 * U, -4 * V]))
    np.testing.assert_array_equal(found.x, 0.5 * X - 0.25)
    np.testing.assert_array_equal(found.y, 0.5 * (10 - Y))
    assert (found.x.units, found.u.units, "time" in found.coords) == ("m", "m/s", False)
    assert record.encoding["left_out"][f"'frame {N_T + 1}'"] == "a mean or a deviation"


@pytest.mark.parametrize("most", [2000, 3])
def test_a_zarr_record_is_renamed_when_a_chunk_changes(most, tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.arrays.record._MOST_WATCHED", most)
    waves.dataset().chunk(time=4).to_zarr(tmp_path, consolidated=False)
    before = bd.open_record(tmp_path).u.data.name
    assert bd.open_record(tmp_path).u.data.name.partition("~")[0] == before.partition("~")[0]
    assert bd.open_record(tmp_path, time_dim="time").u.data.name != before
    zarr.open_array(tmp_path / "u")[5] = 0
    assert bd.open_record(tmp_path).u.data.name != before


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="this Zarr has no unequal chunks")
def test_zarr_with_unequal_chunks(tmp_path):
    with zarr.config.set({"array.rectilinear_chunks": True}):
        zarr.create_array(tmp_path, shape=U.shape, chunks=[[3, 16, 5], [4], [5]], dtype="f8")[:] = U
    np.testing.assert_array_equal(travelled(bd.open_record(tmp_path)).data, U)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    waves.dataset().to_zarr(folder / "a.zarr", zarr_format=2)
    waves.dataset().to_netcdf(folder / "a.nc", engine="h5netcdf")
    waves.dataset().to_netcdf(folder / "classic.nc", engine="scipy")
    waves.save_mat5(folder / "a.mat", waves.MATLAB, compress=True)
    np.savez(folder / "a.npz", u=U)
    for index, block in enumerate(np.split(U, 3)):
        hdf5(folder / f"part{index}.h5", {"u": block, "x": X, "y": Y})
    return folder


NAMES = ["a.zarr", "a.nc", "classic.nc", "a.mat", "a.npz", "part*.h5"]


@pytest.fixture(scope="module")
def server(saved):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *words):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=saved)) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{own.server_port}"
        own.shutdown()


@pytest.mark.parametrize("name", NAMES)
def test_over_http(name, server):
    pytest.importorskip("aiohttp")
    np.testing.assert_array_equal(travelled(bd.open_record(f"{server}/{name}")).u, U)


@pytest.mark.parametrize("name", NAMES)
def test_inside_a_zip_file(name, saved, tmp_path):
    everything = shutil.make_archive(tmp_path / "all", "zip", saved)
    with zipfile.ZipFile(tmp_path / "one.zip", "w", zipfile.ZIP_DEFLATED) as one:
        for path in (*saved.glob(name), *saved.glob(f"{name}/**/*")):
            one.write(path, f"run/{path.relative_to(saved)}")
    whole = [(one.filename, prefix + one.filename) for prefix in ("", "zip::")]
    for archive, path in ((everything, f"zip://{name}::{everything}"), *whole):
        found = bd.open_record(path)
        np.testing.assert_array_equal(travelled(found).u, U)
        assert origin_of(found.u.data).paths == (str(archive),)


def test_text_in_a_zip_file_must_be_unzipped(tmp_path):
    (tmp_path / "run").mkdir()
    archive = shutil.make_archive(tmp_path / "run", "zip", waves.write_tables(tmp_path / "run", "plain"))
    with pytest.raises(bd.RecordError, match="Unzip"):
        bd.open_record(archive)
