"""VTK files, ParaView collections and OpenFOAM cases, through pyvista."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.names import POSITIONS, canonical, component_names, default_fields
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import import_extra, reading, require_plausible
from bspod_dask.io.snapshots.snapshot import Snapshot, Stamp
from bspod_dask.io.text.dialects import FOAM_UNITS

if TYPE_CHECKING:
    from pyvista import DataSet, DataSetAttributes, POpenFOAMReader

_XML_TYPES = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_COUNTS = rb'(?:NumberOf(?:Points|Cells)="\s*|\n(?:POINTS|POINT_DATA|CELL_DATA|DIMENSIONS) )([\d ]+)'
# VTK reports errors through one window for the whole process.
_LOCK = threading.Lock()


class CaseTime(NamedTuple):
    """One time of an OpenFOAM case."""

    case: str
    time: float
    decomposed: bool

    def __str__(self) -> str:
        return f"{self.case} at time {self.time:g}"


def read(path: str, options: ReadOptions) -> Snapshot:
    """The values at the points, or at the centres of the cells if those hold the fields."""
    # FEniCS numbers its arrays, and names the file after the field.
    stem = re.sub(r"[\d_.-]*$", "", os.path.splitext(os.path.basename(path))[0])
    return _snapshot(_mesh(path), "VTK", stem or "f", {}, options)


def stamp(path: str, options: ReadOptions) -> Stamp | None:
    """The time in the file's field data."""
    data = _mesh(path).field_data
    name = next((name for name in data if name.lower() in ("timevalue", "time")), None)
    return None if name is None else Stamp(float(str(data[name].ravel()[0])), "")


def collection(path: str) -> tuple[list[str], list[float]]:
    """The files that a .pvd file lists, and their times."""
    with reading(path):
        listed = [item.attrib for item in ElementTree.parse(path).getroot().iter("DataSet")]
        steps = sorted((float(item["timestep"]), item["file"].replace("\\", "/")) for item in listed)
    times = [time for time, _ in steps]
    files = [os.path.normpath(os.path.join(os.path.dirname(path), name)) for _, name in steps]
    if missing := [file for file in files if not os.path.isfile(file)]:
        raise RecordError(
            f"{path} lists {len(files)} files, and {len(missing)} are missing, of which the first is "
            f"{missing[0]}. Restore them, or open the files that are there with a pattern and dt=."
        )
    if not files or len(set(times)) < len(times):
        raise RecordError(f"{path} must list one file for each time. Merge its parts, or use a pattern.")
    return files, times


def case_times(path: str) -> tuple[list[CaseTime], list[str]]:
    """The times of an OpenFOAM case, and the folders that hold their values."""
    case = path if os.path.isdir(path) else os.path.dirname(path)
    names = sorted(os.listdir(case))
    patterns = {False: r"[-+]?[\d.]+(e[-+]?\d+)?|constant", True: r"processor\d+"}
    folders = {
        key: [os.path.join(case, n) for n in names if re.fullmatch(p, n)] for key, p in patterns.items()
    }
    with _caught(path) as pyvista:
        found = {
            key: case_reader(pyvista, case, key).time_values for key in folders if folders[key] or not key
        }
    decomposed = max(found, key=lambda key: len(found[key]))
    # Time 0 holds initial conditions, which lack the fields that the solver adds.
    times = [time for time in found[decomposed] if time != 0]
    if not times:
        raise RecordError(f"The OpenFOAM case {case} has no written times. Run it, or open postProcessing.")
    return [CaseTime(case, time, decomposed) for time in times], folders[decomposed]


def read_case(at: CaseTime, options: ReadOptions) -> Snapshot:
    """The values in the cells of the internal mesh."""
    with _caught(str(at)) as pyvista:
        reader = case_reader(pyvista, at.case, at.decomposed)
        reader.cell_to_point_creation = False
        reader.disable_all_patch_arrays()
        reader.enable_patch_array("internalMesh")
        reader.set_active_time_value(at.time)
        mesh = pyvista.wrap(reader.read()["internalMesh"])
    return _snapshot(mesh, "OpenFOAM case", "f", FOAM_UNITS, options)


