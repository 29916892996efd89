"""NumPy's .npy files."""

from numpy.lib import format as npy

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.sources import Raw, reversed_axes
from bspod_dask.io.options import ReadOptions


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The file's one array, which has no name of its own and is called ``data``."""
    with open(path, "rb") as file:
        first_version = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(
            file
        )
        offset = file.tell()
    if dtype.kind not in "iufc":
        raise RecordError(f"{path} holds values of type {dtype}, not numbers. Save a plain numeric array.")
    source = (
        reversed_axes(Raw(path, offset, shape[::-1], dtype)) if fortran else Raw(path, offset, shape, dtype)
    )
    return Catalogue(path, "NumPy", {"data": Entry(source)})
