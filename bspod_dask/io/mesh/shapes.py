"""The shapes of cells, under VTK's numbers and with its order of corners."""

import numpy as np

VERTEX, LINE, TRIANGLE, POLYGON, PIXEL, QUAD = 1, 3, 5, 7, 8, 9
TETRAHEDRON, VOXEL, HEXAHEDRON, WEDGE, PYRAMID, POLYHEDRON = 10, 11, 12, 13, 14, 42
POLYLINE = 4

Faces = tuple[tuple[int, ...], ...]


def _prism(n: int) -> Faces:
    sides = ((i, (i + 1) % n, (i + 1) % n + n, i + n) for i in range(n))
    return (tuple(range(n))[::-1], tuple(range(n, 2 * n)), *sides)


def _cone(n: int) -> Faces:
    return (tuple(range(n))[::-1], *((i, (i + 1) % n, n) for i in range(n)))


# The corners of each face in turn. A line or a flat cell is its own one face. Quadratic and Lagrange
# cells list their corners first, so they count as the straight cell between those.
_ROWS: tuple[tuple[int, tuple[int, ...], Faces], ...] = (
    (1, (LINE, 21, 35, 68, 75), ((0, 1),)),
    (2, (TRIANGLE, 22, 34, 69, 76), ((0, 1, 2),)),
    (2, (QUAD, 23, 28, 30, 70, 77), ((0, 1, 2, 3),)),
    (2, (PIXEL,), ((0, 1, 3, 2),)),
    (3, (TETRAHEDRON, 24, 71, 78), _cone(3)),
    (3, (PYRAMID, 27, 37, 74, 81), _cone(4)),
    (3, (WEDGE, 26, 31, 32, 73, 80), _prism(3)),
    (3, (HEXAHEDRON, 25, 29, 33, 72, 79), _prism(4)),
    (3, (VOXEL,), tuple(tuple((0, 1, 3, 2, 4, 5, 7, 6)[i] for i in face) for face in _prism(4))),
    (3, (15,), _prism(5)),
    (3, (16,), _prism(6)),
)
FACES = {shape: faces for _, shapes, faces in _ROWS for shape in shapes}

# 0 for vertices, and for shapes that are not known here.
DIMENSION = np.zeros(256, np.int8)
DIMENSION[[POLYLINE, POLYGON, POLYHEDRON]] = 1, 2, 3
for _dimension, _shapes, _ in _ROWS:
    DIMENSION[list(_shapes)] = _dimension
