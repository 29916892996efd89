import shutil
import sys
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.io.export import files as export_files

X, Y = np.geomspace(1, 5, 5), np.array([2.0, 0.5, 0.0])
SUFFIXES = [".nc", ".mat", ".vtu", ".pvd"]


@pytest.fixture
def pyvista():
    return pytest.importorskip("pyvista")


@pytest.fixture(params=SUFFIXES)
def suffix(request):
    if request.param in (".vtu", ".pvd"):
        pytest.importorskip("pyvista")
    return request.param


@pytest.fixture(scope="module")
def record():
    u, v = np.random.default_rng(0).normal(size=(2, 32, 3, 5))
    u[:, 1, 2] = np.nan
    dims = ("time", "y", "x")
    coords = {"y": Y, "x": ("x", X, {"units": "µm", "measured": True}), "time": np.arange(32) * 0.1}
    return xr.Dataset({"u": (dims, u, {"units": "m/s"}), "c_p": (dims, v)}, coords)


@pytest.fixture(scope="module")
def result(record, tmp_path_factory):
    return bd.bspod(record, n_f=4, n_modes=2, store=tmp_path_factory.mktemp("export") / "result.zarr")


def decomposed(dims, **coords):
    grid = xr.Dataset(coords=coords)
    values = np.random.default_rng(1).normal(size=(16, *(grid.sizes[dim] for dim in dims)))
    return bd.bspod(xr.DataArray(values, grid.coords, ("time", *dims), name="p"), n_f=4, n_modes=1, dt=1)


def complex_array(data, name):
    return data[f"{name}_real"] + 1j * data[f"{name}_imag"]


def test_netcdf_holds_the_whole_result_and_can_be_analysed(result, tmp_path, monkeypatch):
    monkeypatch.setattr(export_files, "_PIECE_BYTES", 200)
    back = xr.load_dataset(bd.export(result.compute(), tmp_path / "a.nc"), engine="h5netcdf")
    xr.testing.assert_equal(back, result)
    assert back.x.attrs["units"] == "µm" and abs(back.modes.imag).max() > 0.1
    xr.testing.assert_allclose(back.spod.confidence(), result.spod.confidence())
    xr.testing.assert_allclose(back.spod.reconstruct(), result.spod.reconstruct())


def test_netcdf_opens_with_the_netcdf_library(result, tmp_path):
    pytest.importorskip("netCDF4")
    back = xr.load_dataset(bd.export(result, tmp_path / "a.nc"), engine="netcdf4", auto_complex=True)
    np.testing.assert_array_equal(back.modes, result.modes)


def test_stacked_points_and_selections_are_exported(record, tmp_path, suffix):
    result = bd.bspod(record["c_p"].stack(point=["y", "x"]), n_f=4).spod.at(2.0).isel(mode=1)
    assert bd.export(result, tmp_path / f"a{suffix}").stat().st_size
    assert all(not path.name.startswith(".") for path in tmp_path.iterdir())


def test_mat_5_keeps_the_axes_and_the_imaginary_parts(result, tmp_path):
    mat = scipy.io.loadmat(bd.export(result, tmp_path / "a.mat"), simplify_cells=True)
    for name in ("modes", "eigenvalue", "coefficients", "band", "y", "tonal"):
        np.testing.assert_array_equal(mat[name], result[name])
    assert mat["variable"].tolist() == ["u  ", "c_p"]
    assert mat["dims"]["modes"] == "band mode variable y x"
    assert (mat["units"]["x"], mat["attrs"]["method"], mat["attrs"]["n_t"]) == ("µm", "bspod", 32)


def test_mat_7_3_follows_matlabs_layout(result, tmp_path, monkeypatch):
    monkeypatch.setattr(export_files, "_PIECE_BYTES", 200)
    path = bd.export(result.compute(), tmp_path / "a.mat", mat_version="7.3")
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    with h5py.File(path) as file:
        modes = file["modes"][()].T
        np.testing.assert_array_equal(modes["real"] + 1j * modes["imag"], result.modes)
        np.testing.assert_array_equal(file["band"][0], result.band)
        classes = [file[name].attrs["MATLAB_class"] for name in ("modes", "tonal", "variable", "attrs")]
        assert classes == [b"double", b"logical", b"char", b"struct"]
        assert [row.tobytes().decode("utf-16-le") for row in file["variable"][()].T] == ["u  ", "c_p"]


