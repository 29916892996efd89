"""A record as one array that can be read box by box, whatever holds it."""

import hashlib
import itertools
import math
import sys
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import dask
import dask.array as da
import numpy as np
import zarr

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.origin import Origin, origin_of
from bspod_dask.engine.source.zarr_chunks import ZarrChunks
from bspod_dask.storage.chunking import Box, Chunking, Shape, grow, relative, shape_of
from bspod_dask.storage.locations import Location

# Small chunks are asked for this many bytes at a time.
BATCH = 4 * 2**20


@dataclass(frozen=True, eq=False)
class Field:
    """One array. `axes[i]` is its axis for the source's axis `i`, or None where it has none."""

    array: Any  # NumPy, Dask, or anything that gives an array when sliced
    axes: tuple[int | None, ...]
    chunks: tuple[Shape, ...] | None  # None if it is in memory
    stored_chunk_bytes: int = 0  # of the file behind a derived array, where that is known
    origin: Origin | None = None
    name: str = ""

    @classmethod
    def of(cls, array: Any, axes: Sequence[int | None], stored_chunk_bytes: int = 0) -> "Field":
        if not isinstance(array, da.Array):
            return cls(array, tuple(axes), None)
        inner = _wrapped(array)
        if isinstance(inner, np.ndarray):
            return cls(inner, tuple(axes), None)
        reader = array if inner is None else ZarrChunks.of(inner) or inner
        return cls(reader, tuple(axes), array.chunks, stored_chunk_bytes, origin_of(array), array.name)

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


