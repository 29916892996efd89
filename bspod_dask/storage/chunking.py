"""Boxes that cover an array."""

import functools
import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

Shape = tuple[int, ...]
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Chunking:
    """Boxes between `edges` along each axis, numbered in C order."""

    edges: tuple[Sequence[int], ...]

    @classmethod
    def regular(cls, shape: Shape, box: Shape) -> "Chunking":
        return cls(tuple((*range(0, n, size), n) for n, size in zip(shape, box, strict=True)))

    def merged(self, most: Shape) -> "Chunking":
        """Join neighbouring boxes, up to a length of `most` along each axis."""
        joined = []
        for edges, length in zip(self.edges, most, strict=True):
            kept, at = [edges[0]], 0
            while at < len(edges) - 1:
                at = max(at + 1, bisect_right(edges, edges[at] + length) - 1)
                kept.append(edges[at])
            joined.append(tuple(kept))
        return Chunking(tuple(joined))

    def within(self, box: Box) -> "Chunking":
        """The grid cut down to `box`."""
        return Chunking(
            tuple(
                (s.start, *edges[bisect_right(edges, s.start) : bisect_left(edges, s.stop)], s.stop)
                for edges, s in zip(self.edges, box, strict=True)
            )
        )

    @property
    def counts(self) -> Shape:
        return tuple(len(edges) - 1 for edges in self.edges)

    @functools.cached_property
    def largest(self) -> Shape:
        return tuple(
            edges.step if isinstance(edges, range) else max(b - a for a, b in itertools.pairwise(edges))
            for edges in self.edges
        )

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Box]:
        return itertools.product(*([slice(a, b) for a, b in itertools.pairwise(e)] for e in self.edges))

    def __getitem__(self, number: int) -> Box:
        box = []
        for edges in reversed(self.edges):
            number, at = divmod(number, len(edges) - 1)
            box.append(slice(edges[at], edges[at + 1]))
        return tuple(reversed(box))

    def number(self, box: Box) -> int:
        """The number of the box that holds the first corner of `box`."""
        number = 0
        for edges, s in zip(self.edges, box, strict=True):
            number = number * (len(edges) - 1) + bisect_right(edges, s.start) - 1
        return number


def shape_of(box: Box) -> Shape:
    return tuple(s.stop - s.start for s in box)


def size_of(box: Box) -> int:
    return math.prod(shape_of(box))


def whole(shape: Shape) -> Box:
    return tuple(slice(0, n) for n in shape)


def bounding_box(
    key: int | slice | tuple[int | slice, ...], shape: Shape
) -> tuple[Box, tuple[int | slice, ...]]:
    """The box around an index of integers and slices, and the same index into that box."""
    key = key if isinstance(key, tuple) else (key,)
    box: list[slice] = []
    inside: list[int | slice] = []
    for index, size in zip(key + (slice(None),) * (len(shape) - len(key)), shape, strict=True):
        picked = range(size)[index]
        if isinstance(picked, int):
            box.append(slice(picked, picked + 1))
            inside.append(0)
        else:
            low, high = sorted((picked[0], picked[-1])) if picked else (0, -1)
            box.append(slice(low, high + 1))
            inside.append(slice(None, None, picked.step))
    return tuple(box), tuple(inside)


def trailing(array: np.ndarray, box: Box) -> np.ndarray:
    """A view of `box` on the last axes of `array`."""
    return array[(slice(None),) * (array.ndim - len(box)) + box] if array.ndim else array


def relative(box: Box, outer: Box) -> Box:
    """`box` as an index into an array that holds `outer`."""
    return tuple(slice(s.start - o.start, s.stop - o.start) for s, o in zip(box, outer, strict=True))


def packed_offset(piece: Box, outer: Box) -> int:
    """Items before `piece` when a grid's pieces of `outer` are stored whole, one after another."""
    inner, full = shape_of(piece), shape_of(outer)
    return sum(
        math.prod(inner[:axis]) * s.start * math.prod(full[axis + 1 :])
        for axis, s in enumerate(relative(piece, outer))
    )


def grow(unit: Shape, shape: Shape, most: int, order: Sequence[int] | None = None) -> Shape:
    """A box of whole `unit`s, at least one, with at most `most` items, that divides `shape` evenly.

    Axes are filled one after another: the last first, unless `order` says otherwise.
    """
    box = [min(u, n) for u, n in zip(unit, shape, strict=True)]
    for axis in reversed(range(len(shape))) if order is None else order:
        length = most // (math.prod(box) // box[axis])
        if length < shape[axis]:
            units = -(-shape[axis] // box[axis])
            pieces = -(-units // max(1, length // box[axis]))
            box[axis] = min(shape[axis], box[axis] * -(-units // pieces))
            break
        box[axis] = shape[axis]
    return tuple(box)


def count(shape: Shape, box: Shape) -> int:
    """Boxes in a regular grid."""
    return math.prod(-(-n // size) for n, size in zip(shape, box, strict=True))
