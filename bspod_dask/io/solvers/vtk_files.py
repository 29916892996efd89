"""Which of VTK's readers a file needs, and the blocks and times that it finds there."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.io import netcdf_file

from bspod_dask.errors import RecordError
from bspod_dask.io.paths import import_extra, reading, require_plausible, token
from bspod_dask.io.sniff import Head
from bspod_dask.io.solvers import plot3d, xdmf
from bspod_dask.io.solvers.signatures import kind_of

if TYPE_CHECKING:
    from pyvista import DataSet
    from vtkmodules.vtkCommonDataModel import vtkDataObject, vtkDataSet
    from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm

# The module and class of each reader. They are used bare: pyvista's wrappers lack the times of several.
_READERS = {
    "VTK": ("vtkIOLegacy", "vtkDataSetReader"),
    "VTKHDF": ("vtkIOHDF", "vtkHDFReader"),
    "EnSight": ("vtkIOEnSight", "vtkGenericEnSightReader"),
    "XDMF": ("vtkIOXdmf2", "vtkXdmfReader"),
    "CGNS": ("vtkIOCGNSReader", "vtkCGNSReader"),
    "Exodus": ("vtkIOExodus", "vtkExodusIIReader"),
    "PLOT3D": ("vtkIOParallel", "vtkMultiBlockPLOT3DReader"),
    "PLOT3D list": ("vtkIOParallel", "vtkPlot3DMetaReader"),
}
_XML = re.compile(
    r"P?(?:UnstructuredGrid|PolyData|ImageData|RectilinearGrid|StructuredGrid)"
    r"|vtkMultiBlockDataSet|vtkPartitionedDataSet(?:Collection)?"
)
_COUNTS = rb"(?:NumberOf(?:Points|Cells)=[\"']\s*|\n(?:POINTS|POINT_DATA|CELL_DATA|DIMENSIONS) )([\d ]+)"
# VTK reports errors through one window for the whole process, and several readers are not thread-safe.
_LOCK = threading.Lock()


class Contents(NamedTuple):
    """A file at one time. Blocks are named by their path in the file's tree, such as "boundary/inlet"."""

    blocks: list[tuple[str, "DataSet"]]
    time: float | None


def times_in(path: str) -> list[float]:
    """The times that a file lists, without reading its values."""
    with _caught(path):
        _open_reader.cache_clear()
        return _times(_reader(path))


def load(path: str, index: int | None = None) -> Contents:
    """The file's blocks, at the time with this `index` if it holds several."""
    with _caught(path, index) as pyvista:
        # To parse a long list of times anew for each of them would take time in their square.
        is_kept = index is not None and bool(Head.of(path).text)
        reader = _open_reader(path, token([path])) if is_kept else _reader(path)
        times = _times(reader)
        if times:
            if reader.IsA("vtkHDFReader"):
                # In a file of blocks it ignores the time that is asked for, and gives the first step.
                reader.SetStep(index or 0)  # type: ignore[attr-defined]
            reader.UpdateTimeStep(times[index or 0])
        else:
            reader.Update()
        output = reader.GetOutputDataObject(0)
        blocks = []
        leaves = list(_leaves(output, "", path))
        if reader.IsA("vtkXdmfReader") and len(timed := xdmf.has_times(path, token([path]))) > sum(timed) > 0:
            grids = [(str(n), output.GetBlock(n)) for n in np.flatnonzero(timed)]
            leaves = [leaf for name, grid in grids for leaf in _leaves(grid, name, path)]
        for name, leaf in leaves:
            _require_whole(leaf, path)
            # The reader may fill the same objects again for the next time.
            own = leaf.NewInstance()
            (own.DeepCopy if is_kept else own.ShallowCopy)(leaf)
            blocks.append((name, pyvista.wrap(own)))
        stamps = [_stamp(holder) for holder in (output, *(block for _, block in blocks[:1])) if holder]
    if not blocks:
        raise RecordError(f"{path} holds no points. It is truncated or damaged: {_remedy(path)}")
    return Contents(blocks, next((t for t in (*times[index or 0 :][:1], *stamps) if t is not None), None))


