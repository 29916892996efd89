"""An uncompressed Zarr array, read and written as plain files.

Zarr reads a missing chunk as the fill value and reads chunks whole. Here a missing or short chunk is
an error, and a few rows can be read from a large one.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from bspod_dask.storage.chunking import Box, Chunking, Shape, relative, shape_of, whole
from bspod_dask.storage.locations import Location


@dataclass(frozen=True)
class ChunkFiles:
    place: Location
    shape: Shape
    chunk: Shape
    dtype: np.dtype
    via: Location | None = None

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self.dtype.itemsize

    @functools.cached_property
    def grid(self) -> Chunking:
        return Chunking.regular(self.shape, self.chunk)

    def name(self, box: Box) -> str:
        """The chunk's key, in Zarr's default encoding with dots."""
        return ".".join(["c", *(str(s.start // size) for s, size in zip(box, self.chunk, strict=True))])

    def write(self, box: Box, values: np.ndarray) -> None:
        """Write one whole chunk. Zarr stores those at the array's edge at full size."""
        values = values.reshape(shape_of(box))
        if values.shape == self.chunk:
            self.place.write(self.name(box), [values], self.via)
            return
        step = max(1, 2**20 * self.chunk[0] // self.chunk_bytes)

        def padded(first: int) -> np.ndarray:
            part = values[first : first + step]
            rows = np.zeros((min(step, self.chunk[0] - first), *self.chunk[1:]), self.dtype)
            rows[whole(part.shape)] = part
            return rows

        self.place.write(self.name(box), map(padded, range(0, self.chunk[0], step)), self.via)

    def read(self, box: Box, buffer: np.ndarray | None = None) -> np.ndarray:
        """The values in `box`, which lies in one chunk, as a view of the flat `buffer` if there is one."""
        corner = tuple(slice(s.start // n * n, None) for s, n in zip(box, self.chunk, strict=True))
        rows, *rest = relative(box, corner)
        row = math.prod(self.chunk[1:])
        size = (rows.stop - rows.start) * row
        out = (np.empty(size, self.dtype) if buffer is None else buffer[:size]).reshape(-1, *self.chunk[1:])
        self.place.read_into(self.name(box), rows.start * row * self.dtype.itemsize, out)
        return out[(slice(None), *rest)]

    def load(self) -> np.ndarray:
        if self.chunk == self.shape:
            values = np.empty(self.shape, self.dtype)
            self.place.read_into(self.name(whole(self.shape)), 0, values)
            return values
        values, buffer = np.empty(self.shape, self.dtype), np.empty(math.prod(self.chunk), self.dtype)
        for box in self.grid:
            values[box] = self.read(box, buffer)
        return values

    def intact(self) -> list[bool]:
        """Whether each chunk is there at its full size."""
        sizes = {name: size for name, size, _ in self.place.files()}
        return [sizes.get(self.name(box)) == self.chunk_bytes for box in self.grid]
