"""Reopen a stored result or transform."""

import json
import os
import uuid
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import StoreError
from bspod_dask.io.arrays.sources import Source
from bspod_dask.io.export.netcdf import is_export, open_export
from bspod_dask.labels.record import OUR_DATA
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Box, relative, shape_of
from bspod_dask.storage.locations import Location
from bspod_dask.storage.workspace import PARTIAL, ROOT, is_our_store, root_attributes
from bspod_dask.storage.zarr_writer import CODECS, KEY_ENCODING
from bspod_dask.version import FORMAT_VERSION

# Variables up to this size are read on opening. Modes and Fourier coefficients never are.
_SMALL = 2**22
_BULK = ("modes", "fourier")
# The files behind each lazy array made here, by Dask's name, which changes with any operation on it.
_OPENED: dict[str, ChunkFiles] = {}


def is_ours(path: Any, storage_options: Mapping[str, Any] | None = None) -> bool:
    """Whether `path` is a stored result or transform, or where an unfinished job is building one."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        return False
    place = Location.at(path, storage_options)
    try:
        return is_our_store(place) or _unfinished(place) is not None
    except Exception:
        # An archive has no folder beside it, and a web server may refuse any file that is not there.
        if not place.remote:
            raise
        return False


def open_result(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Reopen what `bspod`, `welch_spod` or `fourier_transform` stored. The modes stay on disk until used.

    Parameters
    ----------
    path : str or path
        The Zarr store, as a folder or an fsspec URL, or a NetCDF file that `export` wrote.
    storage_options : dict, optional
        For fsspec.

    Raises
    ------
    BspodError
        If the store is unfinished, has lost files, or has a newer format than this release reads.

    Examples
    --------
    >>> import tempfile, numpy as np, bspod_dask as bd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = bd.bspod(np.random.default_rng(0).normal(size=(200, 4)), 10, dt=1, store=f"{folder}/a.zarr")
    ...     bd.open_result(f"{folder}/a.zarr").modes.shape
    (10, 3, 4)
    """
    if is_export(path):
        return open_export(path)
    place = Location.at(path, storage_options)
    _check_root(place)
    members = (json.loads(place.read(ROOT) or b"{}").get("consolidated_metadata") or {}).get("metadata", {})
    raw = {name: array for name, array in members.items() if _is_raw(array)}
    if raw:
        attrs = root_attributes(place)
        attrs.pop("coordinates", None)
        variables = {name: _open_raw(place, name, array) for name, array in raw.items()}
        if len(raw) < len(members):
            encoded = xr.open_zarr(place.zarr_store(read_only=True), drop_variables=list(raw), chunks=None)
            variables |= encoded.load().variables
        result = xr.Dataset(variables, attrs=attrs)
    else:  # saved again by other means
        result = xr.open_zarr(place.zarr_store(read_only=True), consolidated=False)
    result = result.set_coords([name for name in result.data_vars if name not in OUR_DATA])
    result.encoding["source"] = str(place)
    return result


def files_behind(array: Any) -> ChunkFiles | None:
    """The files of a Dask array that `open_result` made, if nothing has been done to it since."""
    return _OPENED.get(getattr(array, "name", ""))


def _unfinished(place: Location) -> Location | None:
    """The folder of the unfinished job that `place` is, or is waiting for."""
    for folder in (place, place.sibling(PARTIAL)):
        if folder.path.endswith(PARTIAL) and folder.read("manifest.json") is not None:
            return folder
    return None


def _check_root(place: Location) -> None:
    if is_our_store(place):
        version = root_attributes(place)["format_version"]
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise StoreError(
                f"{place} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade bspod-dask."
            )
    elif folder := _unfinished(place):
        raise StoreError(
            f"{place} is incomplete: its job is still running or was stopped, and has its work in {folder}. "
            "Wait for it, or run the same job again to finish it."
        )
    elif not place.exists():
        raise StoreError(f"There is nothing at {place}. Check the path.")
    else:
        raise StoreError(
            f"{place} is not a result or transform of this package, or is an incomplete copy of one. "
            "Open records with open_record."
        )


def _is_raw(array: dict[str, Any]) -> bool:
    return array.get("chunk_key_encoding") == KEY_ENCODING and array.get("codecs") == CODECS


def _open_raw(place: Location, name: str, array: dict[str, Any]) -> xr.Variable:
    chunk = tuple(array["chunk_grid"]["configuration"]["chunk_shape"])
    files = ChunkFiles(place / name, tuple(array["shape"]), chunk, np.dtype(array["data_type"]))
    if not all(intact := files.intact()):
        lost = files.name(files.grid[intact.index(False)])
        raise StoreError(
            f"{place} is incomplete: {name}/{lost} is missing or cut short. "
            "Copy the store again, or compute it again with overwrite=True."
        )
    if name not in _BULK and len(files.grid) == 1 and files.chunk_bytes <= _SMALL:
        return xr.Variable(array.get("dimension_names") or (), files.load(), array["attributes"])
    # A transform is stored by tile, but a band of it is read without the rest.
    chunks = (max(1, chunk[0] * 2**24 // files.chunk_bytes), *chunk[1:]) if name == "fourier" else chunk
    key = f"bspod-{name}-{uuid.uuid4().hex}"
    lazy = da.from_array(_Reader(files), chunks, name=key, meta=np.empty(0, files.dtype))
    if name == "fourier":
        _OPENED[lazy.name] = files
    return xr.Variable(array["dimension_names"], lazy, array["attributes"])


class _Reader(Source):
    def __init__(self, files: ChunkFiles) -> None:
        self.files, self.shape, self.dtype, self.chunks = files, files.shape, files.dtype, files.chunk

    def read(self, region: Box) -> np.ndarray:
        values = np.empty(shape_of(region), self.dtype)
        for piece in self.files.grid.within(region):
            values[relative(piece, region)] = self.files.read(piece)
        return values
