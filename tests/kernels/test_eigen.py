"""The partial eigensolver against the full one, on spectra that trouble inverse iteration."""

import numpy as np
import pytest

from bspod_dask.kernels.eigen import leading_eigen

SPECTRA = {
    "spread": lambda n: np.arange(1.0, n + 1),
    "graded": lambda n: 0.1 ** np.arange(n),
    "equal": np.ones,
    "equal leaders": lambda n: np.r_[2, 2, 2, 2, np.linspace(0, 1, n - 4)],
    "close leaders": lambda n: 1 + 1e-13 * np.arange(n),
    "rank one": lambda n: np.eye(n)[0],
    "zero": np.zeros,
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("rotated", [False, True])
def test_leading_vectors_are_orthonormal_eigenvectors(name, rotated):
    rng = np.random.default_rng(0)
    for n, count, scale in [(5, 9, 1), (48, 1, 1e-250), (101, 3, 1), (150, 12, 1e250)]:
        spectrum, random = SPECTRA[name](n), rng.normal(size=(n, n, 2)) @ [1, 1j]
        basis = np.linalg.qr(random)[0] if rotated else np.eye(n, dtype=complex)
        matrix = basis * spectrum @ basis.conj().T
        values, vectors = leading_eigen(matrix * scale, count)
        values, kept, error = values / scale, min(n, count), 1e-13 * spectrum.max()
        np.testing.assert_allclose(values, np.sort(spectrum)[::-1], rtol=0, atol=error)
        np.testing.assert_allclose(matrix @ vectors, vectors * values[:kept], rtol=0, atol=error)
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(kept), rtol=0, atol=1e-13)
