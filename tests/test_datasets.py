import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.datasets import broadband_tonal, broadband_tonal_truth
from tests import oracle


def test_defaults_are_the_papers_and_any_size_is_lazy():
    record = broadband_tonal()
    assert record.sizes == {"time": 100_000, "x": 250}
    assert (float(record.time[1]), float(record.x[1])) == (1e-3, 0.04)
    truth = broadband_tonal_truth(record, [-100.0, 100.0])
    np.testing.assert_array_equal(truth.tone_frequency, [23, 25, 30, 75, 125])
    np.testing.assert_allclose(truth.density, [[0, 0], [10, 2.5]])

    huge = broadband_tonal(100_000, 1_000_000)
    assert huge.nbytes > 1e12 and np.prod(huge.data.chunksize) * 16 <= 32 * 2**20
    assert np.isfinite(huge[:5, -1]).all()


@settings(max_examples=15)
@given(st.integers(2, 200), st.integers(1, 9), st.integers(20, 200), st.integers(1, 9), st.booleans())
def test_chunking_changes_no_bit(n_t, n_x, time_chunk, x_chunk, real):
    chunked = broadband_tonal(n_t, n_x, real=real, chunks=(time_chunk, x_chunk))
    np.testing.assert_array_equal(chunked, broadband_tonal(n_t, n_x, real=real))


def test_seed_real_part_and_dtype():
    record = broadband_tonal(100, 4).values
    assert not np.allclose(record, broadband_tonal(100, 4, seed=1))
    single = broadband_tonal(100, 4, real=True, dtype="float32").values
    assert single.dtype == np.float32
    np.testing.assert_array_equal(single, record.real.astype(np.float32))


def test_waves_follow_the_papers_signs():
    tone = broadband_tonal(1000, 10, branches=[], tones=[(2.0, 23.4, 3.0)]).values
    np.testing.assert_allclose(abs(tone), 2.0)
    np.testing.assert_allclose(tone[1:] / tone[:-1], np.exp(2j * np.pi * 23.4e-3))
    np.testing.assert_allclose(tone[:, 1:] / tone[:, :-1], np.exp(3j / 10))

    spectrum = np.fft.fft(broadband_tonal(1000, 10, branches=[(1.0, 200.0, 0.5)], tones=[]).values, axis=0)
    np.testing.assert_allclose(
        spectrum[80, 1:] / spectrum[80, :-1], np.exp(1j * (2 * np.pi * 80 / 200 + 0.5))
    )
    assert abs(spectrum[501:]).max() < 1e-12 * abs(spectrum).max()


@pytest.mark.parametrize("real", [False, True])
def test_truth_is_the_spectrum_of_the_record(real):
    # These branches are far from orthogonal, so their eigenvalues are not their densities.
    branches = [(1.0, 900.0, 0.5), (0.8, 900.0, 0.8)]
    record = broadband_tonal(40_000, 12, real=real, branches=branches, tones=[(4.0, 450.0, 1.0)])
    bands = oracle.bspod(record.values, 100, 1e-3, weights=10 / 12)
    truth = broadband_tonal_truth(record, [band["f"].mean() for band in bands])
    values = np.array([band["values"][:2] for band in bands])
    inside = ((truth.frequency > 10) & (truth.frequency < 400)).values
    ratio = values[inside] / truth.eigenvalue.values[inside]
    np.testing.assert_allclose(ratio.mean(axis=0), 1, atol=0.03)
    np.testing.assert_allclose(truth.eigenvalue.sum("mode"), truth.density.sum("branch"))
    np.testing.assert_allclose(values[:, 0].max() * 2.5, truth.tone_power, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_t": 1e4}, "whole number"),
        ({"dt": 0}, "positive"),
        ({"dt": 0.01}, "alias"),
        ({"tones": [(1, 2)]}, "three finite"),
        ({"branches": [(1, 0, 1)]}, "speed"),
        ({"dtype": "float32"}, "real=True"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(bd.OptionError, match=message):
        broadband_tonal(**options)


def test_truth_needs_the_parameters():
    with pytest.raises(bd.RecordError, match="attributes"):
        broadband_tonal_truth(xr.DataArray(np.zeros((4, 2)), dims=("time", "x")))


def test_without_its_period_the_signal_has_the_same_spectrum_and_ends_that_differ():
    options = {"real": True, "tones": [], "f_0": 5.0}
    ends = [
        broadband_tonal(8000, 20, periodic=p, **options)[[0, -1]].diff("time").std() for p in (True, False)
    ]
    assert ends[1] > 5 * ends[0]
    record = broadband_tonal(8000, 20, periodic=False, **options)
    result = bd.bspod(record, 40, window="hann", weights=0.5, f_range=(50, 450))
    truth = broadband_tonal_truth(record, result.band).eigenvalue.values[:, 0]
    assert np.mean(result.eigenvalue.values[:, 0] / truth) == pytest.approx(1, abs=0.1)
