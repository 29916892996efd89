"""NetCDF files in the classic formats."""

from functools import partial

import numpy as np
from scipy.io import netcdf_file

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, cf_entry, plain_attrs
from bspod_dask.io.arrays.sources import InFile, Region
from bspod_dask.io.options import ReadOptions


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The numeric variables of the file."""
    with open(path, "rb") as handle:
        if handle.read(4) == b"CDF\x05":
            raise RecordError(f"{path} is in NetCDF's CDF-5 format. Convert it with: nccopy -k nc4 IN OUT")
        handle.seek(0)
        # xarray's back end takes three times as long for each file, and leaves a truncated one mapped.
        with netcdf_file(handle, mmap=True) as file:
            entries = {
                name: cf_entry(source, own.dimensions, own._attributes)  # SciPy has no public list of them
                for name, own in file.variables.items()
                for source in [InFile(path, partial(_fetch, name), own.shape, own.data.dtype)]
                if source.dtype.kind in "iuf"
            }
            return Catalogue(path, "NetCDF-3", entries, plain_attrs(file._attributes))


def _fetch(name: str, path: str, region: Region) -> np.ndarray:
    with open(path, "rb") as handle, netcdf_file(handle, mmap=True) as file:
        return np.array(file.variables[name].data[region])
