"""MATLAB files of versions 5 to 7, after MathWorks' "MAT-File Format".

SciPy can only load a variable whole, which for a record is more than memory. So this finds where the values
of each array lie, inside structs, cells and compression too.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.streams import Cursor, Stream, array_at
from bspod_dask.io.matlab.tree import EMPTY, OBJECT, SPARSE, Cells, Node, Variables
from bspod_dask.io.paths import shown

_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_COMPRESSED, _UTF8 = 15, 16
_COMPLEX, _LOGICAL = 0x800, 0x200


class _Element(NamedTuple):
    """The type of a data element, where its data are and how long, and where the next one starts."""

    kind: int
    start: int
    length: int
    end: int
    data: bytes


@contextmanager
def variables(path: str) -> Iterator[Variables]:
    """The variables in the file."""
    whole, found, at = Stream.whole(path), {}, 128
    with whole.opened() as cursor:
        endian = "<" if cursor.read(126, 2) == b"IM" else ">"
        while at + 8 <= whole.size:
            kind, length = struct.unpack(endian + "II", cursor.read(at, 8))
            if at + 8 + length > whole.size:
                raise RecordError(
                    f"{shown(path)} is truncated: it ends inside a variable. Copy or save it again."
                )
            is_packed = kind == _COMPRESSED
            stream = (
                Stream(path, at + 8, length, zlib.MAX_WBITS) if is_packed else Stream(path, at, 8 + length)
            )
            with stream.opened() as own:
                name = _Parser(own, endian).heading(8)[2] if length else ""
            if name:  # the one without a name holds the insides of objects
                found[name] = partial(_variable, stream, endian)
            at += 8 + length
    yield found


def _variable(stream: Stream, endian: str) -> Node:
    with stream.opened() as cursor:
        node, end = _Parser(cursor, endian).matrix(0)
        if isinstance(node, Cells | dict):
            cursor.read(end - 8, 0)  # so that leaving checks the checksum, whichever field is read later
        return node


class _Parser:
    """Reads elements strictly from start to end, as a compressed stream needs."""

    def __init__(self, cursor: Cursor, endian: str) -> None:
        self.cursor, self.endian = cursor, endian

    def element(self, at: int, most: int = 0) -> _Element:
        """The element at `at`, with up to `most` bytes of its data."""
        tag = self.cursor.read(at, 8)
        kind, length = struct.unpack(self.endian + "II", tag)
        if kind >> 16:  # up to four bytes of data share the tag
            return _Element(kind & 0xFFFF, at + 4, kind >> 16, at + 8, tag[4 : 4 + (kind >> 16)])
        data = self.cursor.read(at + 8, min(length, most)) if most else b""
        return _Element(kind, at + 8, length, at + 8 + -(-length // 8) * 8, data)

    def heading(self, at: int) -> tuple[int, tuple[int, ...], str, int]:
        """The flags, shape and name that start at `at`, and where they end."""
        first = self.element(at, 4)
        (flags,) = struct.unpack(self.endian + "I", first.data)
        sizes = first._replace(data=b"") if flags & 0xFF == _OPAQUE else self.element(first.end, 1024)
        name = self.element(sizes.end, 1024)
        shape = struct.unpack(f"{self.endian}{len(sizes.data) // 4}i", sizes.data)
        return flags, shape, name.data.decode("latin-1"), name.end

    def matrix(self, at: int) -> tuple[Node, int]:
        """The value at `at`, and where the next one starts."""
        whole = self.element(at)
        if not whole.length:
            return EMPTY, whole.end
        flags, shape, name, at = self.heading(whole.start)
        kind, count = flags & 0xFF, math.prod(shape)
        if kind not in (_CELL, _STRUCT, _CHAR, *_CLASSES):
            return SPARSE if kind == _SPARSE else OBJECT, whole.end
        if count < 1:
            return EMPTY, whole.end
        if count > whole.length and kind != _STRUCT:
            raise RecordError(
                f"{shown(self.cursor.stream.path)} declares {name or 'a cell'!r} to have shape {shape}, far "
                "more than the file can hold. Save it again."
            )
        if kind == _CHAR:
            text = self.element(at, 2000)
            return text.data.replace(b"\0", b"").decode(
                "utf-8" if text.kind == _UTF8 else "latin-1", "replace"
            ), whole.end
        return (
            self._numbers(at, flags, shape) if kind in _CLASSES else self._container(at, kind, shape)
        ), whole.end

    def _numbers(self, at: int, flags: int, shape: tuple[int, ...]) -> Node:
        dtype = np.dtype(bool if flags & _LOGICAL else _CLASSES[flags & 0xFF])
        elements = [self.element(at)]
        if flags & _COMPLEX:
            dtype = np.result_type(dtype, np.complex64)
            elements.append(self.element(elements[0].end))
        # MATLAB stores whole numbers in a narrower type than their class.
        parts = [(own.start, np.dtype(self.endian + _STORED[own.kind])) for own in elements]
        if any(
            own.length != math.prod(shape) * part[1].itemsize
            for own, part in zip(elements, parts, strict=True)
        ):
            raise ValueError(f"an array of shape {shape} has another number of values")
        return array_at(self.cursor.stream, parts, shape, dtype, fortran=True)

    def _container(self, at: int, kind: int, shape: tuple[int, ...]) -> Node:
        names = [""]
        if kind == _STRUCT:
            size = self.element(at, 4)
            (width,) = struct.unpack(self.endian + "i", size.data)
            packed = self.element(size.end, 2**20)
            starts, at = range(0, packed.length, width or 1), packed.end
            names = [packed.data[i : i + width].partition(b"\0")[0].decode("latin-1") for i in starts]
        items: list[Node] = []
        for _ in range(math.prod(shape) if names else 0):
            fields = {}
            for name in names:
                fields[name], at = self.matrix(at)
            items.append(fields if kind == _STRUCT else fields[""])
        return (
            EMPTY if not items else items[0] if kind == _STRUCT and len(items) == 1 else Cells(shape, items)
        )
