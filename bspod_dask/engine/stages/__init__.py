"""The tasks. Each is a function of its number, writes whole files, and can safely run twice."""

from collections.abc import Callable
from dataclasses import dataclass

from bspod_dask.engine.buffers import Buffers
from bspod_dask.storage.array_files import ArrayFiles, Arrays


@dataclass(frozen=True)
class Recorded:
    """A task that leaves a note when it has finished, so that a resumed job can skip it."""

    task: Callable[[int, Buffers], Arrays]
    notes: ArrayFiles
    stage: str

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        result = self.task(number, buffers)
        self.notes.put(f"{self.stage}/{number}", result)
        return result
