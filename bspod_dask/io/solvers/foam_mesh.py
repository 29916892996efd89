"""An OpenFOAM mesh, whole or on processors, as cells."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.mesh import shapes
from bspod_dask.io.mesh.cells import Cells, Rings, gather, offsets_of
from bspod_dask.io.paths import reading
from bspod_dask.io.solvers.foam_file import Stream, existing, streams

Parsed = TypeVar("Parsed")
_BLOCK = 2**14


@dataclass(frozen=True)
class PolyMesh:
    """Where a mesh is. `points` and `faces` are folders inside each of `roots`, and `state` dates them."""

    roots: tuple[str, ...]
    points: str
    faces: str
    state: str = ""

    def parse(self, name: str, parser: Callable[[Stream], Parsed]) -> Iterator[Parsed]:
        """What `parser` makes of each processor's part of a file."""
        for root in self.roots:
            path = os.path.join(root, self.points if name == "points" else self.faces, name)
            with reading(path):
                yield from map(parser, streams(path))

    def labels(self, name: str) -> Iterator[np.ndarray]:
        return self.parse(name, lambda stream: stream.numbers("label").ravel())

    def cells(self) -> Cells:
        """The cells of all processors, in the order of the whole mesh."""
        lists = (
            self.parse("points", lambda stream: stream.numbers("scalar", 3)),
            self.parse("faces", Stream.faces),
            self.labels("owner"),
            self.labels("neighbour"),
        )
        with reading(os.path.join(self.roots[0], self.faces)):
            parts = [_cells(points, *faces, *sides) for points, faces, *sides in zip(*lists, strict=True)]
        cells = Cells.join([part for part in parts if len(part)])
        order = numbering(self)[1]
        cells = cells if order is None else cells.take(order)
        return cells.welded() if len(parts) > 1 else cells


@lru_cache(maxsize=4)
def numbering(mesh: PolyMesh) -> tuple[list[int], np.ndarray | None]:
    """The count of cells on each processor, and what takes their values to the whole mesh's order."""
    sides = zip(mesh.labels("owner"), mesh.labels("neighbour"), strict=True)
    counts = [int(max(owner.max(initial=-1), other.max(initial=-1))) + 1 for owner, other in sides]
    if os.path.basename(mesh.roots[0]).startswith("processor"):
        named = mesh.parse("boundary", lambda stream: re.findall(rb"neighbProcNo\s+(\d+)", stream.data))
        if (last := max((int(rank) for ranks in named for rank in ranks), default=0)) >= len(counts):
            raise RecordError(
                f"The mesh in {mesh.roots[0]} borders on processor{last}, but the case has the folders of "
                f"only {len(counts)} processors. Restore the others."
            )
    # A mesh that was made in parallel has no addresses, or stale ones.
    paths = [os.path.join(root, mesh.faces, "cellProcAddressing") for root in mesh.roots]
    if len(counts) == 1 or not all(map(existing, paths)):
        return counts, None
    addresses = np.concatenate(list(mesh.labels("cellProcAddressing")))
    order = np.argsort(addresses).astype(np.int32)
    return counts, order if np.array_equal(addresses[order], np.arange(sum(counts))) else None


def _cells(
    points: np.ndarray, offsets: np.ndarray, corners: np.ndarray, owner: np.ndarray, neighbour: np.ndarray
) -> Cells:
    if len(owner) != len(offsets) - 1 or corners.max(initial=-1) >= len(points):
        raise ValueError("its points, faces and owners are not of one mesh")
    # Early versions list a neighbour of -1 for each face on the boundary.
    sides = np.concatenate([owner, neighbour[neighbour >= 0]])
    first, by_cell = offsets_of(np.bincount(sides)), np.argsort(sides, kind="stable")
    blocks = [Cells(points[:0], np.zeros(0, np.uint8), np.zeros(1, int), corners[:0], True)]
    for start in range(0, len(first) - 1, _BLOCK):
        own = by_cell[first[start] : first[min(start + _BLOCK, len(first) - 1)]]
        ring_offsets, at = gather(offsets, own % len(owner))
        # A face points out of its owner, so its neighbour takes it backwards.
        counts = np.diff(ring_offsets)
        mirror = np.repeat(at[ring_offsets[:-1]] + at[ring_offsets[1:] - 1], counts)
        at = np.where(np.repeat(own >= len(owner), counts), mirror - at, at)
        blocks.append(_shaped(Rings(sides[own] - start, ring_offsets, corners[at]), points[:0]))
    joined = Cells.join(blocks)
    return Cells(points, joined.types, joined.offsets, joined.corners, True, joined.face_ends)


def _shaped(rings: Rings, points: np.ndarray) -> Cells:
    """Cells from their outward faces. Hexahedra and tetrahedra are named, which takes a third of the room."""
    n_faces = np.bincount(rings.cell)
    first_face = offsets_of(n_faces)
    offsets, corners = rings.offsets[first_face], rings.corners.copy()
    widest = np.maximum.reduceat(np.diff(rings.offsets), first_face[:-1])
    types, counts = np.full(len(n_faces), shapes.POLYHEDRON, np.uint8), np.diff(offsets)
    following = rings.following()
    for shape, faces, width, size in ((shapes.HEXAHEDRON, 6, 4, 8), (shapes.TETRAHEDRON, 4, 3, 4)):
        own = np.flatnonzero((n_faces == faces) & (widest == width) & (counts == faces * width))
        at = offsets[own, None] + np.arange(faces * width)
        start, end = rings.corners[at], following[at]
        base = start[:, width - 1 :: -1]
        # Each corner of the first face has one edge that leaves that face.
        leaves = (end[:, :, None] != base[:, None]).all(axis=2)
        rises = (start[:, None] == base[:, :, None]) & leaves[:, None]
        listed = np.hstack([base, np.take_along_axis(end, rises.argmax(axis=2), axis=1)])[:, :size]
        is_plain = (rises.sum(axis=2) == 1).all(axis=1) & np.diff(np.sort(listed), axis=1).all(axis=1)
        corners[at[is_plain, :size]] = listed[is_plain]
        types[own[is_plain]], counts[own[is_plain]] = shape, size
    is_kept = np.arange(len(corners)) < np.repeat(offsets[:-1] + counts, np.diff(offsets))
    ends = None
    if (is_polyhedron := types == shapes.POLYHEDRON).any():
        ends = np.zeros(len(corners), bool)
        ends[rings.offsets[1:][is_polyhedron[rings.cell]] - 1] = True
    return Cells(
        points, types, offsets_of(counts), corners[is_kept], True, None if ends is None else ends[is_kept]
    )
