"""Arrays at an offset in a run of bytes, which may be deflated and still is read piece by piece."""

import collections
import functools
import math
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import IO

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.sources import CHUNK_BYTES, InFile, Region, Source, reversed_axes
from bspod_dask.io.paths import is_url, open_binary, shown, size_of, state

_PIECE = 2**20
_INPUT = 2**16
# A bookmark holds the inflater's window, about 40 kB.
_BOOKMARKS = 64


@dataclass(frozen=True)
class Stream:
    """`size` bytes from `start` in a file. With zlib's `wbits` they are deflated. Zip gives a `crc`."""

    path: str
    start: int
    size: int
    wbits: int | None = None
    crc: int | None = None
    key: int = field(default_factory=lambda: uuid.uuid4().int)

    @classmethod
    def whole(cls, path: str) -> "Stream":
        return cls(path, 0, size_of(path))

    @property
    def capacity(self) -> int:
        """The most bytes that it can hold. Deflate shrinks by 1,032 at best."""
        return self.size * (1 if self.wbits is None else 1032)

    @contextmanager
    def opened(self) -> Iterator["Cursor"]:
        with open_binary(self.path) as file:
            cursor = Cursor(self, file)
            yield cursor
            cursor.leave()


@dataclass
class _Place:
    """An inflater that has `taken` so many bytes and `made` so many."""

    inflater: "zlib._Decompress"
    taken: int = 0
    made: int = 0
    crc: int = 0

    def copy(self) -> "_Place":
        return replace(self, inflater=self.inflater.copy())


@dataclass
class _Bookmarks:
    """Places from which this process can go on inflating: evenly `spread`, and where `recent` reads ended."""

    spread: dict[int, _Place]
    recent: collections.deque[_Place] = field(default_factory=lambda: collections.deque(maxlen=6))
    is_checked: bool = False


@functools.lru_cache(maxsize=8)
def _bookmarks(stream: Stream, version: str) -> _Bookmarks:
    return _Bookmarks({0: _Place(zlib.decompressobj(stream.wbits or 0))})


class Cursor:
    """An open stream. Reading is fastest from start to end."""

    def __init__(self, stream: Stream, file: IO[bytes]) -> None:
        self.stream, self.file = stream, file
        self.place: _Place | None = None
        if stream.wbits is not None:
            self.marks = _bookmarks(stream, repr(state(stream.path)))

    def read(self, offset: int, count: int) -> bytes:
        """Exactly `count` bytes from `offset`."""
        if self.stream.wbits is None:
            self.file.seek(self.stream.start + offset)
            data = self.file.read(count)
            if len(data) < count:
                raise EOFError("it ends too soon")
            return data
        place = self.place
        if place is None or not 0 <= offset - place.made < _PIECE:
            known = [*self.marks.spread.copy().values(), *self.marks.recent.copy(), *filter(None, [place])]
            nearest = max((own for own in known if own.made <= offset), key=lambda own: own.made)
            place = self.place = nearest.copy()
        while place.made < offset:
            self._inflate(place, min(offset - place.made, _PIECE))
        parts = []
        while place.made < offset + count:
            parts.append(self._inflate(place, min(offset + count - place.made, _PIECE)))
        return b"".join(parts)

    def leave(self) -> None:
        """Note where reading stopped. Near the end, go on to the checksum."""
        if (place := self.place) is None:
            return
        self.marks.recent.append(place.copy())
        if self.stream.size - place.taken < _INPUT and not self.marks.is_checked:
            while not place.inflater.eof:
                self._inflate(place, _PIECE)
            if self.stream.crc not in (None, place.crc):
                raise ValueError("its checksum is wrong")
            self.marks.is_checked = True

    def _inflate(self, place: _Place, most: int) -> bytes:
        packed = place.inflater.unconsumed_tail
        if not packed:
            self.file.seek(self.stream.start + place.taken)
            packed = self.file.read(min(_INPUT, self.stream.size - place.taken))
            place.taken += len(packed)
        was_at_end = place.inflater.eof
        data = place.inflater.decompress(packed, most)
        if was_at_end or not (data or packed or place.inflater.eof):
            raise EOFError("its compressed data end too soon")
        place.made += len(data)
        if self.stream.crc is not None:
            place.crc = zlib.crc32(data, place.crc)
        number = place.taken // max(_PIECE, self.stream.size // _BOOKMARKS)
        if number not in self.marks.spread:
            self.marks.spread[number] = place.copy()
        return data


def array_at(
    stream: Stream,
    parts: list[tuple[int, np.dtype]],
    shape: tuple[int, ...],
    dtype: np.dtype,
    *,
    fortran: bool,
) -> Source:
    """The array whose `parts`, the real and perhaps the imaginary, each have an offset and a stored type."""
    if any(offset + math.prod(shape) * stored.itemsize > stream.capacity for offset, stored in parts):
        raise RecordError(
            f"{shown(stream.path)} is truncated or damaged: it is too small for the array of shape {shape} "
            "that its header declares. Copy or export it again."
        )
    shape = shape[::-1] if fortran else shape
    source = InFile(stream.path, functools.partial(_fetch, stream, parts, shape, dtype), shape, dtype)
    return reversed_axes(source) if fortran else source


def _fetch(
    stream: Stream,
    parts: list[tuple[int, np.dtype]],
    shape: tuple[int, ...],
    dtype: np.dtype,
    path: str,
    region: Region,
) -> np.ndarray:
    region, shape = region or (slice(0, 1),), shape or (1,)
    block = np.empty([part.stop - part.start for part in region], dtype.newbyteorder("="))
    for (offset, stored), out in zip(
        parts, (block.real, block.imag) if len(parts) > 1 else [block], strict=True
    ):
        if stream.wbits is None and not is_url(path):
            out[...] = np.memmap(path, stored, "r", stream.start + offset, shape)[region]
        else:
            with stream.opened() as cursor:
                _fill(out, cursor, offset, stored, shape, region)
    return block


def _fill(
    out: np.ndarray, cursor: Cursor, offset: int, stored: np.dtype, shape: tuple[int, ...], region: Region
) -> None:
    """Read `region` in rising order, holding no more than a chunk at a time."""
    row = math.prod(shape[1:]) * stored.itemsize
    if row > CHUNK_BYTES:
        for index, part in enumerate(out, region[0].start):
            _fill(part, cursor, offset + index * row, stored, shape[1:], region[1:])
        return
    for first in range(0, len(out), CHUNK_BYTES // row):
        part = out[first : first + CHUNK_BYTES // row]
        data = cursor.read(offset + (region[0].start + first) * row, len(part) * row)
        part[...] = np.frombuffer(data, stored).reshape(-1, *shape[1:])[:, *region[1:]]
