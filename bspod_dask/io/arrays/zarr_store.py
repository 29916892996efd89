"""Zarr stores, of format 2 or 3."""

import math
from collections.abc import Mapping

import xarray as xr
import zarr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, cf_entry, plain_attrs
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import is_url, shown
from bspod_dask.storage.locations import Location

_MOST_CHUNKS = 10**8


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The arrays at the root of the store."""
    remote = is_url(path)
    try:
        root = zarr.open(
            store=Location.at(path, options.storage_options).zarr_store(read_only=True), mode="r"
        )
    except FileNotFoundError:
        raise RecordError(
            f"There is no Zarr store at {shown(path)}. Check the address. Other formats are read from "
            "local files only, so download those first."
        ) from None
    label = f"Zarr {root.metadata.zarr_format}"
    attrs = plain_attrs(root.attrs.asdict())
    if isinstance(root, zarr.Array):
        _require_sane(root, path)
        return Catalogue(path, label, {"data": cf_entry(root, _dims(root), _own(attrs))}, _own(attrs))
    if "format_version" in attrs and "bspod_dask_version" in attrs:
        raise RecordError(
            f"{shown(path)} holds a result or a Fourier transform, not a record. Open it with open_result."
        )
    consolidated = root.metadata.consolidated_metadata is not None
    if consolidated and not remote:
        # A summary goes stale when the store is appended to, and listing a local folder is cheap.
        consolidated = False
        root = zarr.open_group(root.store, mode="r", use_consolidated=False)
    arrays = dict(sorted(root.arrays()))
    for array in arrays.values():
        _require_sane(array, path)
    if not all(_dims(array) is not None for array in arrays.values()):
        entries = {name: cf_entry(a, _dims(a), _own(a.attrs.asdict())) for name, a in arrays.items()}
        return Catalogue(path, label, entries, attrs)
    # Fill values are spelled differently in the two formats, and xarray knows both spellings.
    labels = xr.open_zarr(
        root.store,
        consolidated=consolidated,
        zarr_format=root.metadata.zarr_format,
        chunks=None,
        decode_cf=False,
        create_default_indexes=False,
    )
    entries = {name: cf_entry(a, _dims(a), labels.variables[name].attrs) for name, a in arrays.items()}
    return Catalogue(path, label, entries, attrs)


def _dims(array: zarr.Array) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return (
        tuple(names) if isinstance(names, list | tuple) and len(names) == array.ndim and all(names) else None
    )


def _own(attrs: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in attrs.items() if key != "_ARRAY_DIMENSIONS"}


def _require_sane(array: zarr.Array, path: str) -> None:
    chunks = array.shards or array.chunks
    count = math.prod(-(-size // max(1, step)) for size, step in zip(array.shape, chunks, strict=True))
    if count > _MOST_CHUNKS or max(array.shape, default=0) > 2**32:
        raise RecordError(
            f"{shown(path)} declares {array.basename!r} to have shape {array.shape} in {count} chunks, "
            "which cannot be right. Write the store again."
        )
