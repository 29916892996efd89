"""Write a result's small variables and metadata around the chunks that the workers wrote.

Plain numeric arrays are written directly, uncompressed, in the Zarr 3 format: xarray and Zarr's writer
take 0.1 s for a result, eight times as long. Text and dates, which need encoding, go through them.
"""

import json
import warnings
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from bspod_dask.errors import RecordError
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Shape, grow
from bspod_dask.storage.locations import Location
from bspod_dask.storage.workspace import ROOT

# Marks the arrays whose chunks were all written, so that a missing one is known to be lost.
KEY_ENCODING = {"name": "default", "configuration": {"separator": "."}}
CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}]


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
        _encoded(_flat(coords))
    except (TypeError, ValueError) as error:
        raise RecordError(f"A coordinate cannot be stored in Zarr: {error}. Drop or convert it.") from None


def write_store(result: xr.Dataset, place: Location, via: Location, bulk: ChunkFiles | None) -> None:
    """Complete the store in `place`. The root file, without which nothing opens it, comes last."""
    result = _flat(result)
    files = _encoded(result)
    for name, variable in result.variables.items():
        if bulk and bulk.place == place / str(name):
            chunk = bulk.chunk
        elif _is_plain(variable):
            chunk = grow((1,) * variable.ndim, variable.shape, 2**23 // variable.dtype.itemsize)
            array = ChunkFiles(place / str(name), variable.shape, chunk, variable.dtype, via)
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
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }
    place.write(ROOT, [json.dumps(root, indent=1).encode()], via)


def _flat(dataset: xr.Dataset) -> xr.Dataset:
    """Without the multi-level indexes that `stack` leaves."""
    stacked = [dim for dim in dataset.dims if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1]
    return dataset.reset_index(stacked) if stacked else dataset


def _is_plain(variable: xr.Variable) -> bool:
    dtype = variable.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc" and dtype.isnative


def storable(variable: xr.Variable) -> xr.Variable:
    """With text of any length, attributes that JSON holds, and no encoding."""
    values = variable.values.astype(object) if variable.dtype.kind == "U" else variable.values
    return xr.Variable(variable.dims, values, as_json(variable.attrs))


def _encoded(dataset: xr.Dataset) -> dict[str, bytes]:
    """The files of the variables that are not plain numbers."""
    odd = {name: storable(v) for name, v in dataset.variables.items() if not _is_plain(v)}
    files: dict[str, Any] = {}
    if odd:
        with warnings.catch_warnings(action="ignore"):
            xr.Dataset(odd).to_zarr(MemoryStore(files), zarr_format=3, consolidated=False)  # type: ignore[call-overload]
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
        "codecs": CODECS,
        "dimension_names": variable.dims,
        "attributes": {k: v for k, v in as_json(variable.attrs).items() if k not in _DECODING},
    }


# Values are stored as they are, so nothing may tell a reader to decode them.
_DECODING = ("missing_value", "scale_factor", "add_offset")


def as_json(attrs: dict[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
            return value.tolist()
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    return json.loads(
        json.dumps({str(name): value for name, value in attrs.items() if name != "_FillValue"}, default=plain)
    )
