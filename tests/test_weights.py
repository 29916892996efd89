import argparse
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.io
import xarray as xr

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.cli.weight_flags import add_weight_flags, weights_from_flags
from tests.io import waves

X, Y = np.geomspace(1, 5, 7), np.array([4.0, 2.5, 2.0, 0.0])


def noise(n_t=16, **axes):
    shape = (n_t, *map(len, axes.values()))
    values = np.random.default_rng(0).normal(size=shape)
    return xr.DataArray(values, dims=("time", *axes), coords={"time": np.arange(n_t) * 0.1, **axes})


def on_points(dims, **coords):
    shape = np.shape(next(iter(coords.values())))
    values = np.random.default_rng(0).normal(size=(16, *shape))
    coords = {name: (dims, value) for name, value in coords.items()}
    return xr.DataArray(values, dims=("time", *dims), coords={"time": np.arange(16) * 0.1, **coords})


def test_trapezoidal_integrates_like_numpy_on_stretched_and_descending_axes():
    record = noise(y=Y, x=X)
    weights = bd.weights.trapezoidal(record)
    assert weights.dims == ("y", "x") and (weights > 0).all()
    expected = -np.trapezoid(np.trapezoid(record.var("time"), X), Y)
    result = bd.bspod(record, n_f=3, weights=weights)
    assert float((result.all_eigenvalues * result.bandwidth).sum()) == pytest.approx(expected, rel=1e-12)


def test_trapezoidal_takes_unsorted_lone_and_periodic_axes():
    assert bd.weights.trapezoidal(noise(x=[1.0, 3.0, 0.0])).values.tolist() == [1.5, 1.0, 0.5]
    assert bd.weights.trapezoidal(noise(z=[7.0], x=[0.0, 2.0])).values.tolist() == [[1.0, 1.0]]
    assert bd.weights.trapezoidal(noise(z=[0.0, 1.0, 2.0]), periods={"z": 3}).values.tolist() == [1, 1, 1]
    assert bd.weights.trapezoidal(noise(run=[0, 1], x=[0, 1]), "x").dims == ("x",)


def test_trapezoidal_on_a_tilted_plane_equals_that_on_its_own_axes():
    a, b = np.meshgrid(X, Y)
    record = on_points(("j", "i"), x=0.6 * a, y=b, z=0.8 * a)
    np.testing.assert_allclose(bd.weights.trapezoidal(record), bd.weights.trapezoidal(noise(y=Y, x=X)), 1e-12)


def test_trapezoidal_gives_the_volume_of_an_extruded_annulus():
    r, theta = np.meshgrid(X, np.linspace(0, 2 * np.pi, 41))
    record = on_points(("j", "i"), x=r * np.cos(theta), y=r * np.sin(theta)).expand_dims(z=[0.0, 1.0, 3.0])
    polygon = 20 * np.sin(2 * np.pi / 40)
    assert float(bd.weights.trapezoidal(record).sum()) == pytest.approx(3 * polygon * (25 - 1), rel=1e-12)


def test_trapezoidal_crosses_the_date_line():
    lon, lat = np.meshgrid([170.0, 180.0, -170.0], [0.0, 5.0])
    assert float(bd.weights.trapezoidal(on_points(("j", "i"), lon=lon, lat=lat)).sum()) == pytest.approx(100)


def test_cylindrical_rings_fill_the_cylinder():
    weights = bd.weights.cylindrical(noise(r=Y, x=X))
    assert (weights > 0).all() and float(weights.sum()) == pytest.approx(np.pi * 16 * 4)
    across = bd.weights.cylindrical(noise(y=[-4.0, -1.0, 0.0, 1.0, 4.0]), r="y")
    np.testing.assert_allclose(across, np.pi * np.array([9.75 / 2, 3, 0.25, 3, 9.75 / 2]))


@pytest.mark.parametrize(
    ("degrees", "shares"),
    [([0, 90, 180, 270], [90] * 4), ([0, 120, 240, 360], [60, 120, 120, 60]), ([350, 0, 10], [5, 10, 5])],
)
def test_cylindrical_angles_close_only_a_whole_turn(degrees, shares):
    record = noise(r=Y, theta=degrees)
    record.theta.attrs["units"] = "deg"
    np.testing.assert_allclose(bd.weights.cylindrical(record).sum("r"), 8 * np.radians(shares))


def test_latitude_with_trapezoidal_gives_the_area_of_the_sphere():
    record = noise(2, latitude=np.linspace(90, -90, 181), lon=np.arange(0.0, 360, 30))
    weights = bd.weights.latitude(record) * bd.weights.trapezoidal(record, periods={"lon": 360})
    assert (weights >= 0).all()
    assert float(weights.sum()) * np.radians(1) ** 2 == pytest.approx(4 * np.pi, rel=1e-4)


