import re

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.analysis import time_domain

pytestmark = pytest.mark.filterwarnings("error", "ignore::bspod_dask.QualityWarning")


def record(n_t=60, complex_values=False, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((3, n_t, 4)) + 5
    if complex_values:
        values = values + 1j * rng.standard_normal(values.shape)
    coords = {
        "time": ("time", 2 + 0.25 * np.arange(n_t), {"units": "s"}),
        "x": ("x", np.arange(4.0), {"units": "mm"}),
        "radius": (("y", "x"), np.arange(12.0).reshape(3, 4)),
    }
    return xr.DataArray(values, dims=("y", "time", "x"), coords=coords, name="u", attrs={"units": "m/s"})


def assert_same(rebuilt, original):
    xr.testing.assert_allclose(rebuilt, original, rtol=0, atol=1e-10)


@settings(max_examples=20)
@given(st.integers(40, 61), st.sampled_from([1, 7, 15, "all"]), st.booleans(), st.booleans(), st.booleans())
def test_all_modes_return_the_record(n_t, n_f, complex_values, two_sided, subtract_mean):
    original = record(n_t, complex_values)
    result = bd.bspod(
        original,
        n_t if n_f == "all" else n_f,
        n_modes=None,
        weights=1 + original.radius,
        two_sided=True if two_sided else None,
        subtract_mean=subtract_mean,
    )
    rebuilt = result.spod.reconstruct()
    assert_same(rebuilt, original)
    assert (rebuilt.name, rebuilt.attrs, rebuilt.dtype) == ("u", {"units": "m/s"}, original.dtype)
    mean_square = (abs(result.spod.time_coefficients()) ** 2).mean("time")
    np.testing.assert_allclose(mean_square, result.eigenvalue * result.bandwidth, rtol=1e-10)


def test_fields_masks_runs_and_dates():
    u = xr.concat([record(seed=0), record(seed=1) + 3], xr.DataArray([10, 20], dims="burst", name="burst"))
    u[:, 0, :, 1] = np.nan
    fields = xr.Dataset({"u": u, "p": (u**2).assign_attrs(units="Pa")})
    fields["time"] = np.datetime64("2020-03-01", "ns") + np.arange(60) * np.timedelta64(6, "h")
    result = bd.bspod(fields, 5, n_modes=None, run_dim="burst")
    rebuilt = result.spod.reconstruct()
    assert_same(rebuilt, fields)
    assert rebuilt.p.attrs == {"units": "Pa"}
    assert_same(result.spod.reconstruct(add_mean=False), fields - fields.mean("time"))
    mean_square = (abs(result.spod.time_coefficients()) ** 2).mean(["burst", "time"])
    np.testing.assert_allclose(mean_square, result.eigenvalue * result.bandwidth)


def test_a_model_calendar():
    original = record().assign_coords(time=xr.date_range("2001-02-01", periods=60, calendar="360_day"))
    assert_same(bd.bspod(original, 6, n_modes=None).spod.reconstruct(), original)


def test_a_store_is_read_lazily_in_small_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(time_domain, "_CHUNK_VALUES", 200)
    bd.bspod(record(), 6, n_modes=None, store=tmp_path / "result.zarr")
    result = bd.open_result(tmp_path / "result.zarr")
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        rebuilt, amplitudes = result.spod.reconstruct(), result.spod.time_coefficients()
    assert np.prod(rebuilt.data.chunksize) <= 200 and np.prod(amplitudes.data.chunksize) <= 200
    assert_same(rebuilt, record())
    np.testing.assert_allclose((abs(amplitudes) ** 2).mean("time"), result.eigenvalue * result.bandwidth)


def test_a_reconstruction_can_be_written_to_zarr(tmp_path, monkeypatch):
    monkeypatch.setattr(time_domain, "_CHUNK_VALUES", 120)  # two points, of tiles that hold three
    result = bd.bspod(record(), 6, n_modes=None)
    result["modes"] = result.modes.chunk(x=3)
    result.spod.reconstruct().to_zarr(tmp_path / "u.zarr", consolidated=False)
    assert_same(xr.open_zarr(tmp_path / "u.zarr", consolidated=False).u, record())


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_frequency_range_is_a_band_pass_filter(two_sided):
    result = bd.bspod(record(), 7, n_modes=None, two_sided=two_sided)
    spectrum, f = np.fft.rfft(record().values, axis=1), np.fft.rfftfreq(60, 0.25)
    spectrum[:, (f < 0.59) | (f > 1.21)] = 0
    rebuilt = result.spod.reconstruct(f_range=(0.6, 1.2), add_mean=False)
    np.testing.assert_allclose(rebuilt, np.fft.irfft(spectrum, axis=1), atol=1e-10)


def test_a_mode_times_its_coefficient_is_its_part_of_the_record():
    result = bd.bspod(record(), 7).isel(band=[1, 2])
    part = np.sqrt(2) * (result.modes.sel(mode=1) * result.spod.time_coefficients(modes=1)).real
    rebuilt = result.spod.reconstruct(modes=1, add_mean=False)
    np.testing.assert_allclose(part.sum(["band", "mode"]).transpose(*rebuilt.dims), rebuilt, atol=1e-12)


def test_a_burst_shows_at_its_time_and_frequency():
    t, x = np.ogrid[:1000, :6]
    burst = np.exp(-(((t - 300) / 50) ** 2)) * np.cos(2 * np.pi * 0.125 * t - x)
    amplitude = abs(bd.bspod(burst, 50, dt=1.0, overlap=0.5).spod.time_coefficients(modes=0)).compute()
    peak = amplitude[amplitude.argmax(...)]
    assert float(peak.time) == 300 and float(peak.band) == pytest.approx(0.125, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "choice", "message"),
    [
        ({"overlap": 0.5}, {}, "overlap=0"),
        ({"window": "hann"}, {}, "window=None"),
        ({"mode_shapes": False}, {}, "mode_shapes=True"),
        ({}, {"modes": 3}, "n_modes"),
        ({}, {"modes": [0, 0]}, "different"),
        ({}, {"f_range": (5, 6)}, "no Fourier bin"),
        ({}, {"f_range": 1.0}, "f_range"),
    ],
)
def test_refusals(options, choice, message):
    with pytest.raises(bd.OptionError, match=message):
        bd.bspod(record(), 6, **options).spod.reconstruct(**choice)


