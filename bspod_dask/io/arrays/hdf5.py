"""HDF5 files, which include NetCDF-4 and MATLAB v7.3."""

import os
from functools import partial

import h5py
import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry, cf_entry, plain_attrs
from bspod_dask.io.arrays.sources import InFile, Region, reversed_axes
from bspod_dask.io.names import leaf
from bspod_dask.io.options import ReadOptions

_BOOKKEEPING = ("DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME", "_Netcdf4", "_NCProp", "_nc3", "MATLAB_")
_COMPLEX_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_NOT_NUMBERS = (b"char", b"cell", b"logical", b"string")
# What NetCDF leaves in floating-point values that were never written.
NETCDF_FILL = 9.969209968386869e36
# Deflate shrinks by 1,032 at most, so a larger ratio means that the values are not in the file.
_ABSURD_RATIO = 10_000


def _fetch(name: str, path: str, region: Region) -> np.ndarray:
    with h5py.File(path, "r") as file:
        dataset = file[name]
        block = (dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[region]
        if not dataset.dtype.names:
            return block
        values = np.empty(block.shape, _dtype(dataset))
    values.real, values.imag = (block[part] for part in block.dtype.names)
    return values


def _dtype(dataset: h5py.Dataset) -> np.dtype:
    if dataset.dtype.names:
        return np.result_type(dataset.dtype[0], np.complex64)
    return np.dtype(object) if h5py.check_string_dtype(dataset.dtype) else dataset.dtype


def catalogue(path: str, options: ReadOptions, *, matlab: bool = False) -> Catalogue:
    """The arrays in every group of the file."""
    entries: dict[str, Entry] = {}
    largest = max(2**30, _ABSURD_RATIO * os.path.getsize(path))

    def add(name: str, item: h5py.HLObject) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset) or not _holds_values(item):
            return
        if item.nbytes > largest and not (item.is_virtual or item.external):
            raise RecordError(
                f"{path} declares {name!r} to have shape {item.shape}, far more than the file can hold. "
                "Export it again."
            )
        source = InFile(path, partial(_fetch, item.name), item.shape, _dtype(item), item.chunks)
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
        return tuple(name.lower() for name in item.dtype.names) in _COMPLEX_PARTS
    return item.dtype.kind in "biufc" or h5py.check_string_dtype(item.dtype) is not None


def _attrs(item: h5py.HLObject) -> dict[str, object]:
    return plain_attrs({key: item.attrs[key] for key in item.attrs if not key.startswith(_BOOKKEEPING)})


def _dims(item: h5py.Dataset) -> tuple[str, ...] | None:
    if item.ndim == 1 and item.is_scale:
        return (leaf(item.name),)
    dims = tuple(leaf(dim[0].name) if len(dim) else dim.label for dim in item.dims)
    return dims if all(dims) else None
