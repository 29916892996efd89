"""Write a result as a MATLAB file, with the axes in the order that they have in Python."""

import re
from collections.abc import Hashable, Iterable

import h5py
import numpy as np
import scipy.io
import xarray as xr

from bspod_dask.errors import OptionError
from bspod_dask.io.export.files import Destination, piece_shape, pieces, staged

# Version 5 is written from memory, and its variables end at 2 GiB.
_V5_USUAL, _V5_MOST = 256e6, 2**31 - 2**12
_HEADER = (
    b"MATLAB 7.3 MAT-file, Created by: bspod-dask, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
)
_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}
# Numbers with two axes at least, rows of text, or a struct.
Node = xr.Variable | list[str] | dict[str, "Node"]


def write_mat(result: xr.Dataset, to: Destination) -> None:
    """Every variable and coordinate, with the structs `dims`, `units` and `attrs` that describe them."""
    version = to.mat_version or ("5" if result.nbytes <= _V5_USUAL else "7.3")
    if version == "5" and max(variable.nbytes for variable in result.variables.values()) > _V5_MOST:
        raise OptionError("The modes exceed the 2 GiB that version 5 holds. Pass mat_version='7.3'.")
    names = _matlab_names(result.variables, taken={"dims", "units", "attrs"})
    variables = {new: result.variables[old] for old, new in names.items()}
    structs = {
        "dims": {name: " ".join(map(str, v.dims)) for name, v in variables.items()},
        "units": {name: str(v.attrs["units"]) for name, v in variables.items() if "units" in v.attrs},
        "attrs": {new: result.attrs[old] for old, new in _matlab_names(result.attrs, taken=set()).items()},
    }
    nodes = {name: _node(variable) for name, variable in variables.items()}
    nodes |= {name: {k: _node(v) for k, v in fields.items()} for name, fields in structs.items() if fields}
    with staged(to.path, overwrite=to.overwrite, size=result.nbytes) as draft:
        if version == "5":
            with open(draft, "wb") as stream:
                scipy.io.savemat(stream, _loaded(nodes), long_field_names=True)
            return
        with h5py.File(draft, "w", userblock_size=512) as file:
            for name, node in nodes.items():
                _write_hdf5(file, name, node)
        with open(draft, "r+b") as header:
            header.write(_HEADER)


def _matlab_names(names: Iterable[Hashable], taken: set[str]) -> dict[Hashable, str]:
    """Distinct identifiers. A name that is one already is served first."""
    found = {}
    for name in sorted(names, key=lambda name: not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII)):
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(name), flags=re.ASCII))[:58]
        options = (stem, *(f"{stem}_{count}" for count in range(1, len(taken) + 1)))
        found[name] = next(option for option in options if option not in taken)
        taken.add(found[name])
    return found


def _node(value: object) -> Node:
    """A variable or an attribute. Integers become doubles, as is usual in MATLAB."""
    plain = isinstance(value, xr.Variable | np.ndarray | np.generic | list | int | float)
    variable = xr.DataArray(value if plain else str(value)).variable.to_base_variable()
    if variable.dtype.kind not in "biufc":
        return [str(item) for item in variable.values.ravel()]
    if not variable.size:
        return [""]
    if variable.dtype.kind in "iu" and abs(variable.values.astype(float)).max() <= 2**53:
        variable = variable.astype(float)
    while variable.ndim < 2:
        variable = variable.set_dims([*variable.dims, f"_unit_{variable.ndim}"])
    return variable


def _loaded(node: Node) -> object:
    if isinstance(node, dict):
        return {name: _loaded(field) for name, field in node.items()}
    return node.values if isinstance(node, xr.Variable) else [row.ljust(max(map(len, node))) for row in node]


def _write_hdf5(group: h5py.Group, name: str, array: Node) -> None:
    """MATLAB stores arrays column by column, so HDF5 sees their axes reversed."""
    if isinstance(array, dict):
        group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
        for key, field in array.items():
            _write_hdf5(group[name], key, field)
        return
    if isinstance(array, list):
        rows = [np.frombuffer(row.encode("utf-16-le"), "<u2") for row in array]
        width = max(map(len, rows))
        codes = np.array([np.pad(row, (0, width - len(row)), constant_values=ord(" ")) for row in rows])
        dataset = group.create_dataset(name, data=codes.T if width else np.zeros(2, np.uint64))
        dataset.attrs["MATLAB_class"] = np.bytes_("char")
        dataset.attrs.update({"MATLAB_int_decode": np.int32(2)} if width else {"MATLAB_empty": np.uint8(1)})
        return
    part = np.empty(0, array.dtype).real.dtype
    pair = np.dtype([("real", part), ("imag", part)])
    stored = {"c": pair, "b": np.dtype("u1")}.get(array.dtype.kind, part)
    # A chunk to each piece keeps the transposed writes contiguous.
    piece = piece_shape(array)
    dataset = group.create_dataset(
        name, array.shape[::-1], stored, chunks=None if piece == array.shape else piece[::-1]
    )
    dataset.attrs["MATLAB_class"] = np.bytes_(_CLASSES.get(part.name, part.name))
    if part.kind == "b":
        dataset.attrs["MATLAB_int_decode"] = np.int32(1)
    for box, values in pieces(array):
        dataset[box[::-1]] = np.ascontiguousarray(values.T).view(stored)
