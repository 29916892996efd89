"""Decode the chunks of an ordinary Zarr array, sharded or not, straight into the caller's buffer.

Zarr's own pipeline spends most of a millisecond on each chunk and copies it twice, which at one
snapshot a chunk costs more than the whole decomposition. Arrays with other features (filters, uneven
chunks, stores that are not local folders) are read through Zarr itself.
"""

import contextlib
import itertools
import math
import operator
import zlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr
from numcodecs.abc import Codec
from zarr.storage import LocalStore

from bspod_dask.engine.buffers import Buffers
from bspod_dask.errors import RecordError, StoreError
from bspod_dask.kernels.transform import Allocate
from bspod_dask.storage.chunking import Box, Shape, bounding_box, shape_of
from bspod_dask.storage.locations import Damaged, Listed, Location

_COMPRESSORS = ("zstd", "blosc", "gzip")
_METADATA = ("zarr.json", ".zarray")
_ABSENT = 2**64 - 1
Content = bytes | memoryview | None


@dataclass(frozen=True)
class Shards:
    counts: Shape  # of chunks in a shard
    index_at_end: bool
    index_codecs: tuple[Codec, ...]


@dataclass(frozen=True)
class ZarrChunks:
    place: Location
    shape: Shape
    chunks: Shape
    dtype: np.dtype
    fill: complex
    codecs: tuple[Codec, ...]  # in the order of decoding
    key: Callable[[Shape], str]
    shards: Shards | None = None

    @classmethod
    def of(cls, array: object) -> "ZarrChunks | None":
        """A reader for `array`, if it is a Zarr array of the ordinary kind."""
        if not isinstance(array, zarr.Array) or type(array.store) is not LocalStore:
            return None
        if not array.ndim or array.dtype.kind not in "biufc" or not array.dtype.isnative:
            return None
        metadata: dict[str, Any] = array.metadata.to_dict()
        codecs: tuple[Codec, ...] | None
        shards = None
        if metadata["zarr_format"] == 2:
            codecs = tuple(array.compressors)
            if (
                metadata["order"] != "C"
                or array.filters
                or any(c.codec_id not in _COMPRESSORS for c in codecs)
            ):
                return None
        else:
            if metadata["chunk_grid"]["name"] != "regular" or metadata.get("storage_transformers"):
                return None
            chain = metadata["codecs"]
            if [codec["name"] for codec in chain] == ["sharding_indexed"]:
                inner, outer = chain[0]["configuration"], metadata["chunk_grid"]["configuration"]
                chain, index = inner["codecs"], _decoders(inner["index_codecs"], ("crc32c",))
                if index is None:
                    return None
                counts = tuple(map(operator.floordiv, outer["chunk_shape"], inner["chunk_shape"]))
                shards = Shards(counts, _word(inner.get("index_location", "end")) == "end", index)
            if (codecs := _decoders(chain, (*_COMPRESSORS, "crc32c"))) is None:
                return None
        place, key = Location.at(array.store.root / array.path), array.metadata.encode_chunk_key
        fill = 0 if array.fill_value is None else array.fill_value
        return cls(place, array.shape, array.chunks, array.dtype, fill, codecs, key, shards)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    @property
    def compressed(self) -> bool:
        return any(codec.codec_id in _COMPRESSORS for codec in self.codecs)

    @property
    def converted(self) -> bool:
        """Whether it is laid out as `convert` writes, which leaves no chunk out."""
        return bool(self.codecs) and not self.compressed and self.key((0,) * self.ndim).startswith("c.")

    @property
    def working_bytes(self) -> int:
        """The file and the chunk, and a copy for each decoder that cannot write where it is told."""
        return self.chunk_bytes * (2 + 2 * sum(codec.codec_id == "gzip" for codec in self.codecs))

    def stamp(self, box: Box) -> str:
        """Text that changes whenever the values in `box` may have."""
        names = dict.fromkeys(self._file(index) for index, _, _ in self._parts(box))
        return repr((self.place.path, box, *self.place.named_files([*_METADATA, *names])))

    def read_stamped(self, box: Box, out: np.ndarray, buffers: Buffers) -> str:
        """Fill `out`, and give the `stamp` from just before. An open file is stamped at next to no cost."""
        if self.shards:
            stamp = self.stamp(box)
            self.read_into(box, out, buffers)
            return stamp
        seen = list(self.place.named_files(_METADATA))
        with buffers.borrowed():
            self._read(box, out, buffers, seen)
        return repr((self.place.path, box, *seen))

    def files(self) -> tuple[np.ndarray, np.ndarray]:
        """Over the grid of chunks, or of shards: each one's name, and whether it is there."""
        sizes = np.multiply(self.chunks, self.shards.counts if self.shards else 1)
        grid = tuple(-(-np.array(self.shape) // sizes))
        names = [self.key(index) for index in np.ndindex(grid)]
        found = {name for name, _, _ in self.place.named_files(names)}
        return np.reshape(names, grid), np.reshape([name in found for name in names], grid)

    def __getitem__(self, key: int | slice | tuple[int | slice, ...]) -> np.ndarray:
        box, inside = bounding_box(key, self.shape)
        out = np.empty(shape_of(box), self.dtype)
        if out.size:
            self._read(box, out, np.empty)
        return out[inside]

    def read_into(self, box: Box, out: np.ndarray, buffers: Buffers) -> None:
        with buffers.borrowed():
            self._read(box, out, buffers)

    def _read(self, box: Box, out: np.ndarray, allocate: Allocate, seen: list[Listed] | None = None) -> None:
        # Values that do not compress grow by a header. A larger file still reads, into memory of its own.
        size, parts, spare = self.chunk_bytes, self._parts(box), None
        room, indices = allocate((size + size // 128 + 1024,), np.dtype(np.uint8)), [p[0] for p in parts]
        if self.shards:
            contents = self._from_shards(indices, self.shards, room)
        else:
            contents = self.place.read_each([self.key(index) for index in indices], room, seen)
        with contextlib.closing(contents):
            for (index, inside, target), data in zip(parts, contents, strict=True):
                view = out[target]
                if view.shape == self.chunks and view.flags.c_contiguous and view.dtype == self.dtype:
                    self._decode(index, data, view)
                else:
                    spare = allocate(self.chunks, self.dtype) if spare is None else spare
                    self._decode(index, data, spare)
                    view[...] = spare[inside]

    def _parts(self, box: Box) -> list[tuple[Shape, Box, Box]]:
        """For each chunk that `box` meets: its index, and the common part in the chunk and in the box."""
        axes = [
            [
                (i, slice(low - i * n, high - i * n), slice(low - s.start, high - s.start))
                for i in range(s.start // n, (s.stop - 1) // n + 1)
                for low, high in [(max(s.start, i * n), min(s.stop, (i + 1) * n))]
            ]
            for s, n in zip(box, self.chunks, strict=True)
        ]
        return [tuple(zip(*parts, strict=True)) for parts in itertools.product(*axes)]  # type: ignore[misc]

    def _file(self, index: Shape) -> str:
        return self.key(tuple(map(operator.floordiv, index, self.shards.counts)) if self.shards else index)

    def _from_shards(
        self, indices: Sequence[Shape], shards: Shards, room: np.ndarray
    ) -> Generator[Content, None, None]:
        tables: dict[str, np.ndarray | None] = {}
        for index in indices:
            try:
                if (name := self._file(index)) not in tables:
                    tables[name] = self._shard_index(name, shards)
                table, content = tables[name], None
                if table is not None:
                    offset, length = table[tuple(map(operator.mod, index, shards.counts))].tolist()
                    if offset != _ABSENT:
                        content = room[:length] if length <= len(room) else np.empty(length, np.uint8)
                        self.place.read_into(name, offset, content)
            except (ValueError, RuntimeError) as error:
                raise self._damaged(index, "cut short" if isinstance(error, Damaged) else error) from None
            yield None if content is None else content.data

    def _shard_index(self, name: str, shards: Shards) -> np.ndarray | None:
        """Offset and length of each chunk in a shard, or None if the shard was never written."""
        for _, size, _ in self.place.named_files([name]):
            content = np.empty(16 * math.prod(shards.counts) + 4 * len(shards.index_codecs), np.uint8)
            self.place.read_into(name, max(0, size - len(content)) if shards.index_at_end else 0, content)
            for codec in shards.index_codecs:
                content = codec.decode(content)
            table = np.frombuffer(content, "<u8").reshape(*shards.counts, 2)
            if (table[table[..., 0] != _ABSENT] > size).any():
                raise ValueError("its index points beyond its end")
            return table
        return None

    def _decode(self, index: Shape, data: Content, out: np.ndarray) -> None:
        if data is None:
            # Zarr leaves out chunks that hold only the fill value. A store that is gone looks the same.
            if not any(self.place.named_files(_METADATA)):
                raise StoreError(f"The record {self.place} is not there any more. Restore it and run again.")
            if self.converted:
                raise self._damaged(index, "it is missing")
            out[...] = self.fill
            return
        try:
            for codec in self.codecs:
                if codec is self.codecs[-1] and _declared_size(codec.codec_id, data) == out.nbytes:
                    codec.decode(data, out)
                    return
                data = np.frombuffer(codec.decode(data), np.uint8).data
            out[...] = np.frombuffer(data, self.dtype).reshape(self.chunks)
        except (ValueError, RuntimeError, EOFError, OSError, zlib.error) as error:
            raise self._damaged(index, error) from None

    def _damaged(self, index: Shape, cause: object) -> RecordError:
        return RecordError(
            f"The record's chunk {self.place / self._file(index)} is damaged ({cause}). "
            "Write or copy it again."
        )


def _word(value: object) -> object:
    return getattr(value, "value", value)  # some releases of Zarr give an enumeration


def _decoders(chain: Sequence[dict[str, Any]], known: tuple[str, ...]) -> tuple[Codec, ...] | None:
    """What undoes a chain of Zarr 3 codecs, if it is plain little-endian bytes and then `known` ones."""
    serializer, *rest = chain
    endian = _word((serializer.get("configuration") or {}).get("endian", "little"))
    if serializer["name"] != "bytes" or endian != "little" or any(c["name"] not in known for c in rest):
        return None
    return tuple(numcodecs.get_codec({"id": codec["name"]}) for codec in reversed(rest))


def _declared_size(codec: str, data: bytes | memoryview) -> int | None:
    """The decoded size in a chunk's header. Decoders accept a buffer that is too large without a word."""
    if len(data) < 16 or codec not in ("blosc", "zstd"):
        return None
    if codec == "blosc":
        if int.from_bytes(data[12:16], "little") != len(data):
            raise ValueError("its length is not that in its header")
        return int.from_bytes(data[4:8], "little")
    # RFC 8878, 3.1.1.1: flags, an optional window byte, an optional dictionary id, the content size.
    flags = data[4]
    single_segment = flags >> 5 & 1
    first = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    length = (single_segment, 2, 4, 8)[flags >> 6]
    return int.from_bytes(data[first : first + length], "little") + 256 * (length == 2) if length else None
