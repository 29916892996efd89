"""MATLAB files from version 5 on, with their structs and cell arrays."""

from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.sources import Source
from bspod_dask.io.matlab import pivlab, v5, v73
from bspod_dask.io.matlab.tree import Cells, Node, Unread
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import open_binary


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The numeric arrays, by names such as ``piv/u`` for a struct's field and ``u/7`` for a cell."""
    with open_binary(path) as file:
        file.seek(512)
        is_hdf5 = file.read(4) == b"\x89HDF"
    with (v73 if is_hdf5 else v5).variables(path) as variables:
        if found := pivlab.catalogue(path, variables):
            return found
        flat = {name: node for key, load in variables.items() for name, node in _flattened(key, load())}
    entries = {name: Entry(node) for name, node in flat.items() if isinstance(node, Source)}
    left_out = {name: node.why for name, node in flat.items() if isinstance(node, Unread)}
    label = "MATLAB v7.3" if is_hdf5 else "MATLAB v5"
    return Catalogue(path, label, entries, time_first=False, left_out=left_out)


def _flattened(name: str, node: Node) -> list[tuple[str, Source | Unread]]:
    if isinstance(node, Cells) and len(node.items) == 1:
        return _flattened(name, node.items[0])
    if isinstance(node, Cells) and len(node.items) not in node.shape:
        return [(name, Unread("a cell or struct array with rows and columns; save one row or column"))]
    if isinstance(node, Cells | dict):
        members = node.items() if isinstance(node, dict) else enumerate(node.items, start=1)
        return [found for key, own in members for found in _flattened(f"{name}/{key}", own)]
    return [(name, Unread("text") if isinstance(node, str) else node)]
