"""Files that follow one another in time, as one lazy array."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import dask.array as da
import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.sources import CHUNK_BYTES
from bspod_dask.io.text.encoding import Span

# Whatever says how the rows of a file are parsed.
Form = TypeVar("Form")
Shared = TypeVar("Shared")

# A few columns of a wide table still make enough tasks to share out.
_MOST_PER_TASK = 8


@dataclass(frozen=True)
class Piece(Generic[Form]):
    """The first `n_rows` rows of a span."""

    span: Span
    n_rows: int
    form: Form


@dataclass(frozen=True)
class Run(Generic[Form]):
    """The rows of one file, or of several end to end. `times` is empty if they state none."""

    path: str
    times: np.ndarray
    pieces: list[Piece[Form]]


def join(runs: Sequence[Run[Form]], left_out: dict[str, str]) -> Run[Form]:
    """The rows of each run up to the start of the next, so that a restart wins. `left_out` gains the rest."""
    if len(runs) == 1 or not len(runs[0].times):
        return Run(runs[0].path, runs[0].times, [piece for run in runs for piece in run.pieces])
    runs = sorted(runs, key=lambda run: run.times[0])
    times, pieces = [], []
    for run, following in zip(runs, [*runs[1:], None], strict=True):
        count = len(run.times) if following is None else int(np.searchsorted(run.times, following.times[0]))
        if following and count < len(run.times):
            left_out[f"the last {len(run.times) - count} rows of {run.path}"] = (
                f"{following.path} has those times"
            )
        times.append(run.times[:count])
        for piece in run.pieces:
            if count > 0:
                pieces.append(replace(piece, n_rows=min(count, piece.n_rows)))
            count -= piece.n_rows
    return Run(runs[0].path, np.concatenate(times), pieces)


def lazy(
    pieces: Sequence[Piece[Form]], read: Callable[[Piece[Form]], np.ndarray], shape: tuple[int, ...], key: str
) -> da.Array:
    """The values as (field, time, ...). `read` gives those of a piece, which have `shape` at each time."""
    row_bytes = 8 * math.prod(shape)
    tasks: list[list[Piece[Form]]] = [[]]
    for piece in pieces:
        size = row_bytes * sum(own.n_rows for own in (*tasks[-1], piece))
        if tasks[-1] and (size > CHUNK_BYTES or len(tasks[-1]) == _MOST_PER_TASK):
            tasks.append([])
        tasks[-1].append(piece)
    counts = tuple(sum(piece.n_rows for piece in own) for own in tasks)
    chunks = ((shape[0],), counts, *((size,) for size in shape[1:]))
    return from_tasks([functools.partial(_read_all, own) for own in tasks], read, chunks, 1, key)


def from_tasks(
    tasks: Sequence[Callable[[Shared], np.ndarray]],
    shared: Shared,
    chunks: Sequence[tuple[int, ...]],
    axis: int,
    key: str,
) -> da.Array:
    """An array that is cut along one `axis` after the first. `shared` goes to each worker only once."""
    own, common = (
        da.from_array(np.fromiter(items, object, len(items)), chunks=1, name=f"{name}-{key}")
        for name, items in (("tasks", tasks), ("shared", [shared]))
    )
    return da.blockwise(
        _run,
        tuple(range(len(chunks))),
        own,
        (axis,),
        common,
        (0,),
        new_axes={at: sizes[0] for at, sizes in enumerate(chunks) if at not in (0, axis)},
        adjust_chunks={0: chunks[0], axis: chunks[axis]},
        name=f"rows-{key}",
        meta=np.empty((0,) * len(chunks)),
    )


def _run(task: np.ndarray, shared: np.ndarray) -> np.ndarray:
    return task[0](shared[0])


def _read_all(pieces: Sequence[Piece[Form]], read: Callable[[Piece[Form]], np.ndarray]) -> np.ndarray:
    blocks = [read(piece)[:, : piece.n_rows] for piece in pieces]
    for block, piece in zip(blocks, pieces, strict=True):
        if block.shape[1] < piece.n_rows:
            raise RecordError(f"{piece.span.path} has changed since it was opened. Open it again.")
    return np.concatenate(blocks, axis=1)
