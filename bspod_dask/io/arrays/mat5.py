"""MATLAB files of versions 5 to 7.

SciPy reads the values. It cannot tell whether a variable is complex, or where it lies in the file,
without loading it, so the few bytes that head each variable are read here.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.sources import InFile, Region, raw
from bspod_dask.io.paths import reading

_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _COMPRESSED = 1, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_DEFLATE_RATIO = 1032


class Variable(NamedTuple):
    """The heading of a variable. `dtype` is None for a cell array, `offset` if it cannot be mapped."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype | None
    offset: int | None


def load(path: str, name: str) -> np.ndarray:
    """One variable of the file."""
    with reading(path):
        return loadmat(path, variable_names=[name], appendmat=False).get(name, np.empty(0))


def _fetch(name: str, path: str, region: Region) -> np.ndarray:
    return load(path, name)[region]


def catalogue(path: str) -> Catalogue:
    """The numeric variables of the file."""
    entries = {}
    for name, shape, dtype, offset in variables(path):
        if dtype is not None and offset is not None:
            entries[name] = Entry(raw(path, offset, shape, dtype, fortran=True))
        elif dtype is not None:  # compressed or complex, so it can only be read whole
            entries[name] = Entry(InFile(path, partial(_fetch, name), shape, dtype, shape))
    return Catalogue(path, "MATLAB v5", entries, time_first=False)


def variables(path: str) -> Iterator[Variable]:
    """The numeric and cell arrays in the file that are not empty."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        endian = "<" if file.read(128).endswith(b"IM") else ">"
        start = 128
        while start + 8 <= size:
            file.seek(start)
            head = file.read(2048)
            kind, length = struct.unpack_from(endian + "II", head)
            packed = kind == _COMPRESSED
            if start + 8 + length > size:
                raise RecordError(f"{path} is truncated: it ends inside a variable. Copy or save it again.")
            if packed:
                head = zlib.decompressobj().decompress(head[8:], 1024)
            variable = _heading(head, endian, None if packed else start) if length else None
            if variable and math.prod(variable.shape) > length * (_DEFLATE_RATIO if packed else 1):
                raise RecordError(
                    f"{path} declares {variable.name!r} to have shape {variable.shape}, far more than "
                    "the file can hold. Save it again."
                )
            if variable:
                yield variable
            start += 8 + length


def _heading(head: bytes, endian: str, start: int | None) -> Variable | None:
    (flags,) = struct.unpack_from(endian + "I", head, 16)
    kind = flags & 0xFF
    if flags & _LOGICAL or (kind != _CELL and kind not in _CLASSES):
        return None
    _, at, length, following = _element(head, 24, endian)
    shape = struct.unpack_from(f"{endian}{length // 4}i", head, at)
    _, at, length, following = _element(head, following, endian)
    name = head[at : at + length].decode("latin-1")
    if not name or min(shape) < 1:
        return None
    if kind == _CELL:
        return Variable(name, shape, None, None)
    dtype = np.dtype(endian + _CLASSES[kind])
    if flags & _COMPLEX:
        return Variable(name, shape, np.result_type(dtype, np.complex64), None)
    # MATLAB stores whole numbers in a narrower type than their class.
    stored, at, _, _ = _element(head, following, endian)
    is_plain = _STORED.get(stored) == _CLASSES[kind]
    return Variable(name, shape, dtype, start + at if start and is_plain else None)


def _element(head: bytes, at: int, endian: str) -> tuple[int, int, int, int]:
    """The type, start and length of the data of the element at `at`, and the start of the next."""
    kind, length = struct.unpack_from(endian + "II", head, at)
    if kind >> 16:
        return kind & 0xFFFF, at + 4, kind >> 16, at + 8
    return kind, at + 8, length, at + 8 + -(-length // 8) * 8
