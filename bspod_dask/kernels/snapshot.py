"""The eigenproblem of one band, and its modes.

A band's columns are `q_j = scale_j (a_j + i sign_j b_j)`, where `a_j` and `b_j` are stored rows.
`scale` holds the one-sided doubling and the prefactor, so the snapshot matrix is `Q* W Q`, its
eigenvalues are power spectral densities, and a mode is `Q theta / sqrt(lambda)`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from bspod_dask.errors import RecordError
from bspod_dask.kernels.bands import Bands
from bspod_dask.kernels.eigen import leading_eigen

# Points per product. Sums within a product have the record's precision; sums of products are double.
PANEL = 2048
# Values of modes formed in one call.
_COMBINED = 2**17


@dataclass(frozen=True)
class Spectrum:
    """How stored rows make up the columns of a band."""

    n_fft: int
    dt: float
    columns: int  # per bin
    first_bin: int  # of the stored rows
    is_complex: bool
    two_sided: bool
    real: np.dtype
    divided: bool = False  # whether the rows are the DFT over its length, as in the result of a transform

    @property
    def mirrored(self) -> bool:
        """Whether negative bins are the conjugates of stored ones."""
        return self.two_sided and not self.is_complex

    @property
    def bin_width(self) -> float:
        return 1 / (self.n_fft * self.dt)

    def stored_bins(self, start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The run of stored bins that each band draws on."""
        if not self.mirrored:
            return start, stop
        return np.maximum(np.maximum(start, 1 - stop), 0), np.maximum(1 - start, stop)

    def rows(self, start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.stored_bins(start, stop)
        return 2 * self.columns * (low - self.first_bin), 2 * self.columns * (high - self.first_bin)

    def product_order(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The order of each band's matrix in `add_products`."""
        low, high = self.rows(start, stop)
        return high - low if self.mirrored else (high - low) // 2

    def recipe(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column: its pair of rows counted from the band's first, its sign, and its scale."""
        k = np.arange(start, stop)
        stored = np.abs(k) if self.mirrored else k
        pair = ((stored - stored.min())[:, None] * self.columns + np.arange(self.columns)).ravel()
        sign = np.where(stored == k, 1.0, -1.0)
        doubled = (not self.two_sided) & (k > 0) & (2 * k < self.n_fft)
        scale = np.sqrt(np.where(doubled, 2.0, 1.0) * (self.n_fft * self.dt / len(pair)))
        scale /= 1 if self.divided else self.n_fft
        return pair, sign.repeat(self.columns), scale.repeat(self.columns)


def add_products(total: np.ndarray, z: np.ndarray, root_weights: np.ndarray | None, room: np.ndarray) -> None:
    """Add the weighted inner products of the rows of `z` (row, point) to `total`.

    If `total` has an order of half the rows, it holds the Hermitian products of the complex rows, as the sum
    of their symmetric real part and their antisymmetric imaginary part.
    `room` is flat, of the type of `z`, and has space for one product and two panels.
    """
    for first in range(0, z.shape[1], PANEL):
        part = z[:, first : first + PANEL]
        root = None if root_weights is None else root_weights[first : first + PANEL]
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            weighted = part
            if root is not None:
                weighted = np.multiply(part, root.astype(z.dtype), out=room[-part.size :].reshape(part.shape))
            if not _add_in_range(total, weighted, room):
                # Squares of these values leave the range of single precision.
                weighted = part.astype(float) if root is None else part * root
                _add_in_range(total, weighted, np.empty(total.size + part.size // 2))


def _add_in_range(total: np.ndarray, z: np.ndarray, room: np.ndarray) -> bool:
    product, a, b = room[: total.size].reshape(total.shape), z[0::2], z[1::2]
    folded = len(total) < len(z)
    # (a + b)(a + b)' - 2 b a' = aa' + bb' + ab' - ba', in three quarters of the operations of z z'.
    rows = np.add(a, b, out=room[total.size :][: a.size].reshape(a.shape)) if folded else z
    np.matmul(rows, rows.T, out=product)
    if z.dtype == np.float32 and not 1e-24 < product.trace() < 1e36:
        return False
    total += product
    if folded:
        np.matmul(b, a.T, out=product)
        total -= np.add(product, product, out=product)
    return True


def snapshot_matrix(products: np.ndarray, spectrum: Spectrum, start: int, stop: int) -> np.ndarray:
    """`Q* W Q` from the inner products of the band's stored rows, in either form of `add_products`."""
    pair, sign, scale = spectrum.recipe(start, stop)
    matrix = np.empty((len(pair),) * 2, complex)
    if not spectrum.mirrored and len(products) == len(pair):
        matrix.real, matrix.imag = (products + products.T) / 2, (products - products.T) / 2
    else:
        pick = np.ix_(pair, pair)
        a, b = products[0::2], products[1::2]
        aa, ab, bb = a[:, 0::2][pick], a[:, 1::2][pick] * sign, b[:, 1::2][pick] * np.outer(sign, sign)
        matrix.real, matrix.imag = aa + bb, ab - ab.T
    matrix *= np.outer(scale, scale)
    return matrix


@dataclass(frozen=True)
class Solver:
    """Solves bands. Each method returns all eigenvalues, descending, and `theta` (mode, column).

    Modes beyond the numerical rank have eigenvalue 0 and NaN coefficients.
    """

    spectrum: Spectrum
    n_modes: int
    total_power: float  # weighted, of everything transformed: it sets the FFT's rounding noise

    def by_snapshots(self, matrix: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """From the snapshot matrix."""
        values, vectors = self._eigen(matrix, start, stop)
        return values, self._finish(vectors.T, start, stop)

    def by_points(
        self,
        read: Callable[[int, int], np.ndarray],
        root_weights: np.ndarray,
        start: int,
        stop: int,
        step: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the cross-spectral matrix, the smaller problem when there are fewer points than columns.

        `read(first_row, stop_row)` gives stored rows at all points; `step` bins are taken at a time.
        """
        spectrum = self.spectrum

        def columns(low: int) -> np.ndarray:
            high = min(low + step, stop)
            first, last = spectrum.rows(np.array(low), np.array(high))
            z = read(int(first), int(last))
            pair, sign, scale = spectrum.recipe(low, high)
            q = z[0::2][pair] + 1j * sign[:, None] * z[1::2][pair]
            q *= scale[:, None] * np.sqrt((high - low) / (stop - start))
            q *= root_weights
            return q

        pieces = range(start, stop, step)
        cross = np.zeros((len(root_weights),) * 2, complex)
        for low in pieces:
            q = columns(low)
            cross += q.T @ q.conj()
        values, vectors = self._eigen(cross, start, stop)
        vectors = vectors / np.sqrt(values[: vectors.shape[1]])
        theta = np.concatenate([(q if len(pieces) == 1 else columns(low)).conj() @ vectors for low in pieces])
        return np.pad(values, (0, len(theta) - len(values))), self._finish(theta.T, start, stop)

    def _eigen(self, matrix: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """All eigenvalues, with rounding noise set to 0, and the leading vectors within the rank."""
        if not np.isfinite(matrix).all():
            raise RecordError(
                "The Fourier coefficients are not finite: the values overflow, or a stored transform is "
                "damaged. Rescale the record, pass precision='double', or transform it again."
            )
        values, vectors = leading_eigen(matrix, self.n_modes)
        values[values <= self._noise(values, stop - start)] = 0.0
        return values, vectors[:, : np.count_nonzero(values)]

    def _noise(self, values: np.ndarray, n_bins: int) -> float:
        """The largest eigenvalue that rounding alone could give."""
        single = self.spectrum.real == np.float32
        eps = float(np.finfo(self.spectrum.real).eps)
        of_products = (4 if single else max(16, len(values))) * eps * max(values[0], 0.0)
        # The FFT's error is partly spread over all bins and, for periodic signals, partly in spurs.
        # Double precision can afford to treat the rounding of the record's own phases likewise.
        spread = 0.25 + 16 * n_bins / self.spectrum.n_fft
        of_transform = self.total_power * (eps if single else 1000 * eps) ** 2 * spread
        return max(of_products, of_transform / (n_bins * self.spectrum.bin_width))

    def _finish(self, found: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Make each mode's largest coefficient real and positive, and pad to `n_modes`."""
        size = np.abs(found)
        if self.spectrum.mirrored and start < 0 < stop:
            # Bins k and -k can tie exactly; rounding must not choose between them.
            size[:, -start * self.spectrum.columns :] *= 1.001
        at = np.arange(len(found)), size.argmax(axis=1)
        largest = found[at]
        theta = np.full((self.n_modes, found.shape[1]), np.nan, complex)
        np.multiply(found, (largest.conj() / np.abs(largest))[:, None], out=theta[: len(found)])
        theta[at] = np.abs(largest)
        return theta


def _mode_matrix(
    spectrum: Spectrum, start: int, stop: int, theta: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The real matrix that takes a band's rows to the real, then the imaginary, parts of its modes."""
    pair, sign, scale = spectrum.recipe(start, stop)
    rank = np.count_nonzero(values)
    of_a = theta[:rank, : len(pair)] * scale / np.sqrt(values[:rank, None])
    matrix = np.zeros((2, rank, pair.max() + 1, 2))
    # A mirrored band uses each stored pair up to twice, once with each sign.
    for side in (1.0, -1.0) if spectrum.mirrored else (1.0,):
        these = sign == side if spectrum.mirrored else slice(None)
        at = pair[these] if spectrum.mirrored else slice(None)
        real, imag = of_a.real[:, these], of_a.imag[:, these]
        matrix[0, :, :, 0][:, at] += real
        matrix[0, :, :, 1][:, at] -= side * imag
        matrix[1, :, :, 0][:, at] += imag
        matrix[1, :, :, 1][:, at] += side * real
    in_range = rank and 1e-25 < np.abs(of_a[0]).max() < 1e25  # of single precision, whatever the units
    return matrix.reshape(2 * rank, 2 * matrix.shape[2]).astype(
        spectrum.real if in_range else float, copy=False
    )


class Combination:
    """Takes the stored rows that some bands reach over to their modes.

    Neighbouring bands that are alike go through one call, which matters when there are few points.
    """

    def __init__(self, spectrum: Spectrum, bands: Bands, theta: np.ndarray, values: np.ndarray) -> None:
        matrices = [
            _mode_matrix(spectrum, *band) for band in zip(bands.start, bands.stop, theta, values, strict=True)
        ]
        low = spectrum.rows(bands.start, bands.stop)[0]
        low -= low.min()
        hops = np.diff(low, append=low[-1]).tolist()
        self.stacks: list[tuple[int, int, int, np.ndarray]] = []  # first band, first row, hop, matrices
        for (*_, hop), alike in itertools.groupby(
            range(len(bands)), lambda b: (matrices[b].shape, matrices[b].dtype, hops[b])
        ):
            own = list(alike)
            self.stacks.append((own[0], low[own[0]], hop, np.stack([matrices[b] for b in own])))

    def apply(self, z: np.ndarray, out: np.ndarray) -> None:
        """Write the modes at the points of `z` to `out` (band, mode, point); NaN beyond the rank."""
        for band, row, hop, stack in self.stacks:
            rank, own = stack.shape[1] // 2, out[band : band + len(stack)]
            windows = as_strided(
                z[row:], (len(stack), stack.shape[2], z.shape[1]), (hop * z.strides[0], *z.strides)
            )
            step = max(1, _COMBINED // max(1, stack.shape[0] * stack.shape[1]))
            for first in range(0, z.shape[1], step):
                part = slice(first, first + step)
                parts = stack @ windows[:, :, part]
                own.real[:, :rank, part], own.imag[:, :rank, part] = parts[:, :rank], parts[:, rank:]
            own[:, rank:] = complex(np.nan, np.nan)
