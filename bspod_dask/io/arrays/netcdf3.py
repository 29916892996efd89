"""NetCDF files in the classic formats."""

from functools import partial

import numpy as np
from scipy.io import netcdf_file

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import NETCDF_FILLS, Catalogue, cf_entry, plain_attrs
from bspod_dask.io.arrays.sources import InFile, Region
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import is_url, open_binary, shown, size_of

# SciPy reads a file that it cannot map all at once.
_LARGEST_UNMAPPED = 16 * 2**20


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The variables of the file."""
    if is_url(path) and size_of(path) > _LARGEST_UNMAPPED:
        raise RecordError(
            f"{shown(path)} is a large NetCDF-3 file, which is read from a disk only. Download or unzip it."
        )
    with open_binary(path) as handle:
        if handle.read(4) == b"CDF\x05":
            raise RecordError(
                f"{shown(path)} is in NetCDF's CDF-5 format. Convert it with: nccopy -k nc4 IN OUT"
            )
        handle.seek(0)
        # xarray's back end takes three times as long for each file, and leaves a truncated one mapped.
        with netcdf_file(handle, mmap=not is_url(path)) as file:
            found = [  # SciPy has no public list of attributes
                (
                    name,
                    InFile(path, partial(_fetch, name), own.shape, own.data.dtype),
                    own.dimensions,
                    own._attributes,
                )
                for name, own in file.variables.items()
            ]
            attrs = plain_attrs(file._attributes)
    entries = {
        name: cf_entry(source, dims, own, NETCDF_FILLS.get(source.dtype.str[1:]))
        for name, source, dims, own in found
    }
    return Catalogue(path, "NetCDF-3", entries, attrs)


def _fetch(name: str, path: str, region: Region) -> np.ndarray:
    with open_binary(path) as handle, netcdf_file(handle, mmap=not is_url(path)) as file:
        return np.array(file.variables[name].data[region])
