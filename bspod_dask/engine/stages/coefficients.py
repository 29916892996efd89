"""Rows of the Fourier coefficients at a group of points, wherever the coefficients are kept."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.record import Source
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Box, Chunking, shape_of, size_of


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`home` is (row, *points) in memory, or (bin, column, part, *points) in files or any other source."""

    home: np.ndarray | ChunkFiles | Source
    tiles: Chunking
    rows_per_bin: int
    real: np.dtype
    panel_tiles: int

    def boxes(self, group: Box) -> list[Box]:
        """The pieces of a group, in the order in which panels hold their points."""
        return [group] if isinstance(self.home, np.ndarray) else list(self.tiles.within(group))

    def panels(
        self, first: int, stop: int, group: Box, buffers: Buffers, *, whole: bool = False
    ) -> Iterator[tuple[np.ndarray, slice]]:
        """Rows `first:stop` as (row, point) arrays, each valid until the next, and which points they are."""
        rows = stop - first
        if isinstance(self.home, np.ndarray):
            yield self.home[(slice(first, stop), *group)].reshape(rows, -1), slice(0, size_of(group))
            return
        boxes, tile = self.boxes(group), math.prod(self.tiles.largest)
        step = len(boxes) if whole else min(self.panel_tiles, len(boxes))
        used = buffers.used
        piece = buffers((rows * tile,), self.real)
        panel = buffers((rows * min(step * tile, size_of(group)) if step > 1 else 0,), self.real)
        bins, done = slice(first // self.rows_per_bin, stop // self.rows_per_bin), 0
        for at in range(0, len(boxes), step):
            edges = [0, *itertools.accumulate(map(size_of, boxes[at : at + step]))]
            if len(edges) == 2:
                z = self._read(bins, boxes[at], piece, buffers).reshape(rows, -1)
            else:
                z = panel[: rows * edges[-1]].reshape(rows, -1)
                for box, low, high in zip(boxes[at:], edges, edges[1:], strict=False):
                    values = self._read(bins, box, piece, buffers)
                    z[:, low:high].reshape(values.shape)[...] = values
            yield z, slice(done, done + edges[-1])
            done += edges[-1]
        buffers.used = used

    def _read(self, bins: slice, points: Box, buffer: np.ndarray, buffers: Buffers) -> np.ndarray:
        box = (bins, slice(0, self.rows_per_bin // 2), slice(0, 2), *points)
        if isinstance(self.home, ChunkFiles):
            return self.home.read(box, buffer)
        assert isinstance(self.home, Source)
        out = buffer[: size_of(box)].reshape(shape_of(box))
        self.home.read(box, out, buffers)
        return out