def test_a_frequency_range_may_be_open():
    spod = bd.bspod(record(), 6).spod
    assert_same(spod.reconstruct(f_range=(0.6, None)), spod.reconstruct(f_range=(0.6, 2)))


@pytest.mark.parametrize("job", ["reconstruct", "time_coefficients"])
@pytest.mark.parametrize(
    "selection", [{"burst": 0}, {"burst": [1]}, {"bin": slice(6)}, {"bin": slice(None, None, -1)}]
)
def test_selections_of_runs_or_bins_are_refused(job, selection):
    result = bd.bspod(xr.concat([record(seed=0), record(seed=1)], "burst"), 5, run_dim="burst")
    with pytest.raises(bd.OptionError, match="whole result"):
        getattr(result.isel(selection).spod, job)()


def test_a_few_snapshots_at_a_probe():
    probe = {"y": 1, "x": 2, "time": slice(5, 9)}
    assert_same(bd.bspod(record(), 6, n_modes=None).spod.reconstruct().isel(probe), record().isel(probe))


def test_a_single_probe():
    probe = record().isel(x=0, y=0)
    assert_same(bd.bspod(probe, 6, n_modes=None).spod.reconstruct(), probe)


def test_a_budget_that_cannot_hold_one_series_is_refused():
    with pytest.raises(bd.ResourceError, match="allow max_memory="):
        bd.bspod(record(), 6).spod.reconstruct(max_memory="1kB")


WINDOWS = {
    "hann": {},
    "none": {"window": None},
    "kaiser": {"window": ("kaiser", 5.5)},
    "flattop": {"window": "flattop", "overlap": 0.75},
    "array": {"window": np.hamming(16)},
    "dpss": {"window": "dpss", "time_bandwidth": 2},
    "sine": {"window": "sine", "n_tapers": 2},
}


