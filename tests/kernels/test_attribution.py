import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bspod_dask import OptionError
from bspod_dask.kernels.tones.attribution import attribute, check_ell

OPTIONS = {"bin_width": 0.5, "two_sided": True, "window_correlation": np.ones(1)}


def random_bands(sizes, firsts, n_runs=1, n_modes=2, seed=0):
    rng = np.random.default_rng(seed)
    place = np.arange(max(sizes)).repeat(n_runs)
    frequency = np.where(place < np.array(sizes)[:, None], 0.5 * (np.array(firsts)[:, None] + place), np.nan)
    theta = rng.standard_normal((len(sizes), n_modes, 2 * len(place))).view(complex) + 0 * frequency[:, None]
    theta /= np.sqrt(np.nansum(abs(theta) ** 2, axis=-1, keepdims=True))
    return theta, frequency, np.tile(1 / np.arange(1.0, n_modes + 1), (len(sizes), 1))


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(1, 30), st.integers(-200, 200)), min_size=1, max_size=12),
    st.integers(1, 3),
    st.sampled_from([0, 0.5, 1, 2, 7]),
)
def test_the_papers_weighted_mean_for_any_layout_of_bands(bands, n_runs, ell):
    theta, frequency, eigenvalue = random_bands(*zip(*bands, strict=True), n_runs)
    found, tonal = attribute(theta, frequency, eigenvalue, ell, n_runs=n_runs, **OPTIONS)
    assert tonal.dtype == bool and tonal.shape == found.shape
    for b, (size, first) in enumerate(bands):
        beta = np.linalg.norm(theta[b, :, : size * n_runs].reshape(2, size, n_runs), axis=-1) ** ell
        expected = beta @ (0.5 * (first + np.arange(size))) / beta.sum(axis=1)
        np.testing.assert_allclose(found[b], expected, atol=1e-11)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ell", [1e6, 1e308, np.inf])
def test_large_exponents_reach_the_strongest_bin(ell):
    theta, frequency, eigenvalue = random_bands([20] * 5, range(0, 100, 20))
    theta[2, 1], eigenvalue[2, 1] = np.nan, 0.0
    found, tonal = attribute(theta, frequency, eigenvalue, ell, n_runs=1, **OPTIONS)
    expected = np.take_along_axis(frequency, abs(theta).argmax(axis=-1), axis=1)
    expected[2, 1] = np.nan
    np.testing.assert_allclose(found, expected)
    assert not tonal[2, 1]


@pytest.mark.filterwarnings("error")
def test_a_record_of_zeros():
    theta, frequency, eigenvalue = random_bands([20] * 40, range(0, 800, 20))
    found, tonal = attribute(theta * np.nan, frequency, eigenvalue * 0, "auto", n_runs=1, **OPTIONS)
    assert np.isnan(found).all() and not tonal.any()


@pytest.mark.parametrize(("n_bands", "n_f"), [(4000, 500), (50_000, 1)])
def test_temporaries_stay_small(n_bands, n_f):
    theta, _, eigenvalue = random_bands([n_f] * 50, [0] * 50, n_modes=3)
    theta, eigenvalue = np.tile(theta, (n_bands // 50, 1, 1)), np.tile(eigenvalue, (n_bands // 50, 1))
    frequency = 0.5 * np.arange(n_bands * n_f).reshape(n_bands, n_f)
    tracemalloc.start()
    attribute(theta, frequency, eigenvalue, "auto", n_runs=1, **OPTIONS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 2**20


def test_check_ell():
    assert [check_ell(ell) for ell in (0, np.float32(2), "inf", "auto")] == [0.0, 2.0, np.inf, "auto"]
    for bad in (-1, np.nan, "sharp", None, True, 1j, [1]):
        with pytest.raises(OptionError, match="from 0"):
            check_ell(bad)
