"""Write a result as a MATLAB file, with the axes in the order that they have in Python."""

import re
from collections.abc import Hashable, Iterable

import h5py
import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError
from bspod_dask.io.export.files import Destination, piece_shape, pieces, staged
from bspod_dask.io.export.mat5 import Node, write_matrix

# Version 5 has no chunks to read a part of the modes by, and its variables end at 2 GiB.
_V5_USUAL, _V5_MOST = 256e6, 2**31 - 2**12
_HEADERS = {
    "5": b"MATLAB 5.0 MAT-file, Created by: bspod-dask".ljust(116) + bytes(8) + b"\x00\x01IM",
    "7.3": b"MATLAB 7.3 MAT-file, Created by: bspod-dask, HDF5 schema 1.00 .".ljust(116)
    + bytes(8)
    + b"\x00\x02IM",
}
_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}
# MATLAB's keywords cannot name a variable.
_KEYWORDS = (
    *("break", "case", "catch", "classdef", "continue", "else", "elseif", "end", "for", "function", "global"),
    *("if", "otherwise", "parfor", "persistent", "return", "spmd", "switch", "try", "while"),
)


def write_mat(result: xr.Dataset, to: Destination) -> None:
    """Every variable and coordinate, with the structs `dims`, `units` and `attrs` that describe them."""
    version = to.mat_version or ("5" if result.nbytes <= _V5_USUAL else "7.3")
    if version == "5" and max(variable.nbytes for variable in result.variables.values()) > _V5_MOST:
        raise OptionError("The modes exceed the 2 GiB that version 5 holds. Pass mat_version='7.3'.")
    names = _matlab_names(result.variables, taken={"dims", "units", "attrs", *_KEYWORDS})
    variables = {new: result.variables[old] for old, new in names.items()}
    settings = _matlab_names(result.attrs, taken=set(_KEYWORDS))
    nodes = {name: _node(variable, to.max_memory) for name, variable in variables.items()}
    nodes["dims"] = {name: [" ".join(map(str, v.dims))] for name, v in variables.items()}
    nodes["units"] = {name: [str(v.attrs.get("units", ""))] for name, v in variables.items()}
    nodes["attrs"] = {new: _node(_as_variable(result.attrs[k]), to.max_memory) for k, new in settings.items()}
    with staged(to.path, overwrite=to.overwrite, size=result.nbytes) as draft:
        if version == "5":
            with open(draft, "wb") as stream:
                stream.write(_HEADERS[version])
                for name, node in nodes.items():
                    write_matrix(stream, name, node, to.max_memory)
            return
        with h5py.File(draft, "w", userblock_size=512) as file:
            for name, node in nodes.items():
                _write_hdf5(file, name, node, to.max_memory)
        with open(draft, "r+b") as header:
            header.write(_HEADERS[version])


def _matlab_names(names: Iterable[Hashable], taken: set[str]) -> dict[Hashable, str]:
    """Distinct identifiers. A name that is one already is served first."""
    found = {}
    for name in sorted(names, key=lambda name: not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII)):
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(name), flags=re.ASCII))[:58]
        options = (stem, *(f"{stem}_{count}" for count in range(1, len(taken) + 1)))
        found[name] = next(option for option in options if option not in taken)
        taken.add(found[name])
    return found


def _as_variable(value: object) -> xr.Variable:
    plain = isinstance(value, np.ndarray | np.generic | list | int | float | complex)
    try:
        return xr.DataArray(np.asarray(value if plain else str(value))).variable
    except ValueError:  # a ragged list
        return xr.Variable((), str(value))


def _node(variable: xr.Variable, max_memory: int) -> Node:
    """Integers become doubles, as is usual in MATLAB, unless that would round them."""
    variable, kind = variable.to_base_variable(), variable.dtype.kind
    if not variable.size:
        return [""]
    if kind not in "biufc":
        return [row.decode(errors="replace") if kind == "S" else str(row) for row in variable.values.ravel()]
    exact = kind in "iu" and all(abs(v.astype(float)).max() < 2**53 for _, v in pieces(variable, max_memory))
    if exact or variable.dtype.char in "egG":
        variable = variable.astype(complex if kind == "c" else float)
    while variable.ndim < 2:
        variable = variable.set_dims([*variable.dims, f"_unit_{variable.ndim}"])
    return variable


def _write_hdf5(group: h5py.Group, name: str, node: Node, max_memory: int) -> None:
    """MATLAB stores arrays column by column, so HDF5 sees their axes reversed."""
    if isinstance(node, dict):
        item, kind = group.create_group(name), "struct"
        for key, field in node.items():
            _write_hdf5(item, key, field, max_memory)
    elif isinstance(node, list):
        rows = [np.frombuffer(row.encode("utf-16-le", "replace"), "<u2") for row in node]
        width = max(map(len, rows))
        codes = np.array([np.pad(row, (0, width - len(row)), constant_values=ord(" ")) for row in rows])
        item = group.create_dataset(name, data=codes.T if codes.size else np.zeros(2, np.uint64))
        kind = "char"
        item.attrs.update({"MATLAB_int_decode": np.int32(2)} if codes.size else {"MATLAB_empty": np.uint8(1)})
    else:
        part = np.empty(0, node.dtype).real.dtype
        pair = np.dtype([("real", part), ("imag", part)])
        stored = {"c": pair, "b": np.dtype("u1")}.get(node.dtype.kind, part)
        # A chunk to each piece keeps the transposed writes contiguous.
        piece = piece_shape(node, max_memory)
        chunks = None if piece == node.shape else piece[::-1]
        item = group.create_dataset(name, node.shape[::-1], stored, chunks=chunks)
        kind = _CLASSES.get(part.name, part.name)
        if part.kind == "b":
            item.attrs["MATLAB_int_decode"] = np.int32(1)
        for box, values in pieces(node, max_memory):
            item[box[::-1]] = np.ascontiguousarray(values.T).view(stored)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