@contextmanager
def _caught(path: str, index: int | None = None) -> Iterator[ModuleType]:
    """Give pyvista, and raise what VTK would only print before returning part of the data."""
    pyvista = import_extra("pyvista", path)
    logger = import_module("vtkmodules.vtkCommonCore").vtkLogger
    with reading(path), _LOCK, pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        verbosity = logger.GetCurrentVerbosityCutoff()
        logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
        try:
            yield pyvista
        finally:
            logger.SetStderrVerbosity(verbosity)
    if faults := [event.alert for event in catcher.events if event.kind == "ERROR" or "rror" in event.alert]:
        _open_reader.cache_clear()
        where = path if index is None else f"{path} at step {index}"
        raise RecordError(
            f"Cannot read {where}: {faults[0].rstrip('.')}. It, or a file that it lists, is truncated or "
            f"damaged: {_remedy(path)}"
        )


def _remedy(path: str) -> str:
    # VTK cannot read the values in an image's cells as ParaView writes them in XDMF.
    return "export it again." + f" {xdmf.OTHER_FORM}" * (kind_of(Head.of(path)) == "XDMF")


@lru_cache(maxsize=1)
def _open_reader(path: str, state: str) -> "vtkAlgorithm":
    return _reader(path)


def _reader(path: str) -> "vtkAlgorithm":
    # The reader follows from the content: left to the suffix, pyvista would even unpickle a file.
    head = Head.of(path)
    kind = kind_of(head) or "VTK"
    module, name = _READERS[kind]
    if kind == "VTK":
        _require_plausible(head)
        if found := re.search(rb"<VTKFile[^>]*\stype\s*=\s*[\"'](\w+)", head.data):
            if not _XML.fullmatch(own := found[1].decode()):
                raise RecordError(f"{path} is a {own}, which is not read. Resample it and save it as .vtu.")
            module, name = (
                "vtkIOXML",
                f"vtkXML{own.removeprefix('vtk').replace('BlockDataSet', 'BlockData')}Reader",
            )
    reader = getattr(import_module(f"vtkmodules.{module}"), name)()
    if kind == "PLOT3D":
        plot3d.set_up(reader, path)
    elif kind == "EnSight":
        reader.SetCaseFileName(path)
    elif kind == "XDMF" and (text := xdmf.repaired(path)):
        reader.SetInputString(text)
        reader.SetReadFromInputString(True)
    else:
        reader.SetFileName(path)
    reader.UpdateInformation()
    if name == "vtkDataSetReader":
        if re.search(rb"\nASCII\s", head.data[:400]):
            _require_last_array(path)
        for what in ("Scalars", "Vectors", "Tensors", "Fields", "ColorScalars"):
            getattr(reader, f"SetReadAll{what}")(True)
    elif kind == "CGNS":
        reader.EnableAllBases()
        reader.EnableAllPointArrays()
        reader.EnableAllCellArrays()
    elif kind == "Exodus":
        if head.data.startswith((b"CDF\x01", b"CDF\x02")):
            # The NetCDF library gives zeros for what a file lacks, but SciPy checks its length.
            netcdf_file(path, mmap=True).close()
        reader.SetApplyDisplacements(False)
        for where in (reader.NODAL, reader.ELEM_BLOCK):
            reader.SetAllArrayStatus(where, 1)
    return reader


def _require_plausible(head: Head) -> None:
    for sizes in re.findall(_COUNTS, head.data):
        require_plausible(map(int, sizes.split()), head.path)
    is_split = b"<Piece" in head.data and b"Source=" in head.data
    if (extent := re.search(rb"WholeExtent=[\"']([-\d ]+)", head.data)) and not is_split:
        ends = list(map(int, extent[1].split()))
        require_plausible((b - a + 1 for a, b in zip(ends[::2], ends[1::2], strict=False)), head.path)


