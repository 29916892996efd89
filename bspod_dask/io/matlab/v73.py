"""MATLAB files of version 7.3, which are HDF5 with the axes reversed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import h5py
import numpy as np

from bspod_dask.io.arrays import hdf5
from bspod_dask.io.arrays.sources import reversed_axes
from bspod_dask.io.matlab.tree import EMPTY, OBJECT, SPARSE, Cells, Node, Variables

_DEEPEST = 32


@contextmanager
def variables(path: str) -> Iterator[Variables]:
    """The variables in the file."""
    with hdf5.opened(path) as file:
        yield {name: partial(_node, path, file, (name,), file[name]) for name in file if name[0] != "#"}


def _node(path: str, file: h5py.File, address: hdf5.Address, item: h5py.Group | h5py.Dataset) -> Node:
    attrs = item.attrs
    marks = set(attrs)
    kind = attrs["MATLAB_class"] if "MATLAB_class" in marks else None
    if "MATLAB_empty" in marks:
        return EMPTY
    if "MATLAB_sparse" in marks:
        return SPARSE
    if "MATLAB_object_decode" in marks or len(address) > _DEEPEST:
        return OBJECT
    if isinstance(item, h5py.Group):
        fields = {name: _node(path, file, (*address, name), own) for name, own in item.items()}
        # The fields of an array of structs are references with no class of their own.
        if not fields or any("MATLAB_class" in own.attrs for own in item.values()):
            return fields
        columns = {name: own for name, own in fields.items() if isinstance(own, Cells)}
        if len(columns) < len(fields):
            return fields
        rows = zip(*(own.items for own in columns.values()), strict=True)
        return Cells(
            next(iter(columns.values())).shape, [dict(zip(columns, row, strict=True)) for row in rows]
        )
    if h5py.check_ref_dtype(item.dtype):
        links = item[()]
        items = [_node(path, file, (*address, at), file[links[at]]) for at in np.ndindex(links.shape)]
        return Cells(links.shape[::-1], items)
    if kind == b"char":
        return "".join(map(chr, item[()].ravel()[:1000]))
    source = hdf5.source_of(path, address, item)
    if kind == b"logical":
        source.dtype = np.dtype(bool)
    return reversed_axes(source)