def test_cell_sizes_of_the_record_are_positive():
    record = xr.Dataset({"u": on_points(("point",), x=X), "Volume": ("point", -X), "V": ("point", 2 * X)})
    np.testing.assert_array_equal(bd.weights.cell_sizes(record), X)
    np.testing.assert_array_equal(bd.weights.cell_sizes(record, "V"), 2 * X)


def test_cell_sizes_of_a_mesh_follow_the_records_order_of_points():
    mesh = pytest.importorskip("pyvista").RectilinearGrid(X, Y[::-1], [0.0])
    record = noise(x=X, y=Y)
    xr.testing.assert_allclose(bd.weights.cell_sizes(record, mesh=mesh), bd.weights.trapezoidal(record))
    centres = noise(x=(X[1:] + X[:-1]) / 2, y=(Y[1:] + Y[:-1]) / 2)
    np.testing.assert_allclose(bd.weights.cell_sizes(centres, mesh=mesh), np.outer(np.diff(X), -np.diff(Y)))
    with pytest.raises(bd.BspodError, match="neither the mesh's"):
        bd.weights.cell_sizes(noise(x=X + 0.1, y=Y), mesh=mesh)


@pytest.mark.parametrize(
    ("helper", "record", "message"),
    [
        ("trapezoidal", on_points(("point",), x=X, y=X**2), "scattered"),
        ("trapezoidal", noise(x=X).drop_vars("x"), "no positions"),
        ("trapezoidal", noise(component=[0, 1, 2], x=X), "'component' has no positions"),
        ("trapezoidal", noise(x=[0.0, 1.0, 1.0]), "repeated"),
        ("trapezoidal", np.zeros((4, 4)), "labels"),
        ("cylindrical", noise(x=X), "with r="),
        ("cylindrical", noise(r=X, component=[0, 1, 2]), "'component' has no positions"),
        ("cylindrical", noise(r=X, theta=[0.0, 90.0, 180.0]), "degrees"),
        ("cylindrical", on_points(("point",), r=X, x=X**2), "axis of the grid"),
        ("latitude", noise(lat=[0.0, 120.0]), "poles"),
        ("cell_sizes", noise(x=X), "no cell sizes"),
        ("inverse_variance", xr.Dataset({"u": noise(x=X), "w": 0 * noise(x=X) + 0.1}), "'w' is constant"),
    ],
)
def test_what_has_no_such_weights_is_refused(helper, record, message):
    with pytest.raises(bd.BspodError, match=message):
        getattr(bd.weights, helper)(record)


@pytest.mark.parametrize("chunks", [None, {"time": 1}, {"time": 7, "x": 2}, {"y": 1}])
def test_variance_is_exact_with_offsets_gaps_and_complex_values(chunks):
    u = noise(30, y=Y, x=X)
    record = xr.Dataset(
        {"p": (101325 + u).astype("f4"), "q": (u + 2j * u.roll(x=1)).T, "gappy": u.where(u < 1)}
    )
    record["gappy"][:, 0, 0] = np.nan
    area = bd.weights.trapezoidal(record)
    given = record if chunks is None else record.chunk(chunks)
    found = bd.weights.inverse_variance(given, weights=area, max_memory="40kB")
    for name, field in record.items():
        field = field.astype(complex)
        squares = abs(field - field.mean("time")) ** 2
        assert 1 / float(found.sel(variable=name)) == pytest.approx(
            float(squares.weighted(area).mean()), 1e-9
        )


def test_variance_gives_each_field_the_same_power_and_each_run_its_own_mean():
    u = noise(run=[0, 1], x=X)
    record = xr.Dataset({"u": u + 50 * u.run, "p": 1e3 * u.roll(time=3) ** 2})
    weights = bd.weights.inverse_variance(record, run_dim="run")
    result = bd.bspod(record, n_f=3, n_modes=None, weights=weights, run_dim="run")
    power = (result.eigenvalue * result.bandwidth * abs(result.modes) ** 2 * weights).sum(
        ["band", "mode", "x"]
    )
    np.testing.assert_allclose(power, len(X), rtol=1e-10)


