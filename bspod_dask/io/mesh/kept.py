"""How a record or result keeps its mesh's cells.

Two coordinates lie on the points: `cell_size`, and `mesh_index`, the number of each point's cell or vertex.
The mesh itself is packed into an attribute of the second. So it goes wherever the coordinates go, into
any format, and a selection of points selects cells.
"""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from bspod_dask.io.mesh.cells import Cells, offsets_of
from bspod_dask.io.mesh.positions import positions
from bspod_dask.io.names import POSITIONS

INDEX, SIZE, PACKED = "mesh_index", "cell_size", "packed_cells"
# Attributes are copied several times on their way to a store.
MOST_PACKED = 2**25
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def cell_coords(
    cells: Cells,
    grid: xr.DataArray,
    order: np.ndarray | None = None,
    sizes: np.ndarray | None = None,
) -> dict[str, xr.Variable]:
    """The coordinates that keep `cells`. Only the sizes, if the mesh is too large to pack.

    `order` is the number in `cells` of each point of `grid`, in C order. `sizes` spares measuring again.
    """
    if not cells.dimension:
        return {}
    index = np.arange(cells.n_values, dtype=np.int32) if order is None else order.astype(np.int32)
    sizes = cells.sizes() if sizes is None else sizes
    about = {"long_name": f"{_MEASURES[cells.dimension]} {'of' if cells.in_cells else 'around'} the "}
    about["long_name"] += "cell" if cells.in_cells else "vertex"
    coords = {SIZE: xr.Variable(grid.dims, sizes[index].reshape(grid.shape), about)}
    if not cells.in_cells:
        # A grid's axes may have evened out the rounding of its vertices.
        cells = replace(cells, points=cells.points.astype(float))
        for axis, values in places_of(grid).items():
            cells.points[index, axis] = values
    if len(packed := _pack(cells)) <= MOST_PACKED:
        attrs = {"long_name": "number in the mesh", PACKED: packed}
        coords[INDEX] = xr.Variable(grid.dims, index.reshape(grid.shape), attrs)
    return coords


def cells_of(field: xr.DataArray | xr.Dataset) -> Cells | None:
    """The cells of a record's or result's points, or None if it has none that still fit its positions.

    Cell i, or vertex i if the values are not `in_cells`, goes with ``field["mesh_index"].values.flat[i]``.
    Their `polygons` are what to draw.
    """
    if INDEX not in field.coords or not field[INDEX].ndim or not field[INDEX].size:
        return None
    grid = field[INDEX]
    index, cells = grid.values.ravel(), _unpack(grid.attrs.get(PACKED))
    if cells is None or not np.all((index >= 0) & (index < cells.n_values) & (index == np.round(index))):
        return None
    if not np.array_equal(index, np.arange(cells.n_values)):
        cells = cells.select(index.astype(np.int64))
    return cells if len(cells) and lie_in(cells, places_of(grid)) else None


def lie_in(cells: Cells, places: Mapping[int, np.ndarray], slack: float = 1e-6) -> bool:
    """Whether each value's place, given along some axes, is at its vertex or within its cell's bounds."""
    slack = slack * np.ptp(cells.points, axis=0).max() + 1e-6 * abs(cells.points).max()
    for axis, values in places.items():
        low, high = cells.bounds(axis)
        if not np.all((low - slack <= values) & (values <= high + slack)):
            return False
    return bool(places)


def places_of(grid: xr.DataArray) -> dict[int, np.ndarray]:
    """The position of every point in C order, along each axis that `grid` has a coordinate for."""
    found = positions(grid).items()
    return {
        POSITIONS.index(name): own.variable.set_dims(dict(grid.sizes)).values.ravel() for name, own in found
    }


def _pack(cells: Cells) -> str:
    """A line of JSON that lists the arrays, and then each one, deflated and in base 64."""
    counts = np.diff(cells.offsets)
    # Neighbours have nearly the same corners, so the steps from cell to cell are small and repeat.
    stride = int(np.bincount(counts).argmax())
    steps = cells.corners.astype("<i4")
    steps[stride:] -= steps[:-stride].copy()
    single = cells.points.astype("<f4")
    # Single precision serves unless the mesh is far from the origin.
    is_near = abs(cells.points).max() <= 4 * np.ptp(cells.points, axis=0).max()
    points = single if is_near or np.array_equal(single, cells.points) else cells.points.astype("<f8")
    arrays = [points.T, cells.types.astype("u1"), counts.astype("<i4"), steps]
    arrays += [] if cells.face_ends is None else [cells.face_ends]
    head = {
        "version": 1,
        "in_cells": cells.in_cells,
        "stride": stride,
        "types": [a.dtype.str for a in arrays],
    }
    # Like bytes of all numbers go together, which deflates far better.
    planes = (np.ravel(a).view("u1").reshape(-1, a.itemsize).T.tobytes() for a in arrays)
    return ";".join([json.dumps(head), *(base64.b64encode(zlib.compress(p, 3)).decode() for p in planes)])


def _unpack(packed: object) -> Cells | None:
    try:
        first, *texts = str(packed).split(";")
        head = json.loads(first)
        if head["version"] != 1:
            return None
        points, types, counts, steps, *ends = (
            np.frombuffer(zlib.decompress(base64.b64decode(text)), "u1")
            .reshape(dtype.itemsize, -1)
            .T.ravel()
            .view(dtype)
            for text, dtype in zip(texts, map(np.dtype, head["types"]), strict=True)
        )
    except (ValueError, KeyError, TypeError, zlib.error):
        return None
    rows = np.pad(steps, (0, -len(steps) % head["stride"])).reshape(-1, head["stride"])
    corners = np.cumsum(rows, axis=0, dtype=np.int32).ravel()[: len(steps)]
    return Cells(points.reshape(3, -1).T, types, offsets_of(counts), corners, head["in_cells"], *ends)
