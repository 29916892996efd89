"""What a release stored opens whole. Its stores are in tests/stored/, and are never rewritten."""

from pathlib import Path

import pytest
import scipy.signal
import xarray as xr

import bspod_dask as bd
from bspod_dask.cli.main import main
from tests import oracle
from tests.checks import assert_matches_oracle
from tests.stored.write import record

RELEASES = sorted((Path(__file__).parents[1] / "stored").glob("release-*"))
VALUES = record().to_dataarray().transpose("time", ...).values

pytestmark = pytest.mark.parametrize("stores", RELEASES, ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", ["bspod", "welch", "fourier"])
def test_every_variable_and_attribute_is_read(stores, name):
    ours, plain = bd.open_result(stores / f"{name}.zarr"), xr.open_zarr(stores / f"{name}.zarr")
    assert set(plain.variables) == {
        path.name for path in (stores / f"{name}.zarr").iterdir() if path.is_dir()
    }
    assert plain.attrs.items() <= ours.attrs.items()
    for key, variable in plain.variables.items():
        xr.testing.assert_identical(ours.variables[key].to_base_variable(), variable.to_base_variable())


def test_a_bspod_result(stores):
    result = bd.open_result(stores / "bspod.zarr")
    assert_matches_oracle(result, oracle.bspod(VALUES, 4, 0.5, weights=2.0), 1e-12)
    xr.testing.assert_allclose(result.spod.reconstruct(), record(), atol=1e-12)


def test_a_welch_result(stores):
    result, hann = bd.open_result(stores / "welch.zarr"), scipy.signal.get_window("hann", 8)
    assert_matches_oracle(result, oracle.welch(VALUES[:, 0], 8, 0.5, weights=2.0, window=hann), 1e-12)


def test_a_transform(stores):
    result = bd.bspod(stores / "fourier.zarr", 4, n_modes=None)
    assert_matches_oracle(result, oracle.bspod(VALUES, 4, 0.5), 1e-12)


def test_a_converted_record(stores):
    opened = bd.open_record(stores / "record.zarr")
    xr.testing.assert_equal(opened, record())
    assert [opened[name].attrs["units"] for name in ("u", "x", "time")] == ["m/s", "µm", "s"]
    assert_matches_oracle(bd.bspod(opened, 4, n_modes=None), oracle.bspod(VALUES, 4, 0.5), 1e-12)


@pytest.mark.parametrize("name", ["bspod", "welch"])
def test_a_result_can_be_analysed_described_and_exported(stores, name, tmp_path, capsys):
    store = stores / f"{name}.zarr"
    result = bd.open_result(store)
    bounds = result.spod.confidence()
    assert (bounds.lower.sel(mode=0) < bounds.upper.sel(mode=0)).all()
    assert main(["info", str(store)]) == 0 and "24 snapshots" in capsys.readouterr().out
    assert main(["convert", str(store), "-o", str(tmp_path / "a.nc")]) == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc", engine="h5netcdf"), result)
