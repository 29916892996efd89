"""The ways in which values lie on the page: along a curve, on a grid, in cells, on triangles or as dots."""

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.tri import Triangulation

from bspod_dask.errors import OptionError

Bounds = tuple[tuple[float, float], tuple[float, float]]


class Surface(Protocol):
    """A part of the plane that can be coloured. Its methods take one value for each entry of `index`."""

    @property
    def index(self) -> np.ndarray:
        """The record's point that each value belongs to, or -1 where there is none."""

    @property
    def bounds(self) -> Bounds:
        """The ranges across and up the page."""

    def paint(self, ax: Axes, values: np.ndarray) -> Collection:
        """An artist whose array is `values`. NaN stays blank."""

    def contour(self, ax: Axes, values: np.ndarray, levels: np.ndarray) -> Collection:
        """Lines along which `values` are constant."""


@dataclass(frozen=True, eq=False)
class Curve:
    """Points in order along one axis."""

    index: np.ndarray
    x: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """A patch around each point of a rectilinear grid. The axes ascend, and `index` has a row for each y."""

    index: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        x, y = (np.pad(axis, 1, "reflect", reflect_type="odd") for axis in (self.x, self.y))
        return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2

    @property
    def bounds(self) -> Bounds:
        return _bounds(*self.edges)

    def paint(self, ax: Axes, values: np.ndarray) -> Collection:
        return ax.pcolormesh(*self.edges, np.ma.masked_invalid(values))

    def contour(self, ax: Axes, values: np.ndarray, levels: np.ndarray) -> Collection:
        return ax.contour(self.x, self.y, np.ma.masked_invalid(values), levels, colors="k")


@dataclass(frozen=True, eq=False)
class Dots:
    """Points too few or too irregular to be joined."""

    index: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @property
    def bounds(self) -> Bounds:
        margin = 0.05 * np.array([np.ptp(self.x), np.ptp(self.y)])
        (left, right), (bottom, top) = _bounds(self.x, self.y)
        return (left - margin[0], right + margin[0]), (bottom - margin[1], top + margin[1])

    def paint(self, ax: Axes, values: np.ndarray) -> Collection:
        size = float(np.clip(3e4 / len(self.x), 2, 80))
        return ax.scatter(self.x, self.y, size, values, linewidths=0, plotnonfinite=True)

    def contour(self, ax: Axes, values: np.ndarray, levels: np.ndarray) -> Collection:
        raise OptionError("These points are too few or too irregular for contours. Leave out mean_contours.")


@dataclass(frozen=True, eq=False)
class Triangles:
    """Values at the corners of triangles, blended in between."""

    index: np.ndarray
    x: np.ndarray
    y: np.ndarray
    corners: np.ndarray

    @property
    def bounds(self) -> Bounds:
        return _bounds(self.x, self.y)

    @property
    def owners(self) -> np.ndarray:
        """Which of the values holds at each corner of each triangle."""
        return self.corners

    def paint(self, ax: Axes, values: np.ndarray) -> Collection:
        hidden = np.isnan(values)[self.corners].any(axis=1)
        # A mask of scattered single points would take most triangles, and their valid corners with them.
        if len(np.unique(self.corners[~hidden])) < 0.9 * np.isfinite(values[np.unique(self.corners)]).sum():
            return Dots(self.index, self.x, self.y).paint(ax, values)
        return ax.tripcolor(Triangulation(self.x, self.y, self.corners, hidden), values, shading="gouraud")

    def contour(self, ax: Axes, values: np.ndarray, levels: np.ndarray) -> Collection:
        mesh = Triangulation(self.x, self.y, self.corners, np.isnan(values)[self.corners].any(axis=1))
        return ax.tricontour(mesh, np.nan_to_num(values), levels=levels, colors="k")


@dataclass(frozen=True, eq=False)
class Polygons:
    """One value in each polygon. A row of `polygons` lists vertices in order, and pads with the last."""

    index: np.ndarray
    x: np.ndarray
    y: np.ndarray
    polygons: np.ndarray

    @property
    def bounds(self) -> Bounds:
        return _bounds(self.x[self.polygons], self.y[self.polygons])

    @property
    def corners(self) -> np.ndarray:
        return fans(self.polygons)[0]

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(fans(self.polygons)[1][:, None], 3, axis=1)

    def paint(self, ax: Axes, values: np.ndarray) -> Collection:
        # As one array, which Matplotlib takes many times faster than the list that its types ask for.
        outlines = cast(list[np.ndarray], np.stack([self.x[self.polygons], self.y[self.polygons]], axis=-1))
        # Smoothed edges would let the background shine through between neighbours.
        cells = PolyCollection(outlines, array=np.ma.masked_invalid(values), linewidths=0, antialiased=False)
        return ax.add_collection(cells)

    def contour(self, ax: Axes, values: np.ndarray, levels: np.ndarray) -> Collection:
        corners, cell = fans(self.polygons)
        corners = corners[np.isfinite(values[cell])]
        # A vertex takes the mean of its cells, the nearer counting for more.
        x, y = self.x[self.polygons], self.y[self.polygons]
        counted = (self.polygons != np.roll(self.polygons, 1, axis=1)) & np.isfinite(values)[:, None]
        reach = np.hypot(x - x.mean(axis=1, keepdims=True), y - y.mean(axis=1, keepdims=True))
        weight = np.divide(1, reach, out=np.zeros(reach.shape), where=counted & (reach > 0))
        total, share = (
            np.bincount(self.polygons.ravel(), w.ravel(), len(self.x))
            for w in (weight * np.nan_to_num(values)[:, None], weight)
        )
        at_vertices = np.divide(total, share, out=np.full(len(total), np.nan), where=share > 0)
        return Triangles(self.index, self.x, self.y, corners).contour(ax, at_vertices, levels)


def fans(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Padded polygons as triangles about their first vertex, and the polygon that each came from."""
    second, third = polygons[:, 1:-1], polygons[:, 2:]
    owner, turn = np.nonzero(second != third)
    return np.column_stack([polygons[owner, 0], second[owner, turn], third[owner, turn]]), owner


def _bounds(x: np.ndarray, y: np.ndarray) -> Bounds:
    return (float(x.min()), float(x.max())), (float(y.min()), float(y.max()))
