"""Files written by the real programs, against values read from them by other means."""

import numpy as np
import pytest

import bspod_dask as bd
from bspod_dask.labels.time_axis import time_axis


@pytest.fixture
def formats(shared_data):
    return shared_data / "formats"


@pytest.mark.parametrize(
    ("path", "shape", "x", "y", "u", "v"),
    [
        ("openpiv_txt", (2, 63, 79), 13.176, 32.0, -4.6837, -2.0312),
        ("openpiv_txt/exp1_001_b.txt", (1, 22, 30), 32, 16, -0.2141, 5.3176),
        ("davis_txt", (1, 64, 64), -6.88979, 10.0534, -1.90923, -3.14508),
        ("insight_vec", (3, 63, 63), 12.18672, -9.99936, 0.055292, -0.01098),
        ("tecplot_dat/pivview_avg.dat", (1, 15, 31), -1.08357, 130.592, -10.7299, -1.12587),
        ("openfoam_surfaces/raw_plane", (1, 100, 100), 0.0015, 0.0005, 0.003664, -0.0254063),
    ],
)
def test_spot_values_of_tables(formats, path, shape, x, y, u, v):
    record = bd.open_record(formats / path)
    assert record.u.dims == ("time", "y", "x")
    assert record.u.shape == shape
    assert set(record.data_vars) <= {"u", "v", "w"}
    assert "time" not in record.coords
    spot = record.isel(time=0).sel(x=x, y=y).compute()
    assert (float(spot.u), float(spot.v)) == (u, v)


@pytest.mark.parametrize("name", ["OpenPIVtxtFilePair0", "interTest", "test_masked"])
def test_openpiv_flags_and_masks(formats, name):
    path = formats / "openpiv_txt" / f"{name}.txt"
    table = np.loadtxt(path)
    expected = np.where((table[:, 4:] == 1).any(axis=1), np.nan, table[:, 2])
    np.testing.assert_array_equal(bd.open_record(path).u.values.ravel(), expected)


def test_insight_and_davis_masks(formats):
    insight = bd.open_record(formats / "insight_vec")
    assert insight.u.isnull().sum(["x", "y"]).values.tolist() == [353, 359, 399]
    assert (insight.x.units, insight.u.units) == ("mm", "m/s")
    zeros = (formats / "davis_txt" / "B00001.txt").read_text().count("\t0\t-0\n")
    assert int(bd.open_record(formats / "davis_txt").v.isnull().sum()) == zeros


def test_davis_vc7(formats):
    pytest.importorskip("lvpyio")
    record = bd.open_record(formats / "davis_vc7").compute()
    np.testing.assert_allclose([record.u[0, 64, 64], record.v[0, 64, 64]], [0.3713867, 10.5295628], rtol=1e-7)
    np.testing.assert_array_equal(record.time, [1.529976, 1.778899])
    assert (record.u[0].isnull() != record.u[1].isnull()).any()


def test_finite_element_tecplot(formats):
    pressure = bd.open_record(formats / "tecplot_dat" / "flow.tec")["P"].values.ravel()
    assert (pressure.size, pressure[0]) == (441, -48.7102)


def test_probes_with_restarts(formats):
    pressure = bd.open_record(formats / "openfoam_probes", variables="p")
    np.testing.assert_allclose(pressure.time, 92.0002 + 2e-4 * np.arange(13), rtol=1e-14)
    assert pressure.p.values[6:10, 0].tolist() == [0.0446514, 0.0346514, 0.0346515, 0.0346516]
    velocity = bd.open_record(formats / "openfoam_probes")
    assert velocity.v.shape == (13, 4)
    assert float(velocity.v[9, 0]) == 0.1047253
    with pytest.raises(bd.RecordError, match="other places"):
        bd.open_record(formats / "openfoam_probes", variables=["U", "p"])


def test_velocity_under_another_name(formats):
    record = bd.open_record(formats / "openfoam_surfaces" / "raw_plane", variables="U")
    assert list(record.data_vars) == ["u", "v", "w"]


def test_moving_surface_is_refused(formats):
    with pytest.raises(bd.RecordError, match="278 points.*261"):
        bd.open_record(formats / "openfoam_surfaces" / "raw_moving")


def test_vtk(formats):
    pytest.importorskip("pyvista")
    with pytest.raises(bd.RecordError, match=r"velocity000005\.vtu"):
        bd.open_record(formats / "vtk_series" / "fenics" / "velocity.pvd")
    record = bd.open_record(formats / "vtk_series" / "fenics" / "*.vtu")
    assert dict(record.sizes) == {"time": 5, "point": 137}
    np.testing.assert_allclose(
        record.to_dataarray()[:, 4, 100], [3.86555803e-05, -3.52332175e-03, 0], rtol=1e-8
    )
    assert float(bd.open_record(formats / "vtk_series" / "Plane.vtk").u[0, 1, 0]) == 9.1244354


def test_netcdf(formats):
    ocean = bd.open_record(formats / "netcdf" / "ostia_monthly.nc")
    assert list(ocean.data_vars) == ["surface_temperature"]
    assert ocean.surface_temperature.values[0, 9, 200] == np.float32(301.83313)
    assert int(ocean.surface_temperature.isnull().all("time").sum()) == 2055
    assert time_axis(ocean, "time").dt == pytest.approx(365.25 / 12 * 86400, rel=1e-3)
    pivview = bd.open_record(formats / "netcdf" / "pivview")
    assert pivview.u.shape == (2, 15, 31)
    assert "time" not in pivview.coords
    assert pivview.u.values[0, 0, 0] == np.float32(-1.4972354)


def test_matlab(formats, shared_data):
    with pytest.warns(UserWarning, match="appends the mean"):
        record = bd.open_record(formats / "mat_v5" / "test.mat")
    assert list(record.data_vars) == ["u", "v"]
    assert float(record.u.isel(y=20, x=20, time=0)) == pytest.approx(0.255218, abs=1e-6)
    assert record.time.dtype == np.float64
    cavity = bd.open_record(shared_data / "cavity" / "cavityPIV.mat")
    assert list(cavity.u.sizes.items()) == [("time", 4000), ("y", 10), ("x", 26)]
    assert cavity.u.dtype == np.float32
    assert time_axis(cavity, "time").dt == 1.25e-4