@dataclass(frozen=True, eq=False)
class Source:
    """Fields seen as one array. If `field_axis` is set, they are stacked along it."""

    fields: tuple[Field, ...]
    shape: Shape
    dtype: np.dtype
    field_axis: int | None = None

    @property
    def in_memory(self) -> bool:
        return all(field.chunks is None for field in self.fields)

    @property
    def graphs(self) -> list[da.Array]:
        return [field.array for field in self.fields if isinstance(field.array, da.Array)]

    def chunking(self) -> Chunking:
        """The boxes that are read at no extra cost. Where fields differ, the coarsest decides."""
        edges: list[Sequence[int]] = []
        for i, n in enumerate(self.shape):
            options = [f.chunks[axis] for f in self.fields if f.chunks and (axis := f.axes[i]) is not None]
            if options:
                coarsest = min(options, key=len)
                edges.append((0, *itertools.accumulate(filter(None, coarsest))))
            else:
                # Fields of one graph may share work, such as parsing a file, so they are read together.
                edges.append((0, n) if i == self.field_axis and self.graphs else range(n + 1))
        return Chunking(tuple(edges))

    def overhead(self) -> tuple[int, int]:
        """Bytes in the largest chunk that reading decodes, and how many copies of it can be alive."""
        if self.in_memory:
            return 0, 0
        sizes = [
            max(math.prod(map(max, f.chunks)) * f.array.dtype.itemsize, f.stored_chunk_bytes)
            for f in self.fields
            if f.chunks
        ]
        if self.graphs:
            return sum(sizes), 6
        return max(sizes), 2 if all(isinstance(f.array, ZarrChunks) for f in self.fields) else 4

    def read(self, box: Box, out: np.ndarray, buffers: Buffers) -> None:
        """Fill `out` with the values in `box`."""
        sources, targets = [], []
        for number, field in enumerate(self.fields):
            mine = out
            if (axis := self.field_axis) is not None:
                if not box[axis].start <= number < box[axis].stop:
                    continue
                mine = out[(*[slice(None)] * axis, slice(number - box[axis].start, None))]
                mine = mine[(*[slice(None)] * axis, slice(1))]
            region, view = field.region(box), field.view(mine)
            if isinstance(field.array, da.Array):
                sources.append(field.array[region])
                targets.append(_Target(view))
            elif isinstance(field.array, ZarrChunks):
                with buffers.borrowed():
                    field.array.read_into(region, view, buffers)
            elif field.chunks is None:
                view[...] = field.array[region]
            else:
                _read_in_batches(field, region, view)
        if sources:
            da.store(sources, targets, lock=False, scheduler=dask.get)  # type: ignore[arg-type]

    @property
    def stamps_by_box(self) -> bool:
        """Whether each task can stamp its own files, which spares the client a look at all of them."""
        return all(field.origin and isinstance(field.array, ZarrChunks) for field in self.fields)

    def box_stamp(self, box: Box) -> bytes:
        """The state of the files that hold `box`, where `stamps_by_box` is true."""
        first, stop = (0, 1) if (axis := self.field_axis) is None else (box[axis].start, box[axis].stop)
        return repr([(f.axes, f.array.stamp(f.region(box))) for f in self.fields[first:stop]]).encode()

    def stamp(self) -> str | None:
        """A digest of the state of the files behind the fields, or None if they are not all known."""
        digest = hashlib.sha256()
        seen: set[str] = set()
        for field in self.fields:
            if field.origin is None:
                return None
            digest.update(field.name.encode())
            paths, options = set(field.origin.paths) - seen, field.origin.storage_options
            files = ((path, file) for path in paths for file in Location.at(path, options).files())
            seen |= paths
            # A sum does not depend on the order of the listing, which need not be kept.
            total = sum(int.from_bytes(hashlib.sha256(repr(file).encode()).digest()) for file in files)
            digest.update(str(total).encode())
        return digest.hexdigest()

    def travels(self) -> bool:
        """Whether workers can be sent a recipe for the values, rather than the values or an open file."""
        if any(field.chunks is None for field in self.fields):
            return False
        try:
            cloudpickle.dump(self, _Limit(max(2**20, math.prod(self.shape) // 10)), protocol=5)
        except Exception:
            return False
        return True

    def needs_staging(self) -> bool:
        """Whether a task cannot cheaply compute its own box: chunks live on workers or share ancestors."""
        distributed = sys.modules.get("distributed")
        for array in self.graphs:
            graph = array.dask
            last = graph.cull({(array.name, *(n - 1 for n in array.numblocks))})
            if len(last) > 16 + 8 * len(graph) / array.npartitions:
                return True
            # Spelling out every task of a large record would take seconds.
            layers = [last, *(layer for layer in graph.layers.values() if layer.is_materialized())]
            if distributed and distributed.futures_of([dict(layer) for layer in layers]):
                return True
        return False

    def staged(self, place: Location) -> "Source":
        """The same source, after Dask has computed its graphs once into Zarr arrays in `place`."""
        fields, sources, targets = [], [], []
        for number, field in enumerate(self.fields):
            if isinstance(array := field.array, da.Array):
                target = zarr.create_array(
                    (place / str(number)).zarr_store(),
                    shape=array.shape,
                    chunks=tuple(map(int, array.chunksize)),
                    dtype=array.dtype,
                    compressors=None,
                    overwrite=True,
                )
                sources.append(array.rechunk(array.chunksize))
                targets.append(target)
                field = replace(field, array=ZarrChunks.of(target) or target, origin=None)
            fields.append(field)
        da.store(sources, targets, lock=False)  # type: ignore[arg-type]
        return replace(self, fields=tuple(fields))


class _Target:
    """Lets Dask write to an array without hashing it or taking it for a result it has seen."""

    def __init__(self, view: np.ndarray) -> None:
        self.view, self.token = view, uuid.uuid4().hex

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self.view[index] = _plain(values)

    def __dask_tokenize__(self) -> str:
        return self.token


class _Limit:
    """A file that takes only so many bytes."""

    def __init__(self, room: int) -> None:
        self.room = room

    def write(self, data: Any) -> None:
        self.room -= memoryview(data).nbytes
        if self.room < 0:
            raise OverflowError


def _plain(values: Any) -> np.ndarray:
    """An ordinary array, with NaN where `values` was masked."""
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    return np.asarray(values)


def _wrapped(array: da.Array) -> Any:
    """The object given to `from_array`, if `array` is nothing more than that."""
    layers = array.dask.layers
    key = f"original-{array.name}"
    inner = layers[key].get(key) if set(layers) == {array.name, key} else None
    return inner if getattr(inner, "shape", None) == array.shape and not array.dtype.hasobject else None


def _read_in_batches(field: Field, region: Box, out: np.ndarray) -> None:
    assert field.chunks is not None
    chunks = Chunking(tuple(np.cumsum((0, *sizes)).tolist() for sizes in field.chunks)).within(region)
    for batch in chunks.merged(grow(chunks.largest, shape_of(region), BATCH // field.array.dtype.itemsize)):
        out[relative(batch, region)] = _plain(field.array[batch])
