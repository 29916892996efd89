"""Masks, missing values and uneven steps."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from benchmarks import trust
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.transform import transform_tile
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
def test_gaps_are_filled_as_xarray_would_and_corrected(gappy, missing, function, tmp_path):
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
    if missing != "mask":
        # The gaps of one and of two values take this much of the point's amplitude, which is given back.
        one, two = result.gap_share.values[:2, 2, 3].astype(float)
        assert (one, two) == pytest.approx((0.005, 0.01), rel=1e-6 if function is bd.bspod else 0.4)
        turn = 2 * np.pi * np.fft.rfftfreq(200)[1:]
        held = one * np.cos(turn) + two * (2 * np.cos(turn) + np.cos(2 * turn)) / 3
        gain = np.append(1, 1 - one - two + held * (missing == "interpolate"))
        filled[:, 2, 3] = np.fft.irfft(np.fft.rfft(filled[:, 2, 3]) / gain)
    about_gaps = ["filled", "gap", "gap_share", "mean_gap_share"]
    assert_same(result.drop_vars(about_gaps, errors="ignore"), function(filled, 10))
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
    with pytest.warns(bd.QualityWarning, match=r"resolves nothing above 333\.\d"):
        result = bd.bspod(record, 30, uneven="interpolate")
    void = next(f for f in result.spod.diagnose() if f.kind == "aliasing")
    assert 333 < min(void.bands) < 360 and max(void.bands) == result.band[-1]
    assert not bd.bspod(record, 30, uneven="interpolate", **void.remedy).spod.diagnose()
    peak = result.spod.at(frequency).isel(mode=0)
    assert float(peak.frequency) == pytest.approx(frequency)
    assert float(peak.eigenvalue * peak.bandwidth) == pytest.approx(4, rel=5e-3)


def test_a_tone_keeps_its_power_with_a_fifth_of_its_values_missing():
    assert not trust.missing_values([0.2671])


def test_dropped_frames_leave_the_spectrum():
    assert not trust.dropped_frames((0, 5), (1, 160))


@pytest.mark.filterwarnings("ignore::bspod_dask.QualityWarning")
@pytest.mark.parametrize("missing", ["interpolate", "mean"])
def test_gaps_in_one_region_do_not_bend_a_mode(missing):
    shape = np.exp(1j * np.arange(16))
    record = np.exp(2j * np.pi * 0.3 * np.arange(2000))[:, None] * shape
    record[:, :8][np.random.default_rng(0).random((2000, 8)) < 0.4] = np.nan
    band = bd.bspod(record, 20, dt=1.0, missing=missing).spod.at(0.3)
    np.testing.assert_allclose(abs(band.modes[0]), 0.25, rtol=0.03)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_dropped_frames_are_predicted_on_their_grid(dtype):
    t = np.arange(1000)[:, None]
    waves = np.exp(1j * (2 * np.pi * 0.41 * t + np.arange(3))) + np.exp(2j * np.pi * 0.1 * t) + 5
    values = (waves if dtype == "complex128" else waves.real).astype(dtype)
    record = xr.DataArray(values, {"time": np.float32(7 + t[:, 0] * 1e-3)}, ("time", "x"))
    holes = [40, 333, 335, *range(600, 630)]
    result = bd.bspod(record.drop_isel(time=holes).chunk(time=99), 10, uneven="interpolate", n_modes=None)
    assert (result.n_t, result.n_dropped, result.dt) == (1000, 33, pytest.approx(1e-3, rel=1e-6))
    np.testing.assert_allclose(result.spod.reconstruct(), values, atol=2e-3)


def test_a_hole_among_jittered_times_is_not_splined_across():
    record = labelled((2000, 8))
    record["time"] = record.time + np.random.default_rng(0).uniform(-2e-4, 2e-4, 2000)
    result = bd.bspod(record.drop_isel(time=range(500, 560)), uneven="interpolate")
    variance = float((result.all_eigenvalues * result.bandwidth).sum())
    assert variance == pytest.approx(float(record.var("time").sum()), rel=0.02)


@pytest.mark.parametrize("missing", ["interpolate", "mean"])
def test_reconstruction_undoes_the_correction_and_the_detrending(missing, tmp_path):
    record = labelled((2, 300, 4)).rename(time="run", y="time")
    record = record.where(np.random.default_rng(1).random(record.shape) > 0.03) + 2 * record.time
    options = {"missing": missing, "uneven": "interpolate", "detrend": "linear", "run_dim": "run"}
    given = record.drop_isel(time=[50, 51, 200])
    result = bd.bspod(given, 10, n_modes=None, **options)
    rebuilt = result.spod.reconstruct().drop_isel(time=[50, 51, 200])
    np.testing.assert_allclose(rebuilt.where(given.notnull().values), given, atol=1e-6)
    fourier = bd.fourier_transform(given, store=tmp_path / "fourier.zarr", **options)
    assert_same(bd.bspod(fourier, 10, n_modes=None), result)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("width", [1, 40])
@pytest.mark.parametrize("missing", ["interpolate", "mean", "raise"])
def test_mending_stays_within_its_workspace(dtype, width, missing):
    n_t, x = 6000, labelled((1, 6000, width), dtype).values
    rows = np.flatnonzero((np.arange(n_t) % 100 < 55) | (np.arange(n_t) > n_t - 9))
    if missing != "raise":
        x[:, 1::2], rows = np.nan, None
    real, bins = x.real.dtype, range(100)
    spec = Transform(n_t, 1, n_t, n_t, None, x.dtype.kind == "c", real, bins, True, missing, None, rows, True)
    x, out = x if rows is None else x[:, rows], np.empty((200, width), real)
    tracemalloc.start()
    try:
        transform_tile(x, out, spec, width)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= spec.workspace(x.dtype, width)
