"""Records and comparisons that many tests share."""

import re

import numpy as np
import xarray as xr

import bspod_dask as bd
from tests import oracle


def noise(shape, dtype="float64", seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.normal(size=shape)
    return (values * (1000 if np.dtype(dtype).kind == "i" else 1) + 3).astype(dtype)


def labelled(shape=(400, 6, 10), dtype="float64", seed=0):
    dims = ("time", "y", "x")[: len(shape)]
    coords = {dim: np.arange(n) * 0.01 for dim, n in zip(dims, shape, strict=True)}
    return xr.DataArray(noise(shape, dtype, seed), coords, dims, name="u")


def stored(record, path, **chunks):
    """The record, written to Zarr and opened lazily."""
    record.chunk(chunks).to_dataset().to_zarr(path, mode="w", consolidated=False)
    return bd.open_record(path)[record.name]


def least_memory(record, *args, **options):
    """The smallest budget that the planner accepts, in bytes."""
    try:
        bd.plan(record, *args, **options, max_memory=1)
    except bd.ResourceError as error:
        number, unit = re.search(r"max_memory='([\d.]+)(\w+)'", str(error)).groups()
        return round(float(number) * 1000 ** ["B", "kB", "MB", "GB", "TB", "PB"].index(unit))
    raise AssertionError("one byte was enough")


def assert_matches_oracle(result, bands, tolerance):
    assert result.sizes["band"] == len(bands)
    values, modes = result.all_eigenvalues.values, result.modes.values
    scale = max(band["values"][0] for band in bands)
    for b, band in enumerate(bands):
        expected = band["values"]
        np.testing.assert_allclose([result.f_low[b], result.f_high[b]], band["f"][[0, -1]], atol=1e-9)
        np.testing.assert_allclose(values[b, : len(expected)], expected, rtol=0, atol=tolerance * scale)
        assert np.isnan(values[b, len(expected) :]).all()
        gaps = -np.diff(expected, append=0) > 0.01 * scale
        for m in range(min(result.sizes["mode"], len(expected))):
            if gaps[m] and (m == 0 or gaps[m - 1]):  # otherwise the mode is not unique
                assert oracle.alignment(modes[b, m], band["modes"][m]) > 1 - tolerance
                norms = np.linalg.norm(modes[b, m]), np.linalg.norm(band["modes"][m])
                np.testing.assert_allclose(*norms, rtol=100 * tolerance)
                theta = result.coefficients.values[b, m, : len(expected)]
                assert oracle.alignment(theta, band["theta"][m]) > 1 - tolerance


def assert_same(a, b, tolerance=1e-9):
    """Equal to rounding error, phases included."""
    xr.testing.assert_allclose(a.compute(), b.compute(), rtol=tolerance, atol=tolerance)
