"""The series of a box of points, rebuilt from their modes."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.analysis.lazy import Budget, Pieces
from bspod_dask.analysis.time_domain.amplitudes import Amplitudes
from bspod_dask.analysis.time_domain.blocks import Blocks, doubling, inverse
from bspod_dask.analysis.time_domain.labels import RUN
from bspod_dask.kernels import gap_gain
from bspod_dask.storage.chunking import Box, shape_of


@dataclass(frozen=True, eq=False)
class Removed:
    """What was done to the record before its transform, by (run, *points) or (gap, *points)."""

    mean: Pieces  # NaN where masked
    add_mean: bool
    trend: Pieces | None  # if it is to be added
    dt: float
    gap_share: Pieces | None
    missing: str

    @classmethod
    def of(
        cls, result: xr.Dataset, points: tuple[Hashable, ...], add_mean: bool, budget: Budget
    ) -> "Removed":
        def pieces(name: str) -> Pieces:
            variable = result[name].variable.transpose(..., *points)
            return Pieces.of(
                variable if variable.ndim > len(points) else variable.set_dims((RUN, *points)), budget
            )

        return cls(
            pieces("run_mean" if "run_mean" in result else "mean"),
            add_mean,
            pieces("trend") if add_mean and "trend" in result else None,
            float(result.attrs["dt"]),
            pieces("gap_share") if "gap_share" in result else None,
            result.attrs["missing"],
        )

    def restore(self, series: np.ndarray, points: Box) -> None:
        """Undo it in place, on series by (run, time, point)."""

        def at_points(pieces: Pieces) -> np.ndarray:
            return pieces.read(points).reshape(-1, 1, series.shape[2])

        if self.gap_share and (shares := at_points(self.gap_share)[:, 0]).any():
            gap_gain.correct(series.swapaxes(0, 1), shares, self.missing, undo=True)
        if self.trend:
            n_t = series.shape[1]
            series += at_points(self.trend) * ((np.arange(n_t) - (n_t - 1) / 2) * self.dt)[:, None]
        series += at_points(self.mean) * self.add_mean


@dataclass(frozen=True, eq=False)
class PointSeries:
    """Computes a box of (run, time, *points)."""

    shapes: Pieces  # (band, mode, *points)
    removed: Removed
    amplitudes: Amplitudes
    blocks: Blocks
    gain: np.ndarray | None  # by time, which undoes the windows; 0 where that cannot be done
    one_sided: bool
    dtype: np.dtype
    strip: int  # points at a time

    def __call__(self, box: Box) -> np.ndarray:
        points = box[2:]
        shapes = self.shapes.read(points)
        shapes = shapes.reshape(*shapes.shape[:2], -1)
        out = np.empty((len(self.removed.mean.variable), self.blocks.n_t, shapes.shape[2]), self.dtype)
        for first in range(0, shapes.shape[2], self.strip):
            strip = slice(first, first + self.strip)
            out[..., strip] = self._series(shapes[..., strip]).transpose(1, 2, 0)
        self.removed.restore(out, points)
        if self.gain is not None:
            out[:, self.gain == 0] = np.nan
        return np.ascontiguousarray(out[box[:2]]).reshape(shape_of(box))

    def _series(self, shapes: np.ndarray) -> np.ndarray:
        """By (point, run, time), from shapes by (band, mode, point)."""
        values, used, n_fft = self.amplitudes.values, self.amplitudes.used, self.blocks.n_fft
        (n_bands, n_modes, n_slots, n_columns), n_points = values.shape, shapes.shape[2]
        shapes = np.where(np.isnan(shapes), 0, shapes).swapaxes(1, 2)
        columns = (shapes @ values.reshape(n_bands, n_modes, -1)).reshape(
            n_bands, n_points, n_slots, n_columns
        )
        spectrum = np.zeros((n_points, n_columns, n_fft // 2 + 1 if self.one_sided else n_fft), columns.dtype)
        spectrum[..., self.amplitudes.bins[used]] = columns.transpose(1, 3, 0, 2)[..., used]
        del columns
        spectrum /= doubling(np.arange(spectrum.shape[2]), n_fft, self.one_sided).astype(spectrum.real.dtype)
        pieces = inverse(spectrum, n_fft, self.one_sided)
        pieces = pieces if self.dtype.kind == "c" else pieces.real
        n_runs = n_columns // math.prod(self.blocks.shape)
        series = self.blocks.added(pieces.reshape(n_points, n_runs, *self.blocks.shape, n_fft))
        return series if self.gain is None else series * self.gain