def test_mat_names_stay_distinct(tmp_path):
    result = decomposed(["x"], x=X, **{"x m": ("x", 2 * X), "x_m": ("x", 3 * X), "2nd": ("x", 4 * X)})
    mat = scipy.io.loadmat(bd.export(result, tmp_path / "a.mat"), squeeze_me=True)
    np.testing.assert_array_equal([mat["x_m_1"], mat["x_m"], mat["x2nd"]], np.outer([2, 3, 4], X))


@pytest.mark.parametrize("name", ["a.vts", "a.vtu", "a.vtk", "A.VTS"])
def test_vtk_puts_each_value_at_its_point(result, tmp_path, pyvista, name):
    mesh = pyvista.read(bd.export(result, tmp_path / name))
    x, y = (xr.DataArray(axis, dims="point") for axis in mesh.points.T[:2])
    assert mesh.n_cells == 8
    for band in result.band.values:
        expected = result.modes.sel(band=band, mode=1, variable="u").sel(x=x, y=y)
        np.testing.assert_array_equal(complex_array(mesh, f"u_f{band:g}_mode1"), expected)
    np.testing.assert_array_equal(mesh["c_p_mean"], result["mean"].sel(variable="c_p").sel(x=x, y=y))


@pytest.mark.parametrize("name", ["a.vts", "a.vtu"])
@pytest.mark.parametrize("dims", ["zyx", "xyz"])
def test_vtk_cells_of_a_grid_are_not_inside_out(tmp_path, pyvista, dims, name):
    result = decomposed(list(dims), x=X, y=Y, z=[0.0, 3.0])
    mesh = pyvista.read(bd.export(result.isel(band=[1]), tmp_path / name))
    assert mesh.compute_cell_sizes()["Volume"].sum() == pytest.approx(4 * 2 * 3)
    at = {dim: xr.DataArray(axis, dims="point") for dim, axis in zip("xyz", mesh.points.T, strict=True)}
    np.testing.assert_array_equal(complex_array(mesh, "p_mode0"), result.modes[1, 0].sel(at))