def case_reader(pyvista: ModuleType, case: str, decomposed: bool) -> "POpenFOAMReader":
    reader = pyvista.POpenFOAMReader(os.path.join(case, "system", "controlDict"))
    reader.case_type = "decomposed" if decomposed else "reconstructed"
    reader.reader.UpdateInformation()
    return reader


@contextmanager
def _caught(path: str) -> Iterator[ModuleType]:
    """Give pyvista, and raise what VTK would only print before returning part of the data."""
    pyvista = import_extra("pyvista", path)
    with reading(path), _LOCK, pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        yield pyvista
    if faults := [event.alert for event in catcher.events if event.kind == "ERROR" or "rror" in event.alert]:
        raise RecordError(f"Cannot read {path}: {faults[0]} It is truncated or damaged: export it again.")


def _mesh(path: str) -> "DataSet":
    with reading(path), open(path, "rb") as file:
        head = file.read(8192)
    for sizes in re.findall(_COUNTS, head):
        require_plausible(map(int, sizes.split()), path)
    is_split = b"<Piece" in head and b"Source=" in head
    if (extent := re.search(rb'WholeExtent="([-\d ]+)"', head)) and not is_split:
        ends = list(map(int, extent[1].split()))
        require_plausible((b - a + 1 for a, b in zip(ends[::2], ends[1::2], strict=False)), path)
    # The reader follows from the content: left to the suffix, pyvista would even unpickle a file.
    kind = re.search(rb'<VTKFile[^>]*\stype="(\w+)"', head)
    name = f"XML{kind[1].decode()}Reader" if kind else "VTKDataSetReader"
    with _caught(path) as pyvista:
        if (kind and not kind[1].decode().endswith(_XML_TYPES)) or not hasattr(pyvista, name):
            raise RecordError(f"{path} is not a single VTK mesh. Merge its blocks and save it as .vtu.")
        mesh = getattr(pyvista, name)(path).read()
    if mesh.n_points == 0:
        raise RecordError(f"{path} holds no points. It is truncated or damaged: export it again.")
    return mesh


def _snapshot(
    mesh: "DataSet", label: str, stem: str, units: dict[str, str], options: ReadOptions
) -> Snapshot:
    at_points, in_cells = (_columns(data, stem) for data in (mesh.point_data, mesh.cell_data))
    asked = [canonical(name) for name in options.variables or ()]

    def claim(columns: dict[str, np.ndarray]) -> tuple[int, bool, bool]:
        has_asked = sum(name in columns or f"{name}_x" in columns for name in asked)
        return has_asked, "u" in columns, bool(default_fields(columns))

    use_cells = claim(in_cells) > claim(at_points)
    columns, data = (in_cells, mesh.cell_data) if use_cells else (at_points, mesh.point_data)
    points = np.asarray(mesh.cell_centers().points if use_cells else mesh.points, np.float64)
    if "vtkValidPointMask" in columns:
        valid = columns.pop("vtkValidPointMask") != 0
        columns = {name: np.where(valid, values, np.nan) for name, values in columns.items()}
    shape = tuple(max(1, size - use_cells) for size in getattr(mesh, "dimensions", ())[::-1]) or None
    positions = dict(zip(POSITIONS, np.ascontiguousarray(points.T), strict=True))
    vectors = [name for name in data if np.ndim(data[name]) > 1]
    return Snapshot(label, positions, columns, units, default_fields(columns), shape, vectors=vectors)


def _columns(data: "DataSetAttributes", unnamed: str) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name in data:
        values = np.array(data[name])
        if values.dtype.kind in "biuf" and name not in ("Normals", "TCoords"):
            values = values.reshape(len(values), -1)
            stem = unnamed if re.fullmatch(r"f_\d+", name) and len(data) == 1 else name
            for own, column in zip(component_names(stem, values.shape[1]), values.T, strict=True):
                meaning = canonical(own)
                columns[own if meaning in columns or meaning in POSITIONS else meaning] = column
    return columns
