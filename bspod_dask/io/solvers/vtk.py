"""A snapshot from the blocks that VTK read: which of them, and their values at points or in cells."""

import os
import re
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.mesh.vtk_cells import from_pyvista
from bspod_dask.io.names import listing
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.snapshots.snapshot import Mesh, Snapshot
from bspod_dask.io.solvers.columns import Columns
from bspod_dask.io.solvers.vtk_files import load

if TYPE_CHECKING:
    from pyvista import DataSet

_GHOSTS, _VALID = "vtkGhostType", "vtkValidPointMask"
_NOT_FIELDS = (_GHOSTS, _VALID, "Normals", "TCoords", "IBlank", "ObjectId", "GlobalNodeId", "PedigreeNodeId")
# Bits of vtkGhostType: another block has this cell; this point, or cell, is blanked.
_DUPLICATE, _HIDDEN = 1, {False: 2, True: 32}


class Step(NamedTuple):
    """One snapshot: the files of its parts, and which of their times it is if they hold several."""

    label: str
    paths: tuple[str, ...]
    number: int | None = None

    def __str__(self) -> str:
        return self.paths[0] + ("" if self.number is None else f" at step {self.number}")


class _Block(NamedTuple):
    """The values at a block's points, or those in its cells."""

    name: str
    mesh: "DataSet"
    in_cells: bool
    arrays: dict[str, np.ndarray]

    def columns(self) -> Columns:
        widths = {name: own[:1].size for name, own in self.arrays.items() if name not in _NOT_FIELDS}
        return Columns(widths, self.values)

    def values(self, name: str) -> np.ndarray:
        values = self.arrays[name]
        is_void = self.arrays.get(_GHOSTS, np.zeros(1, np.uint8)) & _HIDDEN[self.in_cells] > 0
        for flag in (_VALID, "IBlank"):
            is_void = is_void | (self.arrays.get(flag, 1) == 0)
        if is_void.any() or _VALID in self.arrays:
            values = np.where(is_void[:, None], np.nan, values.reshape(len(values), -1))
        return values.reshape(len(values), -1)

    def key(self) -> tuple[int, ...]:
        """Equal for equal meshes."""
        arrays = [self.mesh.points]
        if self.in_cells:
            lists = "faces" if self.mesh.IsA("vtkPolyData") else "cell_connectivity"
            arrays += [getattr(self.mesh, name, ()) for name in ("dimensions", lists)]
        return (
            self.mesh.n_points,
            self.mesh.n_cells,
            *(zlib.crc32(np.ascontiguousarray(a).data) for a in arrays),
        )

    def places(self) -> np.ndarray:
        return np.asarray(self.mesh.cell_centers().points if self.in_cells else self.mesh.points)


def read(step: Step, options: ReadOptions) -> Snapshot:
    """The values of the blocks that have the fields, as one list."""
    loaded = [block for path in step.paths for block in load(path, step.number).blocks]
    # FEniCS numbers its arrays, and names the file after the field.
    stem = re.sub(r"[\d_.-]*$", "", os.path.splitext(os.path.basename(step.paths[0]))[0]) or "f"
    meshes, left_out = choose_meshes(loaded, options.region, str(step))
    at_points, in_cells = (_blocks(meshes, place, stem) for place in (False, True))

    # A solver's blocks that have a field in both places computed it in the cells, and interpolated it.
    prefers_cells = step.label != "VTK" or bool(meshes[0][0])

    def claim(block: _Block) -> tuple[int, ...]:
        columns = block.columns()
        count = len(columns.defaults) if prefers_cells else bool(columns.defaults)
        is_preferred = block.in_cells == prefers_cells
        return columns.count_of(options.variables), "u" in columns, count, bool(columns), is_preferred

    best = max(at_points + in_cells, key=claim)
    kept, others = (in_cells, at_points) if best.in_cells else (at_points, in_cells)
    wanted = best.columns()
    needed = [name for name in wanted.defaults if not options.variables]
    blocks = []
    for block in kept:
        if claim(block)[0] == claim(best)[0] and all(name in block.columns() for name in needed):
            blocks.append(block)
        else:
            left_out[f"block {block.name!r}"] = (
                "it lacks some of the fields; choose it with region= (--region)"
            )
    shared = [
        name for name in best.arrays if name not in _NOT_FIELDS and all(name in b.arrays for b in blocks)
    ]
    columns = Columns(
        {name: best.arrays[name][:1].size for name in shared},
        lambda name: np.concatenate([block.values(name) for block in blocks]),
    )
    where = "at the points" if best.in_cells else "in the cells"
    for name in sorted({name for block in others for name in block.arrays} - set(_NOT_FIELDS)):
        if name in shared:
            left_out[f"{name!r} {where}"] = "its other copy is read"
            continue
        left_out[repr(name)] = (
            f"it is {where}, unlike the fields; choose it alone with variables= (--variables)"
        )
    left_out |= {
        repr(name): "only some blocks have it"
        for b in blocks
        for name in b.arrays.keys() - {*shared, *_NOT_FIELDS}
    }

    sizes = getattr(best.mesh, "dimensions", ())[::-1] if len(blocks) == 1 else ()
    mesh = Mesh(
        tuple(block.key() for block in blocks),
        lambda: _cells(blocks),
        lambda: np.concatenate([block.places() for block in blocks]),
    )
    shape = tuple(max(1, size - best.in_cells) for size in sizes) or None
    # VTK's reader holds the file's mesh and all its arrays, and decodes or copies them.
    size = 2 * 1024 * sum(own.actual_memory_size for _, own in loaded)
    return Snapshot(
        step.label,
        mesh,
        columns,
        {},
        columns.defaults,
        shape,
        vectors=columns.vectors,
        left_out=left_out,
        reader_bytes=size,
    )


