"""From the record's own chunks to a form in which whole time series are cheap to read."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xxhash

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.identity import box_stamp, read_stamped, stamps_by_box
from bspod_dask.engine.source.record import Source
from bspod_dask.kernels.copying import copy_rows
from bspod_dask.storage.array_files import Arrays
from bspod_dask.storage.chunking import Box, Chunking, packed_offset, relative, shape_of, size_of
from bspod_dask.storage.locations import Location
from bspod_dask.storage.pieces import CHECKSUM_BYTES, read_piece, write_pieces

# Values are packed, summed and written this many bytes at a time, which stay in cache.
PACKED = 2**19


def read_box(source: Source, box: Box, out: np.ndarray, buffers: Buffers, digest: bool) -> bytes:
    """Fill `out`. With `digest`, returns what tells a resumed job whether the box is still the same."""
    if digest and stamps_by_box(source):
        return xxhash.xxh3_128_digest(read_stamped(source, box, out, buffers))
    source.read(box, out, buffers)
    return xxhash.xxh3_128_digest(out.reshape(-1).view(np.uint8).data) if digest else b""


def as_digest(content: bytes) -> Arrays:
    return {"digest": np.frombuffer(content, np.uint8)} if content else {}


@dataclass(frozen=True)
class Digest:
    """Look again at what one task read of the record, to see whether it is still the same."""

    source: Source
    tasks: Chunking
    reads: Chunking  # the boxes in which the tasks read

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        return as_digest(b"".join(self._of(box, buffers) for box in self.reads.within(self.tasks[number])))

    def _of(self, box: Box, buffers: Buffers) -> bytes:
        if stamps_by_box(self.source):
            return xxhash.xxh3_128_digest(box_stamp(self.source, box))
        with buffers.borrowed():
            return read_box(self.source, box, buffers(shape_of(box), self.source.dtype), buffers, True)


@dataclass(frozen=True, eq=False)
class Read:
    """Read a slab of a record that fits in memory straight to its place."""

    source: Source
    slabs: Chunking
    record: np.ndarray

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        self.source.read(self.slabs[number], self.record[self.slabs[number]], buffers)
        return {}


@dataclass(frozen=True)
class Slabs:
    """The record in scratch. Each slab is one file, which holds its piece of each tile in turn."""

    place: Location
    slabs: Chunking  # over (run, time, *points)
    tiles: Chunking  # likewise, with all runs and times in each
    dtype: np.dtype

    def write(self, number: int, values: np.ndarray, buffers: Buffers) -> None:
        slab, spare = self.slabs[number], self._spare(values, buffers)

        def packed(piece: Box) -> Iterator[np.ndarray]:
            for part in _parts(values[relative(piece, slab)], len(spare)):
                contiguous = spare[: part.size].reshape(part.shape)
                copy_rows(contiguous, part)
                yield contiguous

        write_pieces(self.place, str(number), map(packed, self.tiles.within(slab)))

    def fetch(self, tile: Box, out: np.ndarray, buffers: Buffers) -> bytes:
        spare = self._spare(out, buffers)

        def unpacked(target: np.ndarray) -> Iterator[np.ndarray]:
            for part in [target] if target.flags.c_contiguous else _parts(target, len(spare)):
                contiguous = part if part.flags.c_contiguous else spare[: part.size].reshape(part.shape)
                yield contiguous
                if contiguous is not part:
                    copy_rows(part, contiguous)

        for piece in self.slabs.within(tile):
            slab = self.slabs[number := self.slabs.number(piece)]
            offset = packed_offset(piece, slab) * self.dtype.itemsize
            offset += self.tiles.within(slab).number(piece) * CHECKSUM_BYTES
            read_piece(self.place, str(number), offset, unpacked(out[relative(piece, tile)]))
        return b""

    def _spare(self, values: np.ndarray, buffers: Buffers) -> np.ndarray:
        return buffers((min(PACKED // self.dtype.itemsize, values.size),), self.dtype)

    def intact(self) -> list[bool]:
        found = {name: size for name, size, _ in self.place.files()}
        return [
            found.get(str(n))
            == size_of(box) * self.dtype.itemsize + len(self.tiles.within(box)) * CHECKSUM_BYTES
            for n, box in enumerate(self.slabs)
        ]


def _parts(values: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Views of at most `most` items that cover `values` in C order."""
    if values[0].size > most:
        for row in values:
            yield from _parts(row, most)
    else:
        step = most // values[0].size
        yield from (values[first : first + step] for first in range(0, len(values), step))


@dataclass(frozen=True)
class Rechunk:
    source: Source
    slabs: Slabs
    digest: bool

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        box = self.slabs.slabs[number]
        values = buffers(shape_of(box), self.source.dtype)
        digest = read_box(self.source, box, values, buffers, self.digest)
        self.slabs.write(number, values, buffers)
        return as_digest(digest)
