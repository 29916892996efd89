"""All eigenvalues of a Hermitian matrix, and only its leading vectors: the others take most of the time."""

import contextlib

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, lapack


def leading_eigen(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues in descending order, and the first `count` eigenvectors as columns."""
    n, scale = len(matrix), float(matrix.diagonal().real.max())
    if n >= max(48, 8 * count) and scale > np.finfo(float).tiny:
        with contextlib.suppress(np.linalg.LinAlgError):  # inverse iteration can fail among equal values
            values, vectors = _by_reduction(np.divide(matrix, scale, order="F"), count)
            return values * scale, vectors
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1].copy(), vectors[:, ::-1][:, :count]


def _by_reduction(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK has no driver for all values and some vectors, so this takes the steps of its drivers."""
    n = len(matrix)
    reflectors, diagonal, beside, tau, _ = lapack.zhetrd(matrix, lower=1, lwork=32 * n, overwrite_a=1)
    values = eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")
    _, real = eigh_tridiagonal(diagonal, beside, select="i", select_range=(n - count, n - 1))
    vectors = real[:, ::-1].astype(complex)
    vectors[1:] = lapack.zunmqr("L", "N", reflectors[1:, :-1], tau, vectors[1:], lwork=count)[0]
    return values[::-1], vectors
