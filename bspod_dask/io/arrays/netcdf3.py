"""NetCDF files in the classic formats."""

from typing import Any

import numpy as np
from scipy.io import netcdf_file

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, cf_entry, plain_attrs
from bspod_dask.io.arrays.sources import Region, Source, grown_chunks
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading


class ClassicArray(Source):
    """A variable in a classic NetCDF file."""

    def __init__(self, path: str, name: str, data: np.ndarray) -> None:
        self.path, self.name, self.shape, self.dtype = path, name, data.shape, data.dtype.newbyteorder("=")
        self.chunks = grown_chunks(self.shape, self.dtype.itemsize)

    def read(self, region: Region) -> np.ndarray:
        with reading(self.path), open(self.path, "rb") as handle, netcdf_file(handle, mmap=True) as file:
            return np.array(file.variables[self.name].data[region], self.dtype)


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The numeric variables of the file."""
    with open(path, "rb") as handle:
        if handle.read(4) == b"CDF\x05":
            raise RecordError(f"{path} is in NetCDF's CDF-5 format. Convert it with: nccopy -k nc4 IN OUT")
        handle.seek(0)
        with netcdf_file(handle, mmap=True) as file:
            entries = {
                name: cf_entry(ClassicArray(path, name, item.data), item.dimensions, _attrs(item))
                for name, item in file.variables.items()
                if item.data.dtype.kind in "iuf"
            }
            return Catalogue(path, "NetCDF-3", entries, _attrs(file))


def _attrs(item: Any) -> dict[str, Any]:
    # SciPy has no public way to list attributes.
    return plain_attrs(item._attributes)
