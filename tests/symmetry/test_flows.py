"""Splits and extensions of flows whose answer is known."""

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from tests.checks import noise


@pytest.mark.parametrize("method", [bd.bspod, bd.welch_spod])
def test_helical_waves_that_turn_opposite_ways(method):
    coords = {"time": np.arange(400) / 100, "theta": np.arange(12) * np.pi / 6, "r": [0.5, 1.0, 1.5]}
    grid = xr.Dataset(coords=coords)
    t, theta, r = grid.time, grid.theta, grid.r
    record = 2 * r * np.cos(theta - 2 * np.pi * 10 * t) + 0.5 * r * np.cos(3 * theta + 2 * np.pi * 25 * t)
    weights = bd.weights.cylindrical(record)
    result = method(
        bd.symmetry.wavenumbers(record, "theta"), 20, by="theta_wavenumber", weights=weights, window=None
    )
    power, unit = (result.eigenvalue * result.bandwidth).sum("mode"), float((weights * r**2).sum()) / 2
    for m, f, amplitude in ((1, 10, 2), (3, -25, 0.5)):
        band = result.sel(theta_wavenumber=m).spod.at(f)
        assert float(band.frequency[0]) == pytest.approx(f, abs=1e-9)
        assert float(power.sel(theta_wavenumber=m, band=band.band)) == pytest.approx(
            amplitude**2 * unit, rel=1e-10
        )
    assert float(power.sum()) == pytest.approx(4.25 * unit, rel=1e-10)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_the_spectra_of_all_parts_sum_to_the_variance(dtype):
    record = xr.DataArray(noise((50, 6, 4), dtype), {"y": [-2, -1, 1, 2]}, ("time", "theta", "y"), name="v")
    parts = bd.symmetry.wavenumbers(bd.symmetry.reflect(record, "y", odd="v"), "theta")
    result = bd.bspod(parts, 5, dt=1.0, by=["theta_wavenumber", "parity"], mode_shapes=False)
    power = float((result.all_eigenvalues * result.bandwidth).sum())
    assert power == pytest.approx(record.values.var(axis=0).sum(), rel=1e-10)


def test_a_wake_sheds_antisymmetrically(shared_data):
    wake = bd.open_record(shared_data / "wake" / "record.nc").sel(time=slice(70, None))
    parts = bd.symmetry.reflect(wake, "y", odd="v")
    result = bd.bspod(
        parts, 5, by="parity", weights=bd.weights.cell_sizes(wake), window="hann", mode_shapes=False
    )
    for harmonic, parity in ((1, "antisymmetric"), (2, "symmetric"), (3, "antisymmetric")):
        power = result.eigenvalue.sel(band=0.16 * harmonic, method="nearest").sum("mode")
        assert float(power.sel(parity=parity) / power.sum()) > 0.999
    for parity, frequency in (("antisymmetric", 0.16), ("symmetric", 0.32)):
        tones = result.sel(parity=parity).spod.tones()
        assert float(tones.frequency[np.argmax(tones.power.values)]) == pytest.approx(frequency, abs=1e-3)
