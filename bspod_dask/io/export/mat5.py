"""The elements of a version 5 MAT-file, after MathWorks' "MAT-File Format".

`scipy.io.savemat` needs several copies of an array in memory, and writes text as UTF-8, of which Octave
keeps only as many bytes as there are characters.
"""

import math
import os
import struct
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import xarray as xr

from bspod_dask.io.export.files import piece_shape, pieces
from bspod_dask.storage.chunking import Chunking, Shape, grow, relative, shape_of

# Numbers with two axes at least, rows of text, or a struct.
Node = xr.Variable | list[str] | dict[str, "Node"]

_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _STRUCT, _CHAR = 1, 2, 4
_COMPLEX, _LOGICAL = 0x800, 0x200
# The class of an array and the type of its data.
_NUMBERS = {
    "float64": (6, 9),
    "float32": (7, 7),
    "bool": (9 | _LOGICAL, 2),
    "int64": (14, 12),
    "uint64": (15, 13),
}
_NAME_BYTES = 64


def write_matrix(file: BinaryIO, name: str, node: Node, max_memory: int) -> None:
    """Append one variable, field or cell."""
    if isinstance(node, dict):
        with _matrix(file, name, _STRUCT, (1, 1)):
            file.write(struct.pack("<HHi", _INT32, 4, _NAME_BYTES))
            _element(file, _INT8, b"".join(key.encode().ljust(_NAME_BYTES, b"\0") for key in node))
            _write_unnamed(file, node.values(), max_memory)
    elif isinstance(node, xr.Variable):
        _write_numbers(file, name, node, max_memory)
    elif len(node) > 1 and not all(row.isascii() for row in node):
        # Octave holds text as UTF-8, so it cannot keep other characters in a matrix of several rows.
        with _matrix(file, name, _CELL, (len(node), 1)):
            _write_unnamed(file, ([row] for row in node), max_memory)
    else:
        width = max(map(len, node))
        text = "".join(map("".join, zip(*(row.ljust(width) for row in node), strict=True)))
        # Readers disagree on whether a surrogate pair is one character or two.
        kind, codec = (_UTF32, "utf-32-le") if max(text, default="") > "\uffff" else (_UTF16, "utf-16-le")
        with _matrix(file, name, _CHAR, (0, 0) if node == [""] else (len(node), width)):
            _element(file, kind, text.encode(codec, "replace"))


def _write_unnamed(file: BinaryIO, nodes: Iterable[Node], max_memory: int) -> None:
    for node in nodes:
        write_matrix(file, "", node, max_memory)


def _write_numbers(file: BinaryIO, name: str, array: xr.Variable, max_memory: int) -> None:
    """All real parts, then all imaginary ones, each with the first axis varying fastest."""
    part, n_parts = np.empty(0, array.dtype).real.dtype, 1 + (array.dtype.kind == "c")
    flags, kind = _NUMBERS[part.name]
    size = array.size * part.itemsize
    stride = 8 + size + -size % 8
    with _matrix(file, name, flags | _COMPLEX * (n_parts - 1), array.shape):
        start, done = file.tell(), 0
        for slab in _slabs(array, max_memory, os.path.dirname(file.name)):
            for number in range(n_parts):
                file.seek(start + number * stride + 8 + done)
                file.write(
                    np.ascontiguousarray(slab.imag if number else slab.real, part.newbyteorder("<")).data
                )
            done += slab.size * part.itemsize
        for number in range(n_parts):
            file.seek(start + number * stride)
            file.write(struct.pack("<II", kind, size))
        file.seek(size, 1)
        file.write(bytes(-size % 8))


def _slabs(array: xr.Variable, max_memory: int, folder: str) -> Iterator[np.ndarray]:
    """Consecutive parts of the transposed array.

    Each cuts across every band. So that the modes are read only once, their pieces are transposed into a
    temporary file, where a piece's share of a slab is contiguous.
    """
    shape = array.shape[::-1]
    slabs = Chunking.regular(shape, grow((1,) * array.ndim, shape, math.prod(piece_shape(array, max_memory))))
    if len(slabs) == 1 or not array.chunks:
        yield from (array[box[::-1]].values.T for box in slabs)
        return
    with tempfile.TemporaryFile(dir=folder) as spill:
        starts = []
        for box, values in pieces(array, max_memory):
            starts.append((box[::-1], spill.tell()))
            spill.write(np.ascontiguousarray(values.T, array.dtype).data)
        for box in slabs:
            slab = np.empty(shape_of(box), array.dtype)
            for piece, start in starts:
                both = tuple(
                    slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, piece, strict=True)
                )
                if min(shape_of(both)) > 0:
                    share = slab[relative(both, box)]
                    first = np.ravel_multi_index([s.start for s in relative(both, piece)], shape_of(piece))
                    spill.seek(start + int(first) * slab.itemsize)
                    share[...] = np.frombuffer(spill.read(share.nbytes), array.dtype).reshape(share.shape)
            yield slab


@contextmanager
def _matrix(file: BinaryIO, name: str, flags: int, shape: Shape) -> Iterator[None]:
    """The heading of an array, whose length is filled in once its content is written."""
    start = file.tell()
    file.write(bytes(8))
    _element(file, _UINT32, struct.pack("<II", flags, 0))
    _element(file, _INT32, struct.pack(f"<{len(shape)}i", *shape))
    _element(file, _INT8, name.encode())
    yield
    end = file.tell()
    file.seek(start)
    file.write(struct.pack("<II", _MATRIX, end - start - 8))
    file.seek(end)


def _element(file: BinaryIO, kind: int, data: bytes) -> None:
    file.write(struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8))
