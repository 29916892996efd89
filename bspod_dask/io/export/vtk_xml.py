"""VTK's XML files, with room set aside for arrays that come later.

VTK's own writers need every array in memory at once, so they cannot keep to a budget.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from bspod_dask.io.mesh import shapes
from bspod_dask.io.mesh.cells import Cells, offsets_of
from bspod_dask.io.mesh.vtk_cells import cell_stream

_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
# Expat 2.6 may put off a tag until more text comes. ParaView 5.11 then hands it the next block of the file,
# and fails unless that is blank too. Its blocks have 4096 bytes.
_BLANKS = " " * 8192


class Geometry(NamedTuple):
    """A mesh as a file has it: the attributes of its piece, and its arrays by the element that holds them."""

    kind: str
    extent: str
    arrays: dict[str, dict[str, np.ndarray]]
    in_cells: bool
    n_values: int

    @classmethod
    def structured(
        cls, points: np.ndarray, sizes: tuple[int, ...], in_cells: bool, n_values: int
    ) -> "Geometry":
        extent = " ".join(f"0 {size - 1}" for size in sizes)
        return cls("StructuredGrid", f'Extent="{extent}"', {"Points": {"Points": points}}, in_cells, n_values)

    @classmethod
    def unstructured(cls, cells: Cells) -> "Geometry":
        lists = {"connectivity": cells.corners, "offsets": cells.offsets[1:], "types": cells.types}
        if cells.face_ends is not None and (is_polyhedron := cells.types == shapes.POLYHEDRON).any():
            lists |= _polyhedra(cells, is_polyhedron)
        extent = f'NumberOfPoints="{len(cells.points)}" NumberOfCells="{len(cells)}"'
        arrays = {"Points": {"Points": cells.points}, "Cells": lists}
        return cls("UnstructuredGrid", extent, arrays, cells.in_cells, cells.n_values)


def start_file(
    path: Path, geometry: Geometry, fields: Mapping[str, np.dtype], notes: Mapping[str, np.ndarray]
) -> dict[str, int]:
    """Write all but the values of `fields`, and give the place in the file of each one's."""
    place = "CellData" if geometry.in_cells else "PointData"
    later = {name: np.broadcast_to(np.zeros((), dtype), geometry.n_values) for name, dtype in fields.items()}
    groups = {"FieldData": notes, **geometry.arrays, place: later}
    elements, starts, end = [], {}, 0
    for group, arrays in groups.items():
        lines = []
        for name, values in arrays.items():
            about = f'type="{_KINDS[values.dtype.kind]}{8 * values.itemsize}" Name={quoteattr(name)}'
            about += f' NumberOfTuples="{len(values)}" NumberOfComponents="{values[:1].size or 1}"'
            lines.append(f'<DataArray {about} format="appended" offset="{end}"/>\n')
            starts[group, name], end = end, end + 8 + values.nbytes
        elements.append(f"<{group}>\n{''.join(lines)}</{group}>\n")
    whole = f" Whole{geometry.extent}" if geometry.kind == "StructuredGrid" else ""
    head = (
        f'<?xml version="1.0"?>\n<VTKFile type="{geometry.kind}" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64">\n<{geometry.kind}{whole}>\n{elements[0]}<Piece {geometry.extent}>\n'
        f'{"".join(elements[1:])}</Piece>\n</{geometry.kind}>\n<AppendedData encoding="raw">\n{_BLANKS}_'
    ).encode()
    with open(path, "wb") as file:
        file.write(head)
        for (group, name), start in starts.items():
            file.seek(len(head) + start)
            file.write(groups[group][name].nbytes.to_bytes(8, "little"))
            if group != place:
                file.write(_little(groups[group][name]))
        file.seek(len(head) + end)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
    return {name: len(head) + starts[place, name] + 8 for name in fields}


def fill(path: Path, start: int, values: np.ndarray) -> None:
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(_little(values))


def _little(values: np.ndarray) -> memoryview:
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data


def _polyhedra(cells: Cells, is_polyhedron: np.ndarray) -> dict[str, np.ndarray]:
    """The lists of a mesh with polyhedra, which name each of their corners once, and their faces apart."""
    cell = np.repeat(np.arange(len(cells)), np.diff(cells.offsets))
    is_kept = ~is_polyhedron[cell]
    at = np.flatnonzero(~is_kept)
    is_kept[at[np.unique(cell[at] * len(cells.points) + cells.corners[at], return_index=True)[1]]] = True
    faces, offsets = cell_stream(cells.take(np.flatnonzero(is_polyhedron)))
    ends = np.full(len(cells), -1)
    ends[is_polyhedron] = offsets[1:]
    counts = np.bincount(cell[is_kept])
    return {
        "connectivity": cells.corners[is_kept],
        "offsets": offsets_of(counts)[1:],
        "faces": faces,
        "faceoffsets": ends,
    }
