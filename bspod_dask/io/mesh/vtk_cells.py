"""Cells to and from pyvista's meshes."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh import shapes
from bspod_dask.io.mesh.cells import Cells, gather, offsets_of

if TYPE_CHECKING:
    from pyvista import CellArray, DataSet, UnstructuredGrid


def import_pyvista() -> ModuleType:
    try:
        import pyvista
    except ImportError:
        raise OptionError("This needs pyvista. Install it with: pip install pyvista") from None
    return pyvista


def from_pyvista(mesh: "DataSet", *, in_cells: bool) -> Cells:
    """The cells of any mesh, in its order."""
    pyvista = import_pyvista()
    grid = mesh
    if not isinstance(mesh, pyvista.UnstructuredGrid):
        bare = type(mesh)()
        bare.copy_structure(mesh)
        grid = bare.cast_to_unstructured_grid()
    points, types = np.array(grid.points), np.array(grid.celltypes, np.uint8)
    if not len(types):
        return Cells(points, types, np.zeros(1, int), np.zeros(0, int), in_cells)
    offsets, corners = _ragged(grid.GetCells())
    ends = None
    if (is_polyhedron := types == shapes.POLYHEDRON).any():
        # Each cell has a row of corners and a row of its faces' corners, of which one is kept.
        first_face, faces = _ragged(grid.GetPolyhedronFaceLocations())
        face_offsets, face_corners = _ragged(grid.GetPolyhedronFaces())
        face_offsets, at = gather(face_offsets, faces)
        ends = np.zeros(len(corners) + len(at), bool)
        ends[len(corners) + face_offsets[1:] - 1] = True
        both = np.concatenate([offsets, len(corners) + face_offsets[first_face[1:]]])
        offsets, kept = gather(both, np.arange(len(types)) + len(types) * is_polyhedron)
        corners, ends = np.concatenate([corners, face_corners[at]])[kept], ends[kept]
    if not np.diff(offsets).all():
        # A blanked cell has no corners. It becomes a vertex, which has no size.
        is_empty = np.diff(offsets) == 0
        corners = np.insert(corners, offsets[:-1][is_empty], 0)
        ends = None if ends is None else np.insert(ends, offsets[:-1][is_empty], False)
        offsets, types[is_empty] = offsets_of(np.diff(offsets) + is_empty), shapes.VERTEX
    return Cells(points, types, offsets, corners, in_cells, ends)


def to_pyvista(cells: Cells) -> "UnstructuredGrid":
    """A mesh with no data."""
    stream, offsets = cell_stream(cells)
    stream = np.insert(stream, offsets[:-1], np.diff(offsets))
    return import_pyvista().UnstructuredGrid(stream, cells.types, np.ascontiguousarray(cells.points))


def cell_stream(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The corners and offsets, with VTK's counts of a polyhedron's faces and of each face's corners."""
    stream, offsets = cells.corners.astype(np.int64), cells.offsets
    if cells.face_ends is not None and (is_polyhedron := cells.types == shapes.POLYHEDRON).any():
        ends = np.flatnonzero(cells.face_ends) + 1
        owner = np.searchsorted(offsets, ends) - 1
        starts = np.maximum(np.append(0, ends[:-1]), offsets[owner])
        n_faces = np.bincount(owner, minlength=len(cells))
        at = np.concatenate([offsets[:-1][is_polyhedron], starts])
        stream = np.insert(stream, at, np.concatenate([n_faces[is_polyhedron], ends - starts]))
        offsets = offsets_of(np.diff(offsets) + n_faces + is_polyhedron)
    return stream, offsets


def _ragged(rows: "CellArray") -> tuple[np.ndarray, np.ndarray]:
    convert = import_pyvista().convert_array
    arrays = (rows.GetOffsetsArray(), rows.GetConnectivityArray())
    offsets, entries = (np.array(convert(array), np.int64) for array in arrays)
    return offsets, entries
