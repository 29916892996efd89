"""The paper's artificial case, at its full size."""

import numpy as np
import pytest

import bspod_dask as bd

OPTIONS = {"weights": 10 / 250, "mode_shapes": False}


@pytest.fixture(scope="module")
def record():
    return bd.datasets.broadband_tonal().compute()


def spurious(result, truth):
    """The median third eigenvalue from 40 to 400 Hz, except beside tones, where the third mode is real."""
    part = result.sel(band=slice(40, 400), mode=2)
    return float(
        part.eigenvalue.where((abs(part.band - truth.tone_frequency) > part.bandwidth).all("tone")).median()
    )


@pytest.mark.parametrize("n_f", [50, 200])
def test_tones_and_broadband(record, n_f):
    result = bd.bspod(record, n_f, ell=np.inf, f_range=(20, 400), **OPTIONS)
    truth = bd.datasets.broadband_tonal_truth(record, result.band)
    for frequency, power in zip(truth.tone_frequency.values, truth.tone_power.values, strict=True):
        tone = result.spod.at(frequency).sel(mode=0)
        assert float(tone.frequency) == pytest.approx(frequency, abs=1e-10)
        assert float(tone.eigenvalue * tone.bandwidth) == pytest.approx(power, rel=0.02)
    assert int(result.tonal.sum()) == 5

    broadband = ((result.band > 40) & (result.band < 400) & ~result.tonal.any("mode")).values
    ratio = result.eigenvalue.values[broadband, :2] / truth.density.values[broadband]
    np.testing.assert_allclose(ratio.mean(axis=0), 1, atol=0.05)


def leakage_ratio(record, n_f):
    """How many times more untapered Welch leaks than bSPOD, at the same bandwidth."""
    truth = bd.datasets.broadband_tonal_truth(record, [])
    result = bd.bspod(record, n_f, f_range=(40, 400), **OPTIONS)
    welch = bd.welch_spod(record, 100_000 // n_f, overlap=0.0, window=None, f_range=(40, 400), **OPTIONS)
    return spurious(welch, truth) / spurious(result, truth)


@pytest.mark.parametrize(("n_f", "seed"), [(50, 0), (200, 1)])
def test_ten_times_less_leakage_than_untapered_welch(record, n_f, seed):
    assert leakage_ratio(bd.datasets.broadband_tonal(seed=seed).compute() if seed else record, n_f) > 10


def test_thirty_times_less_leakage_in_the_median_over_seeds():
    # Welch's leakage depends on the tones' random phases: these seeds give 10 to 71, with a median of 35.
    # On all 250 points each ratio is within 4% of that on 40, and the median is 34.
    records = (bd.datasets.broadband_tonal(n_x=40, seed=seed).compute() for seed in range(8))
    assert np.median([leakage_ratio(record, 200) for record in records]) > 30


@pytest.mark.filterwarnings("ignore::bspod_dask.QualityWarning")  # they leak
def test_tones_off_the_fourier_grid():
    # With these frequencies the second tone is split evenly between two bands.
    tones = [(5, 23.0037, 3), (3, 24.995, 8), (6, 30.0021, 5), (5, 74.9987, 3), (5, 125.0045, 6)]
    record = bd.datasets.broadband_tonal(tones=tones)
    truth = bd.datasets.broadband_tonal_truth(record)
    fourier = bd.fourier_transform(record)
    for n_f in (50, 200):
        found = bd.bspod(fourier, n_f, **OPTIONS).spod.tones()
        np.testing.assert_allclose(found.frequency, truth.tone_frequency, rtol=0, atol=0.02 * 0.01)
        np.testing.assert_allclose(found.power, truth.tone_power, rtol=0.03)