def test_variance_reads_each_snapshot_once_in_bounded_memory():
    reads = []

    def snapshot(block_id=None):
        reads.append(block_id[0])
        return np.full((1, 2, 20_000), (-1.0) ** block_id[0], "f4")

    data = da.map_blocks(snapshot, chunks=((1,) * 200, (2,), (20_000,)), meta=np.empty((0, 0, 0), "f4"))
    record = xr.Dataset({name: (("time", "x"), data[:, i]) for i, name in enumerate("uv")})
    bd.weights.inverse_variance(record.isel(time=slice(2)))
    reads.clear()
    tracemalloc.start()
    try:
        weights = bd.weights.inverse_variance(record, max_memory="16MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(weights, 1.0)
    assert sorted(reads) == list(range(200))
    assert peak < 16e6 < data.nbytes


def from_flags(record, *words, dry_run=False):
    parser = argparse.ArgumentParser()
    add_weight_flags(parser)
    parser.set_defaults(input=["nowhere"], run_dim=None, max_memory=None, dry_run=dry_run)
    return weights_from_flags(parser.parse_args(map(str, words)), record)


@pytest.fixture
def fields():
    return xr.Dataset({"u": noise(y=Y, x=X), "p": 30 * noise(y=Y, x=X) ** 2}, {"keep": ("x", X > 2)})


def test_flags_multiply(fields):
    assert from_flags(fields) is None
    area = bd.weights.trapezoidal(fields) * fields.keep
    expected = area * bd.weights.inverse_variance(fields, weights=area)
    for words in (["variance", "trapezoidal", "keep"], ["trapezoidal,keep,variance"]):
        np.testing.assert_allclose(
            from_flags(fields, "--weights", *words).transpose(*expected.dims), expected
        )
    rings = from_flags(fields, "--weights", "cylindrical", "--radius", "y")
    np.testing.assert_allclose(rings, bd.weights.cylindrical(fields, r="y"))


def test_flags_read_nothing_in_a_dry_run(fields):
    def refuse(*args, **kwargs):
        raise AssertionError("the record was read")

    lazy = fields.drop_vars("keep").chunk(time=1)
    with dask.config.set(scheduler=refuse):
        assert from_flags(lazy, "--weights", "variance", "trapezoidal", dry_run=True).dims == ("y", "x")


def test_flags_take_a_transform(fields):
    fourier = bd.fourier_transform(fields)
    xr.testing.assert_allclose(bd.weights.trapezoidal(fourier), bd.weights.trapezoidal(fields))
    xr.testing.assert_allclose(
        from_flags(fourier, "--weights", "trapezoidal"), bd.weights.trapezoidal(fields)
    )
    with pytest.raises(bd.BspodError, match="record itself"):
        from_flags(fourier, "--weights", "variance")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("w.npy", lambda path, w: np.save(path, w.values)),
        ("w.txt", lambda path, w: np.savetxt(path, w.values)),
        ("w.csv", lambda path, w: np.savetxt(path, w.values, delimiter=",")),
        ("w.mat", lambda path, w: scipy.io.savemat(path, {"weights": w.values, "x": X})),
        ("w.nc", lambda path, w: w.T.sortby("y").to_netcdf(path, engine="h5netcdf")),
        ("w.zarr", lambda path, w: w.to_zarr(path, consolidated=False)),
    ],
)
def test_flags_read_a_file(fields, tmp_path, name, write):
    weights = abs(noise(y=Y, x=X)[0].drop_vars("time")).rename("w")
    write(tmp_path / name, weights)
    np.testing.assert_allclose(from_flags(fields, "--weights", tmp_path / name), weights, rtol=1e-15)


def test_flags_refuse_what_would_give_wrong_weights(fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("turned.npy", np.ones((7, 4)))
    np.save("objects.npy", np.array([{}]))
    xr.DataArray(np.ones(7), {"x": X + 1}, name="w").to_netcdf("shifted.nc", engine="h5netcdf")
    for words, message in {
        "turned.npy": "has shape",
        "objects.npy": "cannot be read",
        "trapezoidal shifted.nc": "differs from the record's",
        "trapezoidal cylindrical": "twice",
        "u": "varies along",
        "simpson": "Choose from trapezoidal.*keep",
        "trapezoidal --radius y": "no effect",
    }.items():
        with pytest.raises(bd.BspodError, match=message):
            from_flags(fields, "--weights", *words.split())


def test_run_measures_the_cells_of_its_vtk_input(tmp_path):
    mesh = pytest.importorskip("pyvista").RectilinearGrid(X, Y[::-1], [0.0]).triangulate()
    (tmp_path / "series").mkdir()
    for index, values in enumerate(np.random.default_rng(0).normal(size=(8, mesh.n_cells))):
        mesh.cell_data["p"] = values
        mesh.save(tmp_path / "series" / f"step_{index}.vtu")
    arguments = [
        tmp_path / "series",
        "--dt",
        1,
        "--n-f",
        2,
        "--weights",
        "cell-sizes",
        "-o",
        tmp_path / "a.zarr",
    ]
    assert main(["run", *map(str, arguments)]) == 0
    areas = np.repeat(np.outer(np.diff(Y[::-1]), np.diff(X)), 2) / 2
    np.testing.assert_allclose(bd.open_result(tmp_path / "a.zarr").weights.squeeze(), areas, rtol=1e-6)


def test_an_openfoam_case_gives_its_cell_volumes(tmp_path):
    record = bd.open_record(waves.case(tmp_path))
    np.testing.assert_allclose(
        from_flags(record, "--weights", "cell-sizes", "--mesh", tmp_path), 0.5 * 0.75, 1e-6
    )
    np.testing.assert_allclose(from_flags(record, "--weights", "cell-sizes"), 0.5 * 0.75, 1e-6)
    with pytest.raises(bd.BspodError, match="nowhere holds no mesh"):
        from_flags(record.drop_vars("cell_size"), "--weights", "cell-sizes")
