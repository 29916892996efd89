"""The solver's record that comes with the package."""

from importlib.resources import files

import numpy as np
import xarray as xr

import bspod_dask as bd
from tests.plotting.pictures import new_axes, seen_at


def test_it_is_small_and_holds_the_solvers_values():
    record = bd.datasets.wake()
    assert len(files("bspod_dask.datasets").joinpath("cylinder.npz").read_bytes()) < 2e6
    cell = record.isel(point=100).sel(time=200)
    np.testing.assert_allclose([cell.x, cell.y, cell.u], [-3.008, -2.8377, 1.0098591], atol=6e-5, rtol=1e-4)
    np.testing.assert_allclose(record.cell_size.sum(), 24 * 14 - 1)


def test_it_is_the_whole_end_of_the_run(shared_data):
    record = bd.datasets.wake()
    solver = xr.load_dataset(shared_data / "wake" / "record.nc").sel(time=record.time)
    for name in "uvxy":
        np.testing.assert_allclose(record[name], solver[name], atol=5.1e-5, rtol=0)


def test_it_has_a_square_body_that_the_mean_contours_avoid():
    record = bd.datasets.wake()
    result = bd.bspod(record, window="hann", f_range=(0.15, 0.17), n_modes=1)
    ax = result.spod.plot_mode(mean_contours=True, xlim=(-1, 1), ylim=(-1, 1), ax=new_axes())
    lines = np.concatenate([path.vertices for path in ax.collections[1].get_paths()])
    assert len(lines) > 200 and abs(lines).max(axis=1).min() >= 0.5 - 1e-6
    assert seen_at(ax, (0.46, 0.46), (-0.46, -0.46)) == ["blank"] * 2
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x [D]", "y [D]")
