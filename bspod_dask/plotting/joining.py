"""Join points that come without cells into a surface, leaving bodies empty and no seams."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from bspod_dask.plotting.surfaces import Dots, Grid, Surface, Triangles, fans

# A step or an edge this many times longer than those around it spans a hole.
_HOLE = 4.0
_FEWEST = 30


def join_rectilinear(index: np.ndarray, x: np.ndarray, y: np.ndarray) -> Grid:
    """A grid with ascending axes. A gap in an axis, as between two fields of view, stays blank."""
    axes = []
    for dim, axis in ((1, x), (0, y)):
        order = np.argsort(axis, kind="stable")[: np.isfinite(axis).sum()]
        axis, index = axis[order], index.take(order, dim)
        step = np.diff(axis)
        beside = np.maximum(step[:-2], step[2:])
        gaps = 1 + np.flatnonzero((step[1:-1] > _HOLE * beside) & (beside > 0))
        rims = np.column_stack([axis[gaps] + step[gaps - 1], axis[gaps + 1] - step[gaps + 1]])
        axes.append(np.insert(axis, (gaps + 1).repeat(2), rims.ravel()))
        index = np.insert(index, (gaps + 1).repeat(2), -1, dim)
    return Grid(index, *axes)


def join_curvilinear(index: np.ndarray, x: np.ndarray, y: np.ndarray) -> Triangles:
    """A structured grid's quadrilaterals, with those that close an O-grid or the cut of a C-grid."""
    z, number = (x + 1j * y).ravel(), np.arange(x.size).reshape(x.shape)
    strips = [(number[:-1], number[1:])]
    for rows in (number, number.T):
        if _facing(z, rows[:2], rows[:-3:-1]).all():
            strips.append((rows[:1], rows[-1:]))
        for rim in (rows[:2], rows[:-3:-1]):
            length = int(np.argmin(np.append(_facing(z, rim, rim[:, ::-1])[: rim.shape[1] // 2], False)))
            strips.append((rim[:1, :length], rim[:1, ::-1][:, :length]))
    quads = [np.stack([a[:, :-1], a[:, 1:], b[:, 1:], b[:, :-1]], -1).reshape(-1, 4) for a, b in strips]
    corners = fans(np.concatenate(quads))[0]
    placed = np.isfinite(z)
    z = np.where(placed, z, z[placed][0])
    return Triangles(index.ravel(), z.real, z.imag, corners[placed[corners].all(axis=1)])


def _facing(z: np.ndarray, rim: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where `other` lies one step beyond `rim`. Each is a grid's outermost line and the line within it."""
    step, back, across = z[rim[0]] - z[rim[1]], z[other[0]] - z[other[1]], z[other[0]] - z[rim[0]]
    return (abs(across) <= 1.6 * np.maximum(abs(step), abs(back))) & ((across * step.conj()).real >= 0)


def join_scattered(index: np.ndarray, x: np.ndarray, y: np.ndarray) -> Surface:
    """A grid if the points lie on one, else triangles, else dots."""
    placed = np.isfinite(x) & np.isfinite(y)
    dots = Dots(index[placed], x[placed], y[placed])
    return (_lattice(dots) or _triangulation(dots) or dots) if len(dots.x) >= _FEWEST else dots


def _lattice(dots: Dots) -> Grid | None:
    """The rectilinear grid that the points fill, but for its holes."""
    (x, column), (y, row) = _lines(dots.x), _lines(dots.y)
    if min(len(x), len(y)) < 2 or len(x) * len(y) > 20 * len(row):
        return None
    index = np.full((len(y) + 2, len(x) + 2), -1)
    index[row + 1, column + 1] = dots.index
    full = index >= 0
    # In a locally refined or staggered mesh the lines interleave, so points lack their neighbours.
    joined = full[1:-1, 1:-1] & (full[:-2, 1:-1] | full[2:, 1:-1]) & (full[1:-1, :-2] | full[1:-1, 2:])
    return join_rectilinear(index[1:-1, 1:-1], x, y) if joined.sum() >= 0.98 * len(row) else None


def _lines(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, allowing for single precision, and which of them each value is."""
    distinct, which = np.unique(values, return_inverse=True)
    new = np.diff(distinct, prepend=-np.inf) > 1e-6 * np.ptp(distinct) + 2e-7 * abs(distinct)
    return distinct[new], (np.cumsum(new) - 1)[which]


def _triangulation(dots: Dots) -> Triangles | None:
    """The Delaunay triangles that span no hole; None if too few points get one."""
    where = np.column_stack([dots.x - dots.x.mean(), dots.y - dots.y.mean()])
    try:
        mesh = Delaunay(where)
    except QhullError:
        return None
    corners = mesh.simplices[~_in_holes(where, mesh.simplices, mesh.neighbors)]
    enough = len(np.unique(corners)) >= 0.9 * len(np.unique(mesh.simplices))
    return Triangles(dots.index, dots.x, dots.y, corners) if enough else None


def _in_holes(where: np.ndarray, corners: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Which triangles span a body, or a bay of the outline.

    A mesh changes its size gradually, so such a triangle is far larger than is usual at all its corners.
    Area shows this beside the flat cells of a boundary layer, where length does not.
    """
    z = (where @ [1, 1j])[corners]
    sides = z - np.roll(z, 1, axis=1)
    area, length = abs((sides[:, 0] * sides[:, 1].conj()).imag), abs(sides).max(axis=1)
    used = np.unique(corners)
    near = used[KDTree(where[used]).query(where[used], k=min(7, len(used)))[1]]

    def excess(size: np.ndarray) -> np.ndarray:
        usual = _median_by_point(corners, size)
        # A point on the rim may have mostly large triangles, but its neighbours do not.
        usual[used] = np.median(usual[near], axis=1)
        return size / np.maximum(usual[corners].max(axis=1), np.finfo(float).tiny ** 0.5)

    by_area, by_length = excess(area), excess(length)
    # What counts as large depends on how irregular the points are anyway.
    scatter = max(float(np.quantile(by_area, 0.9)), 1.0)
    certain = (by_area > _HOLE * scatter**2) | (by_length > _HOLE * scatter**0.5)
    likely = certain | (by_area > 1.4 * scatter**2) | (by_length > 1.6 * scatter)
    # A hole reaches as far as its triangles stay large: into corners, and along a trailing edge.
    one, side = np.nonzero(likely[:, None] & likely[neighbours] & (neighbours >= 0))
    links = sparse.coo_array((np.ones(len(one)), (one, neighbours[one, side])), (len(z), len(z)))
    patch = sparse.csgraph.connected_components(links, directed=False)[1]
    return np.isin(patch, patch[certain])


def _median_by_point(corners: np.ndarray, size: np.ndarray) -> np.ndarray:
    """For each point, the lower median of its triangles' sizes."""
    point, size = corners.ravel(), size.repeat(3)
    counts = np.bincount(point)
    return size[np.lexsort((size, point))][np.cumsum(counts) - counts + np.maximum(counts - 1, 0) // 2]
