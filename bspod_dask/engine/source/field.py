"""One array of a record, and how to read a box of it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import dask.array as da
import numpy as np

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source import leaves
from bspod_dask.engine.source.origin import Origin, origin_of
from bspod_dask.engine.source.zarr_chunks import ZarrChunks
from bspod_dask.kernels.copying import copy_reordered
from bspod_dask.storage.chunking import Box, Chunking, Shape, grow, relative

# Small chunks are asked for this many bytes at a time.
BATCH = 4 * 2**20


class Reader(Protocol):
    @property
    def working_bytes(self) -> int:
        """The most memory that a read takes, beside `out`."""

    def read_into(self, box: Box, out: np.ndarray, buffers: Buffers) -> None: ...


@dataclass(frozen=True, eq=False)
class InMemory:
    array: np.ndarray
    working_bytes = 0

    def read_into(self, box: Box, out: np.ndarray, buffers: Buffers) -> None:
        copy_reordered(out, plain(self.array[box]))


@dataclass(frozen=True, eq=False)
class Sliced:
    """Anything that gives an array when it is sliced."""

    array: Any
    batches: Chunking
    working_bytes: int

    def read_into(self, box: Box, out: np.ndarray, buffers: Buffers) -> None:
        for batch in self.batches.within(box):
            copy_reordered(out[relative(batch, box)], plain(self.array[batch]))


@dataclass(frozen=True, eq=False)
class Field:
    """`axes[i]` is the array's axis for the source's axis `i`, or None where it has none."""

    reader: Reader | da.Array  # a graph is computed together with those of the other fields
    axes: tuple[int | None, ...]
    chunks: Chunking | None  # None if it is in memory
    chunk_bytes: int = 0  # of the largest chunk that reading decodes
    origin: Origin | None = None  # if the field is just what was opened
    name: str = ""
    paths: tuple[str, ...] = ()  # local files that it is known to read, whatever was done to it

    @classmethod
    def of(
        cls, array: np.ndarray | da.Array, axes: Sequence[int | None], stored_chunk_bytes: int = 0
    ) -> "Field":
        """`stored_chunk_bytes` is of the file behind the array, where that is known."""
        if not isinstance(array, da.Array):
            return cls(InMemory(array), tuple(axes), None)
        inner, size = leaves.bare(array), array.dtype.itemsize
        if isinstance(inner, np.ndarray):
            return cls(InMemory(inner), tuple(axes), None)
        reader: Reader | da.Array = array
        chunks = Chunking(tuple((0, *itertools.accumulate(filter(None, sizes))) for sizes in array.chunks))
        chunk_bytes = max(math.prod(chunks.largest) * size, stored_chunk_bytes)
        if isinstance(inner := leaves.faster(inner), ZarrChunks):
            reader, chunks, chunk_bytes = (
                inner,
                Chunking.regular(inner.shape, inner.chunks),
                inner.chunk_bytes,
            )
        elif inner is not None:
            batches = chunks.merged(batch_shape(chunks.largest, array.shape, size))
            reader = Sliced(inner, batches, 4 * max(math.prod(batches.largest) * size, chunk_bytes))
        return cls(
            reader,
            tuple(axes),
            chunks,
            chunk_bytes,
            origin_of(array),
            array.name,
            leaves.paths_in(array.dask),
        )

    @property
    def order(self) -> list[int]:
        """The source's axis for each of the array's own."""
        return [i for _, i in sorted((axis, i) for i, axis in enumerate(self.axes) if axis is not None)]

    def region(self, box: Box) -> Box:
        """`box` in the order of the array's own axes."""
        return tuple(box[i] for i in self.order)

    def view(self, out: np.ndarray) -> np.ndarray:
        """`out` in the order of the array's own axes."""
        absent = [i for i, axis in enumerate(self.axes) if axis is None]
        return out.transpose(*absent, *self.order)[(0,) * len(absent)]


def batch_shape(chunk: Shape, shape: Shape, itemsize: int) -> Shape:
    """Whole chunks that are worth one request, and yet are a small part of the array."""
    return grow(chunk, shape, min(BATCH // itemsize, math.prod(shape) // 64))


def plain(values: Any) -> np.ndarray:
    """An ordinary array, with NaN where `values` was masked."""
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    return np.asarray(values)
