"""The surface of a mesh whose cells are known: the mesh itself if it is flat, or a slice through it."""

from typing import NamedTuple

import numpy as np

from bspod_dask.io.mesh.cells import Cells
from bspod_dask.plotting.surfaces import Curve, Polygons, Surface, Triangles, fans


class Blend(NamedTuple):
    """For values between two points: the second point, and its share."""

    other: np.ndarray
    share: np.ndarray


def flat_surface(flat: Cells, index: np.ndarray, page: list[int]) -> Surface:
    """Polygons seen along the axis that is not on the `page`. Of a curved surface, the top is drawn last."""
    polygons = flat.padded()
    order = np.argsort(flat.points[polygons, 3 - sum(page)].mean(axis=1), kind="stable")
    x, y = flat.points[:, page].T.astype(float)
    if flat.in_cells:
        return Polygons(index[order], x, y, polygons[order])
    return Triangles(index, x, y, fans(polygons[order])[0])


def traversed(flat: Cells, index: np.ndarray, x: np.ndarray, page: list[int], value: float) -> Curve:
    """The cells that the line ``page[1] = value`` crosses, at their centres `x`, with a gap at each body."""
    (start, end), (low, high) = flat.bounds(page[0]), flat.bounds(page[1])
    crossed = np.flatnonzero((low <= value) & ((value < high) | (high == high.max())))
    crossed = crossed[np.argsort(x[crossed], kind="stable")]
    gaps = 1 + np.flatnonzero(start[crossed[1:]] > end[crossed[:-1]] + 1e-6 * np.ptp(x))
    return Curve(np.insert(index[crossed], gaps, -1), np.insert(x[crossed], gaps, x[crossed[gaps]]))


def sliced(cells: Cells, index: np.ndarray, axis: int, value: float) -> tuple[Surface, Blend | None] | None:
    """The polygons in which a plane cuts the cells, or None if it cuts none."""
    height = cells.points[:, axis].astype(float) - value
    # A vertex in the plane counts as below it, unless there is nothing above.
    above = height > 0 if height.max() > 0 else height >= height.max()
    n_above = np.add.reduceat(above[cells.corners], cells.offsets[:-1], dtype=np.int64)
    crossed = np.flatnonzero((n_above > 0) & (n_above < np.diff(cells.offsets)))
    if not len(crossed):
        return None
    rings = cells.take(crossed).faces()
    ends = np.sort([rings.corners, rings.following()], axis=0).astype(np.int64)
    crossing = above[ends[0]] != above[ends[1]]
    # The slice has a vertex on each edge that crosses, which the cells around that edge share.
    edges, vertex = np.unique((ends[0] * len(height) + ends[1])[crossing], return_inverse=True)
    first, second = np.divmod(edges, len(height))
    share = (height[first] / (height[first] - height[second])).clip(0, 1)
    places = np.delete(cells.points, axis, axis=1) @ np.array([1, 1j])
    z = places[first] + share * (places[second] - places[first])

    cell = np.repeat(rings.cell, np.diff(rings.offsets))[crossing]
    cell, vertex = np.divmod(np.unique(cell.astype(np.int64) * len(z) + vertex), len(z))
    counts = np.bincount(cell)
    starts = np.cumsum(counts) - counts
    middle = np.add.reduceat(z[vertex], starts) / counts
    vertex = vertex[np.lexsort((np.angle(z[vertex] - middle[cell]), cell))]
    polygons = vertex[starts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)]
    if cells.in_cells:
        return Polygons(index[crossed], z.real, z.imag, polygons), None
    return Triangles(index[first], z.real, z.imag, fans(polygons)[0]), Blend(index[second], share)
