"""VTK meshes for a result's points: built from its coordinates, or matched to a mesh that the user has."""

import glob
import os
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.positions import axis_along, positions, radians, varying_positions
from bspod_dask.io.names import POSITIONS, listing
from bspod_dask.io.snapshots.vtk import case_reader, collection

if TYPE_CHECKING:
    from pyvista import DataSet

_MESH_SUFFIXES = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti")


def import_pyvista() -> ModuleType:
    try:
        import pyvista
    except ImportError:
        raise OptionError("VTK files need pyvista. Install it with: pip install pyvista") from None
    return pyvista


def mesh_of(grid: xr.DataArray) -> "DataSet":
    """A structured grid, or a cloud of points, in the order of ``grid.values.ravel()``."""
    pyvista, points = import_pyvista(), _points(grid)
    if grid.ndim == 1 and len(varying_positions(grid)) > 1:
        return pyvista.PolyData(points)
    shape = [size for size in grid.shape[::-1] if size > 1]
    mesh = pyvista.StructuredGrid()
    mesh.points, mesh.dimensions = points, [*shape, 1, 1, 1][:3]
    return mesh


def match_mesh(
    grid: xr.DataArray, mesh: "str | os.PathLike[str] | DataSet"
) -> "tuple[DataSet, bool, np.ndarray]":
    """The bare mesh, whether the values live in its cells, and the grid's point for each of its places."""
    pyvista = import_pyvista()
    if isinstance(mesh, str | os.PathLike):
        mesh = _read(os.fspath(mesh))
    if not isinstance(mesh, pyvista.DataSet):
        raise OptionError(f"mesh is a {type(mesh).__name__}. Give one VTK file or one pyvista mesh.")
    points = _points(grid)
    # A coordinate that the record lacks, as in a plane, is not compared.
    known = [axis for axis, name in enumerate(POSITIONS) if name in positions(grid)]
    for in_cells, places in ((False, mesh.points), (True, mesh.cell_centers().points)):
        if len(places) != len(points) or not known:
            continue
        ours, theirs = points[:, known], np.asarray(places, float)[:, known]
        slack = 1e-5 * np.ptp(ours, axis=0).max() + 1e-6 * abs(ours).max()
        order = np.arange(len(points)) if abs(ours - theirs).max() <= slack else KDTree(ours).query(theirs)[1]
        if abs(ours[order] - theirs).max() <= slack and len(np.unique(order)) == len(points):
            empty = mesh.copy()
            empty.clear_data()
            return empty, in_cells, order
    raise OptionError(
        f"The record's {len(points)} points are neither the mesh's {mesh.n_points} points nor the centres of "
        f"its {mesh.n_cells} cells. Give the mesh that the record was read from."
    )


def _read(path: str) -> "DataSet":
    """The mesh of a VTK file, of the first in a series or folder, or of an OpenFOAM case."""
    pyvista = import_pyvista()
    folder = os.path.dirname(path) if path.lower().endswith(".foam") else path
    if os.path.isfile(os.path.join(folder, "system", "controlDict")):
        reader = case_reader(pyvista, folder, not os.path.isdir(os.path.join(folder, "constant", "polyMesh")))
        reader.disable_all_cell_arrays()
        mesh = reader.read().get("internalMesh")
    else:
        pattern = os.path.join(glob.escape(path), "*") if os.path.isdir(path) else path
        files = [path] if os.path.isfile(path) else sorted(glob.glob(pattern))
        files = collection(path)[0] if files == [path] and path.lower().endswith(".pvd") else files
        # pyvista goes by the suffix, and would unpickle some files.
        files = [file for file in files if file.lower().endswith(_MESH_SUFFIXES)]
        mesh = pyvista.read(files[0]) if files else None
    if mesh is None or not mesh.n_points:
        raise OptionError(f"{path} holds no mesh. Give a VTK file or an OpenFOAM case as mesh= (--mesh).")
    return mesh


def _points(grid: xr.DataArray) -> np.ndarray:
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
