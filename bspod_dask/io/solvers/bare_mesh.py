"""The mesh of a solver's files, without its values."""

import glob
import os
from typing import TYPE_CHECKING

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.mesh.vtk_cells import from_pyvista
from bspod_dask.io.sniff import Head
from bspod_dask.io.solvers.foam_case import case_cells
from bspod_dask.io.solvers.signatures import is_collection, is_foam_case, kind_of
from bspod_dask.io.solvers.vtk import choose_meshes
from bspod_dask.io.solvers.vtk_files import load
from bspod_dask.io.solvers.vtk_series import timed_steps

if TYPE_CHECKING:
    from pyvista import DataSet


def read_mesh(path: str) -> "tuple[Cells, DataSet | None]":
    """The cells of a case, a file, or the first file of a series or folder; and VTK's mesh, if it has one."""
    path = os.path.abspath(os.path.expanduser(path))
    if os.path.exists(path) and is_foam_case(Head.of(path)):
        return case_cells(path if os.path.isdir(path) else os.path.dirname(path)), None
    pattern = os.path.join(glob.escape(path), "*") if os.path.isdir(path) else path
    heads = map(Head.of, [path] if os.path.isfile(path) else sorted(glob.glob(pattern)))
    if not (head := next((head for head in heads if kind_of(head) or is_collection(head)), None)):
        raise OptionError(f"{path} holds no mesh. Give a VTK file or an OpenFOAM case as mesh= (--mesh).")
    files = timed_steps(head.path, "VTK")[0][1].paths if is_collection(head) else (head.path,)
    meshes = choose_meshes([block for file in files for block in load(file).blocks], None, head.path)[0]
    cells = Cells.join([from_pyvista(mesh, in_cells=True) for _, mesh in meshes])
    return cells, meshes[0][1] if len(meshes) == 1 else None
