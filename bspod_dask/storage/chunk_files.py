"""An uncompressed Zarr array, read and written as plain files.

Zarr reads a missing chunk as the fill value and reads chunks whole. Here a missing or damaged chunk is
an error, and a few rows can be read from a large one, and still be checked.

A chunk ends in its CRC-32C, which is Zarr's `crc32c` codec. The file `sums.I.J` beside the chunk `c.I.J`
holds the running CRC at every multiple of `BLOCK` bytes and at the end, so any run of blocks can be checked
alone. Those entries are masked by the array's owner and the chunk's name, so that a sound chunk in the wrong
place, or from another result, fails too.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import google_crc32c
import numpy as np

from bspod_dask.errors import StoreError
from bspod_dask.storage.chunking import Box, Chunking, Shape, relative, shape_of, whole
from bspod_dask.storage.locations import Damaged, Location

BLOCK = 2**14
_CRC = np.dtype("<u4")
# Bytes that are summed and then written, or read and then summed, while they are in cache.
_STRETCH = 2**20


@dataclass(frozen=True)
class ChunkFiles:
    place: Location
    shape: Shape
    chunk: Shape
    dtype: np.dtype
    via: Location | None = None
    owner: int | None = 0  # 32 bits that tell one result from another; None if there are no `sums` files
    has_crc: bool = True  # False in format 1
    stamp: str | None = None  # without an owner: of the array's metadata, when it was opened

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
        name, sums = self.name(box), _RunningSums()

        def content() -> Iterator[np.ndarray]:
            for part in self._padded(values.reshape(shape_of(box))):
                flat = _bytes(np.ascontiguousarray(part))
                for first in range(0, len(flat), _STRETCH):
                    sums.add(stretch := flat[first : first + _STRETCH])
                    yield stretch
            yield np.array([sums.crc], _CRC)

        self.place.write(name, content(), self.via)
        if self.owner is not None:
            self.place.write(_sums_of(name), [sums.table() ^ self._mask(name, self.owner)], self.via)

    def _padded(self, values: np.ndarray) -> Iterable[np.ndarray]:
        if values.shape == self.chunk:
            yield values
            return
        step = max(1, _STRETCH * self.chunk[0] // self.chunk_bytes)
        for first in range(0, self.chunk[0], step):
            part = values[first : first + step]
            rows = np.zeros((min(step, self.chunk[0] - first), *self.chunk[1:]), self.dtype)
            rows[whole(part.shape)] = part
            yield rows

    def read(self, box: Box, buffer: np.ndarray | None = None) -> np.ndarray:
        """The values in `box`, which lies in one chunk, as a view of the flat `buffer` if there is one."""
        corner = tuple(slice(s.start // n * n, None) for s, n in zip(box, self.chunk, strict=True))
        rows, *rest = relative(box, corner)
        row = math.prod(self.chunk[1:])
        size = (rows.stop - rows.start) * row
        out = (np.empty(size, self.dtype) if buffer is None else buffer[:size]).reshape(-1, *self.chunk[1:])
        self._read_into(self.name(box), rows.start * row * self.dtype.itemsize, out)
        return out[(slice(None), *rest)]

    def _read_into(self, name: str, start: int, out: np.ndarray) -> None:
        stop, size = start + out.nbytes, self.chunk_bytes
        if not self.has_crc:
            self.place.read_into(name, start, out)
        else:
            low, high = (0, size) if self.owner is None else (start - start % BLOCK, stop + -stop % BLOCK)
            high = min(high, size)
            head, tail = np.empty(start - low, np.uint8), np.empty(high - stop, np.uint8)
            last = np.empty(int(high == size), _CRC)
            self.place.read_into(name, low, head, out, tail, last)
            known = self._sums(name, low, high).tolist()
            crc = functools.reduce(google_crc32c.extend, (head, _bytes(out), tail), known[0] if low else 0)
            if any(crc != stored for stored in (*last.tolist(), *known[-1:])):
                raise self._mismatch(name)
        if self.stamp is not None:
            check_not_replaced(self.place, self.stamp)

    def _sums(self, name: str, low: int, high: int) -> np.ndarray:
        """The running CRC at each block's edge from `low` to `high`. Nothing, if it is not kept."""
        if self.owner is None:
            return np.empty(0, _CRC)
        table = np.empty(-(-(high - low) // BLOCK) + 1, _CRC)
        self.place.read_into(_sums_of(name), low // BLOCK * _CRC.itemsize, table)
        return table ^ self._mask(name, self.owner)

    def _mask(self, name: str, owner: int) -> np.uint32:
        return np.uint32(owner ^ google_crc32c.value(f"{self.place.name}/{name}".encode()))

    def _mismatch(self, name: str) -> Damaged:
        table = "" if self.owner is None else f" in {_sums_of(name)}"
        return Damaged.at(self.place / name, f"does not match its checksum{table}")

    def stored_owner(self) -> int:
        """The owner that the first chunk was written for. Its first running CRC is zero, but for the mask."""
        first, name = np.empty(1, _CRC), self.name(whole(self.shape))
        self.place.read_into(_sums_of(name), 0, first)
        return int(first[0] ^ self._mask(name, 0))

    def load(self) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        if self.chunk == self.shape:
            self._read_into(self.name(whole(self.shape)), 0, values)
            return values
        buffer = np.empty(math.prod(self.chunk), self.dtype)
        for box in self.grid:
            values[box] = self.read(box, buffer)
        return values

    def verify(self, box: Box) -> None:
        """Raise `Damaged` unless every byte of a chunk and of its sums is as it was written."""
        name, size, sums = self.name(box), self.chunk_bytes, _RunningSums()
        room = np.empty(min(size, _STRETCH * (16 if self.place.remote else 1)), np.uint8)
        last = np.empty(int(self.has_crc), _CRC)
        for first in range(0, size, len(room)):
            ends = [last] if first + len(room) >= size else []
            self.place.read_into(name, first, stretch := room[: size - first], *ends)
            sums.add(stretch)
        if (last != sums.crc).any() or (
            self.owner is not None and (self._sums(name, 0, size) != sums.table()).any()
        ):
            raise self._mismatch(name)

    def lost(self) -> list[str | None]:
        """For each chunk, which of its files is missing or of the wrong size, if any."""
        if self.place.path.startswith("http"):  # a web server need not list; reading finds out
            return [None] * len(self.grid)
        found = {name: size for name, size, _ in self.place.files()}
        size, entries = self.chunk_bytes + _CRC.itemsize * self.has_crc, -(-self.chunk_bytes // BLOCK) + 1

        def faulty(name: str) -> str | None:
            if found.get(name) != size:
                return name
            short = self.owner is not None and found.get(_sums_of(name)) != entries * _CRC.itemsize
            return _sums_of(name) if short else None

        return [faulty(self.name(box)) for box in self.grid]

    def intact(self) -> list[bool]:
        """Whether each chunk is there at its full size."""
        return [name is None for name in self.lost()]


class _RunningSums:
    """The CRC of all bytes so far, noted at the edge of each block."""

    def __init__(self) -> None:
        self.crc, self.filled, self.noted = 0, 0, [0]

    def add(self, content: np.ndarray) -> None:
        at = 0
        for edge in range(BLOCK - self.filled, len(content) + 1, BLOCK):
            self.crc, at = google_crc32c.extend(self.crc, content[at:edge]), edge
            self.noted.append(self.crc)
        self.crc = google_crc32c.extend(self.crc, content[at:])
        self.filled = (self.filled + len(content)) % BLOCK

    def table(self) -> np.ndarray:
        return np.array(self.noted + [self.crc] * bool(self.filled), _CRC)


def ends_in_its_crc(content: bytes) -> bool:
    return len(content) >= 4 and google_crc32c.value(content[:-4]) == int.from_bytes(content[-4:], "little")


def metadata_stamp(array: Location) -> str:
    """Text that changes when an array is written anew."""
    return str(list(array.named_files(["zarr.json", ".zarray"])))


def check_not_replaced(array: Location, stamp: str) -> None:
    if metadata_stamp(array) != stamp:
        raise StoreError(f"{array} has been overwritten or moved since it was opened. Open it again.")


def _sums_of(name: str) -> str:
    return "sums" + name[1:]


def _bytes(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1).view(np.uint8)
