"""Masks, missing values and uneven steps."""

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from tests.checks import assert_same, labelled, least_memory


@pytest.fixture
def gappy():
    record = labelled((200, 4, 5))
    record[:, 0, 0] = np.nan
    record[10:150, 1, 1] = np.nan
    record[[20, 21, 90], 2, 3] = np.nan
    return record


def test_a_point_that_is_nan_throughout_is_left_out():
    record = labelled((200, 30))
    masked = record.where(record.y > 0.045)
    result = bd.bspod(masked, 10)
    assert result.modes[..., :5].isnull().all() and result["mean"][:5].isnull().all()
    assert_same(result.isel(y=slice(5, None)), bd.bspod(record[:, 5:], 10))
    from_masked_array = bd.bspod(np.ma.masked_invalid(masked.values), 10, dt=0.01)
    np.testing.assert_allclose(from_masked_array.eigenvalue, result.eigenvalue)


@pytest.mark.parametrize("function", [bd.bspod, bd.welch_spod])
@pytest.mark.parametrize("missing", ["interpolate", "mean", "mask"])
def test_gaps_are_filled_as_xarray_would(gappy, missing, function, tmp_path):
    before = gappy.copy()
    filled = {
        "interpolate": gappy.interpolate_na("time"),
        "mean": gappy.fillna(gappy.mean("time")),
        "mask": gappy.where(gappy.notnull().all("time")),
    }[missing].copy()
    filled[:, 1, 1] = np.nan  # mostly missing
    size = {"n_f": 10} if function is bd.bspod else {"method": "welch", "n_fft": 10}
    budget = least_memory(gappy.chunk(time=7), missing=missing, **size) * 3 // 2
    result = function(
        gappy.chunk(time=7), 10, missing=missing, max_memory=budget, store=tmp_path / "out.zarr"
    )
    assert_same(result.drop_vars("filled"), function(filled, 10))
    assert (
        float(result.filled[2, 3]) == float(result.filled.sum()) == pytest.approx(0.015 * (missing != "mask"))
    )
    xr.testing.assert_identical(gappy, before)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_gap_is_named(value, tmp_path):
    record = labelled((200, 4, 5))
    record[37, 2, 3] = value
    options = {"store": tmp_path / "out.zarr", "scratch": tmp_path}
    with pytest.raises(bd.RecordError, match=r"y=2 \(0.02\), x=3 \(0.03\).*index 37.*missing="):
        bd.bspod(
            record.chunk(time=9), 10, max_memory=least_memory(record.chunk(time=9), 10, **options), **options
        )
    assert not list(tmp_path.iterdir())


def test_uneven_steps_are_resampled():
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 2000)) * 1e-3
    frequency = 200 / (2000 * (t[-1] - t[0]) / 1999)
    record = xr.DataArray(
        np.cos(2 * np.pi * frequency * t[:, None] - np.arange(8)), {"time": t}, ("time", "x")
    )
    with pytest.raises(bd.RecordError, match="uneven"):
        bd.bspod(record, 30)
    peak = bd.bspod(record, 30, uneven="interpolate").spod.at(frequency).isel(mode=0)
    assert float(peak.frequency) == pytest.approx(frequency)
    assert float(peak.eigenvalue * peak.bandwidth) == pytest.approx(4, rel=5e-3)
