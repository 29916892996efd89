"""What the exporters share: files that appear only when complete, and arrays taken piece by piece."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Union

import numpy as np
import xarray as xr

from bspod_dask.engine.resources import active_client
from bspod_dask.errors import ResourceError, StoreError
from bspod_dask.storage.chunking import Box, Chunking, Shape, grow
from bspod_dask.storage.sizes import format_size

if TYPE_CHECKING:
    import pyvista

Mesh = Union[str, Path, "pyvista.DataSet"]
_PIECE_BYTES = 2**24
# A piece is read, joined, reordered and buffered by a library, and freed memory is not all given back.
_COPIES = 8
# What the libraries and the small variables take, and the least piece worth a task.
_RESERVE, _LEAST_PIECE = 16_000_000, 2_000_000


class Destination(NamedTuple):
    """Where a writer writes, and the options of `export`."""

    path: Path
    overwrite: bool
    max_memory: int
    mat_version: str | None
    mesh: Mesh | None


@contextmanager
def staged(path: Path, *, overwrite: bool, size: int = 0) -> Iterator[Path]:
    """A path of the same name in a temporary folder beside `path`. It becomes `path` if all goes well."""
    check_free(path, overwrite=overwrite)
    if size > (room := shutil.disk_usage(path.parent).free):
        raise ResourceError(
            f"{path} needs {format_size(size)}, and its disk has {format_size(room)} free. "
            "Choose another folder, or select fewer bands."
        )
    try:
        with tempfile.TemporaryDirectory(prefix=".bspod-", dir=path.parent) as folder:
            draft = Path(folder) / path.name
            yield draft
            check_free(path, overwrite=overwrite)
            os.replace(draft, path)
    except (OSError, RuntimeError) as error:
        # HDF5 follows a failed write with a RuntimeError on closing.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        reason = os.strerror(cause.errno) if cause.errno else str(cause).partition("\n")[0]
        raise StoreError(
            f"Writing {path} failed: {reason}. Check the free space and the folder's permissions."
        ) from error


def check_free(path: Path, *, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise StoreError(f"There is no folder {path.parent}. Create it, or choose another.")
    if path.is_dir():
        raise StoreError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise StoreError(f"{path} exists. Choose another name, or pass overwrite=True (--overwrite).")


def least_memory(variables: Iterable[xr.Variable]) -> int:
    """The smallest budget for taking these in pieces. A piece may need two chunks to be read whole."""
    needs = [0]
    for variable in variables:
        chunk = math.prod(map(max, variable.chunks)) * variable.dtype.itemsize if variable.chunks else 0
        needs.append(min(_COPIES * variable.nbytes, _RESERVE + max(_COPIES * _LEAST_PIECE, 2 * chunk)))
    return max(needs)


def piece_shape(variable: xr.Variable, max_memory: int | None = None) -> Shape:
    """Some megabytes, or what the budget allows: whole chunks if one fits, else part of a chunk."""
    room = max((max_memory - _RESERVE) // _COPIES, _LEAST_PIECE) if max_memory else math.inf
    most = int(min(room, _PIECE_BYTES)) // variable.dtype.itemsize
    chunk, ones = tuple(map(max, variable.chunks or ())), (1,) * variable.ndim
    if math.prod(chunk) * variable.dtype.itemsize > room:
        return grow(ones, chunk, int(room) // variable.dtype.itemsize)
    return grow(chunk or ones, variable.shape, most)


def pieces(variable: xr.Variable, max_memory: int | None = None) -> Iterator[tuple[Box, np.ndarray]]:
    """Each piece's place and values. Only one is in memory at a time."""
    boxes = Chunking.regular(variable.shape, piece_shape(variable, max_memory))
    # Each of Dask's threads would keep the memory of the pieces that it has read.
    scheduler = None if active_client() else "synchronous"
    return ((box, variable[box].compute(scheduler=scheduler).values) for box in boxes)
