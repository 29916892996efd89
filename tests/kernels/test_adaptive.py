import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bspod_dask.kernels.adaptive import block_bins, split_block


def gram(wavenumber, n_runs=1, noise=0.5, taper=False):
    """Inner products of bins that each hold a wave of the given wavenumber, and noise."""
    rng = np.random.default_rng(0)
    shapes = np.exp(1j * np.outer(np.repeat(wavenumber, n_runs), np.linspace(0, 1, 40)))
    q = shapes * rng.standard_normal((len(shapes), 2)).view(complex)
    q += noise * rng.standard_normal((len(shapes), 80)).view(complex)
    if taper:
        q = q / 2 - (np.roll(q, 1, axis=0) + np.roll(q, -1, axis=0)) / 4
    return q.conj() @ q.T


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(
    st.integers(1, 130), st.integers(1, 4), st.sampled_from([0.0, 1e-200, 1.0, 1e200]), st.integers(-50, 50)
)
def test_edges_cover_the_block_at_any_scale(n_bins, n_runs, scale, first_bin):
    matrix = scale * gram(0.2 * np.arange(n_bins), n_runs)
    before = matrix.copy()
    edges = split_block(matrix, n_runs, first_bin)
    assert edges[0] == 0 and edges[-1] == n_bins and np.all(np.diff(edges) > 0)
    np.testing.assert_array_equal(matrix, before)


@pytest.mark.parametrize("taper", [False, True])
def test_a_constant_shape_gets_one_band(taper):
    assert split_block(gram(np.zeros(240), taper=taper), 1, 240).tolist() == [0, 240]


@pytest.mark.parametrize("n_runs", [1, 2])
def test_bands_are_narrow_only_where_the_shape_changes(n_runs):
    edges = split_block(gram(0.1 * np.minimum(np.arange(240), 120), n_runs), n_runs, 240)
    assert edges[-2] == 120 and np.diff(edges)[:-1].max() <= 30


@given(st.integers(2, 10**7), st.integers(1, 15))
def test_blocks_fit_the_spectrum_and_stay_small(n_t, n_runs):
    assert 1 <= block_bins(n_t, n_runs) <= min(n_t // 2, 256 // n_runs)
