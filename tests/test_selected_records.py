"""Records as xarray's selections leave them, through the steps that follow a decomposition."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import bspod_dask as bd
from tests.checks import labelled

RECORD = labelled((120, 5, 6))


@pytest.mark.parametrize(
    "record",
    [
        RECORD.isel(y=2),
        RECORD.isel(x=1),
        RECORD.isel(x=1, y=2),
        RECORD.assign_coords(lower=2.0, estimate=1.0),
        RECORD.rename(x="upper"),
    ],
    ids=["along x", "along y", "probe", "scalars", "dimension"],
)
def test_the_records_own_names_do_not_disturb_a_spectrum(record, tmp_path):
    result, bare = bd.bspod(record, 10, dt=1), bd.bspod(record.values, 10, dt=1)
    for name, bounds in bare.spod.confidence().items():
        np.testing.assert_allclose(result.spod.confidence()[name], bounds)
    ax = result.spod.plot_spectrum(ax=Figure().subplots(), modes=0, confidence=0.9)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), bare.eigenvalue[:, 0])
    assert bd.report(result, tmp_path / "report.html").exists()


def test_a_stacked_record_converts_with_its_positions(tmp_path):
    stacked = RECORD.rename("u").stack(point=("y", "x"))
    converted = bd.convert(stacked, tmp_path / "record.zarr")["u"]
    xr.testing.assert_equal(converted.set_index(point=("y", "x")).compute(), stacked)


def test_intervals_are_refused_by_netcdf_with_a_remedy(tmp_path):
    result = bd.bspod(RECORD.groupby_bins("x", 3).mean(), 10)
    with pytest.raises(bd.OptionError, match=r"cannot be stored in NetCDF.*Drop or convert"):
        bd.export(result, tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())
