"""What a reader makes of one file."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.names import POSITIONS, default_fields


class Stamp(NamedTuple):
    """The true time of a snapshot."""

    value: float
    unit: str


class Mesh(Mapping[str, np.ndarray]):
    """The positions of a solver's values, which are worked out only if `key` is new.

    Meshes with equal keys are equal. Without `places`, the values are at the centroids of the cells.
    """

    def __init__(
        self, key: Hashable, cells: Callable[[], Cells | None], places: Callable[[], np.ndarray] | None = None
    ) -> None:
        self.key, self._cells, self._places = key, cells, places
        self.sizes: np.ndarray | None = None

    @cached_property
    def cells(self) -> Cells | None:
        return self._cells()

    @cached_property
    def _axes(self) -> dict[str, np.ndarray]:
        if self._places:
            places = self._places()
        else:
            assert self.cells is not None
            self.sizes, places = self.cells.measure()
        axes = [np.array(axis, float) for axis in places.T]
        return dict(zip(POSITIONS, [*axes, np.zeros(len(places))], strict=False))

    def __getitem__(self, name: str) -> np.ndarray:
        return self._axes[name]

    def __contains__(self, name: object) -> bool:
        return name in POSITIONS

    def __iter__(self) -> Iterator[str]:
        return iter(POSITIONS)

    def __len__(self) -> int:
        return len(POSITIONS)


@dataclass(frozen=True)
class Snapshot:
    """Values at a list of points.

    Attributes
    ----------
    label : str
        The name of the format.
    positions, columns : mapping of str to numpy.ndarray
        One value for each point. Bad vectors are NaN already. `positions` may be a `Mesh`.
    units : mapping of str to str
    defaults : list of str
        The columns that are decomposed unless the user asks for others.
    shape : tuple of int, optional
        The shape of the mesh, if the file declares it to be structured.
    titles : tuple of str, optional
        The names given to columns that had none, so that the rest of a series is read alike.
    unread_flags : list of str
        Columns that look like flags and were not applied.
    vectors : list of str
        The file's names for the vectors whose components are columns.
    is_closed : bool
        False for a text file with no newline at its end.
    left_out : mapping of str to str
        What the reader passed over, and why.
    cells : callable, optional
        Gives the cells, or vertices, that the points are, if `positions` is not a `Mesh`.
    reader_bytes : int
        The memory that reading the file takes, where that is far more than its columns.
    """

    label: str
    positions: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]
    units: Mapping[str, str] = field(default_factory=dict)
    defaults: Sequence[str] = ()
    shape: tuple[int, ...] | None = None
    titles: tuple[str, ...] | None = None
    unread_flags: Sequence[str] = ()
    vectors: Sequence[str] = ()
    is_closed: bool = True
    left_out: Mapping[str, str] = field(default_factory=dict)
    cells: Callable[[], Cells | None] | None = None
    reader_bytes: int = 0


def on_plane(
    label: str, axes: Mapping[str, np.ndarray], fields: Mapping[str, np.ndarray], units: Mapping[str, str]
) -> Snapshot:
    """A snapshot from arrays on the grid of `axes`, which come slowest first."""
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    positions = {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}
    columns = {name: values.ravel() for name, values in fields.items()}
    return Snapshot(label, positions, columns, units, default_fields(columns))
