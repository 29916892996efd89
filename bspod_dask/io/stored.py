"""Reopen a stored result or transform."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import StoreError
from bspod_dask.io.arrays.layout import FIELDS_ATTR
from bspod_dask.io.arrays.sources import Source
from bspod_dask.io.export.netcdf import is_export, open_export
from bspod_dask.labels.record import OUR_DATA
from bspod_dask.storage.attributes import from_json
from bspod_dask.storage.chunk_files import ChunkFiles, check_not_replaced, ends_in_its_crc, metadata_stamp
from bspod_dask.storage.chunking import Box, relative, shape_of
from bspod_dask.storage.locations import Damaged, Location
from bspod_dask.storage.unfinished import Unfinished
from bspod_dask.storage.workspace import ROOT, is_our_store, root_attributes
from bspod_dask.storage.zarr_writer import BYTES, CRC, HINTS, KEY_ENCODING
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
        return is_our_store(place) or _is_being_made(place)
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
        If the store is unfinished, has lost files, or has a newer format than this release reads. A damaged
        chunk raises when it is read, and so does any chunk once the store has been overwritten.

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
    root = place.read(ROOT)
    summary = _summary(root)
    if raw := _raw_arrays(place, members := summary.get("metadata", {})):
        attrs = root_attributes(place)
        attrs.pop("coordinates", None)
        variables = {name: _open_raw(place, files, members[name]) for name, files in raw.items()}
        if len(raw) < len(members):
            for name in members.keys() - raw.keys():
                _check_encoded(place / name, members[name])
            encoded = xr.open_zarr(place.zarr_store(read_only=True), drop_variables=list(raw), chunks=None)
            variables |= encoded.load().variables
        result = xr.Dataset(variables, attrs=attrs)
    else:  # saved again by other means
        result = xr.open_zarr(place.zarr_store(read_only=True), consolidated=False)
        for key, variable in result.variables.items():
            if variable.chunks:
                watched = (place / str(key), metadata_stamp(place / str(key)))
                variable.data = variable.data.map_blocks(_unless_replaced, *watched, dtype=variable.dtype)
    if place.read(ROOT) != root:
        raise StoreError(f"{place} was overwritten while it was being opened. Open it again.")
    result.attrs = from_json(result.attrs)
    for variable in result.variables.values():
        variable.attrs = from_json(variable.attrs)
    result = result.set_coords([name for name in result.data_vars if name not in OUR_DATA])
    result.encoding.update(summary.get(HINTS, {}), source=str(place))
    return result


def verify(place: Location) -> Iterator[tuple[bool, str | None]]:
    """For each chunk of a store that this package wrote: whether it has a checksum, and any fault."""
    if not (is_our_store(place) or FIELDS_ATTR in root_attributes(place)):
        return
    members = _summary(place.read(ROOT)).get("metadata", {})
    raw = _raw_arrays(place, members)
    for name, array in members.items() if raw else ():
        if not (files := raw.get(name)):
            try:
                yield _check_encoded(place / name, array), None
            except Damaged as error:
                yield True, error.finding
            continue
        for box, lost in zip(files.grid, files.lost(), strict=True):
            try:
                if lost:
                    raise Damaged.at(files.place / lost, "is missing or cut short")
                files.verify(box)
                yield files.has_crc, None
            except Damaged as error:
                yield files.has_crc, error.finding


def files_behind(array: Any) -> ChunkFiles | None:
    """The files of a Dask array that `open_result` made, if nothing has been done to it since."""
    return _OPENED.get(getattr(array, "name", ""))


def _is_being_made(place: Location) -> bool:
    job = Unfinished.of_store(place)
    return job is not None and (job.folder == place or not root_attributes(place))


def _check_root(place: Location) -> None:
    if is_our_store(place):
        version = root_attributes(place)["format_version"]
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise StoreError(
                f"{place} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade bspod-dask."
            )
    elif job := Unfinished.of_store(place):
        raise StoreError(
            f"{place} is incomplete: its job is still running or was stopped, and has its work in "
            f"{job.folder}. Wait for it, or run the same job again to finish it."
        )
    elif not place.exists():
        raise StoreError(f"There is nothing at {place}. Check the path.")
    else:
        raise StoreError(
            f"{place} is not a result or transform of this package, or is an incomplete copy of one. "
            "Open records with open_record."
        )


def _summary(root: bytes | None) -> dict[str, Any]:
    return json.loads(root or b"{}").get("consolidated_metadata") or {}


def _raw_arrays(place: Location, members: dict[str, Any]) -> dict[str, ChunkFiles]:
    """The arrays that are read as plain files. In a result of format 2 they all have one owner."""
    arrays = {
        name: ChunkFiles(
            place / name,
            tuple(array["shape"]),
            tuple(array["chunk_grid"]["configuration"]["chunk_shape"]),
            np.dtype(array["data_type"]),
            owner=None,
            has_crc=CRC in array["codecs"],
        )
        for name, array in members.items()
        if array.get("chunk_key_encoding") == KEY_ENCODING
        and _codecs(array) in (["bytes"], ["bytes", "crc32c"])
    }
    if not is_our_store(place):  # a converted record
        return arrays
    owners: list[int] = []
    for files in arrays.values():
        if files.has_crc and all(files.shape) and len(owners) < 3:  # so that one damaged file is outvoted
            with contextlib.suppress(Damaged):
                owners.append(files.stored_owner())
    owner = max(owners, key=owners.count, default=0)
    return {
        name: replace(files, owner=owner)
        if files.has_crc
        else replace(files, stamp=metadata_stamp(files.place))
        for name, files in arrays.items()
    }


def _codecs(array: dict[str, Any]) -> list[str]:
    """Their names. Bytes in another order than ours go by none."""
    return [
        "" if own["name"] == "bytes" and own not in (BYTES, {"name": "bytes"}) else own["name"]
        for own in array.get("codecs", ())
    ]


def _check_encoded(folder: Location, array: dict[str, Any]) -> bool:
    """Check the one chunk of an array of text or dates. False if it was not written so as to be checked."""
    chunk = array.get("chunk_grid", {}).get("configuration", {}).get("chunk_shape")
    if _codecs(array)[1:] != ["crc32c"] or chunk != array["shape"]:
        return False
    name = "/".join(["c", *"0" * len(chunk)])
    if not ends_in_its_crc(folder.read(name) or b""):
        raise Damaged.at(folder / name, "is missing or does not match its checksum")
    return True


def _unless_replaced(values: np.ndarray, array: Location, stamp: str) -> np.ndarray:
    check_not_replaced(array, stamp)
    return values


def _open_raw(place: Location, files: ChunkFiles, array: dict[str, Any]) -> xr.Variable:
    name, chunk = files.place.name, files.chunk
    if lost := next(filter(None, files.lost()), None):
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
