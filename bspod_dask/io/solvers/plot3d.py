"""PLOT3D solutions, which name neither their grid file nor their layout."""

import itertools
import math
import os
import re
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.names import listing
from bspod_dask.io.paths import token
from bspod_dask.io.sniff import Head

if TYPE_CHECKING:
    from vtkmodules.vtkIOParallel import vtkMultiBlockPLOT3DReader

_GRID = re.compile(r".*\.(?:xyz|xy|x|g|grd)|x\.(?:\d+|save)|grid\.in|.*xyz\.bin", re.I)


def set_up(reader: "vtkMultiBlockPLOT3DReader", path: str) -> None:
    """Point `reader` at a solution and its grid. VTK finds the layout of binary files, but not of text."""
    grid = grid_file(path)
    reader.SetXYZFileName(grid)
    reader.SetQFileName(path)
    is_text = bool(Head.of(grid).text)
    reader.SetBinaryFile(not is_text)
    reader.SetAutoDetectFormat(not is_text)
    if is_text:
        has_blocks, dimension, is_blanked = _text_layout(grid, token([grid]))
        reader.SetMultiGrid(has_blocks)
        reader.SetTwoDimensionalGeometry(dimension == 2)
        reader.SetIBlanking(is_blanked)
        reader.SetDoublePrecision(True)


def grid_file(path: str) -> str:
    """The grid with the solution's own name, or else the only one in its folder."""
    folder, name = os.path.split(path)
    grids = _grids(folder, os.stat(folder).st_mtime_ns)
    stem = re.sub(r"\.q$|^q(?=\.)|q\.bin$", "", name, flags=re.I)
    own = [grid for grid in grids if re.sub(r"xyz\.bin$|^x(?=\.)|\.[a-z]+$", "", grid, flags=re.I) == stem]
    if len(own or grids) != 1:
        raise RecordError(
            f"{path} seems to be a PLOT3D solution, and needs one grid (.xyz, .x, .g or grid.in) beside it. "
            f"There are: {listing(own or grids) or 'none'}. Leave one there, or pair them in a .p3d file."
        )
    return os.path.join(folder, (own or grids)[0])


@lru_cache(maxsize=1)
def _grids(folder: str, state: int) -> list[str]:
    return sorted(filter(_GRID.fullmatch, os.listdir(folder)))


@lru_cache(maxsize=1)
def _text_layout(grid: str, state: str) -> tuple[bool, int, bool]:
    """The one layout under which the grid's sizes account for all of its numbers."""
    numbers = np.fromfile(grid, sep=" ")
    for has_blocks, dimension, is_blanked in itertools.product((True, False), (3, 2), (False, True)):
        count = has_blocks + dimension * (int(numbers[0]) if has_blocks else 1)
        sizes = numbers[has_blocks:count]
        if 0 < count < len(numbers) and np.all((sizes >= 1) & (sizes % 1 == 0)):
            points = sum(map(math.prod, sizes.reshape(-1, dimension)))
            if count + points * (dimension + is_blanked) == len(numbers):
                return has_blocks, dimension, is_blanked
    raise RecordError(f"{grid} is truncated, or is not a PLOT3D grid. Export it again.")
