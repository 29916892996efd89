"""Arrays in files, as small picklable objects that open the file anew for each read.

xarray's back ends take three times as long to open a file, and sixty times to read it transposed.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
import zarr

from bspod_dask.io.paths import reading

CHUNK_BYTES = 4 * 2**20

Region = tuple[slice, ...]
Fetch = Callable[[str, Region], np.ndarray]


def grown_chunks(
    shape: Sequence[int],
    itemsize: int,
    unit: Sequence[int] | None = None,
    target: int = CHUNK_BYTES,
    order: Sequence[int] | None = None,
) -> tuple[int, ...]:
    """Whole multiples of `unit` that hold about `target` bytes. By default the last axes are filled first."""
    chunks = [max(1, min(step, size)) for step, size in zip(unit or [1] * len(shape), shape, strict=True)]
    for axis in order or reversed(range(len(shape))):
        factor = max(1, target // (math.prod(chunks) * max(1, itemsize)))
        chunks[axis] = max(1, min(shape[axis], chunks[axis] * factor))
    return tuple(chunks)


class Source:
    """Indexing by slices and integers, on top of `read`. `chunks` are the blocks in which it reads well."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def read(self, region: Region) -> np.ndarray:
        """The values in `region`, whose slices have a start, a stop and a step of one."""
        raise NotImplementedError

    def __getitem__(self, key: int | slice | tuple[int | slice, ...]) -> np.ndarray:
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
        return np.asarray(block, self.dtype).reshape(shape)[(*rest, ...)]


# The engine decodes a bare Zarr array's chunks itself, so those are not wrapped.
Array = Source | zarr.Array


class InFile(Source):
    """What ``fetch(path, region)`` reads, in chunks that are multiples of `unit`."""

    def __init__(
        self,
        path: str,
        fetch: Fetch,
        shape: Sequence[int],
        dtype: np.dtype,
        unit: Sequence[int] | None = None,
    ) -> None:
        self.path, self.fetch, self.shape, self.dtype = path, fetch, tuple(shape), dtype.newbyteorder("=")
        self.chunks = grown_chunks(shape, dtype.itemsize, unit)

    def read(self, region: Region) -> np.ndarray:
        with reading(self.path):
            return self.fetch(self.path, region)


class Transposed(Source):
    """Another source with its axes in the order `axes`. None adds an axis; one left out has length 1."""

    def __init__(self, source: Array, axes: Sequence[int | None]) -> None:
        self.source, self.axes, self.dtype = source, tuple(axes), source.dtype
        self.shape = tuple(1 if axis is None else source.shape[axis] for axis in axes)
        self.chunks = tuple(1 if axis is None else source.chunks[axis] for axis in axes)

    def read(self, region: Region) -> np.ndarray:
        parts = dict(zip(self.axes, region, strict=True))
        block = np.asarray(self.source[tuple(parts.get(axis, slice(1)) for axis in range(self.source.ndim))])
        order = [axis for axis in self.axes if axis is not None]
        order += [axis for axis in range(self.source.ndim) if axis not in order]
        return np.transpose(block, order).reshape([part.stop - part.start for part in region])


def reversed_axes(source: Array) -> Transposed:
    """A Fortran-ordered array, from a source that shows it in C order."""
    return Transposed(source, range(source.ndim)[::-1])


class Picked(Source):
    """Another source at one index of each of some axes."""

    def __init__(self, source: Array, indices: Mapping[int, int]) -> None:
        self.source, self.indices, self.dtype = source, dict(indices), source.dtype
        self.shape, self.chunks = (
            tuple(size for axis, size in enumerate(sizes) if axis not in indices)
            for sizes in (source.shape, source.chunks)
        )

    @classmethod
    def line(cls, source: Array, axis: int) -> "Picked":
        """The values along one axis, at the start of the others."""
        return cls(source, {other: 0 for other in range(source.ndim) if other != axis})

    def read(self, region: Region) -> np.ndarray:
        rest = iter(region)
        key = (self.indices[axis] if axis in self.indices else next(rest) for axis in range(self.source.ndim))
        return np.asarray(self.source[tuple(key)])


class Unpacked(Source):
    """Another source with NaN for its fill values, and the CF conventions' scale and offset applied."""

    def __init__(self, source: Array, fills: Sequence[np.generic], scaling: Mapping[str, object]) -> None:
        self.source, self.fills, self.shape, self.chunks = source, list(fills), source.shape, source.chunks
        self.packing = dict(scaling) | ({"_FillValue": fills[0]} if fills else {})
        self.dtype = self._unpack(np.zeros(1, source.dtype)).dtype

    def _unpack(self, block: np.ndarray) -> np.ndarray:
        for fill in self.fills[1:]:  # xarray warns if it is given several
            block = np.where(block == fill, self.fills[0], block)
        if self.packing.keys() == {"_FillValue"} and block.dtype.kind in "fc":
            # Every NetCDF file has a default fill value and few use it, so this must cost little.
            gaps = block == self.fills[0]
            return np.where(gaps, np.nan, block) if gaps.any() else block
        packed = xr.Dataset({"values": ("cell", block.ravel(), self.packing)})
        return xr.decode_cf(packed)["values"].values.reshape(block.shape)

    def read(self, region: Region) -> np.ndarray:
        return self._unpack(np.asarray(self.source[region]))


class Stacked(Source):
    """Sources of one shape, along a new first axis."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self.parts, self.shape = list(parts), (len(parts), *parts[0].shape)
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.chunks = grown_chunks(self.shape, self.dtype.itemsize, (1, *parts[0].chunks))

    def read(self, region: Region) -> np.ndarray:
        block = np.empty([part.stop - part.start for part in region], self.dtype)
        for index, part in enumerate(self.parts[region[0]]):
            block[index] = part[region[1:]]
        return block


class Joined(Source):
    """Sources end to end along their first axis."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self.parts = list(parts)
        self.starts = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape = (self.starts[-1], *parts[0].shape[1:])
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.chunks = grown_chunks(self.shape, self.dtype.itemsize, parts[0].chunks)

    def read(self, region: Region) -> np.ndarray:
        first, last = region[0].start, region[0].stop
        block = np.empty([part.stop - part.start for part in region], self.dtype)
        for index in range(bisect.bisect(self.starts, first) - 1, bisect.bisect_left(self.starts, last)):
            start = self.starts[index]
            low, high = max(first, start), min(last, self.starts[index + 1])
            block[low - first : high - first] = self.parts[index][low - start : high - start, *region[1:]]
        return block


class InMemory(Source):
    """A small array that has been read already."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.shape, self.chunks, self.dtype = values.shape, values.shape, values.dtype

    def read(self, region: Region) -> np.ndarray:
        return self.values[region]
