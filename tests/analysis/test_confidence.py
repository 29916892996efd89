import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bspod_dask as bd

OPTIONS = {"dt": 1.0, "mode_shapes": False, "n_modes": 1}
TRUE_EIGENVALUE = 2 * (1 + 0.05**2)  # one-sided, of a unit shape driven by unit white noise


def record(n_t, n_runs=1):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((n_runs, n_t, 1)) * np.full(4, 0.5) + 0.05 * rng.standard_normal(
        (n_runs, n_t, 4)
    )
    return xr.DataArray(values, dims=("run", "time", "x")).squeeze()


@pytest.mark.parametrize(
    ("estimator", "n_runs", "options"),
    [
        (bd.bspod, 1, {"n_f": 20}),
        (bd.bspod, 1, {"n_f": 20, "window": "hann"}),
        (bd.bspod, 4, {"n_f": 10, "window": "hann", "run_dim": "run"}),
        (bd.welch_spod, 1, {"n_fft": 4000, "overlap": 0.0, "window": None}),
        (bd.welch_spod, 1, {"n_fft": 4000, "overlap": 0.75, "window": "hann"}),
        (bd.welch_spod, 1, {"n_fft": 8000, "overlap": 0.5, "window": "dpss", "time_bandwidth": 2.0}),
    ],
)
def test_intervals_cover_the_true_eigenvalue(estimator, n_runs, options):
    bounds = estimator(record(60_000, n_runs), **options, **OPTIONS).spod.confidence(0.95)
    assert 0.92 <= ((bounds.lower <= TRUE_EIGENVALUE) & (bounds.upper >= TRUE_EIGENVALUE)).mean() <= 0.98


def test_four_runs_halve_the_scatter():
    runs = record(60_000, 4)
    one, four = bd.bspod(runs[0], 20, **OPTIONS), bd.bspod(runs, 20, run_dim="run", **OPTIONS)
    assert float(four.eigenvalue.std() / one.eigenvalue.std()) == pytest.approx(0.5, abs=0.04)


def test_bounds_are_chi_squared_quantiles():
    band = bd.bspod(record(1000)[:, 0], 20, **OPTIONS).spod.at(0.25)
    bounds = band.spod.confidence(0.9)
    np.testing.assert_allclose(bounds.estimate, band.eigenvalue)  # one point has no later eigenvalues
    np.testing.assert_allclose(bounds.lower, bounds.estimate * 40 / stats.chi2.ppf(0.95, 40))
    np.testing.assert_allclose(bounds.upper, bounds.estimate * 40 / stats.chi2.ppf(0.05, 40))


def test_white_noise_is_within_its_intervals():
    result = bd.bspod(np.random.default_rng(0).normal(size=(2000, 200)), 20, dt=1.0, mode_shapes=False)
    bounds = result.spod.confidence()
    assert float(result.eigenvalue.min()) > 20  # the true value is 2
    assert ((bounds.lower <= 2) & (bounds.upper >= 2)).mean() > 0.9


def test_selections_get_the_same_bounds():
    result = bd.bspod(record(1000), 20, dt=1.0)
    whole = result.spod.confidence()
    for place in ({"mode": 1}, {"band": 3}, {"band": 3, "mode": 2}, {"band": [1, 5], "mode": [2, 0]}):
        xr.testing.assert_allclose(result.isel(place).spod.confidence(), whole.isel(place))
    with pytest.warns(UserWarning, match="bias from noise is left in"):
        result.isel(order=slice(2)).spod.confidence()


def test_real_coefficients_count_once():
    dof = bd.welch_spod(record(1000), 100, overlap=0.0, window=None, **OPTIONS).spod.confidence().dof
    np.testing.assert_allclose(dof, [10, *[20] * 49, 10])
    np.testing.assert_allclose(bd.bspod(record(100), 100, **OPTIONS).spod.confidence().dof, [100])


@pytest.mark.parametrize("level", [95, 0, 1, np.nan, "high"])
def test_bad_level(level):
    with pytest.raises(bd.OptionError, match="fraction"):
        bd.bspod(record(100), 10, **OPTIONS).spod.confidence(level)
