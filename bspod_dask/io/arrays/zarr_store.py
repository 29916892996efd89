"""Zarr stores, of format 2 or 3."""

import base64
import contextlib
import math
import os
import struct
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import zarr
from zarr.storage import StoreLike, ZipStore

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry, cf_entry, plain_attrs, sentinel
from bspod_dask.io.arrays.sources import Array, InFile, Region
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import in_zip, is_url, shown
from bspod_dask.storage.attributes import from_json
from bspod_dask.storage.locations import Location

_MOST_CHUNKS = 10**8


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The arrays in the store."""
    # Zarr asks for this consent before it reads a grid of unequal chunks.
    with zarr.config.set({"array.rectilinear_chunks": True}):
        root = _open(path)
        label, attrs = f"Zarr {root.metadata.zarr_format}", plain_attrs(from_json(root.attrs.asdict()))
        if isinstance(root, zarr.Array):
            entry = _entry(root, path, path)
            return Catalogue(
                path, label, _coordinates(entry, path) | {"data": entry}, entry.attrs, default=("data",)
            )
        if "format_version" in attrs and "bspod_dask_version" in attrs:
            raise RecordError(
                f"{shown(path)} holds a result or a Fourier transform, not a record. "
                "Open it with open_result."
            )
        with warnings.catch_warnings(action="ignore"):  # of stray files in the store
            members = dict(sorted(root.members(max_depth=None)))
    if not members and path.startswith("http"):
        raise RecordError(
            f"The server does not list the arrays of {shown(path)}. "
            "Run zarr.consolidate_metadata on the store."
        )
    arrays = {name: own for name, own in members.items() if isinstance(own, zarr.Array)}
    left_out = {}
    if not options.variables and any("/" not in name and own.ndim > 1 for name, own in arrays.items()):
        left_out = {
            name: "in a group below the record; choose with --variables" for name in arrays if "/" in name
        }
    entries = {
        name: _entry(own, path, path if is_url(path) else os.path.join(path, name))
        for name, own in arrays.items()
        if name not in left_out
    }
    groups = {name: plain_attrs(own.attrs.asdict()) for name, own in members.items() if name not in arrays}
    return Catalogue(path, label, entries, attrs, left_out=left_out, groups=groups)


def _open(path: str) -> zarr.Array | zarr.Group:
    store: StoreLike
    if inside := in_zip(path):
        store = ZipStore(inside[0], mode="r")
    else:
        store = Location.at(path, getattr(path, "options", None)).zarr_store(read_only=True)
    try:
        root = zarr.open(store=store, path=inside and inside[1], mode="r")
    except FileNotFoundError:
        raise RecordError(
            f"There is no file or Zarr store at {shown(path)}. Check the address. For a series of files, "
            "give a pattern such as '.../run/*.nc'."
        ) from None
    if isinstance(root, zarr.Group) and root.metadata.consolidated_metadata is not None and not is_url(path):
        # A summary goes stale when the store is appended to, and listing a local folder is cheap.
        return zarr.open_group(root.store, mode="r", use_consolidated=False)
    return root


def _coordinates(entry: Entry, path: str) -> dict[str, Entry]:
    """The coordinates of an array that was opened by its own path, from the group that holds it."""
    found = {}
    for name in (
        () if is_url(path) else {*(entry.dims or ()), *str(entry.attrs.get("coordinates", "")).split()}
    ):
        beside = os.path.join(os.path.dirname(path), name)
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
            found[name] = _entry(zarr.open_array(beside, mode="r"), path, beside)
    return dict(sorted(found.items()))


def _entry(array: zarr.Array, path: str, folder: str) -> Entry:
    attrs: dict[str, object] = from_json(array.attrs.asdict())
    names = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None) or ()
    dims = (
        tuple(names) if isinstance(names, list | tuple) and len(names) == array.ndim and all(names) else None
    )
    fill = array.fill_value if array.dtype.kind in "iufc" else None
    # xarray keeps _FillValue as the array's own fill value in format 2, and as base64 in format 3.
    if array.metadata.zarr_format == 2 and dims is not None and fill is not None:
        attrs.setdefault("_FillValue", fill)
    elif isinstance(stated := attrs.get("_FillValue"), str | list) and array.dtype.kind in "fc":
        with contextlib.suppress(ValueError, TypeError, struct.error):
            parts = [struct.unpack("<d", base64.b64decode(part))[0] for part in np.ravel(stated)]
            attrs["_FillValue"] = complex(*parts) if len(parts) > 1 else parts[0]
    return replace(cf_entry(_source(array, path), dims, attrs, sentinel(fill)), files=(folder,))


def _source(array: zarr.Array, path: str) -> Array:
    try:
        chunks = array.shards or array.chunks
    except NotImplementedError:
        largest = [max(sizes) for sizes in array.read_chunk_sizes]  # type: ignore[attr-defined]
        return InFile(path, partial(_fetch, array), array.shape, array.dtype, largest)
    count = math.prod(-(-size // max(1, step)) for size, step in zip(array.shape, chunks, strict=True))
    if count > _MOST_CHUNKS or max(array.shape, default=0) > 2**32:
        raise RecordError(
            f"{shown(path)} declares {array.basename!r} to have shape {array.shape} in {count} chunks, "
            "which cannot be right. Write the store again."
        )
    return array


def _fetch(array: zarr.Array, path: str, region: Region) -> np.ndarray:
    return np.asarray(array[region])
