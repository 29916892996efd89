import ast

import numpy as np
import pytest
import xarray as xr
from scipy.signal import butter, lfilter, sosfilt

import bspod_dask as bd
from bspod_dask.cli.results.summary import format_tones

# Lines off the grid leak on purpose here: they must be measured through their own skirts.
pytestmark = pytest.mark.filterwarnings("error", "ignore::bspod_dask.QualityWarning")

N_T, N_X = 2000, 16
BY_BIN = {"dt": 1 / N_T, "weights": 1 / N_X}  # frequencies are bin numbers, and powers mean squares


def wave(frequency, power=1.0, k=1):
    t, x = np.ogrid[:N_T, :N_X]
    return np.sqrt(2 * power) * np.cos(2 * np.pi * (frequency * t / N_T - k * x / N_X) + 0.7)


def noise(level=0.1, shape=(N_T, N_X)):
    return level * np.random.default_rng(0).standard_normal(shape)


def assert_tones(result, frequencies, powers, bins=0.02, rel=0.03):
    found = result.spod.tones()
    np.testing.assert_allclose(found.frequency, frequencies, rtol=0, atol=bins)
    np.testing.assert_allclose(found.power, powers, rtol=rel)


@pytest.fixture(scope="module")
def result():
    return bd.bspod(wave(303.3) + noise(), 25, **BY_BIN)


@pytest.mark.parametrize("n_f", [25, 50])
@pytest.mark.parametrize("overlap", [0.0, 0.75])
def test_the_cavitys_rossiter_tones(shared_data, n_f, overlap):
    record = bd.open_record(shared_data / "cavity" / "cavityPIV.mat")["u"]
    result = bd.bspod(record, n_f, overlap=overlap, mode_shapes=False)
    found = result.spod.tones()
    matches = abs(found.frequency.values[:, None] - [940, 1540, 2130]) <= 6
    assert matches.sum(axis=0).tolist() == [1, 1, 1] and found.sizes["tone"] <= 4
    assert result.tonal.sel(band=found.band, mode=found.mode).all()
    assert found.band.values.tolist() == [float(result.spod.at(f).band) for f in found.frequency]
    assert not result.tonal.sel(band=slice(0, 300)).any()


@pytest.mark.parametrize("frequency", [310.0, 310.3, 299.0, 299.5, 299.8, 300.2])
@pytest.mark.parametrize(
    "options", [{"n_f": 25}, {"n_f": 25, "overlap": 0.75}, {"n_f": 1}, {"n_f": 25, "window": "hann"}]
)
def test_a_line_is_listed_once_with_all_its_power(frequency, options):
    assert_tones(bd.bspod(wave(frequency, 2.0) + noise(), **options, **BY_BIN), [frequency], [2.0])


@pytest.mark.parametrize("window", [None, "hann", "dpss"])
def test_welch_results(window):
    record = wave(303.0) + wave(688.0, 0.5, k=2) + noise()
    assert_tones(bd.welch_spod(record, 250, window=window, **BY_BIN), [303, 688], [1, 0.5], bins=0.02 * 8)


@pytest.mark.parametrize("window", ["hamming", "blackmanharris", ("tukey", 0.2)])
def test_a_clean_line_under_any_window(window):
    assert_tones(bd.bspod(wave(303.3) + noise(1e-3), 25, window=window, **BY_BIN), [303.3], [1.0])


@pytest.mark.parametrize("n_f", [5, 25])
@pytest.mark.parametrize(("frequency", "power", "k"), [(350.3, 1e-3, 2), (274.7, 5e-4, 2), (320.9, 1e-2, 1)])
def test_a_weak_line_on_the_skirt_of_a_strong_one(n_f, frequency, power, k):
    result = bd.bspod(wave(303.5) + wave(frequency, power, k) + noise(1e-3), n_f, **BY_BIN)
    assert_tones(result, *zip(*sorted([(303.5, 1.0), (frequency, power)]), strict=True))


