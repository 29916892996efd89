"""Dropped snapshots, filled in by linear prediction.

A straight line across a hole adds power to a flat spectrum at its low end, and the mean adds power to a steep
one at its high end. So each series gets an autoregressive model, and its holes the values that make the
model's residual least (Janssen, Veldhuis and Vries, IEEE Trans. ASSP 34, 317, 1986). Those lack the part that
no model can predict. A short hole borrows that part from another time, the same for every point, which keeps
the spectrum and the coherence between points. A long hole stays quiet, and the power lost is reported.
"""

import numpy as np
import scipy.linalg

from bspod_dask.kernels.gaps import fill

ORDER = 16
WINDOWS = 1024  # stretches of a series that its model is fitted to
_SHORT = 8


class Holes:
    """The rows of a grid of `n_t` that are not among `rows`, which include its first and last."""

    def __init__(self, rows: np.ndarray, n_t: int) -> None:
        self.rows, self.present = rows, np.zeros(n_t, bool)
        self.present[rows] = True
        self.at = at = np.flatnonzero(~self.present)
        for order in range(min(ORDER, len(rows) - 1), -1, -1):
            ends = rows[order:][rows[order:] - rows[: len(rows) - order] == order]
            if len(ends) >= max(10 * order, len(rows) // 20):
                break
        self.order, self.ends = order, ends[:: -(-len(ends) // WINDOWS)]

        # Holes within the model's reach of one another are solved together, and so borrow together.
        first = np.flatnonzero(np.diff(at, prepend=-n_t) > max(order, 1))
        size = np.diff(first, append=len(at))
        after = np.searchsorted(rows, at)
        short = np.maximum.reduceat(rows[after] - rows[after - 1] - 1, first) <= _SHORT
        shift = max(n_t // 3 + np.arange(8), key=lambda n: self.present[(at + n) % n_t].sum())
        last = at[first + size - 1]
        shifts = np.where(last + shift < n_t - order, shift, -shift)
        short &= at[first] + shifts >= order
        # With one sign, a weak tone would be borrowed at one phase, and add up.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(first))
        self.signs, self.donors = (signs * short).repeat(size), at + (shifts * short).repeat(size)

    def fill(self, series: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Fill `series` (series, time) in place. Returns each one's lost power, as a share of `weight`."""
        at, order = self.at, self.order
        x = series.astype(np.result_type(series.dtype, float))
        mean = x[:, self.rows].mean(axis=1, keepdims=True)
        x -= mean
        x[:, at] = np.nan
        fill(x, "interpolate", np.arange(x.shape[1]))
        precision = self._precision(x)
        padded = np.pad(x, ((0, 0), (order, order)), "reflect", reflect_type="odd")
        factor = (scipy.linalg.cholesky_banded(self._banded(precision), lower=True, check_finite=False), True)
        for places, sign in ((at, -1.0), (self.donors, self.signs)):
            residual = padded[:, places + order]
            for lag in range(1, order + 1):
                residual += precision[:, lag, None] * padded[:, places + order + lag]
                residual += precision[:, lag, None].conj() * padded[:, places + order - lag]
            change = scipy.linalg.cho_solve_banded(factor, (residual * sign).ravel(), check_finite=False)
            padded[:, at + order] += change.reshape(len(x), -1)
        values = padded[:, at + order]
        series[:, at] = values + mean

        quiet = weight[at] * (self.signs == 0)
        variance = (abs(x[:, self.rows]) ** 2).mean(axis=1)
        held = (abs(values) ** 2 * quiet).sum(axis=1) / np.where(variance > 0, variance, 1)
        return np.maximum(quiet.sum() - held, 0) * (variance > 0)

    def _precision(self, x: np.ndarray) -> np.ndarray:
        """By (series, lag), one row of the inverse of each model's covariance, scaled to a unit diagonal."""
        n = self.order + 1
        windows = x[:, self.ends[:, None] - np.arange(n)]
        products = windows.conj().transpose(0, 2, 1) @ windows
        products = products + products[:, ::-1, ::-1].conj()  # predicting backwards as well
        # A few pure tones would leave the equations singular.
        products = products / np.where(products[:, :1, :1] != 0, products[:, :1, :1], 1) + 1e-13 * np.eye(n)
        a = np.ones((len(x), n), x.dtype)
        a[:, 1:] = -np.linalg.solve(products[:, 1:, 1:], products[:, 1:, :1])[..., 0]
        row = np.stack([(a[:, lag:].conj() * a[:, : n - lag]).sum(axis=1) for lag in range(n)], axis=1)
        return row / row[:, :1].real

    def _banded(self, precision: np.ndarray) -> np.ndarray:
        """The holes' rows and columns of those inverses, one series after another, in LAPACK's lower form."""
        at, order = self.at, self.order
        reach = int((np.searchsorted(at, at + order, "right") - np.arange(len(at))).max())
        entries = np.pad(precision.conj(), ((0, 0), (0, 1)))
        banded = np.zeros((reach, len(precision), len(at)), precision.dtype)
        banded[0] = 1 + 1e-12
        for d in range(1, reach):
            banded[d, :, :-d] = entries[:, np.minimum(at[d:] - at[:-d], order + 1)]
        return banded.reshape(reach, -1)
