"""Scaling, limits, rank, phase, precision and masks."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import bspod_dask as bd
from tests import oracle
from tests.checks import assert_matches_oracle, assert_same, labelled, noise


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("n_t", [400, 401])
@pytest.mark.parametrize("n_f", [1, 13, lambda f: 3 + abs(f) / 2, "adaptive"])
def test_parseval(dtype, n_t, n_f):
    record = labelled((n_t, 3, 5), dtype)
    weights = 1 + record.x
    result = bd.bspod(record, n_f, weights=weights)
    variance = float((abs(record - record.mean("time")) ** 2 * weights).sum()) / n_t
    assert float((result.all_eigenvalues * result.bandwidth).sum()) == pytest.approx(variance, rel=1e-12)
    np.testing.assert_allclose(result.spacing, result.bandwidth)


@pytest.mark.filterwarnings("ignore::bspod_dask.QualityWarning")  # an impulse at the start leaks
def test_spacing_integrates_overlapping_bands():
    impulse = np.zeros((1001, 2), complex)
    impulse[5] = 1  # a flat spectrum
    result = bd.bspod(impulse, 40, overlap=0.7, dt=0.5, subtract_mean=False)
    assert float((result.all_eigenvalues * result.spacing).sum()) == pytest.approx(2 / 1001)
    assert float(result.spacing[30]) == pytest.approx(12 / 500.5)


@pytest.mark.parametrize("function", [bd.bspod, bd.welch_spod])
def test_modes_are_orthonormal_and_weightless_points_get_values(function):
    record = labelled()
    weights = (record.x * record.y).copy()  # zero on two edges
    result = function(record, 20, weights=weights)
    products = np.einsum("bmyx,yx,bnyx->bmn", result.modes.conj(), result.weights, result.modes)
    np.testing.assert_allclose(products, np.broadcast_to(np.eye(3), products.shape), atol=1e-12)
    assert (abs(result.modes) > 0).all()
    inner = {"x": slice(1, None), "y": slice(1, None)}
    assert_same(result.isel(inner), function(record.isel(inner), 20, weights=weights.isel(inner)))


def test_one_bin_a_band_gives_fourier_modes():
    x = noise((64, 7))
    result = bd.bspod(x, 1, dt=1)
    q = np.fft.rfft(x, axis=0)[1:]
    np.testing.assert_allclose(result.modes[1:, 0], q / np.linalg.norm(q, axis=1)[:, None], atol=1e-12)
    assert not result.eigenvalue[:, 1:].any() and not result.eigenvalue[0].any()


@pytest.mark.parametrize("shape", [(50, 80), (51, 80), (300, 6)])
def test_one_band_gives_space_only_pod(shape):
    x = noise(shape)
    _, s, vh = np.linalg.svd(x - x.mean(axis=0))
    for record, dt in ((x, 0.1), (bd.fourier_transform(x, dt=0.1), None)):
        result = bd.bspod(record, len(x), dt=dt)
        np.testing.assert_allclose((result.eigenvalue * result.bandwidth)[0], s[:3] ** 2 / len(x))
        assert all(oracle.alignment(result.modes[0, m], vh[m]) > 1 - 1e-12 for m in range(3))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("n_fft", [64, 51])
def test_welch_at_one_point_is_scipys(dtype, n_fft):
    x = noise((1000,), dtype)
    options = {"nperseg": n_fft, "noverlap": round(n_fft / 2), "return_onesided": dtype == "float64"}
    f, density = scipy.signal.welch(x - x.mean(), 10, "hann", detrend=False, **options)
    result = bd.welch_spod(x, n_fft, dt=0.1)
    np.testing.assert_allclose(result.band, np.sort(f), atol=1e-12)
    np.testing.assert_allclose(result.eigenvalue[:, 0], density[np.argsort(f)])


def test_multitaper_is_the_mean_of_its_tapers():
    x = noise((500, 40))
    result = bd.welch_spod(x, 100, dt=1, window="dpss", time_bandwidth=2.5, overlap=0)
    single = [oracle.welch(x, 100, 1, 0, window=taper) for taper in scipy.signal.windows.dpss(100, 2.5, 4)]
    expected = np.mean([[band["values"].sum() for band in bands] for bands in single], axis=0)
    np.testing.assert_allclose(result.all_eigenvalues.sum("order"), expected)
    assert result.sizes["bin"] == 20 and result.attrs["effective_columns"] == pytest.approx(20)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n_points", [4, 3000])
@pytest.mark.parametrize("frequency", [0.125, 0.123])
def test_rounding_noise_is_not_a_mode(dtype, n_points, frequency):
    t, x = np.ogrid[:1000, :n_points]
    result = bd.bspod(np.cos(2 * np.pi * frequency * t - x).astype(dtype), 20, dt=1)
    real = result.eigenvalue > 0
    assert int(real.sum()) == 1 and float(result.frequency.max()) == pytest.approx(frequency)
    assert result.modes.where(~real).isnull().all() and result.frequency.where(~real).isnull().all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("window", [None, "hann"])
def test_a_constant_record_has_no_modes(dtype, window):
    result = bd.bspod(np.full((333, 5), 0.1, dtype), 10, dt=1, window=window)
    assert not result.eigenvalue.any() and result.modes.isnull().all()


def test_the_largest_coefficient_is_real_and_positive():
    theta = bd.bspod(labelled(), 20).coefficients.fillna(0).values
    largest = np.take_along_axis(theta, abs(theta).argmax(axis=2)[..., None], 2)
    assert (largest.imag == 0).all() and (largest.real > 0).all()


def test_a_mode_evolves_with_positive_frequency():
    t, x = np.ogrid[:200, :12]
    mode = bd.bspod(np.cos(2 * np.pi * 0.1 * t - 0.5 * x), 10, dt=1).spod.at(0.1).modes[0].values
    np.testing.assert_allclose(np.angle(mode[1:] / mode[:-1]), -0.5)


@pytest.mark.parametrize(
    ("dtype", "precision"), [("float32", None), ("float64", "single"), ("int32", "single")]
)
@pytest.mark.parametrize("window", [None, "hann"])
def test_a_large_mean_costs_no_accuracy(dtype, precision, window):
    x = (101325 + {"float64": 1e-3}.get(dtype, 3) * noise((1000, 30))).astype(dtype)
    result = bd.bspod(x, 25, dt=1, precision=precision, window=window)
    expected = oracle.bspod(x, 25, 1, window=window and scipy.signal.get_window(window, 1000))
    assert result.modes.dtype == np.complex64
    assert_matches_oracle(result, expected, 1e-5)
    np.testing.assert_allclose(result["mean"], x.mean(axis=0, dtype=float), rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.parametrize("weight", [1.0, 1e-60])
def test_units_do_not_matter_in_single_precision(scale, weight):
    x, weights = noise((300, 40), "float32"), np.linspace(1, 2, 40)
    expected = bd.bspod(x, 20, dt=1, weights=weights)
    result = bd.bspod(x * np.float32(scale), 20, dt=1, weights=weights * weight)
    np.testing.assert_allclose(result.eigenvalue / scale**2 / weight, expected.eigenvalue, rtol=1e-5)
    np.testing.assert_allclose(abs(result.modes[:, 0]) * weight**0.5, abs(expected.modes[:, 0]), atol=1e-4)


def test_listed_bands_and_ranges_are_parts_of_the_whole():
    record = labelled()
    whole = bd.bspod(record, 20, ell=1).drop_vars("tonal")
    part = bd.bspod(record, 20, ell=1, f_range=(12, 20)).drop_vars("tonal")
    np.testing.assert_allclose(part.f_low, [10, 15, 20])
    assert_same(part, whole.isel(band=[2, 3, 4], bin=slice(20), order=slice(20)))
    listed = bd.bspod(record, bands=[(20, 25), (10, 15)], ell=1).drop_vars("tonal")
    assert_same(listed, part.isel(band=[0, 2]))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("overlap", [0, 0.6])
def test_a_constant_function_is_a_constant_n_f(dtype, overlap):
    record = labelled((233, 4), dtype)
    assert_same(bd.bspod(record, lambda f: 12, overlap=overlap), bd.bspod(record, 12, overlap=overlap))


@pytest.mark.parametrize("n_points", [5, 60])
def test_pooled_runs_share_each_band(n_points):
    x = noise((3, 120, n_points)) + np.arange(3)[:, None, None]
    result = bd.bspod(
        xr.DataArray(x, dims=("shot", "time", "x")).transpose("x", ...), 10, dt=1, run_dim="shot"
    )
    q = np.fft.rfft(x, axis=1)[:, 20:30].reshape(30, -1) / 120
    _, s, vh = np.linalg.svd(q * np.sqrt(2 * 120 / 30))
    np.testing.assert_allclose(result.eigenvalue[2], s[:3] ** 2)
    assert oracle.alignment(result.modes[2, 0], vh[0]) > 1 - 1e-12
    np.testing.assert_allclose(result.run_mean, x.mean(axis=1))
    np.testing.assert_allclose(result.bin_frequency[2, :30], np.arange(20, 30).repeat(3) / 120)