def choose_meshes(
    meshes: Sequence[tuple[str, "DataSet"]], region: str | None, where: str
) -> tuple[list[tuple[str, "DataSet"]], dict[str, str]]:
    """The blocks of the highest dimension among those of `region`, and why the others are left out."""
    asked = [(name, mesh) for name, mesh in meshes if region is None or f"/{region}/" in f"/{name}/"]
    if not asked:
        names = listing(dict.fromkeys(name for name, _ in meshes if name))
        advice = f"Choose from {names}." if names else "It is a single mesh: leave region out."
        raise OptionError(f"{where} has no block {region!r}. {advice}")
    dimensions = [mesh.GetMaxSpatialDimension() if len(asked) > 1 else 0 for _, mesh in asked]
    kept = [block for block, own in zip(asked, dimensions, strict=True) if own == max(dimensions)]
    names = listing(dict.fromkeys(name for name, _ in meshes if name not in dict(kept)))
    why = "not the region asked for" if region else "boundaries or cuts; choose one with region= (--region)"
    return [(name, _without_ghosts(mesh)) for name, mesh in kept], {f"blocks {names}": why} if names else {}


def _without_ghosts(mesh: "DataSet") -> "DataSet":
    """Without the cells that are copies of another processor's."""
    if _GHOSTS not in mesh.cell_data or not (is_copy := mesh.cell_data[_GHOSTS] & _DUPLICATE > 0).any():
        return mesh
    own = mesh.extract_cells(np.asarray(~is_copy, bool))
    own.point_data.pop("vtkOriginalPointIds", None)
    own.cell_data.pop("vtkOriginalCellIds", None)
    return own


def _blocks(meshes: Sequence[tuple[str, "DataSet"]], in_cells: bool, stem: str) -> list[_Block]:
    """One for each mesh. XDMF may repeat a mesh for each of its fields."""
    blocks: list[_Block] = []
    by_key: dict[tuple[int, ...], _Block] = {}
    for name, mesh in meshes:
        data = mesh.cell_data if in_cells else mesh.point_data
        arrays = {key: np.asarray(data[key]) for key in data.keys()}  # noqa: SIM118
        arrays = {
            key: values for key, values in arrays.items() if values.dtype.kind in "biuf" and len(values)
        }
        if len(arrays) == len(meshes) == 1 and re.fullmatch(r"f_\d+", next(iter(arrays))):
            arrays = {stem: next(iter(arrays.values()))}
        block = _Block(name, mesh, in_cells, arrays)
        twin = by_key.setdefault(block.key() if len(meshes) > 1 else (), block)
        # Two sides of a baffle have one mesh and the same fields, and both count.
        if twin is block or twin.arrays.keys() & arrays.keys():
            blocks.append(block)
        else:
            twin.arrays.update(arrays)
    return blocks


def _cells(blocks: Sequence[_Block]) -> Cells | None:
    first = blocks[0]
    # The axes of a record say all that there is to say of such a grid.
    if (
        len(blocks) == 1
        and not first.in_cells
        and first.mesh.IsA("vtkImageData") + first.mesh.IsA("vtkRectilinearGrid")
    ):
        return None
    return Cells.join([from_pyvista(block.mesh, in_cells=block.in_cells) for block in blocks])
