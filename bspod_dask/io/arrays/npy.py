"""NumPy's .npy files."""

from numpy.lib import format as npy

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.sources import raw
from bspod_dask.io.options import ReadOptions


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The file's one array, which has no name of its own and is called ``data``."""
    with open(path, "rb") as file:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.kind not in "iufc":
        raise RecordError(f"{path} holds values of type {dtype}, not numbers. Save a plain numeric array.")
    return Catalogue(path, "NumPy", {"data": Entry(raw(path, offset, shape, dtype, fortran=fortran))})
