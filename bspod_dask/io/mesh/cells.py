"""A mesh's cells as plain arrays: choosing, joining and measuring them, with no need for VTK."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bspod_dask.io.mesh import shapes

# Cells are measured this many at a time, which takes about 20 MB.
_BLOCK = 2**12


class Rings(NamedTuple):
    """Faces. Face i belongs to `cell[i]`, and goes round `corners[offsets[i]:offsets[i + 1]]`."""

    cell: np.ndarray
    offsets: np.ndarray
    corners: np.ndarray

    def following(self) -> np.ndarray:
        """The corner after each of `corners`."""
        after = np.roll(self.corners, -1)
        after[self.offsets[1:] - 1] = self.corners[self.offsets[:-1]]
        return after


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell i has the shape `types[i]` and the corners `points[corners[offsets[i]:offsets[i + 1]]]`.

    Attributes
    ----------
    points : numpy.ndarray
        A row of x, y and z for each vertex.
    types : numpy.ndarray
        Numbers from `shapes`.
    offsets, corners : numpy.ndarray
        A polyhedron lists the corners of each of its faces in turn.
    in_cells : bool
        Whether a record has a value for each cell, or else for each vertex.
    face_ends : numpy.ndarray, optional
        If there are polyhedra: whether each of `corners` is the last of a face.
    """

    points: np.ndarray
    types: np.ndarray
    offsets: np.ndarray
    corners: np.ndarray
    in_cells: bool
    face_ends: np.ndarray | None = None

    @classmethod
    def uniform(cls, points: np.ndarray, shape: int, corners: np.ndarray, *, in_cells: bool) -> "Cells":
        """Cells of one shape, from a row of `corners` for each. Vertices count from 0."""
        count, width = corners.shape
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        types = np.full(count, shape, np.uint8)
        return cls(points, types, np.arange(count + 1) * width, corners.ravel(), in_cells)

    @classmethod
    def between(cls, points: np.ndarray, index: np.ndarray) -> "Cells":
        """The cells of structured blocks with values at their vertices. `index[b]` numbers block b's."""
        shape = (shapes.LINE, shapes.QUAD, shapes.HEXAHEDRON)[index.ndim - 2]
        low, high = slice(None, -1), slice(1, None)
        ring = [
            (k, j, i) for k in (low, high) for j, i in ((low, low), (low, high), (high, high), (high, low))
        ]
        corners = [index[:, *sides[4 - index.ndim :]].ravel() for sides in ring[: 2 ** (index.ndim - 1)]]
        return cls.uniform(points, shape, np.stack(corners, axis=1), in_cells=False)

    @classmethod
    def join(cls, parts: Sequence["Cells"]) -> "Cells":
        """One mesh with the vertices and cells of `parts`, in their order."""
        if len(parts) == 1:
            return parts[0]
        firsts = offsets_of([len(part.points) for part in parts])
        ends = [np.zeros(len(p.corners), bool) if p.face_ends is None else p.face_ends for p in parts]
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.types for part in parts]),
            offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])),
            np.concatenate([part.corners + int(first) for part, first in zip(parts, firsts, strict=False)]),
            parts[0].in_cells,
            np.concatenate(ends) if any(part.face_ends is not None for part in parts) else None,
        )

    def __len__(self) -> int:
        return len(self.types)

    @property
    def n_values(self) -> int:
        return len(self) if self.in_cells else len(self.points)

    @property
    def dimension(self) -> int:
        """3 if there are volumes, else 2 if there are areas, and so on."""
        return int(shapes.DIMENSION[self.types].max(initial=0))

    def take(self, index: np.ndarray) -> "Cells":
        """The cells with these numbers, on the same vertices."""
        offsets, at = gather(self.offsets, index)
        ends = None if self.face_ends is None else self.face_ends[at]
        return Cells(self.points, self.types[index], offsets, self.corners[at], self.in_cells, ends)

    def select(self, index: np.ndarray) -> "Cells":
        """The mesh of the values with these numbers. A cell that loses the value at a corner is dropped."""
        if self.in_cells:
            chosen = self.take(index)
            is_used = np.zeros(len(self.points), bool)
            is_used[chosen.corners] = True
            corners = (np.cumsum(is_used, dtype=self.corners.dtype) - 1)[chosen.corners]
            return replace(chosen, points=self.points[is_used], corners=corners)
        numbers = np.full(len(self.points), -1, self.corners.dtype)
        numbers[index] = np.arange(len(index))
        moved = replace(self, points=self.points[index], corners=numbers[self.corners])
        return moved.take(np.flatnonzero(np.minimum.reduceat(moved.corners, self.offsets[:-1]) >= 0))

    def welded(self) -> "Cells":
        """The same cells, with one vertex wherever several coincide. For values in cells."""
        order = np.lexsort(self.points.T)
        is_new = np.append(True, np.diff(self.points[order], axis=0).any(axis=1))
        first = np.empty_like(order)
        first[order] = order[is_new][np.cumsum(is_new) - 1]
        return replace(self, corners=first[self.corners]).select(np.arange(len(self)))

    def bounds(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest coordinate of each value's cell or vertex."""
        along = self.points[:, axis]
        if not self.in_cells:
            return along, along
        low, high = np.empty((2, len(self)), along.dtype)
        for span, block in self._blocks():
            values, starts = along[block.corners], block.offsets[:-1]
            low[span], high[span] = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        return low, high

    def measure(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's volume, area or length, and its centroid. Cells of a lower dimension have size 0."""
        sizes, centres = np.zeros(len(self)), np.empty((len(self), 3))
        highest = self.dimension
        for span, block in self._blocks():
            centres[span] = _mean(self.points[block.corners].astype(float), block.offsets)
            dimensions = shapes.DIMENSION[block.types]
            for dimension in np.unique(dimensions[dimensions > 0]):
                own = np.flatnonzero(dimensions == dimension)
                size, shift = _measure(block.take(own), centres[span][own], dimension)
                sizes[span][own] = size * (dimension == highest)
                centres[span][own] += shift
        return sizes, centres

    def sizes(self) -> np.ndarray:
        """The size that goes with each value. A vertex has an equal share of each cell that it is in."""
        sizes = self.measure()[0]
        if self.in_cells:
            return sizes
        shares = np.zeros(len(self.points))
        for span, block in self._blocks():
            cell, corners = np.repeat(np.arange(len(block)), np.diff(block.offsets)), block.corners
            # Polyhedra repeat their corners, and so does a triangle that is written as a quadrilateral.
            cell, corners = np.divmod(np.unique(cell * len(shares) + corners), len(shares))
            np.add.at(shares, corners, (sizes[span] / np.bincount(cell))[cell])
        return shares

    def faces(self) -> Rings:
        """The faces of volumes, and the outlines of flat cells, in no order."""
        cells, counts, corners = [], [], []
        for shape in np.unique(self.types):
            own = np.flatnonzero(self.types == shape)
            if faces := shapes.FACES.get(int(shape)):
                cells.append(np.repeat(own, len(faces)))
                counts.append(np.tile([len(face) for face in faces], len(own)))
                corners.append(self.corners[self.offsets[own, None] + np.concatenate(faces)].ravel())
                continue
            part = self.take(own)
            ends = part.offsets[1:] - 1
            if shape == shapes.POLYHEDRON and part.face_ends is not None:
                ends = np.flatnonzero(part.face_ends)
            cells.append(own[np.searchsorted(part.offsets, ends, "right") - 1])
            counts.append(np.diff(ends, prepend=-1))
            corners.append(part.corners)
        return Rings(np.concatenate(cells), offsets_of(np.concatenate(counts)), np.concatenate(corners))

    def polygons(self) -> "Cells | None":
        """A polygon for each cell of a plane, a surface or a mesh one cell thick, in order. Else None."""
        dimension, axis = self.dimension, None
        if dimension == 3 and self.in_cells:
            # The cells of a slab, or of an axisymmetric wedge, all have their middles in one plane.
            ends = (self.bounds(axis) for axis in range(3))
            flat = [np.ptp(low + high) <= 1e-3 * (high - low).max() for low, high in ends]
            axis = 2 - flat[::-1].index(True) if any(flat) else None
        if dimension != 2 and axis is None:
            return None
        rings, points = self.faces(), self.points
        order = np.argsort(rings.cell)
        if axis is not None:
            shadow = abs(_areas(points, rings)[0][:, axis])
            order = np.lexsort((-shadow, rings.cell))
            order = order[np.diff(rings.cell[order], prepend=-1) > 0]
            points = points.copy()
            points[:, axis] = (points[:, axis].min() + points[:, axis].max()) / 2
        offsets, at = gather(rings.offsets, order)
        types = np.full(len(self), shapes.POLYGON, np.uint8)
        return Cells(points, types, offsets, rings.corners[at], self.in_cells)

    def padded(self) -> np.ndarray:
        """A row of corners for each cell. Shorter rows repeat their last corner."""
        counts = np.diff(self.offsets)[:, None]
        return self.corners[self.offsets[:-1, None] + np.minimum(np.arange(counts.max()), counts - 1)]

    def _blocks(self) -> Iterator[tuple[slice, "Cells"]]:
        for start in range(0, len(self), _BLOCK):
            stop = min(start + _BLOCK, len(self))
            yield slice(start, stop), self.take(np.arange(start, stop))


def offsets_of(counts: np.ndarray | Sequence[int]) -> np.ndarray:
    """Where each row of a ragged array starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def gather(offsets: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of some rows of a ragged array, and where their entries are in it."""
    counts = offsets[rows + 1] - offsets[rows]
    own = offsets_of(counts)
    at = np.repeat(offsets[rows] - own[:-1], counts)
    at += np.arange(len(at))
    return own, at


def _mean(rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return np.add.reduceat(rows, offsets[:-1]) / np.diff(offsets)[:, None]


def _areas(points: np.ndarray, rings: Rings) -> tuple[np.ndarray, np.ndarray]:
    """Each face's area vector and centroid, from a fan of triangles about the mean of its corners."""
    starts, counts = rings.offsets[:-1], np.diff(rings.offsets)
    a = points[rings.corners].astype(float)
    middle = _mean(a, rings.offsets)
    hub = np.repeat(middle, counts, axis=0)
    a, b = a - hub, points[rings.following()] - hub
    triangles = np.cross(a, b) / 2
    area = np.add.reduceat(triangles, starts)
    # Signed, so that a concave face is right too.
    weight = np.einsum("ij,ij->i", triangles, np.repeat(area, counts, axis=0))[:, None]
    return area, middle + _ratio(np.add.reduceat(weight * (a + b) / 3, starts), (area**2).sum(axis=1))


def _measure(cells: Cells, middle: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of cells of one dimension, and the steps from `middle` to their centroids."""
    rings = cells.faces()
    if dimension == 1:
        is_edge = np.ones(len(rings.corners), bool)
        is_edge[rings.offsets[1:] - 1] = False
        cell = np.repeat(rings.cell, np.diff(rings.offsets))[is_edge]
        a, b = (cells.points[ends[is_edge]].astype(float) for ends in (rings.corners, rings.following()))
        size, arm = np.linalg.norm(b - a, axis=1), (a + b) / 2 - middle[cell]
    else:
        cell = rings.cell
        area, centre = _areas(cells.points, rings)
        size, arm = np.linalg.norm(area, axis=1), centre - middle[cell]
        if dimension == 3:
            # A pyramid from the middle to each face. Signs, which a concave cell needs, are only
            # of use if its faces all turn the same way.
            size, arm = np.einsum("ij,ij->i", area, arm) / 3, 0.75 * arm
            if cells.face_ends is not None:
                size = np.where(_is_oriented(rings)[cell], size, abs(size))
    total = np.bincount(cell, size, len(cells))
    moment = np.column_stack([np.bincount(cell, size * along, len(cells)) for along in arm.T])
    return abs(total), _ratio(moment, total)


def _is_oriented(rings: Rings) -> np.ndarray:
    """Whether each cell's faces run along every edge once each way, so that any odd function sums to 0."""
    a, b = rings.corners.astype(float), rings.following().astype(float)
    odd = np.sin(a) * np.cos(np.e * b) - np.sin(b) * np.cos(np.e * a)
    return abs(np.bincount(rings.cell, np.add.reduceat(odd, rings.offsets[:-1]))) < 1e-9


def _ratio(rows: np.ndarray, by: np.ndarray) -> np.ndarray:
    return np.divide(rows, by[:, None], out=np.zeros_like(rows), where=by[:, None] != 0)
