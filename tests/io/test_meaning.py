"""What the arrays in NetCDF, HDF5 and Zarr mean: gaps, times, groups and positions."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import bspod_dask as bd
from bspod_dask.io.describe import describe_record
from tests.io import waves
from tests.io.waves import BAD, DT, N_T, TIME, XX, YY, U, V, X, Y

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GAPPY = np.where(BAD, np.nan, U)
DIMS = ("time", "y", "x")


def hdf5(path, arrays, **attrs):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        file.attrs.update(attrs)
    return path


def netcdf(path, record, **options):
    record.to_netcdf(path, engine="h5netcdf", **options)
    return path


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "f8"])
def test_default_fill_values(kind, dtype, tmp_path):
    netcdf4 = pytest.importorskip("netCDF4")
    with netcdf4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        for name, size in zip(DIMS, U.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("time", "i4", "time")[:] = np.arange(N_T)
        file.createVariable("u", dtype, DIMS)[:] = np.ma.array(U.round(), mask=np.isnan(GAPPY))
    record = bd.open_record(tmp_path / "a.nc")
    np.testing.assert_array_equal(record.u, GAPPY.round())
    assert record.time.dtype == np.int32


@pytest.mark.parametrize(
    ("attrs", "fill"),
    [
        ({"missing_value": 1e20}, 1e20),
        ({"missing_value": "-9999"}, -9999),
        ({"_FillValue": 77.0, "missing_value": [88.0, 99.0]}, 99),
        ({"FillValue": -1e30}, -1e30),
        ({}, -9999),
    ],
)
def test_spellings_of_a_fill_value(attrs, fill, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        values = np.where(BAD, fill, U).astype("f4")
        file.create_dataset("u", data=values, fillvalue=None if attrs else fill).attrs.update(attrs)
    np.testing.assert_array_equal(bd.open_record(tmp_path / "a.h5").u, GAPPY.astype("f4"))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_array_by_its_own_path(version, tmp_path):
    record = waves.dataset().assign(u=(DIMS, GAPPY))
    encoding = {"u": {"_FillValue": -5.5}}
    record.to_zarr(tmp_path, zarr_format=version, consolidated=False, encoding=encoding)
    zarr.open_group(tmp_path).create_array("calibration", data=np.ones(3))
    for found in (bd.open_record(tmp_path).u, bd.open_record(tmp_path / "u").data):
        xr.testing.assert_equal(found.compute(), record.u)


@pytest.mark.parametrize("name", ["t", "ts", "z"])
def test_fields_with_the_names_of_coordinates(name, tmp_path):
    record = waves.dataset().rename(u=name, time="valid_time")
    record.valid_time.attrs["units"] = "s"
    found = bd.open_record(netcdf(tmp_path / "a.nc", record))
    np.testing.assert_array_equal(found[name], U)
    np.testing.assert_array_equal(found.time, TIME)


def test_t_is_a_temperature_or_times_by_its_values(tmp_path):
    hot = bd.open_record(hdf5(tmp_path / "a.h5", {"u": U, "t": V, "time": TIME}))
    np.testing.assert_array_equal(hot.t, V)
    spread = bd.open_record(hdf5(tmp_path / "b.h5", {"u": U.T, "t": (0 * U + TIME[:, None, None]).T}))
    assert list(spread) == ["u"]
    np.testing.assert_array_equal(spread.time, TIME)


def test_dates_and_counters_are_no_fields(tmp_path):
    count = np.arange(N_T)
    columns = {"date": 200001 + count, "year": count, "iteration": count, "a": U[:, 0, 0], "b": V[:, 0, 0]}
    record = xr.Dataset({name: ("record", values) for name, values in columns.items()})
    record["ocean_time"] = ("record", count, {"units": "hours since 2020-01-01"})
    found = bd.open_record(netcdf(tmp_path / "a.nc", record))
    assert list(found) == ["a", "b"]
    assert found.time[1] == np.datetime64("2020-01-01T01")
    assert set(found.encoding["left_out"]) == {"'date'", "'year'", "'iteration'"}


@pytest.mark.parametrize("kind", ["netcdf", "hdf5", "zarr"])
def test_each_group_has_its_own_times_and_positions(kind, tmp_path):
    runs = {"run1": waves.dataset(), "run2": waves.dataset().assign_coords(time=3 * TIME, x=X + 9)}
    path = tmp_path / "a"
    if kind == "hdf5":
        hdf5(
            path,
            {f"{g}/{name}": own.values for g, run in runs.items() for name, own in run.variables.items()},
        )
    for group, run in runs.items() if kind != "hdf5" else ():
        if kind == "zarr":
            run.to_zarr(path, group=group, consolidated=False)
        else:
            netcdf(path, run, group=group, mode="a" if path.exists() else "w")
    for group, run in runs.items():
        xr.testing.assert_equal(bd.open_record(path, variables=group).compute(), run)
        found = bd.open_record(path, variables=f"{group}/u")
        xr.testing.assert_equal(found.u.compute(), run.u)
    assert found.encoding["left_out"]["'run1/time'"] == "belongs to another group"
    for variables in (None, ["run1/u", "run2/u"]):
        with pytest.raises(bd.RecordError, match="run1.*run2.*variables="):
            bd.open_record(path, variables=variables)


def test_times_beside_a_group_but_not_of_another_run(tmp_path):
    arrays = {"flow/u": U, "grid/x": X, "grid/y": Y, "other/u": U, "other/time": TIME}
    found = bd.open_record(hdf5(tmp_path / "a.h5", arrays), variables="flow/u")
    assert set(found.coords) == {"x", "y"}


def test_a_group_to_a_variable_and_a_table_of_positions(tmp_path):
    arrays = {"xyz": np.c_[XX.ravel(), YY.ravel()], "F/q/value": U.reshape(N_T, -1).T, "V/time/value": TIME}
    found = bd.open_record(hdf5(tmp_path / "a.h5", arrays))
    np.testing.assert_array_equal(found.q, U.reshape(N_T, -1))
    np.testing.assert_array_equal(found.y, YY.ravel())
    np.testing.assert_array_equal(found.time, TIME)


@pytest.mark.parametrize("is_labelled", [False, True])
def test_positions_at_every_time(is_labelled, tmp_path):
    def saved(x):
        arrays = {"u": U, "x": x, "y": 0 * U + YY}
        if not is_labelled:
            return hdf5(tmp_path / "a.h5", arrays | {"time": TIME})
        return netcdf(tmp_path / "a.nc", xr.Dataset({k: (("time", "j", "i"), v) for k, v in arrays.items()}))

    found = bd.open_record(saved(0 * U + XX))
    np.testing.assert_array_equal(found.x.broadcast_like(found.u[0]), XX)
    with pytest.raises(bd.RecordError, match="mesh .* moves: 'x'"):
        bd.open_record(saved(XX + 0.01 * U))
    with pytest.warns(UserWarning, match="moving points"):
        bd.open_record(saved(XX + 0.01 * U), variables="u")


@pytest.mark.parametrize(
    ("arrays", "attrs", "step"),
    [
        ({}, {"dt": 0.5}, 0.5),
        ({"Fs": 2000}, {}, 5e-4),
        ({"dt": 4e-5}, {"frame_rate": 1000}, 1e-3),
        ({"dt": 0.5, "nsave": 1, "iteration": np.arange(N_T)}, {}, 0.5),
        ({"dt": 0.5, "nsave": 20}, {}, None),
        ({"iteration": 50 * np.arange(N_T)}, {"dt": 0.5}, None),
        ({}, {"dt": 0.5, "output_interval": 10}, None),
        ({}, {"DT": 60, "DX": 3e3, "DY": 3e3}, None),
    ],
)
def test_a_stated_step_must_be_the_sampling_interval(arrays, attrs, step, tmp_path):
    found = bd.open_record(hdf5(tmp_path / "a.h5", {"u": U} | arrays, **attrs))
    if step is None:
        assert "time" not in found.coords
        assert "not taken as the time between snapshots" in describe_record(found)
    else:
        np.testing.assert_allclose(found.time, step * np.arange(N_T))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_times_as_text(engine, tmp_path):
    stamps = np.array([f"2020-01-01_{hour:02}:00:00" for hour in range(N_T)], "S19")
    record = xr.Dataset({"U10": (("Time", "j", "i"), U), "Times": ("Time", stamps)}, attrs={"DT": 60})
    record.to_netcdf(tmp_path / "a.nc", engine=engine)
    assert set(np.diff(bd.open_record(tmp_path / "a.nc").time)) == {np.timedelta64(1, "h")}


def test_a_position_that_is_asked_for_is_a_field(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"position": U[:, 0, :3], "time": TIME})
    np.testing.assert_array_equal(bd.open_record(path, variables="position").position, U[:, 0, :3])


def test_dt_overrides_times_whose_units_differ(tmp_path):
    for index, unit in enumerate(["s", "ms"]):
        part = waves.dataset().isel(time=slice(index, None, 2))
        netcdf(tmp_path / f"a{index}.nc", part.assign_coords(time=part.time.assign_attrs(units=unit)))
    with pytest.raises(bd.RecordError, match="pass dt="):
        bd.open_record(tmp_path)
    assert bd.open_record(tmp_path, dt=2).time[-1] == 2 * (N_T - 1)


def test_rates_and_steps_with_units(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"u": U})
    for option in ({"fs": 200}, {"fs": "0.2kHz"}, {"dt": "5ms"}):
        time = bd.open_record(path, **option).time
        assert (time.units, float(time[1])) == ("s", pytest.approx(DT))
    with pytest.raises(bd.OptionError, match="fs"):
        bd.open_record(path, dt=1, fs=1)


@pytest.mark.parametrize(
    ("names", "fields"),
    [
        ("ux ur utheta vorticity", "u ur utheta"),
        ("u v w ur utheta", "u v w"),
        ("u1 u2 u3 q", "u1 u2 u3"),
        ("u v vt u1", "u v"),
        ("axial-velocity swirl-velocity p q", "axial-velocity swirl-velocity p"),
    ],
)
def test_components_along_other_axes(names, fields, tmp_path):
    found = bd.open_record(hdf5(tmp_path / "a.h5", dict.fromkeys(names.split(), U)))
    assert set(found) == set(fields.split())
    assert len(found.encoding["left_out"]) == len(names.split()) - len(found)


def test_info_gives_the_reason_for_all_that_is_left_out(tmp_path):
    arrays = {"u": U, "vorticity": V, "mean": U.mean(0), "Re": 100, "note": "calm", "solid": BAD}
    hdf5(tmp_path / "a.h5", arrays)
    (tmp_path / "README").write_text("A wave.")
    text = describe_record(bd.open_record(tmp_path))
    for line in (
        "'vorticity' (a flag, an index or a derived quantity; choose with --variables)",
        "'mean' (not on the grid and times of the fields)",
        "'Re' (a single number)",
        "'note' (not numbers)",
        "'solid' (true or false values, not applied)",
        "'README' (in the folder, but no record)",
    ):
        assert line in text


def test_convert_unpacks_and_loses_no_coordinate(tmp_path):
    packed = xr.Dataset(
        {"u": (DIMS, np.where(BAD, -9, 100 * U).astype("i2"), {"_FillValue": -9, "scale_factor": 0.01})}
    )
    np.testing.assert_allclose(bd.convert(packed, tmp_path / "a.zarr", fs=10).u, GAPPY, atol=0.01)
    with pytest.raises(bd.RecordError, match="coordinate named 'x/D'"):
        bd.convert(packed.assign_coords({"x/D": ("x", X)}), tmp_path / "b.zarr")
