"""The lists in OpenFOAM's files: ASCII or binary, gzipped or collated.

VTK's reader rounds all values to single precision, does not know collated files, and builds the mesh
again for each time.
"""

import gzip
import os
import re
from dataclasses import dataclass

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.mesh.cells import offsets_of

WIDTHS = {"Scalar": 1, "SphericalTensor": 1, "Vector": 3, "SymmTensor": 6, "Tensor": 9}

_GAP = rb"(?:\s|//[^\n]*\n|/\*.*?\*/)*+"
_HEADER = re.compile(_GAP + rb"FoamFile" + _GAP + rb"\{([^}]*)\}", re.S)
_ENTRY = re.compile(r'([\w.]+)\s+("[^"]*"|[^;]*);')
_COUNT = re.compile(_GAP + rb"(\d+)" + _GAP + rb"([({]?)", re.S)
_BLOCK = re.compile(rb"(?<![\w.])(\d+)\s*\(")
_INTERNAL = re.compile(rb"\binternalField\s+(?:uniform\s([^;]*);|nonuniform\s+(?:List<\w+>)?)")
_BLANKS = bytes.maketrans(b"()", b"  ")


@dataclass
class Stream:
    """One processor's part of a file, read from the front. Damage raises a ValueError."""

    data: bytes
    header: dict[str, str]
    at: int

    def numbers(self, kind: str, width: int = 1) -> np.ndarray:
        """The next list, of a "label" or "scalar" `kind`, with a row for each entry."""
        count, bracket = self._count()
        dtype = np.dtype(np.int32 if kind == "label" else np.float64)
        if bracket == b"{":
            return np.broadcast_to(self._text(self.data.index(b"}", self.at), dtype), (count, width))
        if not count:
            self.at = self.data.index(b")", self.at) + 1 if bracket else self.at
            return np.zeros((0, width), np.int32 if kind == "label" else np.float32)
        if self.header.get("format") == "binary":
            return self._binary(kind, count * width).reshape(count, width)
        return self._rows(self._text(self._end(nested=width > 1), dtype), count, width)

    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and corners of a list of faces."""
        if "Compact" in self.header.get("class", ""):
            return self.numbers("label").ravel().astype(np.int64), self.numbers("label").ravel()
        count, _ = self._count()
        if self.header.get("format") == "binary" or not count:
            faces = [self.numbers("label").ravel() for _ in range(count)]
            return offsets_of([len(face) for face in faces]), np.concatenate([np.zeros(0, np.int32), *faces])
        text = self.data[self.at : self._end(nested=True)].replace(b"(", b" -1 ").translate(_BLANKS)
        numbers = np.fromstring(text, np.int32, sep=" ")
        marks = np.flatnonzero(numbers < 0)
        offsets = offsets_of(self._rows(numbers[marks - 1], count, 1).ravel())
        return offsets, self._rows(np.delete(numbers, [marks, marks - 1]), offsets[-1], 1).ravel()

    def internal_field(self, count: int, width: int) -> np.ndarray:
        """The values in `count` cells."""
        if not (found := _INTERNAL.search(self.data, self.at)):
            raise ValueError("it has no internalField of plain numbers")
        if found[1]:
            return np.broadcast_to(np.fromstring(found[1].translate(_BLANKS), sep=" "), (count, width))
        self.at = found.end()
        values = self.numbers("scalar", width)
        if len(values) != count:
            raise ValueError(f"it has {len(values)} values for a mesh of {count} cells")
        return values

    def _count(self) -> tuple[int, bytes]:
        if not (found := _COUNT.match(self.data, self.at)):
            raise ValueError("a list is missing")
        self.at = found.end()
        return int(found[1]), found[2]

    def _end(self, *, nested: bool) -> int:
        if not (found := re.compile(rb"\)\s*\)" if nested else rb"\)").search(self.data, self.at)):
            raise ValueError("a list stops short")
        return found.end() - 1

    def _text(self, end: int, dtype: np.dtype) -> np.ndarray:
        text, self.at = self.data[self.at : end].translate(_BLANKS), end + 1
        return np.fromstring(text, dtype, sep=" ")

    def _binary(self, kind: str, count: int) -> np.ndarray:
        arch = self.header.get("arch", "")
        stated = re.search(rf"{kind}=(\d+)", arch)
        # Files of openfoam.org do not state their sizes. The closing bracket shows them.
        for size in [int(stated[1]) // 8] if stated else (4, 8) if kind == "label" else (8, 4):
            end = self.at + count * size
            if re.match(rb"\)(?:[\s;)]|\Z)", self.data[end : end + 2]):
                dtype = np.dtype(f"{'>' if 'MSB' in arch else '<'}{'i' if kind == 'label' else 'f'}{size}")
                values, self.at = np.frombuffer(self.data, dtype, count, self.at), end + 1
                return values.astype(dtype.newbyteorder("="), copy=False)
        raise ValueError("a list stops short")

    @staticmethod
    def _rows(values: np.ndarray, count: int, width: int) -> np.ndarray:
        if len(values) != count * width:
            raise ValueError(f"a list has {len(values)} numbers in place of {count * width}")
        return values.reshape(count, width)


def existing(path: str) -> str | None:
    """`path`, or its gzipped form, if either is a file."""
    return next((own for own in (path, path + ".gz") if os.path.isfile(own)), None)


def streams(path: str) -> list[Stream]:
    """The contents of a file: one stream, or one for each processor if it is collated."""
    data = _contents(path)
    header, at = _header(data)
    if not header:
        raise ValueError("it has no FoamFile header")
    if header.get("class") != "decomposedBlockData":
        return [Stream(data, header, at)]
    # The blocks' own header is in the first of them, or in newer versions beside the container's.
    header |= {key.removeprefix("data."): value for key, value in header.items() if key.startswith("data.")}
    found: list[Stream] = []
    while start := _BLOCK.search(data, at):
        at = start.end() + int(start[1])
        if data[at : at + 1] != b")":
            raise ValueError(f"the block of processor {len(found)} stops short")
        block = data[start.end() : at]
        own, first = _header(block)
        header = header | own
        found.append(Stream(block, header, first))
    return found


def describe(path: str) -> tuple[str, str]:
    """The class of a file, such as ``volVectorField``, and its unit, from its first lines."""
    text = _contents(path, 8192).decode("latin-1")
    classes = re.findall(r"\bclass\s+([\w:]+)\s*;", text) if "FoamFile" in text else []
    kind = next((name for name in classes if name != "decomposedBlockData"), "")
    found = re.search(r"\bdimensions\s*\[([-\d.\s]+)\]", text)
    powers = dict(
        zip(
            ("kg", "m", "s", "K", "mol", "A", "cd"),
            map(float, found[1].split() if found else ()),
            strict=False,
        )
    )
    above, below = (
        [unit + f"^{abs(power):g}" * (abs(power) != 1) for unit, power in powers.items() if power * sign > 0]
        for sign in (1, -1)
    )
    unit = "/".join([" ".join(above) or "1", *below]) if above or below else ""
    return kind, "Pa" if unit == "kg/m/s^2" else unit


def _contents(path: str, size: int = -1) -> bytes:
    if not (found := existing(path)):
        raise RecordError(f"{path} is missing. Restore it, or remove that time from the case.")
    with gzip.open(found) if found.endswith(".gz") else open(found, "rb") as file:
        return file.read(size)


def _header(data: bytes) -> tuple[dict[str, str], int]:
    if not (found := _HEADER.match(data)):
        return {}, 0
    return {key: value.strip() for key, value in _ENTRY.findall(found[1].decode("latin-1"))}, found.end()
