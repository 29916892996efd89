"""Meshes for a result's points: those that it keeps, one built from its coordinates, or the user's own."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.mesh.kept import lie_in
from bspod_dask.io.mesh.positions import axis_along, positions, radians, varying_positions
from bspod_dask.io.mesh.vtk_cells import from_pyvista, import_pyvista
from bspod_dask.io.names import POSITIONS, listing

if TYPE_CHECKING:
    from pyvista import DataSet


class Match(NamedTuple):
    """A user's mesh. `order` has the record's point for each cell or vertex, and `own` is VTK's form."""

    cells: Cells
    order: np.ndarray
    own: "DataSet | None"


def match_mesh(grid: xr.DataArray, mesh: "str | os.PathLike[str] | DataSet") -> Match:
    """Find the record's points among the vertices of `mesh`, or else in its cells."""
    own: DataSet | None
    if isinstance(mesh, str | os.PathLike):
        from bspod_dask.io.solvers.bare_mesh import read_mesh

        cells, own = read_mesh(os.fspath(mesh))
    elif isinstance(mesh, import_pyvista().DataSet):
        cells, own = from_pyvista(mesh, in_cells=True), mesh
    else:
        raise OptionError(f"mesh is a {type(mesh).__name__}. Give one VTK file or one pyvista mesh.")
    # A coordinate that the record lacks, as in a plane, is not compared.
    known = [axis for axis, name in enumerate(POSITIONS) if name in positions(grid)]
    ours = points_of(grid)[:, known]
    for candidate in (replace(cells, in_cells=False), replace(cells, in_cells=True)):
        if candidate.n_values != len(ours) or not known:
            continue
        for order in _orders(candidate, own, ours, known):
            places = dict(zip(known, ours[order].T, strict=True))
            if np.bincount(order).max() == 1 and lie_in(candidate, places, 1e-5):
                return Match(candidate, order, own)
    raise OptionError(
        f"The record's {len(ours)} points are neither the mesh's {len(cells.points)} points nor the centres "
        f"of its {len(cells)} cells. Give the mesh that the record was read from."
    )


def _orders(cells: Cells, own: "DataSet | None", ours: np.ndarray, known: list[int]) -> Iterator[np.ndarray]:
    """The nearest point to each vertex, or to each cell's centre by OpenFOAM's rule and then by VTK's."""
    rules = [lambda: cells.measure()[1] if cells.in_cells else cells.points]
    rules += [lambda: np.asarray(own.cell_centers().points)] if cells.in_cells and own is not None else []
    slack = 1e-5 * np.ptp(ours, axis=0).max() + 1e-6 * abs(ours).max()
    for rule in rules:
        theirs = rule()[:, known]
        yield np.arange(len(ours)) if abs(ours - theirs).max() <= slack else KDTree(ours).query(theirs)[1]


def points_of(grid: xr.DataArray) -> np.ndarray:
    """Cartesian positions, one row for each point. A dimension with no position takes a free direction."""
    found = positions(grid) or dict(zip("xy", positions(grid, ("lon", "lat")).values(), strict=False))
    polar = positions(grid, ("r", "theta"))
    free = [name for name in POSITIONS if name not in found]
    if len(polar) == 2 and len(free) >= 2:
        angle = polar["theta"].copy(data=radians(polar["theta"]))
        found |= {free[0]: polar["r"] * np.cos(angle), free[1]: polar["r"] * np.sin(angle)}
    long = [dim for dim in reversed(grid.dims) if grid.sizes[dim] > 1]
    unplaced = [dim for dim in long if not any(dim in axis.dims for axis in found.values())]
    free = [name for name in POSITIONS if name not in found]
    scattered = any(sum(axis.dims == (dim,) for axis in varying_positions(grid)) > 1 for dim in long)
    if len(unplaced) > len(free) or len(long) > (1 if scattered else 3):
        raise OptionError(
            f"The dimensions {listing(grid.dims)} are more than those of space. "
            f"Select one value of {listing(unplaced or long)} first, with result.isel."
        )
    for name, dim in zip(free, unplaced, strict=False):
        axis = axis_along(grid, dim)
        found[name] = xr.DataArray(np.arange(grid.sizes[dim]), dims=[dim]) if axis is None else axis
    sizes = dict(grid.sizes)
    columns = [found.get(name, xr.DataArray(0.0)).variable.set_dims(sizes).values for name in POSITIONS]
    points = np.stack(columns, axis=-1, dtype=float).reshape(-1, 3)
    if not np.isfinite(points).all():
        raise OptionError("Some points have no position, which VTK needs. Fill in the coordinates' NaN.")
    return points
