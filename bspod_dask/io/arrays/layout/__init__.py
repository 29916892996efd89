"""What the arrays of a file mean: which are the fields, their times and their positions."""

from dataclasses import dataclass

import xarray as xr

from bspod_dask.io.arrays.catalogue import Catalogue
from bspod_dask.io.names import leaf

# The value of `time_dim` which says that each file is one snapshot.
BY_FILE = "files"
# The attribute with which `convert` notes the fields that were chosen.
FIELDS_ATTR = "bspod_fields"


@dataclass(frozen=True)
class Field:
    """An entry to decompose, and the record's dimension for each axis. None drops an axis of length 1."""

    entry: str
    dims: tuple[str | None, ...]


@dataclass(frozen=True)
class Layout:
    """How one file becomes a record. Its fields have no ``time`` if it is a single snapshot.

    Attributes
    ----------
    catalogue : Catalogue
        The arrays that belong with the fields.
    grid : dict
        The entries that must be the same in every file of a series, and the axis of time if they have one.
    clock : str, optional
        The entry that holds the times.
    moving : list of str
        Positions that change in time.
    keep_order : bool
        Whether time stays where the file has it.
    """

    catalogue: Catalogue
    fields: dict[str, Field]
    coords: dict[str, xr.Variable]
    grid: dict[str, int | None]
    clock: str | None
    moving: list[str]
    keep_order: bool


def output_names(names: list[str]) -> dict[str, str]:
    """Names for the record's fields, without their groups where that leaves them distinct."""
    are_distinct = len({leaf(name) for name in names}) == len(names)
    return {leaf(name) if are_distinct else name.replace("/", "_"): name for name in names}


def axis_number(time_dim: str | int, ndim: int) -> int | None:
    """The axis that `time_dim` gives by number, or as "first" or "last"."""
    text = {"first": "0", "last": "-1"}.get(str(time_dim), str(time_dim))
    return int(text) % ndim if text.removeprefix("-").isdecimal() and -ndim <= int(text) < ndim else None