def test_no_raw_bytes_reach_the_xml_parser_of_an_older_paraview(result, tmp_path):
    data = bd.export(result, tmp_path / "a.vtu").read_bytes()
    end = data.index(b'"raw">') + 6
    assert data[end : (end // 4096 + 2) * 4096].isspace()


def test_pvd_has_a_step_for_each_band(result, tmp_path, pyvista):
    reader = pyvista.get_reader(bd.export(result, tmp_path / "a.pvd"))
    assert reader.time_values == result.band.values.tolist()
    reader.set_active_time_point(2)
    mesh = reader.read()[0]
    np.testing.assert_array_equal(complex_array(mesh, "c_p_mode0"), result.modes[2, 0, 1].values.ravel())
    np.testing.assert_array_equal(mesh.field_data["frequency"], result.frequency[2])


def test_vtk_of_polar_and_scattered_points(tmp_path, pyvista):
    polar = decomposed(["x", "r", "theta"], x=Y, r=X, theta=np.linspace(0, 3, 4)).isel(band=1)
    mesh = pyvista.read(bd.export(polar, tmp_path / "polar.vts"))
    np.testing.assert_allclose(
        mesh.points.reshape(3, 5, 4, 3)[1, 2, 1], [Y[1], X[2] * np.cos(1), X[2] * np.sin(1)]
    )
    np.testing.assert_array_equal(complex_array(mesh, "p_mode0"), polar.modes.values.ravel())

    cloud = decomposed(["point"], x=("point", X), z=("point", X**2)).isel(band=1)
    mesh = pyvista.read(bd.export(cloud, tmp_path / "cloud.vtu"))
    np.testing.assert_array_equal(mesh.points.T, [X, 0 * X, X**2])
    with pytest.raises(bd.BspodError, match="not a structured grid"):
        bd.export(cloud, tmp_path / "cloud.vts")


def test_vtk_fills_the_cells_of_a_given_mesh(tmp_path, pyvista):
    source = pyvista.RectilinearGrid(X, Y[::-1], [0.0]).triangulate()
    source.save(tmp_path / "mesh.vtu")
    order = np.random.default_rng(0).permutation(source.n_cells)
    x, y, _ = source.cell_centers().points[order].T
    result = decomposed(["point"], x=("point", x), y=("point", y)).isel(band=0)
    mesh = pyvista.read(bd.export(result, tmp_path / "a.vtu", mesh=tmp_path / "mesh.vtu"))
    np.testing.assert_array_equal(complex_array(mesh.cell_data, "p_mode0")[order], result.modes[0])


def with_lazy_modes(make, n_bands, n_points):
    result = decomposed(["x"], x=np.arange(float(n_points))).isel(band=[0] * n_bands)
    chunks = ((1,) * n_bands, (1,), (n_points,))
    modes = da.map_blocks(make, chunks=chunks, meta=np.empty((0, 0, 0), complex))
    return result.assign(modes=(result.modes.dims, modes)).assign_coords(band=np.arange(float(n_bands)))


@pytest.mark.parametrize("name", ["a.nc", "a.mat", "a.pvd", "a.vtu"])
def test_modes_stream(tmp_path, monkeypatch, name):
    monkeypatch.setattr(export_files, "_PIECE_BYTES", 2**19)
    result = with_lazy_modes(lambda: np.full((1, 1, 20_000), 1j), 50, 20_000)
    options = {"mat_version": "7.3"} if name == "a.mat" else {}
    bd.export(result.isel(band=[0]), tmp_path / name, **options)
    tracemalloc.start()
    try:
        bd.export(result, tmp_path / name, overwrite=True, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < result.modes.nbytes / 3


def test_a_single_vtk_file_beyond_memory_is_refused(result, tmp_path, pyvista):
    large = with_lazy_modes(lambda: np.full((1, 1, 20_000), 1j), 50, 20_000)
    with pytest.raises(bd.ResourceError, match=r"\.pvd"):
        bd.export(large, tmp_path / "a.vtk", max_memory="20MB")
    with pytest.raises(bd.ResourceError, match="max_memory"):
        bd.export(with_lazy_modes(np.zeros, 1, 200_000), tmp_path / "a.vtu", max_memory="20MB")


def test_a_full_disk_is_noticed_before_writing(result, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(bd.ResourceError, match="1kB free"):
        bd.export(result, tmp_path / "a.nc")


@pytest.mark.parametrize("name", ["a.vts", "a.vtk"])
def test_vtk_keeps_unusual_names(record, tmp_path, pyvista, name):
    result = bd.bspod(record["c_p"].rename("ρ u <%>"), n_f=4).isel(band=0, mode=0)
    mesh = pyvista.read(bd.export(result, tmp_path / name))
    np.testing.assert_array_equal(complex_array(mesh, "ρ u _%__mode0"), result.modes.values.ravel())


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_an_earlier_file_survives_a_refusal_and_a_failure(result, tmp_path, monkeypatch, suffix):
    def fail_late(block_id=None):
        if block_id[0] == 2:
            raise OSError("No space left on device")
        return np.ones((1, 1, 4), complex)

    monkeypatch.setattr(export_files, "_PIECE_BYTES", 64)
    path = bd.export(result, tmp_path / f"a{suffix}")
    before = contents(tmp_path)
    with pytest.raises(bd.StoreError, match="overwrite=True"):
        bd.export(result, path)
    with pytest.raises(bd.StoreError, match="No space"):
        bd.export(with_lazy_modes(fail_late, 3, 4), path, overwrite=True)
    assert contents(tmp_path) == before
    bd.export(result.isel(band=[0]), path, overwrite=True)
    assert path.read_bytes() != before[path]
    assert len(contents(tmp_path)) == (3 if suffix == ".pvd" else 1)


def test_overwrite_spares_a_folder_of_other_files(result, tmp_path, pyvista):
    (tmp_path / "a_bands").mkdir()
    (tmp_path / "a_bands" / "notes.txt").write_text("mine")
    with pytest.raises(bd.StoreError, match="in the way"):
        bd.export(result, tmp_path / "a.pvd", overwrite=True)
    assert (tmp_path / "a_bands" / "notes.txt").read_text() == "mine"


def test_bad_requests_name_the_remedy(result, record, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    for given, name, message in [
        (result, "a.vtk", "pip install pyvista"),
        (result, "a.xlsx", r"End it with \.nc"),
        (result, "absent/a.nc", "no folder"),
        (record, "a.nc", "Only a result"),
    ]:
        with pytest.raises(bd.BspodError, match=message):
            bd.export(given, tmp_path / name)
    assert not contents(tmp_path)


def test_convert_exports_a_stored_result(result, tmp_path):
    assert main(["convert", result.encoding["source"], "-o", str(tmp_path / "a.mat")]) == 0
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["modes"], result.modes)
