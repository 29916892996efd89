"""How a run of snapshots becomes the columns of each bin."""

from dataclasses import dataclass

import numpy as np

from bspod_dask.kernels.gaps import BATCH, gap_lengths
from bspod_dask.kernels.prediction import ORDER, WINDOWS


@dataclass(frozen=True, eq=False)
class Transform:
    """How series become columns. bSPOD is the case of a single block as long as the record."""

    n_t: int  # of the even grid, which dropped snapshots make longer than the record
    n_runs: int
    n_fft: int
    step: int
    tapers: np.ndarray | None  # (taper, n_fft), of unit mean square
    is_complex: bool
    real: np.dtype  # float32 or float64
    bins: range  # those kept; never negative for a real record
    subtract_mean: bool = True
    missing: str = "raise"
    uneven_times: np.ndarray | None = None  # of the grid's rows, if they are to be resampled
    rows: np.ndarray | None = None  # of the grid that the record's snapshots lie in, if not all
    detrend: bool = False
    block_means: bool = False  # whether each block loses its own mean

    @property
    def fills(self) -> bool:
        """Whether any value may be filled in."""
        return self.missing in ("interpolate", "mean") or self.rows is not None

    @property
    def statistics(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        """What `prepare` reports of each point: the axes before the points', and the type."""
        by_run = (self.n_runs,), np.dtype(complex if self.is_complex else float)
        found = {"mean": by_run, "power": ((), np.dtype(float)), "filled": ((), np.dtype(np.float32))}
        if self.detrend:
            found["trend"] = by_run
        if self.fills:
            found["gap_share"] = (len(gap_lengths(self.n_t)),), np.dtype(np.float32)
        return found

    @property
    def n_blocks(self) -> int:
        return (self.n_t - self.n_fft) // self.step + 1

    @property
    def n_tapers(self) -> int:
        return 1 if self.tapers is None else len(self.tapers)

    @property
    def columns(self) -> int:
        """Columns that each bin gives to a band."""
        return self.n_runs * self.n_blocks * self.n_tapers

    @property
    def n_rows(self) -> int:
        return 2 * self.columns * len(self.bins)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real, np.complex64) if self.is_complex else self.real

    @property
    def whole(self) -> bool:
        """Whether each run is transformed in one piece, under at most one taper."""
        return self.n_fft == self.n_t and self.n_tapers == 1

    def exposure(self) -> np.ndarray:
        """Each snapshot's share of the estimate, under the tapers. Many blocks make that nearly even."""
        if self.n_blocks > 64:
            return np.full(self.n_t, 1 / self.n_t)
        total = np.zeros(self.n_t)
        energy = 1.0 if self.tapers is None else np.einsum("kt,kt->t", self.tapers, self.tapers)
        for first in range(0, self.n_blocks * self.step, self.step):
            total[first : first + self.n_fft] += energy
        return total / total.sum()

    def centring_dtype(self, raw: np.dtype) -> np.dtype:
        """Wide enough to hold the record, so that the mean comes off before any rounding."""
        return np.result_type(raw, self.dtype)

    def workspace(self, raw: np.dtype, width: int) -> int:
        """Upper estimate of the bytes that `transform_tile` needs for blocks of `width` points."""
        samples = self.n_t * self.n_runs
        centring = self.centring_dtype(raw)
        per_point = samples * (centring.itemsize + 3)  # the series, and flags for gaps
        if not self.whole or centring != self.dtype:
            per_point += (self.n_fft + 2) * self.columns * self.dtype.itemsize
        if self.block_means:
            per_point += 32 * self.n_runs * self.n_blocks
        once = (
            8 * self.n_t + 16 * min(samples * width, BATCH + 2 * self.n_runs * width) if self.detrend else 0
        )
        if self.fills:  # for a batch of series that are half gaps
            batch, parts = min(width, max(1, BATCH // self.n_t)), 1 + self.is_complex
            once += (64 + 96 * parts * batch) * self.n_t
            if self.rows is not None:
                holes, windows = self.n_t - len(self.rows), min(self.n_t, WINDOWS)
                once += 80 * holes + 8 * (ORDER + 1) * (windows + 3 * parts * batch * (holes + windows))
        if self.uneven_times is not None:
            per_point += samples * 48
            once += 160 * self.n_t
        # The FFT keeps a table and two copies of as many series as fit a vector register. Lengths
        # with a large prime factor go through a complex convolution of twice the length.
        lanes = min(width * self.columns, 8)
        awkward = 5 if _largest_factor(self.n_fft) ** 2 > self.n_fft else 1
        return per_point * width + once + self.n_fft * self.dtype.itemsize * (2 * lanes + 2) * awkward


def _largest_factor(n: int) -> int:
    factor = 2
    while factor * factor <= n:
        if n % factor:
            factor += 1
        else:
            n //= factor
    return n
