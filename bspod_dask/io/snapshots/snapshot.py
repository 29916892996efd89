"""What a reader makes of one file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bspod_dask.io.names import default_fields


class Stamp(NamedTuple):
    """The true time of a snapshot."""

    value: float
    unit: str


@dataclass(frozen=True)
class Snapshot:
    """Values at a list of points.

    Attributes
    ----------
    label : str
        The name of the format.
    positions, columns : mapping of str to numpy.ndarray
        One value for each point. Bad vectors are NaN already.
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


def on_plane(
    label: str, axes: Mapping[str, np.ndarray], fields: Mapping[str, np.ndarray], units: Mapping[str, str]
) -> Snapshot:
    """A snapshot from arrays on the grid of `axes`, which come slowest first."""
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    positions = {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}
    columns = {name: values.ravel() for name, values in fields.items()}
    return Snapshot(label, positions, columns, units, default_fields(columns))
