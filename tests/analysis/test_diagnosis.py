"""Each finding appears where an estimate is wrong, its remedy works, and sound records have none."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from benchmarks import trust
from benchmarks.trust import decompose


def kinds(result):
    return [finding.kind for finding in result.spod.diagnose()]


@pytest.fixture(scope="module")
def steep():
    return trust.with_modes(np.random.default_rng(0), trust.power_law(7), 4096, 4)


def test_slopes_are_right_or_warn_and_are_right_after_the_remedy():
    assert not trust.slopes((2, 7), seeds=1)


def test_sound_records_do_not_warn():
    assert not trust.sound(12)


@pytest.mark.parametrize(
    ("function", "window"), [(bd.welch_spod, "hann"), (bd.bspod, "hann"), (bd.bspod, None)]
)
def test_noise_alone_at_many_points_is_sound(function, window):
    record = np.random.default_rng(0).normal(size=(500, 200))
    assert not kinds(decompose(function, record, dt=1.0, window=window)[0])


def test_overlap_does_not_pass_for_drift_at_very_many_points():
    record = np.random.default_rng(0).standard_normal((1000, 6000), np.float32)
    assert not decompose(bd.welch_spod, record, n_fft=32, overlap=0.75, dt=1.0)[1]


def test_the_cavity_is_sound(shared_data):
    assert not trust.cavity(shared_data / "cavity" / "cavityPIV.mat")


def test_the_demos_signal_is_sound():
    record = bd.datasets.broadband_tonal(40_000, 8, real=True, dtype="float32").compute()
    assert not kinds(bd.bspod(record, 80)) + kinds(bd.welch_spod(record, 500))


def test_noise_is_taken_out_of_the_estimate():
    assert not trust.noise((30,), 8000, 400, ["bSPOD"])


def test_the_wakes_harmonics():
    assert not trust.wake()


def test_the_wakes_start_is_reported(shared_data):
    assert not trust.wake(shared_data / "wake" / "record.nc")


def test_one_warning_points_to_the_call_and_the_store_holds_the_findings(steep, tmp_path):
    with pytest.warns(bd.QualityWarning, match=r"Leakage.*tukey.*diagnose\(\)") as caught:
        result = bd.bspod(steep, dt=1.0, store=tmp_path / "out.zarr")
    assert [w.filename for w in caught] == [__file__]
    found = result.spod.diagnose()
    assert set(result.band.sel(band=slice(0.1, None)).values) <= set(found[0].bands)
    shutil.rmtree(tmp_path / "out.zarr" / "modes")
    assert result.spod.diagnose() == found


def test_the_index_at_fault_is_named(steep):
    both = np.stack([np.random.default_rng(0).normal(size=steep.shape), steep])
    record = xr.DataArray(both, {"case": ["flat", "steep"]}, ("case", "time", "x"))
    with pytest.warns(bd.QualityWarning, match="first at case=steep"):
        result = bd.bspod(record, dt=1.0, by="case")
    assert (kinds(result.sel(case="flat")), kinds(result.sel(case="steep"))) == ([], ["leakage"])
    record[1] *= 1e-15  # as rounding leaves an index that is empty
    assert not decompose(bd.bspod, record, dt=1.0, by="case")[1]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (bd.bspod, {"f_range": (0.25, 0.5)}),
        (bd.bspod, {"two_sided": True, "overlap": 0.5}),
        (bd.bspod, {"n_f": "adaptive"}),
        (bd.bspod, {"window": np.hamming(4096)}),
        (bd.welch_spod, {"n_fft": 512, "window": "dpss", "f_range": (0.25, 0.5)}),
    ],
)
def test_leakage_is_found_however_the_bands_are_laid_out(steep, function, options):
    result, warned = decompose(function, steep, dt=1.0, **options)
    assert warned and kinds(result) == ["leakage"]


@pytest.mark.parametrize(("function", "window"), [(bd.bspod, ("kaiser", 12)), (bd.welch_spod, "hann")])
def test_leakage_is_found_from_below_the_lowest_bin(function, window):
    record = trust.with_modes(np.random.default_rng(0), trust.power_law(7, 1e-4), 4096, 4)
    assert "leakage" in kinds(decompose(function, record, dt=1.0, window=window)[0])


def test_leakage_is_found_in_pooled_runs(steep):
    runs = xr.DataArray(steep.reshape(4, 1024, 4), dims=("run", "time", "x"))
    assert "leakage" in kinds(decompose(bd.bspod, runs, dt=1.0, run_dim="run")[0])


@pytest.mark.parametrize("function", [bd.bspod, bd.welch_spod])
def test_a_trend_is_found_and_removed(function):
    sound = np.random.default_rng(0).normal(size=(4000, 10))
    record = sound + np.linspace(0, 2, 4000)[:, None]
    result, warned = decompose(function, record, dt=1.0)
    (drift,) = (finding for finding in result.spod.diagnose() if finding.kind == "drift")
    cured, warns_again = decompose(function, record, dt=1.0, **drift.remedy)
    assert warned and drift.bands == (result.band[0],) and not warns_again
    np.testing.assert_allclose(cured.eigenvalue, decompose(function, sound, dt=1.0)[0].eigenvalue, rtol=0.2)


@pytest.mark.parametrize("function", [bd.bspod, bd.welch_spod])
def test_a_growing_tone_is_a_transient(function):
    t = np.arange(4000)[:, None]
    record = np.cos(0.81 * t + np.arange(8)) / (1 + np.exp((900 - t) / 60))
    record += np.random.default_rng(0).normal(size=record.shape)
    (drift,) = (f for f in decompose(function, record, dt=1.0)[0].spod.diagnose() if f.kind == "drift")
    start = int(drift.message.split("slice(")[1].split(",")[0])
    assert 900 < start < 1600 and "drift" not in kinds(decompose(function, record[start:], dt=1.0)[0])


def test_noise_is_found_only_where_it_hides_a_mode():
    rng = np.random.default_rng(0)
    mode, noise = trust.with_modes(rng, trust.power_law(0), 1000, 600, [1]), rng.normal(size=(1000, 600))
    found = [
        kinds(decompose(bd.bspod, x, dt=1.0)[0]) for x in (mode + 0.1 * noise, mode + 0.01 * noise, noise)
    ]
    assert found == [["noise"], [], []]


@pytest.mark.parametrize("missing", ["interpolate", "mean"])
def test_the_noise_of_filling_is_found_and_the_estimate_is_free_of_it(missing):
    rng, density = np.random.default_rng(0), trust.power_law(5 / 3, 0.02)
    record, chance = trust.with_modes(rng, density, 4000, 100, [1]), rng.random((4000, 100))
    result, warned = decompose(bd.bspod, np.where(chance < 0.2, np.nan, record), dt=1.0, missing=missing)
    whole = decompose(bd.bspod, record, dt=1.0)[0]
    excess = trust.decibels(result.all_eigenvalues.sum("order") / whole.all_eigenvalues.sum("order"))
    (gaps,) = (finding for finding in result.spod.diagnose() if finding.kind == "gaps")
    assert warned and set(excess.band[excess > 1.5].values) <= set(gaps.bands)
    assert float(excess.sel(band=list(gaps.bands)).min()) > 0.5
    assert abs(trust.decibels(result.spod.confidence().estimate / whole.eigenvalue)).mean() < 0.3
    assert not decompose(bd.bspod, np.where(chance < 0.001, np.nan, record), dt=1.0, missing=missing)[1]


def test_aliased_harmonics_are_listed_without_a_warning():
    result, warned = decompose(bd.bspod, bd.datasets.wake(), window="hann", n_modes=3)
    (aliasing,) = result.spod.diagnose()
    assert not warned and aliasing.kind == "aliasing" and "is harmonic 7 of 0.1599" in aliasing.message


@pytest.mark.parametrize("name", ["bspod", "welch"])
def test_the_first_releases_stores_are_diagnosed(name):
    result = bd.open_result(Path(__file__).parents[1] / "stored" / "release-0.1.0" / f"{name}.zarr")
    assert "gaps" not in kinds(result)
    assert (result.spod.confidence().estimate <= result.eigenvalue).all()
    filled = result.assign(filled=xr.full_like(result.weights, 0.2)).assign_attrs(missing="mean")
    assert "gaps" in kinds(filled)


def test_a_result_without_the_windows_description_is_diagnosed_alike(steep):
    result, _ = decompose(bd.welch_spod, steep, n_fft=512, dt=1.0, window="dpss")
    older = result.copy()
    del older.attrs["window_sidelobes"], older.attrs["noise_gains"]
    assert older.spod.diagnose() == result.spod.diagnose() != []
