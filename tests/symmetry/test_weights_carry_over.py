import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.symmetry import reflect, wavenumbers
from tests.checks import noise


def pipe(endpoint=False):
    coords = {"x": [-2.0, -1, 1, 2], "r": [0.0, 1, 3], "theta": np.arange(6) * np.pi / 3}
    record = xr.DataArray(noise((40, 4, 3, 6)), coords, ("time", *coords))
    end = record.isel(theta=[0]).assign_coords(theta=[2 * np.pi])
    return xr.concat([record, end], "theta") if endpoint else record


def power(record, weights):
    result = bd.bspod(record, 5, dt=1.0, weights=weights, mode_shapes=False)
    return float((result.all_eigenvalues * result.bandwidth).sum())


@pytest.mark.parametrize("endpoint", [False, True])
@pytest.mark.parametrize(
    "build",
    [
        bd.weights.cylindrical,
        lambda r: bd.weights.trapezoidal(r, periods={"theta": 2 * np.pi} if "theta" in r.dims else {}),
    ],
)
def test_weights_of_the_record_or_of_its_parts_give_the_same_power(endpoint, build):
    record = pipe(endpoint)
    expected = float((record.var("time") * build(record)).sum())
    parts = reflect(wavenumbers(record, "theta"), "x").compute()
    assert power(parts, build(record)) == pytest.approx(expected, rel=1e-10)
    assert power(parts, build(parts)) == pytest.approx(expected, rel=1e-10)
    one = parts.sel(theta_wavenumber=1, parity="symmetric")
    assert power(one, build(record)) == pytest.approx(power(one, build(one)), rel=1e-10)


def test_weights_that_vary_around_the_axis_are_refused():
    with pytest.raises(bd.OptionError, match=r"weights.mean\('theta'\)"):
        power(wavenumbers(pipe(), "theta"), 2 + np.cos(pipe().theta))
