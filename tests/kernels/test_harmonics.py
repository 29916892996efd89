import numpy as np
import pytest

from bspod_dask.kernels.tones.harmonics import families


# The tones' frequencies at a sampling rate of 1, whether the record is real, and each one's fundamental and
# harmonic number, negative if it is aliased. Earlier tones are stronger.
@pytest.mark.parametrize(
    ("frequency", "real", "fundamental", "harmonic"),
    [
        ([0.0939, 0.1539, 0.213], True, [0.0939, 0.1539, 0.213], [1, 1, 1]),
        ([0.142, 0.071, 0.213], True, [0.071] * 3, [2, 1, 3]),
        ([0.13, 0.39, 0.35, 0.09], True, [0.13] * 4, [1, 3, -5, -7]),
        ([0.07, 0.11, 0.14, 0.22], True, [0.07, 0.11] * 2, [1, 1, 2, 2]),
        ([0.01, 0.37], True, [0.01, 0.37], [1, 1]),
        ([0.21, -0.21, 0.42, -0.42, 0.37, -0.37], True, [0.21, -0.21] * 3, [1, 1, 2, 2, -3, -3]),
        ([0.21, 0.42, -0.37, 0.37], False, [0.21, 0.21, 0.21, 0.37], [1, 2, -3, 1]),
        ([], True, [], []),
    ],
)
def test_families(frequency, real, fundamental, harmonic):
    n = len(frequency)
    found = families(np.array(frequency), 0.5 ** np.arange(n), np.full(n, 1e-4), 1.0, real)
    assert found[0].tolist() == fundamental
    assert np.where(found[2], -found[1], found[1]).tolist() == harmonic
