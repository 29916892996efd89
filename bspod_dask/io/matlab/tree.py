"""The values of MATLAB's variables, in the same terms for both versions of the format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bspod_dask.io.arrays.sources import Source


@dataclass(frozen=True)
class Cells:
    """A cell array, or an array of structs, with its items in MATLAB's order: down the columns."""

    shape: tuple[int, ...]
    items: list["Node"]


@dataclass(frozen=True)
class Unread:
    """A value that is of no use as an array."""

    why: str


Node = Source | str | dict[str, "Node"] | Cells | Unread
# Looking into a variable may take long, so each is a function that does it while the file is open.
Variables = Mapping[str, Callable[[], Node]]

EMPTY = Unread("empty")
SPARSE = Unread("a sparse matrix; save it with full()")
OBJECT = Unread("an object such as a table, string or datetime; save plain arrays")
