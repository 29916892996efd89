"""Arrays in files, as small picklable objects that open the file anew for each read.

Every source has ``shape``, ``dtype`` and ``chunks``, the blocks in which it reads well.
"""

import bisect
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.paths import reading

CHUNK_BYTES = 4 * 2**20

Region = tuple[slice, ...]


def grown_chunks(
    shape: Sequence[int], itemsize: int, unit: Sequence[int] | None = None, target: int = CHUNK_BYTES
) -> tuple[int, ...]:
    """Whole multiples of `unit` that hold about `target` bytes, filling the last axes first."""
    chunks = [max(1, min(step, size)) for step, size in zip(unit or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        factor = max(1, target // (math.prod(chunks) * itemsize))
        chunks[axis] = max(1, min(shape[axis], chunks[axis] * factor))
    return tuple(chunks)


class Source:
    """Indexing by slices and integers, on top of a `read` of ascending slices."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def read(self, region: Region) -> np.ndarray:
        """The values in `region`, whose slices have a start, a stop and a step of one."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        region: list[slice] = []
        rest: list[slice | int] = []
        for index, size in itertools.zip_longest(key, self.shape, fillvalue=slice(None)):
            picked = range(size)[index]  # type: ignore[arg-type]
            if isinstance(picked, int):
                region.append(slice(picked, picked + 1))
                rest.append(0)
            else:
                ends = sorted((picked[0], picked[-1])) if picked else (0, -1)
                region.append(slice(ends[0], ends[1] + 1))
                rest.append(slice(None, None, picked.step))
        shape = [part.stop - part.start for part in region]
        block = self.read(tuple(region)) if all(shape) else np.empty(shape, self.dtype)
        return np.asarray(block, self.dtype)[tuple(rest)]


class Raw(Source):
    """A C-ordered array at an offset in a file."""

    def __init__(self, path: str, offset: int, shape: Sequence[int], stored: np.dtype) -> None:
        self.path, self.offset, self.stored = path, offset, stored
        self.shape, self.dtype = tuple(shape), stored.newbyteorder("=")
        self.chunks = grown_chunks(shape, stored.itemsize)
        if offset + math.prod(shape) * stored.itemsize > os.path.getsize(path):
            raise RecordError(
                f"{path} is truncated or damaged: it is too small for the array of shape {self.shape} "
                "that its header declares. Copy or export it again."
            )

    def read(self, region: Region) -> np.ndarray:
        with reading(self.path):
            mapped = np.memmap(self.path, self.stored, "r", self.offset, self.shape or (1,))
            return np.array(mapped[region] if region else mapped[0], self.dtype)


class Transposed(Source):
    """Another source with its axes in the order `axes`. None adds an axis; one left out has length 1."""

    def __init__(self, source: Any, axes: Sequence[int | None]) -> None:
        self.source, self.axes, self.dtype = source, tuple(axes), source.dtype
        self.shape = tuple(1 if axis is None else source.shape[axis] for axis in axes)
        self.chunks = tuple(1 if axis is None else source.chunks[axis] for axis in axes)

    def read(self, region: Region) -> np.ndarray:
        parts = dict(zip(self.axes, region, strict=True))
        block = self.source[tuple(parts.get(axis, slice(0, 1)) for axis in range(self.source.ndim))]
        order = [axis for axis in self.axes if axis is not None]
        order += [axis for axis in range(self.source.ndim) if axis not in order]
        return np.transpose(block, order).reshape([part.stop - part.start for part in region])


def reversed_axes(source: Any) -> Transposed:
    """A Fortran-ordered array, from a source that shows it in C order."""
    return Transposed(source, range(source.ndim)[::-1])


class Unpacked(Source):
    """Another source with the CF conventions' fill value, scale and offset applied."""

    def __init__(self, source: Any, packing: Mapping[str, Any]) -> None:
        self.source, self.packing = source, dict(packing)
        self.shape, self.chunks = source.shape, getattr(source, "shards", None) or source.chunks
        self.dtype = self._unpack(np.zeros(1, source.dtype)).dtype

    def _unpack(self, block: np.ndarray) -> np.ndarray:
        packed = xr.Dataset({"values": ("cell", block.ravel(), self.packing)})
        return xr.decode_cf(packed)["values"].values.reshape(block.shape)

    def read(self, region: Region) -> np.ndarray:
        return self._unpack(np.asarray(self.source[region]))


class Joined(Source):
    """Sources end to end along their first axis."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = list(parts)
        self.starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape = (self.starts[-1], *parts[0].shape[1:])
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.chunks = grown_chunks(self.shape, self.dtype.itemsize, parts[0].chunks)

    def read(self, region: Region) -> np.ndarray:
        block = np.empty([part.stop - part.start for part in region], self.dtype)
        first, last = region[0].start, region[0].stop
        for index in range(
            bisect.bisect_right(self.starts, first) - 1, bisect.bisect_left(self.starts, last)
        ):
            start = self.starts[index]
            low, high = max(first, start), min(last, self.starts[index + 1])
            block[low - first : high - first] = self.parts[index][
                slice(low - start, high - start), *region[1:]
            ]
        return block


class InMemory(Source):
    """A small array that has been read already."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.shape, self.chunks, self.dtype = values.shape, values.shape, values.dtype

    def read(self, region: Region) -> np.ndarray:
        return self.values[region]
