"""The solved bands, gathered on the client."""

import numpy as np

from bspod_dask.engine.plan.problem import Problem
from bspod_dask.kernels.bands import Bands
from bspod_dask.storage.array_files import Arrays


class Spectra:
    """Eigenvalues (band, order) and coefficients (band, mode, column), padded with NaN."""

    def __init__(self, bands: Bands, columns: int, n_modes: int) -> None:
        self.bands, self.columns, self.n_modes = bands, columns, n_modes
        width = int(bands.size.max()) * columns
        self.values = np.full((len(bands), width), np.nan)
        self.leading = np.zeros((len(bands), n_modes))
        self.theta = np.full((len(bands), n_modes, width), complex(np.nan, np.nan))

    def put(self, first: int, part: Arrays, keep: np.ndarray | None = None) -> int:
        """Take in one task's bands, or those to `keep`, starting at band `first`. Returns the next band."""
        done = 0
        for at, n in enumerate(((part["stop"] - part["start"]) * self.columns).tolist()):
            if keep is None or keep[at]:
                self.values[first, :n] = part["values"][done : done + n]
                self.leading[first, :n] = self.values[first, : min(n, self.n_modes)]
                self.theta[first, :, :n] = part["theta"][: self.n_modes, done : done + n]
                first += 1
            done += n
        return first

    @classmethod
    def of_parts(
        cls, parts: list[Arrays], problem: Problem, bin_range: tuple[float, float] | None
    ) -> "Spectra":
        """From tasks that chose their own bands."""
        low, high = bin_range or (-np.inf, np.inf)
        keep = [Bands(part["start"], part["stop"]).reach_into(low, high) for part in parts]
        if not any(k.any() for k in keep):
            keep = [Bands(part["start"], part["stop"]).reach_into(low - 1, high + 1) for part in parts]
        start, stop = (
            np.concatenate([part[edge][k] for part, k in zip(parts, keep, strict=True)])
            for edge in ("start", "stop")
        )
        columns, n_modes = problem.spectrum.columns, problem.n_modes
        if n_modes == problem.most_columns:  # all modes: as many as the widest band turns out to have
            n_modes = int((stop - start).max()) * columns
        spectra, first = cls(Bands(start, stop), columns, n_modes), 0
        for part, k in zip(parts, keep, strict=True):
            first = spectra.put(first, part, k)
        return spectra
