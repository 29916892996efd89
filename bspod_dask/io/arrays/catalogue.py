"""What a file of arrays holds, in the same terms for every format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bspod_dask.io.arrays.sources import Array, Unpacked

# A file's attributes may be of any type.
Attrs = Mapping[str, Any]

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True)
class Entry:
    """One array: where its values are, and the names of its dimensions if the file has them."""

    source: Array
    dims: tuple[str, ...] | None = None
    attrs: Attrs = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    @property
    def is_numeric(self) -> bool:
        return self.source.dtype.kind in "iufc"

    def read(self) -> np.ndarray:
        """All of the values."""
        return np.asarray(self.source[(slice(None),) * len(self.shape)])


@dataclass(frozen=True)
class Catalogue:
    """The arrays in one file or store.

    `time_first` says whether the format has that custom, and `default` names the fields if it settles them.
    """

    path: str
    format: str
    entries: Mapping[str, Entry]
    attrs: Attrs = field(default_factory=dict)
    time_first: bool = True
    default: tuple[str, ...] = ()


def cf_entry(source: Array, dims: tuple[str, ...] | None, attrs: Mapping[str, object]) -> Entry:
    """An entry that unpacks its values as its attributes say."""
    attrs = plain_attrs(attrs)
    packing = {key: attrs.pop(key) for key in _PACKING if key in attrs}
    packing = {key: value for key, value in packing.items() if not np.all(value != value)}
    if packing and source.dtype.kind in "iufc":
        source = Unpacked(source, packing)
    return Entry(source, dims, attrs)


def plain_attrs(attrs: Mapping[str, object]) -> dict[str, object]:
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
