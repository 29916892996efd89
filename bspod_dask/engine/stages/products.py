"""The snapshot matrices, summed over points: each task adds the share of some points to some bands."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.stages.coefficients import Coefficients
from bspod_dask.engine.stages.rechunk import as_digest
from bspod_dask.engine.stages.transform import Series, Tiles
from bspod_dask.kernels.bands import Bands
from bspod_dask.kernels.snapshot import PANEL, Spectrum, add_products
from bspod_dask.storage.array_files import ArrayFiles, Arrays
from bspod_dask.storage.chunking import Chunking, relative, shape_of, trailing
from bspod_dask.storage.locations import Location
from bspod_dask.storage.pieces import CHECKSUM_BYTES, read_piece, write_pieces


@dataclass(frozen=True, eq=False)
class Groups:
    """Bands in groups, crossed with points in parts.

    With `by=`, each case has groups and parts of its own, and both are numbered through all the cases.
    """

    spectrum: Spectrum
    bands: Bands
    size: int
    points: Chunking
    cases: int

    @property
    def per_case(self) -> int:
        return -(-len(self.bands) // self.size)

    def __len__(self) -> int:
        return self.cases * self.per_case

    def own_bands(self, group: int) -> slice:
        first = group % self.per_case * self.size
        return slice(first, min(first + self.size, len(self.bands)))

    def parts(self, group: int) -> range:
        count, case = len(self.points) // self.cases, group // self.per_case
        return range(case * count, (case + 1) * count)

    def pair(self, number: int) -> tuple[int, int]:
        """The group and the part of a task that has one of each."""
        group, at = divmod(number, len(self.parts(0)))
        return group, self.parts(group)[at]

    def rows(self, bands: Bands) -> tuple[int, int, list[slice]]:
        """The stored rows that `bands` reach over, and each band's rows among those."""
        low, high = self.spectrum.rows(bands.start, bands.stop)
        first = int(low.min())
        return first, int(high.max()), list(map(slice, (low - first).tolist(), (high - first).tolist()))

    def orders(self, bands: Bands) -> list[int]:
        """The order of each band's matrix of products."""
        return self.spectrum.product_order(bands.start, bands.stop).tolist()


@dataclass(frozen=True, eq=False)
class Weights:
    uniform: float | None  # None if they vary, in which case each part has a file
    files: ArrayFiles

    def roots(self, part: int) -> tuple[np.ndarray | None, float]:
        """Square roots of the weights, scaled to suit single precision, and the factor taken out."""
        if self.uniform is not None:
            return None, self.uniform
        weights = self.files.get(f"weights/{part}")["weights"]
        largest = float(weights.max()) or 1.0
        return np.sqrt(weights / largest), largest


class Totals(Protocol):
    def totals(self, group: int, buffers: Buffers) -> Iterator[np.ndarray]:
        """Each band's products over all points."""


class _Sums:
    """The products of some bands over one part, while they are being added up."""

    def __init__(self, groups: Groups, bands: Bands, weights: Weights, part: int, buffers: Buffers) -> None:
        self.first, self.stop, self.rows = groups.rows(bands)
        orders, (self.root, self.factor) = groups.orders(bands), weights.roots(part)
        flat = buffers((sum(n * n for n in orders),), np.dtype(float))
        flat[:] = 0
        ends = itertools.accumulate(n * n for n in orders)
        self.matrices = [flat[end - n * n : end].reshape(n, n) for n, end in zip(orders, ends, strict=True)]
        self.real, self.buffers, self.order = groups.spectrum.real, buffers, max(orders)
        self.most_rows = max(rows.stop - rows.start for rows in self.rows)

    def add(self, z: np.ndarray, points: slice) -> None:
        """`z` is the bands' rows at some of the part's points."""
        with self.buffers.borrowed():
            room = self.buffers((self.order**2 + 2 * self.most_rows * min(PANEL, z.shape[1]),), self.real)
            for total, own in zip(self.matrices, self.rows, strict=True):
                add_products(total, z[own], None if self.root is None else self.root[points], room)

    def finished(self) -> list[np.ndarray]:
        for matrix in self.matrices if self.factor != 1 else ():
            matrix *= self.factor
        return self.matrices


