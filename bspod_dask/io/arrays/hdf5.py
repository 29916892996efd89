"""HDF5 files, which include NetCDF-4 and MATLAB v7.3."""

import os
from typing import Any

import h5py
import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry, cf_entry, plain_attrs
from bspod_dask.io.arrays.sources import Region, Source, grown_chunks, reversed_axes
from bspod_dask.io.names import leaf
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading

_BOOKKEEPING = (
    "DIMENSION_",
    "REFERENCE_LIST",
    "CLASS",
    "NAME",
    "_Netcdf4",
    "_NCProperties",
    "_nc3",
    "MATLAB_",
)
_NOT_NUMBERS = (b"char", b"cell", b"logical", b"string")
# What NetCDF leaves in floating-point values that were never written.
NETCDF_FILL = 9.969209968386869e36
# Deflate shrinks by 1,032 at most, so a larger ratio means that the values are not in the file.
_ABSURD_RATIO = 10_000


class Hdf5Array(Source):
    """A dataset in an HDF5 file."""

    def __init__(self, path: str, dataset: h5py.Dataset) -> None:
        self.path, self.name, self.shape = path, dataset.name, dataset.shape
        self.dtype = dataset.dtype.newbyteorder("=")
        if dataset.dtype.names:
            self.dtype = np.result_type(dataset.dtype[0], np.complex64)
        elif h5py.check_string_dtype(dataset.dtype):
            self.dtype = np.dtype(object)
        self.chunks = grown_chunks(self.shape, self.dtype.itemsize, dataset.chunks)

    def read(self, region: Region) -> np.ndarray:
        with reading(self.path), h5py.File(self.path, "r") as file:
            dataset = file[self.name]
            return dataset.asstr()[region] if self.dtype.kind == "O" else as_complex(dataset[region])


def as_complex(block: np.ndarray) -> np.ndarray:
    """`block`, with pairs of real and imaginary parts made into complex numbers."""
    if not block.dtype.names:
        return block
    values = np.empty(block.shape, np.result_type(block.dtype[0], np.complex64))
    values.real, values.imag = (block[name] for name in block.dtype.names)
    return values


def catalogue(path: str, options: ReadOptions, *, matlab: bool = False) -> Catalogue:
    """The arrays in every group of the file."""
    entries: dict[str, Entry] = {}
    largest = max(2**30, _ABSURD_RATIO * os.path.getsize(path))

    def add(name: str, item: Any) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset) or not _holds_values(item):
            return
        if item.nbytes > largest and not (item.is_virtual or item.external):
            raise RecordError(
                f"{path} declares {name!r} to have shape {item.shape}, far more than the file can hold. "
                "Export it again."
            )
        source = Hdf5Array(path, item)
        if matlab:
            entries[name] = Entry(reversed_axes(source))
            return
        attrs = _attrs(item)
        if item.dtype.kind == "f" and item.fillvalue == NETCDF_FILL and "missing_value" not in attrs:
            attrs.setdefault("_FillValue", item.fillvalue)
        entries[name.removeprefix("_nc4_non_coord_")] = cf_entry(source, _dims(item), attrs)

    with h5py.File(path, "r") as file:
        file.visititems(add)
        label = "MATLAB v7.3" if matlab else "NetCDF-4" if "_NCProperties" in file.attrs else "HDF5"
        return Catalogue(path, label, entries, _attrs(file), time_first=not matlab)


def _holds_values(item: h5py.Dataset) -> bool:
    attrs = item.attrs
    if item.shape is None or "MATLAB_empty" in attrs or attrs.get("MATLAB_class") in _NOT_NUMBERS:
        return False
    if "This is a netCDF dimension" in str(attrs.get("NAME")):
        return False
    if item.dtype.names:
        return tuple(name.lower() for name in item.dtype.names) in (
            ("real", "imag"),
            ("re", "im"),
            ("r", "i"),
        )
    return item.dtype.kind in "biufc" or h5py.check_string_dtype(item.dtype) is not None


def _attrs(item: Any) -> dict[str, Any]:
    return plain_attrs({key: item.attrs[key] for key in item.attrs if not key.startswith(_BOOKKEEPING)})


def _dims(item: h5py.Dataset) -> tuple[str, ...] | None:
    if item.ndim == 1 and item.is_scale:
        return (leaf(item.name),)
    dims = tuple(leaf(dim[0].name) if len(dim) else dim.label for dim in item.dims)
    return dims if all(dims) else None
