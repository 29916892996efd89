"""Sampling rates, trends, block means, sine tapers, and runs with their own clocks."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import bspod_dask as bd
from tests import oracle
from tests.checks import assert_same, labelled, noise


def test_a_rate_is_a_step_in_seconds(tmp_path):
    x = noise((200, 4))
    np.save(tmp_path / "u.npy", x)
    for record, options in ((x, {"fs": 2000}), (x, {"dt": "0.5ms"}), (tmp_path / "u.npy", {"fs": "2kHz"})):
        result = bd.bspod(record, 10, **options)
        assert (result.dt, result.band.units) == (5e-4, "Hz")
    assert bd.bspod(bd.fourier_transform(x, dt=5e-4), 10, fs=2000).dt == 5e-4


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("function", [bd.bspod, bd.welch_spod])
def test_detrending_is_scipys(function, dtype):
    record = labelled((2, 200, 5), dtype).rename(time="run", y="time")
    slope = xr.DataArray(noise((2, 5), dtype, 1) * 100, dims=("run", "x"))
    result = function(record + slope * record.time, 20, run_dim="run", detrend="linear")
    expected = function(record.copy(data=scipy.signal.detrend(record, axis=1)), 20, run_dim="run")
    assert_same(result[["eigenvalue", "modes"]], expected[["eigenvalue", "modes"]])
    np.testing.assert_allclose(result.trend, slope, atol=0.5)


def test_block_means_are_scipys():
    x = noise((1000,)) + np.arange(1000) / 10
    result = bd.welch_spod(x, 64, fs=10, subtract_mean="block")
    np.testing.assert_allclose(result.eigenvalue[:, 0], scipy.signal.welch(x, 10, nperseg=64)[1])


def test_sine_multitaper_is_the_mean_of_its_tapers():
    x = noise((400, 20))
    result = bd.welch_spod(x, 100, dt=1, window="sine", n_tapers=3, overlap=0)
    tapers = [np.sin(np.pi * k * np.arange(1, 101) / 101) for k in (1, 2, 3)]
    single = [[band["values"].sum() for band in oracle.welch(x, 100, 1, 0, window=w)] for w in tapers]
    np.testing.assert_allclose(result.all_eigenvalues.sum("order"), np.mean(single, axis=0))
    assert result.effective_columns == pytest.approx(12)


def test_options_that_do_not_apply_are_refused():
    record = labelled((100, 3))
    fourier = bd.fourier_transform(record)
    for call, message in (
        (lambda: bd.bspod(record, subtract_mean="block"), "belongs to welch_spod"),
        (lambda: bd.fourier_transform(record, subtract_mean="block"), "belongs to welch_spod"),
        (lambda: bd.bspod(fourier, subtract_mean="block"), "belongs to welch_spod"),
        (lambda: bd.bspod(record, window="sine"), "belong to welch_spod"),
        (lambda: bd.bspod(fourier, detrend="linear"), "another detrend"),
        (lambda: bd.bspod(fourier, fs=3), "another dt"),
        (lambda: bd.welch_spod(record, 20, window="sine", n_tapers=11), "1 to n_fft / 2"),
        (lambda: bd.welch_spod(record, 20, window="sine", time_bandwidth=2), "Slepian"),
    ):
        with pytest.raises(bd.OptionError, match=message):
            call()


STEPS = np.arange(100)
CLOCKS = {
    "one after another": [STEPS * 0.01 + start for start in (0, 17.3217, 5)],
    "overlapping": [STEPS * 0.01 + start for start in (0, 0.0031, 0.0057)],
    "shifted by whole steps": [(STEPS + start) * 0.01 for start in (0, 2, 3)],
    "dates": [np.datetime64(f"2024-01-0{day}", "ns") + STEPS * np.timedelta64(10, "ms") for day in (1, 2, 3)],
}


def bursts(clocks):
    return [labelled((len(t), 6), seed=i).assign_coords(time=t) for i, t in enumerate(clocks)]


@pytest.mark.parametrize("name", CLOCKS)
def test_runs_on_their_own_clocks_pool(name):
    runs = bursts(CLOCKS[name])
    expected = bd.bspod(xr.concat(runs, "run", join="override"), 5, run_dim="run")
    padded = xr.concat(runs, "run", join="outer")
    by_run = xr.concat([run.swap_dims(time="frame") for run in runs], "run", coords=["time"], compat="equals")
    for record in (padded, padded.chunk(time=64), by_run):
        assert_same(bd.bspod(record, 5, run_dim="run"), expected)
    fields = bd.bspod(padded.to_dataset(), 5, run_dim="run", missing="mean")
    np.testing.assert_allclose(fields.eigenvalue, expected.eigenvalue)


def test_runs_that_cannot_pool_are_refused():
    for other, message in ((5 + STEPS * 0.02, "different time steps"), (5 + STEPS[:90] * 0.01, "100 and 90")):
        with pytest.raises(bd.RecordError, match=message):
            bd.bspod(xr.concat(bursts([STEPS * 0.01, other]), "run", join="outer"), 5, run_dim="run")