@settings(max_examples=20)
@given(
    st.sampled_from(list(WINDOWS)),
    st.sampled_from([0.3, 0.5, 0.9]),
    st.sampled_from([15, 16]),
    st.booleans(),
    st.booleans(),
)
def test_welch_returns_the_record_where_its_blocks_cover_it(
    window, overlap, n_fft, complex_values, two_sided
):
    original, n_fft = record(61, complex_values), 16 if window == "array" else n_fft
    options = {"overlap": overlap, "two_sided": two_sided or None, **WINDOWS[window]}
    rebuilt = bd.welch_spod(
        original, n_fft, n_modes=None, weights=1 + original.radius, **options
    ).spod.reconstruct()
    step = n_fft - round(options["overlap"] * n_fft)
    covered = np.arange(61) < (61 - n_fft) // step * step + n_fft
    covered[0] = window != "hann"
    assert_same(rebuilt, original.where(xr.Variable("time", covered)))


def test_welch_with_runs():
    runs = xr.concat([record(seed=0), record(seed=1) + 3], "burst")
    options = {"n_fft": 20, "window": None, "overlap": 0, "n_modes": None, "run_dim": "burst"}
    assert_same(bd.welch_spod(runs, **options).spod.reconstruct(), runs)


def test_a_steady_tone_is_steady_in_welch_and_its_ends_are_not_magnified():
    t, x = np.ogrid[:650, :16]
    tone = np.cos(2 * np.pi * (t / 8 - x / 16))
    result = bd.welch_spod(tone + 1e-3 * np.random.default_rng(0).normal(size=tone.shape), 64, dt=1.0)
    amplitude = result.spod.time_coefficients(modes=0).sel(band=0.125, mode=0).values
    np.testing.assert_allclose(abs(amplitude[32:608]), np.sqrt(8), rtol=2e-3)
    assert abs(amplitude[:640]).max() < 1.01 * np.sqrt(8) and np.isnan(amplitude[640:]).all()
    rebuilt = result.spod.reconstruct(modes=0, f_range=(0.1, 0.15)).values
    np.testing.assert_allclose(rebuilt[16:625], tone[16:625], atol=5e-3)
    assert np.isnan(rebuilt[:16]).all() and np.isnan(rebuilt[625:]).all()


def test_welch_modes_times_their_coefficients_are_their_part_of_the_record():
    result = bd.welch_spod(record(), 12).isel(band=[1, 2])
    part = np.sqrt(2) * (result.modes * result.spod.time_coefficients()).real.sum(["band", "mode"])
    rebuilt = result.spod.reconstruct(add_mean=False)
    assert_same(part.where(rebuilt.notnull()).transpose(*rebuilt.dims), rebuilt)


def test_welch_warns_of_snapshots_between_its_windows():
    with pytest.warns(UserWarning, match="2 snapshots between the blocks"):
        rebuilt = bd.welch_spod(record(), 20, overlap=0, n_modes=None).spod.reconstruct()
    assert_same(rebuilt, record().where(xr.Variable("time", np.arange(60) % 20 > 0)))


def test_welch_gives_back_the_trend_but_not_the_blocks_means():
    drifting, options = record() + 0.3 * record().time, {"window": None, "overlap": 0, "n_modes": None}
    assert_same(bd.welch_spod(drifting, 20, detrend="linear", **options).spod.reconstruct(), drifting)
    result = bd.welch_spod(record(), 20, subtract_mean="block", **options)
    blocks = record().values.reshape(3, 3, 20, 4)
    expected = (blocks - blocks.mean(axis=2, keepdims=True)).reshape(3, 60, 4)
    np.testing.assert_allclose(result.spod.reconstruct(add_mean=False), expected, atol=1e-10)
    with pytest.raises(bd.OptionError, match="add_mean=False"):
        result.spod.reconstruct()


def test_a_tone_at_a_bands_edge_is_offered_a_band_of_its_own():
    t, x = np.ogrid[:2048, :8]
    tone = np.cos(2 * np.pi * (192.5 * t / 2048 + x / 8)) + 0.01 * np.random.default_rng(0).normal(
        size=(2048, 8)
    )
    with pytest.warns(UserWarning, match="centred") as caught:
        bd.bspod(tone, 32, dt=1.0).spod.time_coefficients(modes=0)
    band = re.search(r"bands=\[\((.*), (.*)\)\]", str(caught[-1].message)).groups()
    amplitude = bd.bspod(tone, bands=[np.array(band, float)], dt=1.0).spod.time_coefficients(modes=0)
    np.testing.assert_allclose(abs(amplitude[..., 200:-200]), 2, rtol=0.07)
