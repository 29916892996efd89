"""A record as one array that can be read box by box, whatever holds it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.expression import Expression, RunStage
from bspod_dask.engine.source.field import Field, plain
from bspod_dask.engine.source.zarr_chunks import ZarrChunks
from bspod_dask.storage.chunking import Box, Chunking, Shape
from bspod_dask.storage.locations import Location


@dataclass(frozen=True, eq=False)
class Source:
    """Fields seen as one array. If `field_axis` is set, they are stacked along it."""

    fields: tuple[Field, ...]
    shape: Shape
    dtype: np.dtype
    field_axis: int | None = None
    dims: tuple[str | None, ...] = ()  # the record's names for the axes, for messages
    expression: Expression | None = None  # of the fields that are graphs

    def __post_init__(self) -> None:
        graphs = {n: field for n, field in enumerate(self.fields) if isinstance(field.reader, da.Array)}
        if graphs and self.expression is None:
            chunks = self._coarsest_chunks(together=True)
            object.__setattr__(self, "expression", Expression(graphs, chunks, self.dtype.itemsize))

    def chunking(self) -> Chunking:
        """The boxes that are read at no extra cost."""
        return self.expression.batches if self.expression else self._coarsest_chunks(together=False)

    def _coarsest_chunks(self, together: bool) -> Chunking:
        edges: list[Sequence[int]] = []
        for i, n in enumerate(self.shape):
            options = [
                f.chunks.edges[axis] for f in self.fields if f.chunks and (axis := f.axes[i]) is not None
            ]
            edges.append(
                min(options, key=len, default=(0, n) if i == self.field_axis and together else range(n + 1))
            )
        return Chunking(tuple(edges))

    def overhead(self) -> tuple[int, int]:
        """Bytes in the largest chunk that reading decodes, and the most memory that a read takes."""
        readers = [self.expression if isinstance(f.reader, da.Array) else f.reader for f in self.fields]
        return max(f.chunk_bytes for f in self.fields), max(r.working_bytes for r in readers if r)

    @property
    def cheap_to_read(self) -> bool:
        """Whether reading is no more than copying."""
        return all(
            not f.chunks or (isinstance(f.reader, ZarrChunks) and not f.reader.compressed)
            for f in self.fields
        )

    def read(self, box: Box, out: np.ndarray, buffers: Buffers) -> None:
        """Fill `out` with the values in `box`."""
        computed = {}
        for number, field, view in self.by_field(box, out):
            if isinstance(field.reader, da.Array):
                computed[number] = view
            else:
                field.reader.read_into(field.region(box), view, buffers)
        if computed:
            assert self.expression is not None
            self.expression.read(box, computed)

    def by_field(self, box: Box, out: np.ndarray) -> Iterator[tuple[int, Field, np.ndarray]]:
        """Each field that `box` meets, with its number and its part of `out` in its own order of axes."""
        for number, field in enumerate(self.fields):
            if (axis := self.field_axis) is None:
                yield number, field, field.view(out)
            elif box[axis].start <= number < box[axis].stop:
                at = number - box[axis].start
                yield number, field, field.view(out[(*[slice(None)] * axis, slice(at, at + 1))])

    def travels(self) -> bool:
        """Whether workers can be sent a recipe for the values, rather than the values or an open file."""
        if any(field.chunks is None for field in self.fields):
            return False
        try:
            cloudpickle.dump(self, _Limit(max(2**20, math.prod(self.shape) // 10)), protocol=5)
        except Exception:
            return False
        return True

    @property
    def on_workers(self) -> bool:
        return self.expression is not None and self.expression.on_workers

    def needs_staging(self) -> bool:
        """Whether a task cannot cheaply compute its own box: chunks live on workers or share work."""
        return self.expression is not None and (self.on_workers or bool(self.expression.rounds))

    def staged(self, place: Location, run: RunStage) -> "Source":
        """The same source, once what its boxes cannot compute by themselves has been written to `place`."""
        assert self.expression is not None
        if not self.on_workers:
            return replace(self, expression=self.expression.shared(place, run))
        fields, sources, targets = list(self.fields), [], []
        for number, field in enumerate(fields):
            if isinstance(array := field.reader, da.Array):
                store, chunks = (place / str(number)).zarr_store(), tuple(map(int, array.chunksize))
                targets.append(
                    zarr.create_array(
                        store,
                        shape=array.shape,
                        chunks=chunks,
                        dtype=self.dtype,
                        compressors=Crc32cCodec(),
                        overwrite=True,
                    )
                )
                sources.append(
                    array.map_blocks(plain, meta=np.empty((0,) * array.ndim, self.dtype)).rechunk(chunks)
                )
                fields[number] = Field.of(da.from_array(targets[-1], chunks, name=False), field.axes)
        da.store(sources, targets, lock=False)  # type: ignore[arg-type]
        return replace(self, fields=tuple(fields), expression=None)


class _Limit:
    """A file that takes only so many bytes."""

    def __init__(self, room: int) -> None:
        self.room = room

    def write(self, data: Any) -> None:
        self.room -= memoryview(data).nbytes
        if self.room < 0:
            raise OverflowError
