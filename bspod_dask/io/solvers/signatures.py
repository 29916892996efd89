"""How the files of solvers are recognised. The table of readers imports this, so it imports no library."""

import os
import re

from bspod_dask.io.numbering import as_number
from bspod_dask.io.sniff import Head

_HDF5 = b"\x89HDF\r\n\x1a\n"
_PLOT3D = re.compile(r".*\.q(?:\.?\d+)?|q\.(?:\d+|save|restart)|.*q[\d_.]*\.bin")


def kind_of(head: Head) -> str | None:
    """The format of a file that VTK reads."""
    data, is_hdf5 = head.data, head.data.startswith(_HDF5)
    if b"<VTKFile" in data or b"# vtk datafile" in data[:17].lower():
        return "VTK"
    if is_hdf5 and (b"VTKHDF" in data or head.has_suffix(".vtkhdf")):
        return "VTKHDF"
    if b"ADF Database" in data[:32] or (is_hdf5 and (b"HDF5 MotherNode" in data or head.has_suffix(".cgns"))):
        return "CGNS"
    if (is_hdf5 or data.startswith(b"CDF")) and head.has_suffix(".e", ".exo", ".ex2", ".exii"):
        return "Exodus"
    if b"<Xdmf" in head.text:
        return "XDMF"
    if re.search(rb"^\s*FORMAT\s+type:\s*ensight", head.text, re.I | re.M):
        return "EnSight"
    if b'"filenames"' in head.text and b'"xyz"' in head.text:
        return "PLOT3D list"
    # PLOT3D starts with bare integers.
    return "PLOT3D" if data and _PLOT3D.fullmatch(os.path.basename(head.path).lower()) else None


def is_index(head: Head) -> bool:
    """Whether the file stands for others beside it."""
    return is_collection(head) or kind_of(head) in ("XDMF", "EnSight", "PLOT3D list")


def is_collection(head: Head) -> bool:
    """Whether it is ParaView's list of files and their times."""
    is_series = b'"file-series-version"' in head.text or (
        head.has_suffix(".series") and b'"files"' in head.text
    )
    return is_series or (b"<VTKFile" in head.data and b"<Collection" in head.data)


def is_sampled_field(head: Head) -> bool:
    """Whether it is a folder such as 0.25/U, in which OpenFOAM puts an EnSight case for each surface."""
    if head.data or as_number(os.path.basename(os.path.dirname(head.path))) is None:
        return False
    return os.path.isdir(head.path) and any(name.endswith(".case") for name in os.listdir(head.path))


def is_foam_case(head: Head) -> bool:
    meshes = (f"{root}constant/polyMesh/faces{end}" for root in ("", "processor0/") for end in ("", ".gz"))
    is_rank = os.path.basename(head.path).startswith("processor")
    return head.has_suffix(".foam", ".openfoam") or head.holds(
        "system/controlDict", *(() if is_rank else meshes)
    )


def is_saturne_probes(head: Head) -> bool:
    start = rb"(?:t, 1(?:, \d+)*|x, y, z)\r?\n|t, 1, 2, 3, |# Time varying values|# Monitoring point coord"
    is_named = os.path.basename(head.path).startswith("probes_") and head.has_suffix(".csv", ".dat")
    return is_named and re.match(start, head.text) is not None


def is_nek_list(head: Head) -> bool:
    return b"filetemplate:" in head.text.lower()


def is_nek_field(head: Head) -> bool:
    return re.match(rb"#std [48] ", head.data) is not None
