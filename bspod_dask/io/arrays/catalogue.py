"""What a file of arrays holds, in the same terms for every format."""

import contextlib
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bspod_dask.io.arrays.sources import Array, InMemory, Unpacked

# A file's attributes may be of any type.
Attrs = Mapping[str, Any]

_SCALING = ("scale_factor", "add_offset", "_Unsigned")
_FILL_NAMES = ("fillvalue", "missingvalue", "nodata", "nodatavalue")
# What NetCDF leaves in values that were masked or never written. Bytes have none that means "missing".
NETCDF_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36} | {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_SMALL = 10**6


@dataclass(frozen=True)
class Steps:
    """How an entry was stacked, along its first axis, from arrays that are a snapshot each.

    `numbers` are those in their names. `is_sure` is false if nothing but that numbering says they are times.
    """

    numbers: tuple[float, ...]
    times: "Entry | None"
    is_sure: bool


@dataclass(frozen=True)
class Entry:
    """One array: where its values are, and the names of its dimensions if the file has them.

    Attributes
    ----------
    files : tuple of str
        Other files that hold its values.
    fault : str
        Why it cannot be read, which matters only if it is needed.
    identity : hashable
        The same for two names of one array.
    """

    source: Array
    dims: tuple[str, ...] | None = None
    attrs: Attrs = field(default_factory=dict)
    files: tuple[str, ...] = ()
    fault: str = ""
    identity: Hashable = None
    steps: Steps | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    @property
    def squeezed(self) -> tuple[int, ...]:
        """The shape without axes of length 1. MATLAB has no vectors, only matrices of one row or column."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def is_numeric(self) -> bool:
        return self.source.dtype.kind in "iufc"

    def read(self) -> np.ndarray:
        """All of the values."""
        return np.asarray(self.source[(slice(None),) * len(self.shape)]).reshape(self.shape)


@dataclass(frozen=True)
class Catalogue:
    """The arrays in one file or store, by names such as ``group/array``.

    Attributes
    ----------
    time_first : bool
        Whether the format has that custom.
    default : tuple of str
        The fields, if the format settles them.
    left_out : mapping of str to str
        What else the file holds, with the reason why it is no entry.
    groups : mapping of str to attributes
    home : str
        The group from which to take the fields, with its last slash.
    moving : tuple of str
        Positions that change from snapshot to snapshot.
    """

    path: str
    format: str
    entries: Mapping[str, Entry]
    attrs: Attrs = field(default_factory=dict)
    time_first: bool = True
    default: tuple[str, ...] = ()
    left_out: Mapping[str, str] = field(default_factory=dict)
    groups: Mapping[str, Attrs] = field(default_factory=dict)
    home: str = ""
    moving: tuple[str, ...] = ()

    def attrs_above(self, name: str) -> dict[str, Any]:
        """The attributes of the file and of the groups that hold an entry. The innermost win."""
        parts, found = name.split("/"), dict(self.attrs)
        for depth in range(1, len(parts)):
            found |= self.groups.get("/".join(parts[:depth]), {})
        return found


def cf_entry(
    source: Array, dims: tuple[str, ...] | None, attrs: Attrs, implied: complex | None = None
) -> Entry:
    """An entry that unpacks its values as its attributes say. `implied` is a fill value that they omit."""
    attrs = plain_attrs(attrs)
    if source.dtype == "S1" and source.ndim and math.prod(source.shape) < _SMALL:
        # NetCDF's text is characters along a last dimension.
        letters = np.ascontiguousarray(Entry(source).read())
        words = letters.view(f"S{source.shape[-1] or 1}").reshape(source.shape[:-1] if letters.size else 0)
        return Entry(
            InMemory(np.char.decode(words, errors="replace").astype(object)), dims and dims[:-1], attrs
        )
    if source.dtype.kind not in "iufc":
        return Entry(source, dims, attrs)
    if "_FillValue" in attrs:
        implied = None
    # Masking turns whole numbers into floats, which times and indices should be spared.
    is_label = source.dtype.kind in "iu" and source.ndim < 2 and math.prod(source.shape) < _SMALL
    if implied is not None and is_label and implied not in Entry(source).read():
        implied = None
    stated = [attrs.pop(key) for key in list(attrs) if key.lower().replace("_", "") in _FILL_NAMES]
    fills = [fill for value in (*stated, implied) for fill in _as_stored(value, source.dtype)]
    scaling = {key: attrs.pop(key) for key in _SCALING if key in attrs}
    return Entry(Unpacked(source, fills, scaling) if fills or scaling else source, dims, attrs)


def sentinel(fill: complex | None) -> complex | None:
    """The value that a container gives unwritten cells, if it is one such as -9999 that marks a gap."""
    return fill if fill is not None and abs(complex(fill)) >= 999 else None


def _as_stored(value: object, dtype: np.dtype) -> list[np.generic]:
    """Fill values in the array's own type: 1e20 as a double equals no single."""
    with contextlib.suppress(ValueError, TypeError), np.errstate(all="ignore"):
        values = np.asarray(
            float(value) if isinstance(value, str) else [] if value is None else value
        ).ravel()
        stored = values.astype(dtype)
        fits = (
            np.isfinite(stored)
            if dtype.kind in "fc"
            else (stored == values) | (values.itemsize == dtype.itemsize)
        )
        return list(stored[fits & (values == values)])
    return []


def plain_attrs(attrs: Attrs) -> dict[str, Any]:
    """The attributes that are text or numbers, with bytes decoded and lone values unwrapped."""
    plain = {}
    for key, value in attrs.items():
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, bytes):
            value = value.decode("utf-8", "replace")
        is_numbers = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
        if is_numbers or isinstance(value, str | int | float | complex | list):
            plain[key] = value
    return plain
