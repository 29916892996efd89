"""Decode the chunks of an ordinary Zarr array straight into the caller's buffer.

Zarr's own pipeline spends most of a millisecond on each chunk and copies it twice, which at one
snapshot a chunk costs more than the whole decomposition. Arrays with other features (shards,
filters, checksums, stores that are not local folders) are read through Zarr itself.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore

from bspod_dask.errors import RecordError
from bspod_dask.kernels.transform import Allocate
from bspod_dask.storage.chunking import Box, Shape
from bspod_dask.storage.locations import Location


@dataclass(frozen=True)
class ZarrChunks:
    place: Location
    chunk: Shape
    dtype: np.dtype
    fill: Any
    codec: Any
    key: Callable[[Shape], str]

    @classmethod
    def of(cls, array: Any) -> "ZarrChunks | None":
        """A reader for `array`, if it is a Zarr array of the ordinary kind."""
        if not isinstance(array, zarr.Array) or type(array.store) is not LocalStore:
            return None
        if array.shards or array.filters or len(array.compressors) > 1 or not array.dtype.isnative:
            return None
        metadata: dict[str, Any] = array.metadata.to_dict()
        if metadata["zarr_format"] == 2:
            codec = array.compressors[0] if array.compressors else None
            if metadata["order"] != "C" or (codec and getattr(codec, "codec_id", "") not in _CODECS):
                return None
        else:
            serializer, *rest = metadata["codecs"]
            endian = serializer.get("configuration", {}).get("endian", "little")
            if serializer["name"] != "bytes" or endian != "little" or metadata.get("storage_transformers"):
                return None
            if rest and rest[0]["name"] not in _CODECS:
                return None
            codec = numcodecs.get_codec({"id": rest[0]["name"]}) if rest else None
        place = Location.at(array.store.root / array.path)
        fill = 0 if array.fill_value is None else array.fill_value
        return cls(place, array.chunks, array.dtype, fill, codec, array.metadata.encode_chunk_key)

    def stamp(self, box: Box) -> str:
        """Text that changes whenever the values in `box` may have."""
        names = ["zarr.json", ".zarray", *(name for name, _, _ in self._parts(box))]
        return repr((self.place.path, box, *self.place.named_files(names)))

    def read_into(self, box: Box, out: np.ndarray, allocate: Allocate) -> None:
        # Values that do not compress grow by a header. A larger file still reads, into memory of its own.
        size, parts = math.prod(self.chunk) * self.dtype.itemsize, self._parts(box)
        room, spare = allocate((size + size // 128 + 1024,), np.dtype(np.uint8)), None
        with contextlib.closing(self.place.read_each([name for name, _, _ in parts], room)) as contents:
            for (name, inside, target), data in zip(parts, contents, strict=True):
                view = out[target]
                if view.shape == self.chunk and view.flags.c_contiguous and view.dtype == self.dtype:
                    self._decode(name, data, view)
                else:
                    spare = allocate(self.chunk, self.dtype) if spare is None else spare
                    self._decode(name, data, spare)
                    view[...] = spare[inside]

    def _parts(self, box: Box) -> list[tuple[str, Box, Box]]:
        """For each chunk that `box` meets: its file, and the common part in the chunk and in the box."""
        axes = [
            [
                (i, slice(low - i * n, high - i * n), slice(low - s.start, high - s.start))
                for i in range(s.start // n, (s.stop - 1) // n + 1)
                for low, high in [(max(s.start, i * n), min(s.stop, (i + 1) * n))]
            ]
            for s, n in zip(box, self.chunk, strict=True)
        ]
        by_chunk = (zip(*parts, strict=True) for parts in itertools.product(*axes))
        return [(self.key(index), inside, target) for index, inside, target in by_chunk]

    def _decode(self, name: str, data: bytes | memoryview | None, out: np.ndarray) -> None:
        if data is None:
            out[...] = self.fill
            return
        try:
            if self.codec is None:
                out[...] = np.frombuffer(data, self.dtype).reshape(self.chunk)
            elif _declared_size(self.codec.codec_id, data) == out.nbytes:
                self.codec.decode(data, out)
            else:
                out[...] = np.frombuffer(self.codec.decode(data), self.dtype).reshape(self.chunk)
        except (ValueError, RuntimeError) as error:
            raise RecordError(
                f"The record's chunk {self.place / name} is damaged ({error}). Write or copy it again."
            ) from None


_CODECS = ("zstd", "blosc")


def _declared_size(codec: str, data: bytes | memoryview) -> int | None:
    """The decoded size in a chunk's header. Decoders accept a buffer that is too large without a word."""
    if len(data) < 16:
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
