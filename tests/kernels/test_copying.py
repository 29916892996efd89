"""Copies that take a short cut give what NumPy's assignment gives."""

import itertools

import numpy as np
import pytest

from bspod_dask.kernels.copying import copy_reordered


@pytest.mark.parametrize("shape", [(9, 7, 2), (3, 1, 8), (1, 1, 1), (2, 0, 3)])
def test_axes_may_lie_in_any_order(shape):
    expected = np.random.default_rng(0).integers(100, size=shape)

    def laid_out(order, dtype):
        return np.zeros([shape[axis] for axis in order], dtype).transpose(np.argsort(order))

    for ours, theirs in itertools.product(itertools.permutations(range(3)), repeat=2):
        out, values = laid_out(ours, "f4"), laid_out(theirs, "i2")[::-1]
        values[...] = expected
        copy_reordered(out, values)
        np.testing.assert_array_equal(out, expected)
