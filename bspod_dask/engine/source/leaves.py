"""The objects from which a Dask graph reads: find them, and make them read faster and hold less.

Dask and xarray offer no public way to look inside a lazy array. So whatever is not recognised here is
left as it is, and is read as its own library would read it.
"""

import copy
import os
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key
from xarray.backends import BackendArray
from xarray.core.indexing import BasicIndexer, ExplicitIndexer
from zarr.storage import LocalStore

from bspod_dask.engine.source.zarr_chunks import ZarrChunks

ORIGINAL = "original-"
# xarray's wrappers that change no value.
_TRANSPARENT = ("ImplicitToExplicitIndexingAdapter", "CopyOnWriteArray", "MemoryCachedArray")


def bare(array: da.Array) -> object | None:
    """The object given to `from_array`, if `array` is nothing more than plain slices of it."""
    graph = array.dask
    if not isinstance(graph, HighLevelGraph) or set(graph.layers) != {array.name, ORIGINAL + array.name}:
        return None
    inner = dict(_leaves(graph)).get(ORIGINAL + array.name)
    locked = inner is not None and graph.layers[array.name].task.kwargs.get("lock")  # type: ignore[attr-defined]
    return inner if getattr(inner, "shape", None) == array.shape and not locked else None


def with_faster_leaves(graph: Mapping[Key, Any]) -> Mapping[Key, Any]:
    if not isinstance(graph, HighLevelGraph):
        return graph
    layers = {key: MaterializedLayer({key: faster(leaf)}) for key, leaf in _leaves(graph)}
    return HighLevelGraph({**graph.layers, **layers}, graph.dependencies)


def paths_in(graph: Mapping[Key, Any]) -> tuple[str, ...]:
    """The local files and stores that a graph is known to read."""
    leaves = _leaves(graph) if isinstance(graph, HighLevelGraph) else ()
    return tuple(dict.fromkeys(path for _, leaf in leaves if (path := _path(leaf))))


def _leaves(graph: HighLevelGraph) -> Iterator[tuple[str, object]]:
    """The objects that are only ever sliced, by their keys."""
    for name, layer in graph.layers.items():
        function = getattr(getattr(layer, "task", None), "func", None)
        key = f"{ORIGINAL}{name}"
        if function in (da.core.getter, da.core.getter_nofancy) and key in graph.layers.get(key, ()):
            yield key, graph.layers[key][key]


def _inner(wrapper: object) -> str | None:
    """The attribute in which one of xarray's or our own wrappers keeps what it wraps."""
    name = {"xarray": "array", "bspod_dask": "source"}.get(type(wrapper).__module__.partition(".")[0])
    return name if name and not isinstance(wrapper, BackendArray) and hasattr(wrapper, name) else None


def faster(leaf: Any) -> Any:
    """An object that gives the same slices."""
    inner = leaf
    while _changes_nothing(inner):
        inner = inner.array
    return (type(inner).__name__ == "ZarrArrayWrapper" and ZarrChunks.of(inner.get_array())) or _refitted(
        leaf
    )


def _refitted(leaf: Any) -> Any:
    """The same wrappers, around a better reader."""
    if name := _inner(leaf):
        if (inner := _refitted(getattr(leaf, name))) is not getattr(leaf, name):
            leaf = copy.copy(leaf)
            object.__setattr__(leaf, name, inner)
        return leaf
    if type(leaf).__name__ == "ZarrArrayWrapper" and (chunks := ZarrChunks.of(leaf.get_array())):
        return _ZarrVariable(leaf, chunks)
    if isinstance(leaf, BackendArray) and hasattr(leaf, "datastore") and _path(leaf):
        return _FileVariable(leaf)
    return ZarrChunks.of(leaf) or leaf


def _changes_nothing(wrapper: Any) -> bool:
    if type(wrapper).__name__ != "LazilyIndexedArray":
        return type(wrapper).__name__ in _TRANSPARENT
    axes = zip(wrapper.key.tuple, wrapper.array.shape, strict=True)
    return all(isinstance(s, slice) and s.indices(n) == (0, n, 1) for s, n in axes)


def _path(leaf: Any) -> str | None:
    while name := _inner(leaf):
        leaf = getattr(leaf, name)
    if type(leaf).__name__ == "ZarrArrayWrapper":
        leaf = leaf.get_array()
    if isinstance(leaf, zarr.Array):
        return os.fspath(leaf.store.root) if isinstance(leaf.store, LocalStore) else None
    manager = getattr(getattr(leaf, "datastore", None), "_manager", None)
    path = next(iter(getattr(manager, "_args", ())), None)
    return os.fspath(path) if isinstance(path, str | os.PathLike) and os.path.isfile(path) else None


class _ZarrVariable(BackendArray):
    """One of xarray's Zarr variables, under whatever decoding and lazy indexing it has."""

    def __init__(self, variable: Any, chunks: ZarrChunks) -> None:
        self.variable, self.chunks, self.shape, self.dtype = variable, chunks, chunks.shape, chunks.dtype

    def __getitem__(self, key: ExplicitIndexer) -> np.ndarray:
        if isinstance(key, BasicIndexer) and all(
            isinstance(s, slice) and s.step in (None, 1) for s in key.tuple
        ):
            return self.chunks[key.tuple]
        return self.variable[key]


@dataclass
class _OpenFiles:
    """NetCDF libraries keep up to 64 MB of chunks for each open variable, and xarray keeps 128 files open.

    So the files are closed after every few megabytes. xarray opens them again as it needs them.
    """

    lock = threading.Lock()
    stores: dict[int, Any]
    bytes_read: int = 0

    def read(self, variable: Any, key: ExplicitIndexer) -> np.ndarray:
        with self.lock:
            values = variable[key]
            self.stores[id(variable.datastore)] = variable.datastore
            self.bytes_read += values.nbytes
            if self.bytes_read >= 2**23 or len(self.stores) > 8:
                self.bytes_read = 0
                while self.stores:
                    self.stores.popitem()[1].close()
            return values


_OPEN_FILES = _OpenFiles({})


class _FileVariable(BackendArray):
    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype

    def __getitem__(self, key: ExplicitIndexer) -> np.ndarray:
        return _OPEN_FILES.read(self.variable, key)
