"""Tell a file's format from its content."""

import os
import re

from bspod_dask.io.paths import is_url, reading

ARRAY_FORMATS = frozenset({"zarr", "hdf5", "netcdf3", "mat5", "mat73", "npy"})

_HDF5 = b"\x89HDF\r\n\x1a\n"
# Older versions of OpenFOAM list the probes' positions in three rows.
_PROBES = re.compile(rb"# probe 0 |\A\W*x(?:[ \t]+[-+.\de]+)+\s*(?:#\s*y\s|\Z)", re.I)
UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


def sniff(path: str) -> str | None:
    """The name of the format of a file or folder, or None if no reader knows it."""
    if is_url(path):
        return "zarr"
    if os.path.isdir(path):
        return _sniff_folder(path)
    with reading(path), open(path, "rb") as file:
        head = file.read(4104)
    if any(head[offset : offset + 8] == _HDF5 for offset in (0, 512, 1024, 2048, 4096)):
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat5"
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "pivview" if b"PIVView Data" in head else "netcdf3"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if b"<VTKFile" in head:
        return "pvd" if b"<Collection" in head else "vtk"
    if head.removeprefix(b"\xef\xbb\xbf").lower().startswith(b"# vtk datafile"):
        return "vtk"
    # These two have no signature: one starts with bare integers, and the other is empty.
    suffix = os.path.splitext(path)[1].lower()
    if suffix in (".vc7", ".foam"):
        return "vc7" if suffix == ".vc7" else "foam"
    if head.startswith(UTF16_MARKS) or utf16_without_mark(head):
        head = head.replace(b"\x00", b"")
    if b"\x00" in head or not head.strip():
        return None
    return "probes" if _PROBES.search(head) else "table"


def utf16_without_mark(head: bytes) -> str | None:
    """The codec of UTF-16 text that lacks a byte-order mark, in which every other byte is zero."""
    even, odd = head[0:16:2], head[1:16:2]
    if len(odd) == 8 and not any(odd) and all(even):
        return "utf-16-le"
    return "utf-16-be" if len(odd) == 8 and not any(even) and all(odd) else None


def _sniff_folder(path: str) -> str | None:
    if any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup", ".zarray")):
        return "zarr"
    return "foam" if os.path.isfile(os.path.join(path, "system", "controlDict")) else None
