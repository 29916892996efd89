"""Write a result's small variables and metadata around the chunks that the workers wrote.

Plain numeric arrays are written directly, uncompressed, in the Zarr 3 format: xarray and Zarr's writer
take 0.1 s for a result, eight times as long. Text and dates, which need encoding, go through them.
"""

import json
import secrets
import warnings
from typing import Any

import numpy as np
import xarray as xr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from bspod_dask.errors import RecordError
from bspod_dask.storage.attributes import as_json
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Shape, grow
from bspod_dask.storage.locations import Location
from bspod_dask.storage.workspace import ROOT

# Marks the arrays whose chunks were all written, so that a missing one is known to be lost.
KEY_ENCODING = {"name": "default", "configuration": {"separator": "."}}
BYTES, CRC = {"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}
# In the root's consolidated metadata: what a result's `encoding` has, which no reader needs.
HINTS = "bspod_dask"


def check_storable(coords: xr.Dataset) -> None:
    """Refuse, before the work, coordinates that could not be stored after it."""
    for name in {*coords.variables, *coords.dims}:
        if (
            not isinstance(name, str)
            or not name.strip(".")
            or name.startswith("__")
            or {"/", "\\"} & set(name)
        ):
            raise RecordError(f"Zarr cannot store a coordinate named {name!r}. Rename it with record.rename.")
    try:
        _encoded(without_levels(coords))
    except (TypeError, ValueError) as error:
        raise RecordError(f"A coordinate cannot be stored in Zarr: {error}. Drop or convert it.") from None


def write_store(
    result: xr.Dataset, place: Location, via: Location, bulk: ChunkFiles | None, hints: dict[str, int]
) -> None:
    """Complete the store in `place`. The root file, without which nothing opens it, comes last."""
    result = without_levels(result)
    files, owner = _encoded(result), bulk.owner if bulk else secrets.randbits(32)
    for name, variable in result.variables.items():
        if bulk and bulk.place == place / str(name):
            chunk = bulk.chunk
        elif _is_plain(variable):
            chunk = grow((1,) * variable.ndim, variable.shape, 2**23 // variable.dtype.itemsize)
            array = ChunkFiles(place / str(name), variable.shape, chunk, variable.dtype, via, owner)
            for box in array.grid:
                array.write(box, np.asarray(variable.values[box]))
        else:
            continue
        files[f"{name}/{ROOT}"] = json.dumps(_array_metadata(variable, chunk)).encode()
    for name, content in files.items():
        place.write(name, [content], via)
    members = {
        name.removesuffix(f"/{ROOT}"): json.loads(v) for name, v in files.items() if name.endswith(ROOT)
    }
    named = " ".join(str(name) for name in result.coords if name not in result.dims and " " not in str(name))
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": as_json(result.attrs) | ({"coordinates": named} if named else {}),
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members}
        | ({HINTS: hints} if hints else {}),
    }
    place.write(ROOT, [json.dumps(root, indent=1, allow_nan=False).encode()], via)


def without_levels(dataset: xr.Dataset) -> xr.Dataset:
    """Without the multi-level indexes that `stack` leaves."""
    stacked = [dim for dim in dataset.dims if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1]
    return dataset.reset_index(stacked) if stacked else dataset


def _is_plain(variable: xr.Variable) -> bool:
    dtype = variable.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc" and dtype.isnative


def storable(variable: xr.Variable) -> xr.Variable:
    """With text of any length and attributes that JSON holds, to be stored as one chunk with a checksum."""
    values = variable.values.astype(object) if variable.dtype.kind == "U" else variable.values
    encoding = {"compressors": (Crc32cCodec(),), "chunks": tuple(max(n, 1) for n in variable.shape)}
    return xr.Variable(variable.dims, values, as_json(variable.attrs), encoding)


def _encoded(dataset: xr.Dataset) -> dict[str, bytes]:
    """The files of the variables that are not plain numbers."""
    odd = {name: storable(v) for name, v in dataset.variables.items() if not _is_plain(v)}
    files: dict[str, Any] = {}
    if odd:
        with warnings.catch_warnings(action="ignore"):
            xr.Dataset(odd).to_zarr(
                MemoryStore(files), zarr_format=3, consolidated=False, write_empty_chunks=True
            )  # type: ignore[call-overload]
    return {name: content.to_bytes() for name, content in files.items() if name != ROOT}


def _array_metadata(variable: xr.Variable, chunk: Shape) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": variable.shape,
        "data_type": variable.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": KEY_ENCODING,
        "fill_value": {"b": False, "f": "NaN", "c": ["NaN", "NaN"]}.get(variable.dtype.kind, 0),
        "codecs": [BYTES, CRC],
        "dimension_names": variable.dims,
        "attributes": as_json({k: v for k, v in variable.attrs.items() if k not in _DECODING}),
    }


# Values are stored as they are, so nothing may tell a reader to decode them.
_DECODING = ("missing_value", "scale_factor", "add_offset")
