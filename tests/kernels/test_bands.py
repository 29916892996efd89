import numpy as np
import pytest

import bspod_dask as bd
from tests.checks import noise


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_constant_function_is_its_number(dtype):
    record = noise((200, 4), dtype)
    a, b = (bd.bspod(record, 12, dt=1.0, overlap=overlap) for overlap in (0.75, lambda f: 0.75))
    assert a.equals(b) and b.attrs["overlap"] == "function"


def test_overlap_is_asked_at_the_inner_edge_of_each_band():
    record = noise((100, 4))
    result = bd.bspod(record, 10, dt=0.01, overlap=lambda f: 0.5 if 20 <= f < 30 else 0)
    np.testing.assert_allclose(result.f_low, [0, 10, 20, 25, 30, 40])
    np.testing.assert_allclose(result.spacing.sum(), 51)
    listed = bd.bspod(record, bands=[(25, 35)], dt=0.01)
    np.testing.assert_allclose(result.eigenvalue[3], listed.eigenvalue[0], rtol=1e-10)


@pytest.mark.parametrize("value", [1, -0.1, np.nan, None])
def test_an_overlap_out_of_range_is_refused_with_its_frequency(value):
    with pytest.raises(bd.OptionError, match="overlap function returned .* at frequency 20"):
        bd.bspod(noise((100, 4)), 10, dt=0.01, overlap=lambda f: value if f > 15 else 0)
