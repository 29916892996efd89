"""The elements of a version 5 MAT-file, after MathWorks' "MAT-File Format".

`scipy.io.savemat` needs several copies of an array in memory, and writes text as UTF-8, of which Octave
keeps only as many bytes as there are characters.
"""

import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import xarray as xr

from bspod_dask.io.export.files import piece_room
from bspod_dask.storage.chunking import Chunking, Shape, grow

# Numbers with two axes at least, rows of text, a column of cells, or a struct.
Node = xr.Variable | list[str] | tuple["Node", ...] | dict[str, "Node"]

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
_SLAB_BYTES = 2**26


def write_matrix(file: BinaryIO, name: str, node: Node, max_memory: int) -> None:
    """Append one variable, field or cell."""
    if isinstance(node, dict):
        with _matrix(file, name, _STRUCT, (1, 1)):
            file.write(struct.pack("<HHi", _INT32, 4, _NAME_BYTES))
            _element(file, _INT8, b"".join(key.encode().ljust(_NAME_BYTES, b"\0") for key in node))
            _write_unnamed(file, node.values(), max_memory)
    elif isinstance(node, tuple):
        with _matrix(file, name, _CELL, (len(node), 1)):
            _write_unnamed(file, node, max_memory)
    elif isinstance(node, list):
        text = "".join(map("".join, zip(*node, strict=True)))
        # Readers disagree on whether a surrogate pair is one character or two.
        kind, codec = (_UTF32, "utf-32-le") if max(text, default="") > "\uffff" else (_UTF16, "utf-16-le")
        with _matrix(
            file, name, _CHAR, (len(node), len(node[0])) if text else (len(node) * (len(node) > 1), 0)
        ):
            _element(file, kind, text.encode(codec, "replace"))
    else:
        _write_numbers(file, name, node, max_memory)


def _write_unnamed(file: BinaryIO, nodes: Iterable[Node], max_memory: int) -> None:
    for node in nodes:
        write_matrix(file, "", node, max_memory)


def _write_numbers(file: BinaryIO, name: str, array: xr.Variable, max_memory: int) -> None:
    """All real parts, then all imaginary ones, each with the first axis varying fastest."""
    part, n_parts = np.empty(0, array.dtype).real.dtype, 1 + (array.dtype.kind == "c")
    flags, kind = _NUMBERS[part.name]
    size = array.size * part.itemsize
    stride = 8 + size + -size % 8
    # A slab that is contiguous in the file cuts across every band, so larger ones save reading.
    most = min(piece_room(max_memory), _SLAB_BYTES) // array.dtype.itemsize
    shape = array.shape[::-1]
    with _matrix(file, name, flags | _COMPLEX * (n_parts - 1), array.shape):
        start, done = file.tell(), 0
        for box in Chunking.regular(shape, grow((1,) * array.ndim, shape, most)):
            slab = array[box[::-1]].values.T
            for number in range(n_parts):
                file.seek(start + number * stride + 8 + done)
                file.write(
                    np.ascontiguousarray(slab.imag if number else slab.real, part.newbyteorder("<")).data
                )
            done += math.prod(slab.shape) * part.itemsize
            del slab
        for number in range(n_parts):
            file.seek(start + number * stride)
            file.write(struct.pack("<II", kind, size))
        file.seek(size, 1)
        file.write(bytes(-size % 8))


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
