"""The method in plain float64 NumPy, written from the equations and sharing no code with the package."""

import numpy as np


def _decompose(q, weights, factor):
    """Eigenvalues, coefficients and modes of one band. `q` is (column, point)."""
    u, s, _ = np.linalg.svd(q.conj() * np.sqrt(weights * factor), full_matrices=False)
    with np.errstate(all="ignore"):
        modes = (u.T @ q) * np.sqrt(factor) / s[:, None]
    return np.pad(s**2, (0, len(q) - len(s))), u.T, modes


def _spectrum(x, two_sided):
    n = len(x)
    bins = np.arange(-(n // 2), (n - 1) // 2 + 1) if two_sided else np.arange(n // 2 + 1)
    q = np.fft.fft(x, axis=0)[bins] / n
    if not two_sided:
        q[(bins > 0) & (2 * bins < n)] *= np.sqrt(2)
    return bins, q


def _flatten(record, subtract_mean):
    x = np.asarray(record).reshape(len(record), -1).astype(complex)
    return x - x.mean(axis=0) if subtract_mean else x


def bspod(record, n_f, dt, overlap=0.0, weights=1.0, window=None, subtract_mean=True, two_sided=None):
    """One dict per band. `record` has time first."""
    x = _flatten(record, subtract_mean)
    n = len(x)
    window = np.ones(n) if window is None else window
    if two_sided is None:
        two_sided = np.iscomplexobj(record) or n_f == n
    bins, q = _spectrum(x * window[:, None], two_sided)
    hop = n_f - round(overlap * n_f)
    starts = [k for k in bins if k % hop == 0 and k + n_f - 1 <= bins[-1]] or [bins[0]]
    bands = []
    for start in starts:
        low = bins[0] if start == starts[0] else start
        high = bins[-1] if start == starts[-1] else start + n_f - 1
        inside = (bins >= low) & (bins <= high)
        factor = n * dt / (inside.sum() * np.mean(window**2))
        values, theta, modes = _decompose(q[inside], np.ravel(weights), factor)
        bands.append({"f": bins[inside] / (n * dt), "values": values, "theta": theta, "modes": modes})
    return bands


def welch(record, n_fft, dt, overlap=0.5, weights=1.0, window=None, subtract_mean=True):
    x = _flatten(record, subtract_mean)
    window = np.ones(n_fft) if window is None else window
    starts = range(0, len(x) - n_fft + 1, n_fft - round(overlap * n_fft))
    blocks = [_spectrum(x[s : s + n_fft] * window[:, None], np.iscomplexobj(record)) for s in starts]
    factor = n_fft * dt / (len(blocks) * np.mean(window**2))
    bands = []
    for i, k in enumerate(blocks[0][0]):
        values, theta, modes = _decompose(np.array([q[i] for _, q in blocks]), np.ravel(weights), factor)
        bands.append({"f": np.array([k / (n_fft * dt)]), "values": values, "theta": theta, "modes": modes})
    return bands


def alignment(a, b):
    a, b = np.ravel(a).astype(complex), np.ravel(b).astype(complex)
    return abs(np.vdot(a, b)) / (np.linalg.norm(a) * np.linalg.norm(b))
