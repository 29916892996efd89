"""HDF5 files, which include NetCDF-4 and MATLAB v7.3."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module

import h5py
import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import NETCDF_FILLS, Catalogue, Entry, cf_entry, plain_attrs, sentinel
from bspod_dask.io.arrays.sources import InFile, Region
from bspod_dask.io.arrays.virtual import Virtual
from bspod_dask.io.names import leaf
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import is_url, open_binary, shown, size_of

# The way from the root to a dataset: names, and indices into arrays of references.
Address = tuple[str | tuple[int, ...], ...]

_BOOKKEEPING = ("DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME", "_Netcdf4", "_NCProp", "_nc3", "MATLAB_")
_COMPLEX_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
# Deflate shrinks by 1,032 at most, so a larger ratio means that the values are not in the file.
_ABSURD_RATIO = 10_000


@contextlib.contextmanager
def opened(path: str) -> Iterator[h5py.File]:
    """The file, wherever it is. Only by its name can HDF5 follow links to other files."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context(
            h5py.File(stack.enter_context(open_binary(path)) if is_url(path) else path, "r")
        )


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The arrays in every group of the file, and in the files that it links to."""
    entries: dict[str, Entry] = {}
    left_out: dict[str, str] = {}
    groups = {}
    with opened(path) as file:
        is_netcdf = "_NCProperties" in file.attrs
        for name, item, linked in _walk(file, path):
            if isinstance(item, str):
                # The link may be one of the fields, unless the user has named those.
                if linked and not options.variables:
                    raise RecordError(
                        f"In {shown(path)}, {name!r} is {item}. Restore it, or choose others with variables=."
                    )
                left_out[name] = item
            elif isinstance(item, h5py.Group):
                groups[name] = _attrs(item)
            elif item.shape is not None and "This is a netCDF dimension" not in str(item.attrs.get("NAME")):
                own = name.replace("_nc4_non_coord_", "")
                for member in _members(item):
                    entry = _entry(path, name, item, member, linked, is_netcdf)
                    label = f"{own}/{member}" if member else own
                    if entry.source.dtype.kind in "biufcO":
                        entries[label] = entry
                    else:
                        left_out[label] = "neither numbers nor text"
        label = "NetCDF-4" if is_netcdf else "HDF5"
        return Catalogue(path, label, entries, _attrs(file), left_out=left_out, groups=groups)


def source_of(
    path: str, address: Address, item: h5py.Dataset, member: str = "", virtual: Virtual | None = None
) -> InFile:
    """The values of a dataset, or of one `member` of its records."""
    if item.nbytes > 2**30 and not (item.is_virtual or item.external):
        size = size_of(path if is_url(path) else item.file.filename)
        if item.nbytes > _ABSURD_RATIO * size:
            raise RecordError(
                f"{shown(path)} declares {address[0]!r} to have shape {item.shape}, far more than the file "
                "can hold. Export it again."
            )
    dtype = _dtype(item.dtype[member] if member else item.dtype)
    return InFile(path, partial(_fetch, address, member, virtual), item.shape, dtype, item.chunks)


def _walk(
    group: h5py.Group,
    path: str,
    start: str = "",
    above: tuple[h5py.Group, ...] = (),
    linked: tuple[str, ...] = (),
) -> Iterator[tuple[str, h5py.Group | h5py.Dataset | str, tuple[str, ...]]]:
    """Every object by each of its names, or why it cannot be had, and the other files on the way to it.

    h5py's own walk passes over soft and external links.
    """
    for key in group:
        link, own = group.get(key, getlink=True), linked
        is_external = isinstance(link, h5py.ExternalLink)
        item = None if is_external and is_url(path) else group.get(key)
        if isinstance(link, h5py.HardLink):
            item = group[key]
        elif item is None:
            target = link.filename if is_external else link.path
            yield start + key, f"a link to {target}, which cannot be found", (target,) * is_external
            continue
        elif item.file != group.file:
            own = (*linked, os.path.abspath(item.file.filename))
        if isinstance(item, h5py.Dataset | h5py.Group) and item not in (group, *above):
            yield start + key, item, own
            if isinstance(item, h5py.Group):
                yield from _walk(item, path, f"{start}{key}/", (group, *above), own)


def _members(item: h5py.Dataset) -> tuple[str, ...]:
    return item.dtype.names if _dtype(item.dtype).names else ("",)


def _entry(
    path: str, name: str, item: h5py.Dataset, member: str, linked: tuple[str, ...], is_netcdf: bool
) -> Entry:
    virtual = Virtual.of(item, is_local=not is_url(path)) if item.is_virtual else None
    source = source_of(path, (name,), item, member, virtual)
    fill = None
    if item.dtype.kind in "iuf":
        # A NetCDF file that is written without filling still has the default where values were masked.
        fill = sentinel(item.fillvalue) or (
            NETCDF_FILLS.get(f"f{item.dtype.itemsize}") if is_netcdf and item.dtype.kind == "f" else None
        )
    attrs = _attrs(item)
    files = (
        *linked,
        *(os.path.abspath(own[0]) for own in item.external or ()),
        *(virtual.files if virtual else ()),
    )
    fault = _filter_fault(item) or (virtual.fault(item, has_fill=fill is not None) if virtual else "")
    entry = Entry(source, _dims(item), attrs) if fault else cf_entry(source, _dims(item), attrs, fill)
    if entry.source.dtype.kind == "S":
        entry = replace(
            entry, source=InFile(path, partial(_fetch_text, source), item.shape, np.dtype(object))
        )
    return replace(entry, files=files, fault=fault, identity=(hash(item.id), member))


def _filter_fault(item: h5py.Dataset) -> str:
    filters = item.id.get_create_plist()
    for code in (filters.get_filter(index)[0] for index in range(filters.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                import_module("hdf5plugin")  # registers its filters
            if not h5py.h5z.filter_avail(code):
                return f"is compressed with HDF5's filter {code}. Install it with: pip install hdf5plugin"
    return ""


def _fetch(address: Address, member: str, virtual: Virtual | None, path: str, region: Region) -> np.ndarray:
    with opened(path) as file:
        item = file
        for step in address:
            item = item[step] if isinstance(step, str) else file[item[step]]
        if virtual:
            virtual.require(region)
        _filter_fault(item)
        dtype = _dtype(item.dtype)
        block = (
            item.fields(member) if member else item.asstr(errors="replace") if dtype.kind == "O" else item
        )[region]
    if member or not np.asarray(block).dtype.names:
        return block
    values = np.empty(block.shape, dtype)
    values.real, values.imag = (block[part] for part in block.dtype.names)
    return values


def _fetch_text(source: InFile, path: str, region: Region) -> np.ndarray:
    return np.char.decode(source.read(region), errors="replace")


def _dtype(stored: np.dtype) -> np.dtype:
    if tuple(name.lower() for name in stored.names or ()) in _COMPLEX_PARTS:
        return np.result_type(stored[0], np.complex64)
    # References and ragged arrays are objects too, but of no use here.
    return np.dtype("V8") if stored.kind == "O" and not h5py.check_string_dtype(stored) else stored


def _attrs(item: h5py.HLObject) -> dict[str, object]:
    attrs = item.attrs
    return plain_attrs({key: attrs[key] for key in attrs if not key.startswith(_BOOKKEEPING)})


def _dims(item: h5py.Dataset) -> tuple[str, ...] | None:
    if item.ndim == 1 and item.is_scale:
        return (leaf(item.name),)
    if item.ndim and "DIMENSION_LIST" not in item.attrs and "DIMENSION_LABELS" not in item.attrs:
        return None
    dims = tuple(leaf(dim[0].name) if len(dim) else dim.label for dim in item.dims)
    return dims if all(dims) else None