def _require_last_array(path: str) -> None:
    """Refuse legacy text that stops within an array, the rest of which VTK may leave as it lay in memory."""
    with open(path, "rb") as file:
        data = file.read()
    start = data.rfind(b"\n", 0, max(data.rfind(b" float"), data.rfind(b" double"))) + 1
    section = max(data.rfind(b"\nPOINT_DATA ", 0, start), data.rfind(b"\nCELL_DATA ", 0, start))
    end = data.find(b"\n", start)
    if section < 0 or end < 0:
        return
    words, count = data[start:end].split(), int(data[section : section + 40].split()[1])
    if words[0] == b"SCALARS":
        # The two words are those of its lookup table.
        needed = 2 + count * int(words[3] if words[3:] else 1)
    elif len(words) == 4 and words[1].isdigit() and words[2].isdigit():
        needed = int(words[1]) * int(words[2])
    else:
        needed = count * {b"VECTORS": 3, b"TENSORS": 9}.get(words[0], 0)
    is_word = np.frombuffer(data, np.uint8, offset=end) > ord(" ")
    if np.count_nonzero(is_word[1:] > is_word[:-1]) < needed:
        raise ValueError("its last array stops short")


def _times(reader: "vtkAlgorithm") -> list[float]:
    # This one gives time 0 whatever the file says.
    if reader.IsA("vtkMultiBlockPLOT3DReader"):
        return []
    key = import_module("vtkmodules.vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    return list(reader.GetOutputInformation(0).Get(key) or ())


def _leaves(node: "vtkDataObject | None", name: str, path: str) -> Iterator[tuple[str, "vtkDataSet"]]:
    from vtkmodules.vtkCommonDataModel import vtkDataObjectTree, vtkDataSet

    if node is None or isinstance(node, vtkDataSet):
        yield from [(name, node)] if node and node.GetNumberOfPoints() else ()
        return
    kinds = ("Block", "PartitionedDataSet", "Partition")
    kind = next((kind for kind in kinds if hasattr(node, f"GetNumberOf{kind}s")), None)
    if not kind or not isinstance(node, vtkDataObjectTree):
        raise RecordError(f"{path} is a {node.GetClassName()}, which is not read. Resample it as .vtu.")
    for index in range(getattr(node, f"GetNumberOf{kind}s")()):
        has_name = node.HasMetaData(index) and node.GetMetaData(index).Get(node.NAME())  # type: ignore[arg-type]
        own = has_name or ("" if kind == "Partition" else str(index))
        yield from _leaves(getattr(node, f"Get{kind}")(index), f"{name}/{own.strip()}".strip("/"), path)


def _require_whole(mesh: "vtkDataSet", path: str) -> None:
    for where in (mesh.POINT, mesh.CELL):
        data, count = mesh.GetAttributesAsFieldData(where), mesh.GetNumberOfElements(where)
        for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
            if array.GetNumberOfTuples() != count:
                raise RecordError(
                    f"{path} has {array.GetNumberOfTuples()} values of {array.GetName()!r} for {count} "
                    "points or cells. It is truncated, or is a checkpoint: export it for ParaView."
                )


def _stamp(holder: "vtkDataObject") -> float | None:
    data = holder.GetFieldData()
    for array in (data.GetArray(index) for index in range(data.GetNumberOfArrays())):
        name = (array.GetName() or "").lower() if array and array.GetNumberOfValues() else ""
        if name in ("timevalue", "time"):
            return float(array.GetComponent(0, 0))
        # PLOT3D's Mach number, angle, Reynolds number and time.
        if name == "properties" and array.GetNumberOfTuples() > 3:
            return float(array.GetComponent(3, 0))
    return None


def as_written(times: list[float]) -> list[float]:
    """Times that went through single precision, as the decimals that they were: 0.1 for 0.10000000149."""
    singles = np.array(times, np.float32)
    return [float(str(time)) for time in singles] if np.array_equal(singles, times) else times
