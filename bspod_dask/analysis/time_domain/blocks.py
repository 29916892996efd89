"""Between a series and the Fourier coefficients of its blocks, in NumPy. Time is the last axis."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft

# Where the windows sum to less than this share of their most, dividing by them would magnify what a
# truncation has left in the blocks.
WELL_COVERED = 0.5


@dataclass(frozen=True, eq=False)
class Blocks:
    """The pieces of a run that were transformed. bSPOD has one, as long as the run."""

    n_t: int
    n_fft: int
    step: int
    tapers: np.ndarray | None = None  # (taper, n_fft)

    @property
    def shape(self) -> tuple[int, int]:
        """Blocks and tapers, which with the runs make up the columns of a bin."""
        return (self.n_t - self.n_fft) // self.step + 1, 1 if self.tapers is None else len(self.tapers)

    @property
    def whole(self) -> bool:
        return self.n_fft == self.n_t and self.tapers is None

    @property
    def n_values(self) -> int:
        """In all the tapered blocks of a run, or in the run if that is more."""
        return max(self.n_t, self.shape[0] * self.shape[1] * self.n_fft)

    @functools.cached_property
    def _synthesis(self) -> np.ndarray | None:
        # Plain sums leave a steady tone steady. Tapers that change sign could cancel, and are applied again.
        plain = self.tapers is None or (len(self.tapers) == 1 and self.tapers.min() > -1e-9)
        return None if plain else self.tapers

    @functools.cached_property
    def coverage(self) -> np.ndarray:
        """What `added` makes of a series of ones."""
        tapers = np.ones((1, self.n_fft)) if self.tapers is None else self.tapers
        each = (tapers if self._synthesis is None else tapers**2).sum(axis=0)
        return self._overlap_add(np.broadcast_to(each, (self.shape[0], self.n_fft)))

    def cut(self, series: np.ndarray, subtract_means: bool) -> np.ndarray:
        """The tapered blocks, by (..., block, taper, time)."""
        blocks = np.lib.stride_tricks.sliding_window_view(series, self.n_fft, axis=-1)[
            ..., :: self.step, None, :
        ]
        if subtract_means:
            blocks = blocks - blocks.mean(axis=-1, keepdims=True)
        return blocks if self.tapers is None else blocks * self.tapers.astype(series.real.dtype)

    def added(self, blocks: np.ndarray) -> np.ndarray:
        """Blocks by (..., block, taper, time), each at its place in the run, summed."""
        if self._synthesis is not None:
            return self._overlap_add((blocks * self._synthesis.astype(blocks.real.dtype)).sum(axis=-2))
        return blocks[..., 0, 0, :] if self.whole else self._overlap_add(blocks[..., 0, :])

    def _overlap_add(self, blocks: np.ndarray) -> np.ndarray:
        n_blocks, starts = blocks.shape[-2], range(0, self.n_fft, self.step)
        total = np.zeros((*blocks.shape[:-2], n_blocks + len(starts), self.step), blocks.dtype)
        for row, start in enumerate(starts):
            piece = blocks[..., start : start + self.step]
            total[..., row : row + n_blocks, : piece.shape[-1]] += piece
        return total.reshape(*blocks.shape[:-2], -1)[..., : self.n_t]


def doubling(bins: np.ndarray, n_fft: int, one_sided: bool) -> np.ndarray:
    """The factor on each bin's coefficient that lets a one-sided spectrum hold all the power."""
    return np.where(one_sided & (bins > 0) & (2 * bins < n_fft), np.sqrt(2), 1.0)


def inverse(spectrum: np.ndarray, n_fft: int, one_sided: bool) -> np.ndarray:
    """Series from their DFT over its length, in the FFT's order. The spectrum may be overwritten."""
    if one_sided:
        return scipy.fft.irfft(spectrum, n_fft, norm="forward", overwrite_x=True)
    return scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True)
