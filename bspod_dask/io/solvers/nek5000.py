"""The field files of Nek5000 and NekRS, with or without the .nek5000 file that lists them.

VTK's reader needs that list, rounds to single precision, and does not notice a file that is cut short.
"""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times
from bspod_dask.io.formats import Files
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.names import listing
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading
from bspod_dask.io.snapshots.series import open_series
from bspod_dask.io.snapshots.snapshot import Mesh, Snapshot
from bspod_dask.io.solvers.columns import Columns

_HEADER_BYTES = 132
_ENDIAN_MARK = 6.54321
_NAMES = {"X": "mesh", "U": "U", "P": "p", "T": "T"}


class _Header(NamedTuple):
    """`nodes` counts an element's along z, y and x. `widths` has the arrays in the order of the file."""

    path: str
    dtype: np.dtype
    nodes: tuple[int, ...]
    elements: int
    all_elements: int
    time: float
    widths: dict[str, int]

    def read(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The elements' numbers, and their values by element, component and node."""
        shape = (self.elements, self.widths[name], int(np.prod(self.nodes)))
        before = sum(list(self.widths.values())[: list(self.widths).index(name)])
        with reading(self.path), open(self.path, "rb") as file:
            file.seek(_HEADER_BYTES + 4)
            numbers = np.fromfile(file, self.dtype.str[0] + "i4", self.elements)
            file.seek(before * shape[0] * shape[2] * self.dtype.itemsize, os.SEEK_CUR)
            return numbers, np.fromfile(file, self.dtype, int(np.prod(shape))).reshape(shape)


class _Time(NamedTuple):
    """The files of one time, and those of the latest time that has the mesh."""

    paths: tuple[str, ...]
    mesh: tuple[str, ...]

    def __str__(self) -> str:
        return self.paths[0]


def open_nek(files: Files, options: ReadOptions) -> xr.Dataset:
    """The values at the nodes of each element. Elements that touch each have their own nodes there."""
    paths = [own for path in files.paths for own in (_listed(path) if _is_list(path) else [path])]
    steps, times, mesh = [], [], None
    left_out = {}
    for path in paths:
        header, pieces = _header(path), _pieces(path)
        mesh = pieces if "mesh" in header.widths else mesh or _earlier_mesh(path)
        if set(header.widths) == {"mesh"}:
            left_out[repr(os.path.basename(path))] = "it holds only the mesh"
        else:
            steps.append((_Time(pieces, mesh),))
            times.append(header.time)
    if not steps:
        raise RecordError(f"{paths[0]} holds only a mesh. Open the series of field files.")
    every = list(dict.fromkeys(path for (step,) in steps for path in (*step.paths, *step.mesh)))
    stated = Times(xr.Variable("time", times), "the files' time stamps")
    return open_series(steps, _read, stated, options, every, left_out)


def _read(at: _Time, options: ReadOptions) -> Snapshot:
    widths = {name: width for name, width in _header(at.paths[0]).widths.items() if name != "mesh"}
    columns = Columns(widths, lambda name: _values(at.paths, name))
    nodes = _header(at.mesh[0]).nodes
    mesh = Mesh(at.mesh, lambda: _cells(_values(at.mesh, "mesh"), nodes), lambda: _values(at.mesh, "mesh"))
    return Snapshot("Nek5000", mesh, columns, {}, columns.defaults, vectors=columns.vectors)


def _values(paths: Sequence[str], name: str) -> np.ndarray:
    """A row for each node. A file's order of elements depends on the number of ranks, so they are sorted."""
    headers = [_header(path) for path in paths]
    numbers, values = map(np.concatenate, zip(*(header.read(name) for header in headers), strict=True))
    if len(numbers) != headers[0].all_elements:
        raise RecordError(
            f"{listing(paths)} hold {len(numbers)} of {headers[0].all_elements} elements. Restore the rest."
        )
    return values[np.argsort(numbers, kind="stable")].transpose(0, 2, 1).reshape(-1, values.shape[1])


def _cells(points: np.ndarray, nodes: tuple[int, ...]) -> Cells:
    """The quadrilaterals or hexahedra between each element's nodes."""
    index = np.arange(len(points), dtype=np.int32)
    return Cells.between(points, index.reshape(-1, *(size for size in nodes if size > 1)))


def _header(path: str) -> _Header:
    with reading(path), open(path, "rb") as file:
        words = file.read(_HEADER_BYTES).decode("latin-1").split()
        order = "<" if abs(np.frombuffer(file.read(4), "<f4")[0] - _ENDIAN_MARK) < 1e-4 else ">"
        size, nx, ny, nz, elements, all_elements = map(int, words[1:7])
        widths: dict[str, int] = {}
        for letter, count in re.findall(r"([XUPTS])(\d*)", "".join(words[11:]).split(".")[0]):
            if letter == "S":
                widths |= {f"s{index + 1}": 1 for index in range(int(count[:2]))}
            else:
                widths[_NAMES[letter]] = (3 if nz > 1 else 2) if letter in "XU" else 1
        needed = _HEADER_BYTES + 4 + elements * (4 + sum(widths.values()) * nx * ny * nz * size)
        if os.path.getsize(path) < needed:
            raise ValueError(f"its header describes {needed} bytes")
        return _Header(
            path, np.dtype(f"{order}f{size}"), (nz, ny, nx), elements, all_elements, float(words[7]), widths
        )


def _pieces(path: str) -> tuple[str, ...]:
    """A time may be spread over files, such as jet0.f00001 and jet1.f00001."""
    header = _header(path)
    pieces = [path]
    if header.elements < header.all_elements and (found := re.fullmatch(r"(.*?)(0+)(\.f\d+)", path, re.S)):
        while os.path.isfile(own := f"{found[1]}{len(pieces):0{len(found[2])}}{found[3]}"):
            pieces.append(own)
    return tuple(pieces)


def _earlier_mesh(path: str) -> tuple[str, ...]:
    """The mesh for a series that starts later than the run did. Often only the first file has it."""
    if found := re.fullmatch(r"(.*\.f)(\d+)", path, re.S):
        for number in range(int(found[2]) - 1, -1, -1):
            if (
                os.path.isfile(own := f"{found[1]}{number:0{len(found[2])}}")
                and "mesh" in _header(own).widths
            ):
                return _pieces(own)
    raise RecordError(f"{path} has no mesh, nor has an earlier file beside it. Restore the run's first file.")


def _is_list(path: str) -> bool:
    with reading(path), open(path, "rb") as file:
        return file.read(4) != b"#std"


def _listed(path: str) -> list[str]:
    with reading(path), open(path, encoding="utf-8") as file:
        entries = {key.lower(): value for key, value in re.findall(r"(\w+):\s*(\S+)", file.read())}
        template, first = entries["filetemplate"], int(entries["firsttimestep"])
        zeros = (0,) * (template.count("%") - 1)
        paths = []
        for number in range(first, first + int(entries["numtimesteps"])):
            paths.append(os.path.join(os.path.dirname(path), template % (*zeros, number)))
            if not os.path.isfile(paths[-1]):
                raise RecordError(
                    f"{path} lists {paths[-1]}, which is missing. Restore it, or use a pattern."
                )
    return paths