@dataclass(frozen=True, eq=False)
class Partials:
    """The products over each part, until they are summed. A file has a piece for each of its bands."""

    groups: Groups
    home: Location | dict[str, list[np.ndarray]]
    span: int  # groups in one file

    def name(self, group: int, part: int) -> str:
        return f"{group % self.groups.per_case // self.span}.{part}"

    def put(self, group: int, part: int, matrices: Sequence[np.ndarray]) -> None:
        if isinstance(self.home, dict):
            self.home[self.name(group, part)] = [matrix.copy() for matrix in matrices]
        else:
            write_pieces(self.home, self.name(group, part), ([matrix] for matrix in matrices))

    def totals(self, group: int, buffers: Buffers) -> Iterator[np.ndarray]:
        groups, own = self.groups, self.groups.own_bands(group)
        first = groups.own_bands(group - group % groups.per_case % self.span).start
        orders = groups.orders(groups.bands[first : own.stop])
        offsets = [0, *itertools.accumulate(8 * n * n + CHECKSUM_BYTES for n in orders)]
        for at in range(own.start - first, len(orders)):
            total, partial = np.zeros((2, orders[at], orders[at]))
            for part in groups.parts(group):
                if isinstance(self.home, dict):
                    partial = self.home[self.name(group, part)][at]
                else:
                    read_piece(self.home, self.name(group, part), offsets[at], [partial])
                total += partial
            yield total

    def intact(self) -> list[bool] | None:
        """For each file, in the order of the tasks that write them."""
        if isinstance(self.home, dict):
            return None
        groups, found = self.groups, {name: size for name, size, _ in self.home.files()}
        sizes = 8 * np.array(groups.orders(groups.bands)) ** 2 + CHECKSUM_BYTES
        sizes = np.add.reduceat(sizes, np.arange(0, len(sizes), self.span * groups.size))
        return [
            found.get(self.name(group, part)) == sizes[group % groups.per_case // self.span]
            for group in range(0, len(groups), self.span)
            for part in groups.parts(group)
        ]


@dataclass(frozen=True, eq=False)
class Products:
    """From kept coefficients: one group of bands over one part."""

    groups: Groups
    coefficients: Coefficients
    weights: Weights
    partials: Partials

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        group, part = self.groups.pair(number)
        self.partials.put(group, part, self._compute(group, part, buffers))
        return {}

    def totals(self, group: int, buffers: Buffers) -> Iterator[np.ndarray]:
        """Where one part has all points, no partial sums are needed."""
        [part] = self.groups.parts(group)
        return iter(self._compute(group, part, buffers))

    def _compute(self, group: int, part: int, buffers: Buffers) -> list[np.ndarray]:
        groups = self.groups
        sums = _Sums(groups, groups.bands[groups.own_bands(group)], self.weights, part, buffers)
        for z, points in self.coefficients.panels(sums.first, sums.stop, groups.points[part], buffers):
            sums.add(z, points)
        return sums.finished()


@dataclass(frozen=True, eq=False)
class FftAndProducts:
    """All bands over one part. Each tile adds its share as it is transformed, and is then dropped."""

    groups: Groups
    tiles: Tiles
    series: Series
    weights: Weights
    partials: Partials

    def __call__(self, part: int, buffers: Buffers) -> Arrays:
        box, sums = (
            self.groups.points[part],
            _Sums(self.groups, self.groups.bands, self.weights, part, buffers),
        )
        stats: Arrays = {}
        digests, done = b"", 0
        for tile in self.tiles.boxes.within(box):
            with buffers.borrowed():
                z, own, digest = self.tiles.coefficients(self.series, tile, buffers)
                sums.add(z[sums.first : sums.stop], slice(done, done := done + z.shape[1]))
            digests += digest
            for name, values in own.items():
                lead = values.shape[: values.ndim - len(box)]
                gathered = stats.setdefault(name, np.empty((*lead, *shape_of(box)), values.dtype))
                trailing(gathered, relative(tile, box))[...] = values
        self.partials.put(0, part, sums.finished())
        return stats | as_digest(digests)