@pytest.mark.parametrize("n_f", [1, 2, 3, "welch"])
def test_skirts_in_bands_too_narrow_for_a_joint_fit(n_f):
    record = wave(303.0) + wave(349.3, 0.2, k=2) + wave(404.5, 0.5, k=3) + noise()
    welch = n_f == "welch"
    result = bd.welch_spod(record, 1000, window=None, **BY_BIN) if welch else bd.bspod(record, n_f, **BY_BIN)
    assert_tones(result, [303.0, 349.3, 404.5], [1, 0.2, 0.5], bins=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_noise_on_the_skirt_of_a_strong_line_is_no_tone(seed):
    record = wave(303.3)[:, :1] + 0.02 * np.random.default_rng(seed).standard_normal((N_T, 1))
    result = bd.welch_spod(record, 250, window=None, dt=1 / N_T, mode_shapes=False)
    assert_tones(result, [303.3], [1.0], bins=0.1)


def test_harmonics_of_a_few_periods_off_the_grid():
    h = np.arange(1, 5)
    record = sum(wave(20.3 * n, 0.1**n, k=n) for n in h)
    assert_tones(bd.bspod(record, 10, **BY_BIN), 20.3 * h, 0.1**h)


def test_lines_within_two_bins_are_one_tone_with_the_power_of_both():
    record = wave(305.3) + wave(307.3, 0.5, k=2) + noise()
    assert_tones(bd.bspod(record, 25, **BY_BIN), [305.3], [1.5], bins=0.1)


def test_adaptive_bands_and_a_part_of_the_spectrum():
    record = wave(300.3) + noise()
    for options in (
        {"n_f": "adaptive"},
        {"n_f": 25, "f_range": (290, 320)},
        {"bands": [(280, 330), (500, 510)]},
    ):
        assert_tones(bd.bspod(record, **options, **BY_BIN), [300.3], [1.0])


def test_two_lines_in_one_band():
    assert_tones(
        bd.bspod(wave(305.3) + wave(309.4, 0.25, k=2) + noise(), 25, **BY_BIN), [305.3, 309.4], [1, 0.25]
    )
    one_shape = wave(305.3) + wave(317.4, 0.25) + noise()
    assert_tones(bd.bspod(one_shape, 25, **BY_BIN), [305.3, 317.4], [1, 0.25])


def test_too_few_modes_for_the_tones_are_reported():
    result = bd.bspod(wave(305.3) + wave(317.4, 0.5, k=2) + noise(), 25, n_modes=1, **BY_BIN)
    with pytest.warns(UserWarning, match="larger n_modes"):
        result.spod.tones()


def test_a_line_under_a_stronger_broadband_mode():
    record = noise(1.0, (N_T, 1)) + wave(410.3, 0.004) + noise(0.01)
    result = bd.bspod(record, 50, **BY_BIN)
    assert_tones(result, [410.3], [0.004])
    assert result.spod.at(410).tonal.values.tolist() == [False, True, False]


def test_harmonics_without_noise_and_no_tones_from_rounding():
    record = sum(wave(100 * h, 0.01**h, k=h) for h in (1, 2, 3)).astype(np.float32)
    assert_tones(bd.bspod(record, 50, **BY_BIN), [100, 200, 300], [1e-2, 1e-4, 1e-6], rel=1e-3)


def test_no_tones_where_a_steep_spectrum_sinks_into_rounding():
    values = sosfilt(butter(6, 0.2, output="sos"), noise(1.0, (16_300, 4)), axis=0)[300:].astype(np.float32)
    assert bd.welch_spod(values, 8000, dt=1.0, mode_shapes=False).spod.tones().sizes["tone"] == 0


def test_a_large_mean_hides_nothing():
    record = 101_325 + wave(303.3, 1e-4) + noise(1e-3)
    assert_tones(bd.bspod(record, 25, subtract_mean=False, **BY_BIN), [303.3], [1e-4])


def test_negative_frequencies_and_the_nyquist_line():
    t = np.arange(N_T)[:, None]
    assert_tones(bd.bspod(np.exp(-2j * np.pi * 200.4 * t / N_T) + noise(), 25, **BY_BIN), [-200.4], [1.0])
    assert_tones(bd.bspod((-1.0) ** t + noise(), 25, **BY_BIN), [N_T / 2], [1.0])


def test_pooled_runs():
    runs = np.stack([np.roll(wave(299.6), shift, axis=1) for shift in (0, 3, 7)]) + noise(shape=(3, N_T, N_X))
    result = bd.bspod(xr.DataArray(runs, dims=("run", "time", "x")), 10, run_dim="run", **BY_BIN)
    assert_tones(result, [299.6], [1.0])


@pytest.mark.parametrize("n_f", [10, 50])
def test_a_resonance_several_bins_wide(n_f):
    pole = 0.98 * np.exp(2j * np.pi * 600 / N_T)  # 13 bins wide at half its height
    amplitude = lfilter([1], [1, -pole], noise(1.0, (N_T, 2)).view(complex), axis=0)
    record = np.sqrt(2) * (amplitude / amplitude.std() * np.exp(2j * np.pi * np.arange(N_X) / N_X)).real
    assert_tones(bd.bspod(record + noise(0.5), n_f, **BY_BIN), [600], [1.0], bins=4, rel=0.15)


def test_auto_is_sharp_for_tones_and_smooth_elsewhere(result):
    assert result.attrs["ell"] == "auto" and int(result.tonal.sum()) == 1
    sharp, smooth = result.spod.attribute(np.inf), result.spod.attribute(1)
    xr.testing.assert_allclose(result.frequency, sharp.frequency.where(result.tonal, smooth.frequency))
    assert float(result.spod.at(303).frequency[0]) == 303
    assert sharp.attrs["ell"] == np.inf and result.attrs["ell"] == "auto"
    xr.testing.assert_identical(sharp.spod.attribute("auto"), result)
    xr.testing.assert_allclose(smooth, bd.bspod(wave(303.3) + noise(), 25, ell=1, **BY_BIN))


def test_a_stored_result(result, tmp_path):
    bd.bspod(wave(303.3) + noise(), 25, store=tmp_path / "result.zarr", **BY_BIN)
    stored = bd.open_result(tmp_path / "result.zarr")
    xr.testing.assert_allclose(stored.spod.tones(), result.spod.tones())
    assert stored.spod.attribute(2).modes.chunks


def test_the_table(result):
    title, header, row = format_tones(result).splitlines()
    assert header.split()[0] == "frequency" and row.split()[0] == "303.30"
    for quiet in (bd.bspod(noise(), 25, **BY_BIN), bd.welch_spod(noise(), 100, **BY_BIN)):
        assert quiet.spod.tones().sizes["tone"] == 0
        assert format_tones(quiet).startswith("No tones")


def test_at_takes_the_band_that_holds_the_frequency():
    uneven = bd.bspod(noise(), bands=[(0, 200), (200, 210), (400, 410)], **BY_BIN)
    assert float(uneven.spod.at(198).f_low) == 0
    for frequency in (300, 5000, np.nan):
        with pytest.raises(bd.OptionError, match="No band holds"):
            uneven.spod.at(frequency)


def test_refusals(result):
    with pytest.raises(bd.OptionError, match="needs a result"):
        xr.Dataset().spod.tones()
    with pytest.raises(bd.OptionError, match="whole result"):
        result.spod.at(303).spod.tones()
    with pytest.raises(bd.OptionError, match="all the bins"):
        result.isel(bin=slice(10)).spod.tones()
    with pytest.raises(bd.OptionError, match="leading modes"):
        result.sel(mode=[1, 2]).spod.tones()
    with pytest.raises(bd.OptionError, match="Welch"):
        bd.welch_spod(noise(), 100, **BY_BIN).spod.attribute(1)


def test_a_tone_on_a_band_edge_is_offered_a_band_of_its_own():
    record = np.cos(2 * np.pi * (192.5 * np.arange(4096)[:, None] / 4096 + np.arange(16) / 8))
    record += 0.01 * np.random.default_rng(0).normal(size=record.shape)
    with pytest.warns(bd.QualityWarning, match="Leakage"):
        result = bd.bspod(record, dt=1.0)
    with pytest.warns(UserWarning, match="edge of its band") as caught:
        result.spod.time_coefficients(modes=0)
    bands = ast.literal_eval(str(caught[0].message).split("bands=")[1].rstrip("."))
    amplitude = abs(bd.bspod(record, dt=1.0, bands=bands).spod.time_coefficients(modes=0)).values[0, 0]
    np.testing.assert_allclose(amplitude[400:-400], 8**0.5, rtol=0.075)
