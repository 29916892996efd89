"""Arrays derived from a result, as tasks that each read what they need, so that they keep a budget.

In an ordinary Dask graph the stored chunks are shared between tasks, and stay in memory until the last of
those has run. Here a task has no inputs, and its memory follows from its own box.
"""

import contextlib
import math
import sys
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.engine.plan.problem import reserve
from bspod_dask.engine.resources import active_client, find_resources
from bspod_dask.engine.run.concurrency import TaskLimit
from bspod_dask.errors import ResourceError
from bspod_dask.io.arrays.sources import Source
from bspod_dask.storage.chunking import Box, Shape, grow
from bspod_dask.storage.sizes import format_size, parse_size

# Smaller tasks than this would save nothing beside what Dask itself takes.
_LEAST_TASK = 2**20


@dataclass(frozen=True)
class Budget:
    """What may be added to any one process, and how many tasks share it."""

    memory: int
    threads: int
    processes: int
    binding: bool  # whether the caller gave it. That of the decomposition is kept only as far as it can be

    @classmethod
    def of(cls, result: xr.Dataset, max_memory: str | int | None) -> "Budget":
        given = result.encoding.get("max_memory") if max_memory is None else max_memory
        found = find_resources(None if given is None else parse_size(given), active_client(), wait=False)
        return cls(min(found.memory, found.client_memory), found.threads, found.processes, bool(max_memory))

    @property
    def room(self) -> int:
        """Tasks here allocate as they go, and a quarter is left for what the allocator does not give back."""
        return (self.memory - reserve(self.memory, self.threads)) * 3 // 4

    def points_per_task(self, job: str, per_point: float, held: int, per_task: int = 0) -> int:
        """The points that a task has room for, beside `held` bytes in its process and its own `per_task`."""
        share = (self.room - held) // self.threads - per_task
        if share < per_point and self.binding:
            least = held + self.threads * (per_task + math.ceil(per_point))
            raise ResourceError(
                f"A memory budget of {format_size(self.memory)} is too small for {job} on {self.threads} "
                f"threads. Choose fewer modes or bands, or allow max_memory="
                f"'{format_size(2 * least, up=True)}'."
            )
        return max(1, int(max(share, _LEAST_TASK) // per_point))


_LOCK = threading.Lock()
_SEMAPHORES: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Pieces:
    """A variable that a task reads at its own points. The axes of the points come last."""

    variable: xr.Variable
    chosen: Mapping[Hashable, np.ndarray]  # positions along the other axes
    readers: int  # at once in a process, since each holds a whole stored chunk
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, variable: xr.Variable, budget: Budget, **chosen: np.ndarray) -> "Pieces":
        distributed = sys.modules.get("distributed")
        if variable.chunks and distributed and distributed.futures_of(variable.data):
            variable = variable.compute()  # a task cannot ask for what a cluster has persisted
        readers = budget.room // 4 // max(1, _reading(variable))
        return cls(variable, dict(chosen.items()), max(1, min(readers, budget.threads)))

    @property
    def overhead(self) -> int:
        """Bytes that reading takes in a process, beside twice what is read."""
        return self.readers * _reading(self.variable)

    def read(self, box: Box) -> np.ndarray:
        piece = self.variable[(..., *box)].isel({dim: _as_slice(own) for dim, own in self.chosen.items()})
        if not piece.chunks:
            return piece.values
        with _LOCK:
            semaphore = _SEMAPHORES.setdefault(self.token, threading.Semaphore(self.readers))
        with semaphore:
            return np.asarray(piece.data.compute(scheduler=dask.get))


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """Dask takes a slice as it reads a chunk, and a list only afterwards."""
    return slice(int(positions[0]), int(positions[-1]) + 1) if np.all(np.diff(positions) == 1) else positions


def _reading(variable: xr.Variable) -> int:
    return 2 * math.prod(map(max, variable.chunks)) * variable.dtype.itemsize if variable.chunks else 0


def point_box(variable: xr.Variable, n_dims: int, n_points: int) -> Shape:
    """A box of at most `n_points` on the last `n_dims` axes: whole stored chunks, or a part of one."""
    first = variable.ndim - n_dims
    shape, ones = variable.shape[first:], (1,) * n_dims
    stored = tuple(map(max, variable.chunks[first:])) if variable.chunks else ones
    return grow(stored, shape, n_points) if math.prod(stored) <= n_points else grow(ones, stored, n_points)


def lazy(
    name: str, compute: Callable[[Box], np.ndarray], shape: Shape, chunk: Shape, dtype: np.dtype
) -> da.Array:
    """The array whose values in any box are ``compute(box)``. A selection from it computes only itself."""
    source = _Computed(compute, shape, chunk, dtype)
    return da.from_array(
        source, chunk, name=f"{name}-{uuid.uuid4().hex}", fancy=False, meta=np.empty(0, dtype)
    )


class _Computed(Source):
    def __init__(
        self, compute: Callable[[Box], np.ndarray], shape: Shape, chunk: Shape, dtype: np.dtype
    ) -> None:
        self.compute, self.shape, self.chunks, self.dtype = compute, shape, chunk, dtype

    def read(self, region: Box) -> np.ndarray:
        # As in a job's tasks, BLAS gets one thread. Beside Dask's own, more can be a hundred times slower.
        with contextlib.closing(TaskLimit(1)):
            return self.compute(region)
