"""The transform of one tile: all times at a few points."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.record import Source
from bspod_dask.engine.stages.rechunk import as_digest, read_box
from bspod_dask.kernels.gaps import Gap
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.transform import transform_tile
from bspod_dask.storage.array_files import Arrays
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Box, Chunking, Shape, shape_of, size_of, trailing, whole


class Series(Protocol):
    """Where tasks get whole time series."""

    @property
    def dtype(self) -> np.dtype: ...

    def fetch(self, box: Box, out: np.ndarray, buffers: Buffers, /) -> bytes:
        """Fill `out`, and return the digest of what was read of the record itself, if one is kept."""


@dataclass(frozen=True)
class FromRecord:
    source: Source
    digest: bool

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def fetch(self, box: Box, out: np.ndarray, buffers: Buffers) -> bytes:
        return read_box(self.source, box, out, buffers, self.digest)


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles of a record, and how each becomes Fourier coefficients."""

    boxes: Chunking  # of the points
    snapshots: Shape  # (run, time)
    spec: Transform
    width: int
    divided: bool  # whether the DFT is to be divided by its length

    def read_into(self, series: Series, tile: Box, x: np.ndarray, buffers: Buffers) -> bytes:
        box = (*whole(self.snapshots), *tile)
        with buffers.borrowed():
            return series.fetch(box, x.reshape(shape_of(box)), buffers)

    def transform(self, x: np.ndarray, out: np.ndarray, tile: Box, buffers: Buffers) -> Arrays:
        """Write the coefficients of `x` to `out` (row, point). Returns statistics in the tile's shape."""
        try:
            with buffers.borrowed():
                stats = transform_tile(x.reshape(*self.snapshots, -1), out, self.spec, self.width, buffers)
        except Gap as gap:
            at = np.unravel_index(gap.args[2], shape_of(tile)) if tile else ()
            raise Gap(*gap.args[:2], tuple(int(i) + s.start for i, s in zip(at, tile, strict=True))) from None
        if self.divided:
            out *= out.dtype.type(1 / self.spec.n_fft)
        return {name: values.reshape((*values.shape[:-1], *shape_of(tile))) for name, values in stats.items()}

    def coefficients(self, series: Series, tile: Box, buffers: Buffers) -> tuple[np.ndarray, Arrays, bytes]:
        """A tile's coefficients (row, point), its statistics, and the digest of what was read."""
        spec, n, samples = self.spec, size_of(tile), self.snapshots[0] * self.snapshots[1]
        in_place = series.dtype == spec.real
        room = buffers((max(samples, spec.n_rows * in_place), n), series.dtype)
        out = room[: spec.n_rows] if in_place else buffers((spec.n_rows, n), spec.real)
        digest = self.read_into(series, tile, room[:samples], buffers)
        return out, self.transform(room[:samples], out, tile, buffers), digest


@dataclass(frozen=True, eq=False)
class FftToFiles:
    tiles: Tiles
    series: Series
    out: ChunkFiles

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        tile = self.tiles.boxes[number]
        values, stats, digest = self.tiles.coefficients(self.series, tile, buffers)
        self.out.write((*whole(self.out.shape[:3]), *tile), values)
        return stats | as_digest(digest)


@dataclass(frozen=True, eq=False)
class FftInMemory:
    tiles: Tiles
    series: np.ndarray | Series  # an array is (run, time, *points), and may share its memory with `out`
    out: np.ndarray  # (row, *points)

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        tile = self.tiles.boxes[number]
        if isinstance(self.series, np.ndarray):
            x = trailing(self.series, tile)
        else:
            x = buffers((*self.tiles.snapshots, size_of(tile)), self.series.dtype)
            self.tiles.read_into(self.series, tile, x, buffers)
        out = self.out[(slice(None), *tile)].reshape(len(self.out), -1)
        assert np.may_share_memory(out, self.out), "tiles in memory are runs of points"
        return self.tiles.transform(x, out, tile, buffers)
