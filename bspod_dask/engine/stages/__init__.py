"""The tasks. Each is a function of its number, writes whole files, and can safely run twice."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.record import BATCH, Source
from bspod_dask.engine.stages.coefficients import Coefficients
from bspod_dask.kernels.adaptive import split_block
from bspod_dask.kernels.bands import Bands
from bspod_dask.kernels.gaps import Gap
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.snapshot import (
    PANEL,
    Solver,
    Spectrum,
    add_products,
    mode_matrix,
    project,
    snapshot_matrix,
)
from bspod_dask.kernels.transform import transform_tile
from bspod_dask.storage.array_files import ArrayFiles, Arrays
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Box, Chunking, packed_offset, relative, shape_of, size_of, whole
from bspod_dask.storage.locations import Location


@dataclass(frozen=True)
class Recorded:
    """A task that leaves a note when it has finished, so that a resumed job can skip it."""

    task: Callable[[int, Buffers], Arrays]
    notes: ArrayFiles
    stage: str

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        result = self.task(number, buffers)
        self.notes.put(f"{self.stage}/{number}", result)
        return result


def _digest(content: bytes | memoryview) -> Arrays:
    return {"digest": np.frombuffer(xxhash.xxh3_128_digest(content), np.uint8)}


def _read(source: Source, box: Box, out: np.ndarray, buffers: Buffers, digest: bool) -> Arrays:
    """Fill `out`. With `digest`, returns what tells a resumed job whether the box is still the same."""
    # Files are stamped first, so that a change while they are being read counts as one.
    stamp = source.box_stamp(box) if digest and source.stamps_by_box else None
    source.read(box, out, buffers)
    return _digest(stamp or out.reshape(-1).view(np.uint8).data) if digest else {}


@dataclass(frozen=True)
class Digest:
    """Look at a box of the record again, to see whether it is what an earlier attempt read."""

    source: Source
    boxes: Chunking

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        box = self.boxes[number]
        if self.source.stamps_by_box:
            return _digest(self.source.box_stamp(box))
        return _read(self.source, box, buffers(shape_of(box), self.source.dtype), buffers, True)


@dataclass(frozen=True, eq=False)
class Read:
    """Read a slab of a record that fits in memory straight to its place."""

    source: Source
    slabs: Chunking
    record: np.ndarray

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        self.source.read(self.slabs[number], self.record[self.slabs[number]], buffers)
        return {}


@dataclass(frozen=True)
class Slabs:
    """The rechunk. Each slab of the record becomes one file, which holds its piece of each tile in turn."""

    place: Location
    slabs: Chunking  # over (run, time, *points)
    tiles: Chunking  # likewise, with all runs and times in each
    dtype: np.dtype

    def write(self, number: int, values: np.ndarray, buffers: Buffers) -> None:
        slab = self.slabs[number]
        spare = buffers((min(BATCH // self.dtype.itemsize, values.size),), self.dtype)

        def pieces() -> Iterator[np.ndarray]:
            for piece in self.tiles.within(slab):
                for part in _parts(values[relative(piece, slab)], len(spare)):
                    packed = spare[: part.size].reshape(part.shape)
                    packed[...] = part
                    yield packed

        self.place.write(str(number), pieces())

    def read(self, tile: Box, out: np.ndarray, buffers: Buffers) -> None:
        spare = buffers((min(BATCH // self.dtype.itemsize, out.size),), self.dtype)
        for piece in self.slabs.within(tile):
            number = self.slabs.number(piece)
            offset = packed_offset(piece, self.slabs[number]) * self.dtype.itemsize
            target = out[relative(piece, tile)]
            for part in [target] if target.flags.c_contiguous else _parts(target, len(spare)):
                packed = part if part.flags.c_contiguous else spare[: part.size].reshape(part.shape)
                self.place.read_into(str(number), offset, packed)
                if packed is not part:
                    part[...] = packed
                offset += part.nbytes

    def intact(self) -> list[bool]:
        sizes = {name: size for name, size, _ in self.place.files()}
        return [sizes.get(str(n)) == size_of(box) * self.dtype.itemsize for n, box in enumerate(self.slabs)]


def _parts(values: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Views of at most `most` items that cover `values` in C order."""
    if values[0].size > most:
        for row in values:
            yield from _parts(row, most)
    else:
        step = most // values[0].size
        yield from (values[first : first + step] for first in range(0, len(values), step))


@dataclass(frozen=True)
class Rechunk:
    source: Source
    slabs: Slabs
    digest: bool

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        box = self.slabs.slabs[number]
        values = buffers(shape_of(box), self.source.dtype)
        digest = _read(self.source, box, values, buffers, self.digest)
        self.slabs.write(number, values, buffers)
        return digest


@dataclass(frozen=True, eq=False)
class Fft:
    """Transform one tile. Returns its points' statistics."""

    series: np.ndarray | Slabs | Source
    out: np.ndarray | ChunkFiles
    tiles: Chunking  # over (run, time, *points)
    spec: Transform
    width: int
    digest: bool

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        box, spec, dtype = self.tiles[number], self.spec, self.series.dtype
        points, n = box[2:], size_of(box[2:])
        to_file = isinstance(self.out, ChunkFiles)
        digest: Arrays = {}
        if isinstance(self.series, np.ndarray):
            x = self.series[box]
        else:
            in_place = to_file and dtype == spec.real
            room = buffers((max(spec.n_runs * spec.n_t, spec.n_rows * in_place), n), dtype)
            x = room[: spec.n_runs * spec.n_t].reshape(shape_of(box))
            if isinstance(self.series, Slabs):
                self.series.read(box, x, buffers)
            else:
                digest = _read(self.series, box, x, buffers, self.digest)
        if isinstance(self.out, np.ndarray):
            out = self.out[(slice(None), *points)].reshape(spec.n_rows, n)
            assert np.may_share_memory(out, self.out), "tiles in memory are runs of points"
        else:
            out = room[: spec.n_rows] if in_place else buffers((spec.n_rows, n), spec.real)
        try:
            stats = transform_tile(x.reshape(spec.n_runs, spec.n_t, n), out, spec, self.width, buffers)
        except Gap as gap:
            at = np.unravel_index(gap.args[2], shape_of(points)) if points else ()
            raise Gap(
                *gap.args[:2], tuple(int(i) + s.start for i, s in zip(at, points, strict=True))
            ) from None
        if isinstance(self.out, ChunkFiles):
            self.out.write((*whole(self.out.shape[:3]), *points), out)
        return stats | digest


@dataclass(frozen=True, eq=False)
class Groups:
    """Bands in groups, crossed with points in groups."""

    coefficients: Coefficients
    spectrum: Spectrum
    bands: Bands
    size: int
    points: Chunking
    notes: ArrayFiles

    def __len__(self) -> int:
        return -(-len(self.bands) // self.size)

    def members(self, group: int) -> tuple[Bands, int, int, list[slice]]:
        """A group's bands, the stored rows that they reach over, and each band's rows among those."""
        bands = self.bands[group * self.size : (group + 1) * self.size]
        low, high = self.spectrum.rows(bands.start, bands.stop)
        first = int(low.min())
        return (
            bands,
            first,
            int(high.max()),
            [slice(a, b) for a, b in zip(low - first, high - first, strict=True)],
        )


@dataclass(frozen=True, eq=False)
class Products:
    """Sum the inner products of each band's rows over one group of points."""

    groups: Groups
    weight: float | None  # None if it varies, in which case each group of points has a note
    partials: Location | dict[int, np.ndarray]  # each task's matrices, end to end

    def root_weights(self, part: int) -> tuple[np.ndarray | None, float]:
        """Square roots of the weights, scaled to suit single precision, and the factor taken out."""
        if self.weight is not None:
            return None, self.weight
        weights = self.groups.notes.get(f"weights/{part}")["weights"]
        largest = float(weights.max()) or 1.0
        return np.sqrt(weights / largest), largest

    def compute(self, group: int, part: int, buffers: Buffers) -> tuple[np.ndarray, list[np.ndarray]]:
        """The bands' matrices end to end, and a view of each."""
        _, first, stop, rows = self.groups.members(group)
        sizes = [r.stop - r.start for r in rows]
        flat = buffers((sum(n * n for n in sizes),), np.dtype(float))
        flat[:] = 0
        ends = itertools.accumulate(n * n for n in sizes)
        totals = [flat[end - n * n : end].reshape(n, n) for n, end in zip(sizes, ends, strict=True)]
        root, factor = self.root_weights(part)
        panel = 0 if root is None else min(PANEL, len(root))
        room = buffers((max(sizes) * (max(sizes) + panel),), self.groups.spectrum.real)
        for z, points in self.groups.coefficients.panels(first, stop, self.groups.points[part], buffers):
            for total, own in zip(totals, rows, strict=True):
                add_products(total, z[own], None if root is None else root[points], room)
        flat *= factor
        return flat, totals

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        flat, _ = self.compute(*divmod(number, len(self.groups.points)), buffers)
        if isinstance(self.partials, dict):
            self.partials[number] = flat.copy()
        else:
            self.partials.write(str(number), [flat])
        return {}

    def totals(self, group: int, buffers: Buffers) -> Iterator[np.ndarray]:
        """Each band's products over all points: computed now if there is one group of them, else summed."""
        parts = len(self.groups.points)
        if parts == 1:
            yield from self.compute(group, 0, buffers)[1]
            return
        done = 0
        for rows in self.groups.members(group)[3]:
            n = rows.stop - rows.start
            total, partial = np.zeros(n * n), np.empty(n * n)
            for number in range(group * parts, (group + 1) * parts):
                if isinstance(self.partials, dict):
                    partial = self.partials[number][done : done + n * n]
                else:
                    self.partials.read_into(str(number), 8 * done, partial)
                total += partial
            done += n * n
            yield total.reshape(n, n)

    def intact(self) -> list[bool] | None:
        if isinstance(self.partials, dict):
            return None
        found = {name: size for name, size, _ in self.partials.files()}
        sizes = [sum(8 * size_of((r, r)) for r in self.groups.members(g)[3]) for g in range(len(self.groups))]
        return [found.get(str(n)) == size for n, size in enumerate(np.repeat(sizes, len(self.groups.points)))]


@dataclass(frozen=True, eq=False)
class Solve:
    """Solve the eigenproblems of one group of bands. Columns of all its bands are returned end to end."""

    products: Products
    solver: Solver
    adaptive: bool
    bins_per_step: int | None  # set if there are bands with more columns than points

    def __call__(self, group: int, buffers: Buffers) -> Arrays:
        start, stop, values, theta = zip(*self._solutions(group, buffers), strict=True)
        edges = {"start": np.array(start), "stop": np.array(stop)}
        return {**edges, "values": np.concatenate(values), "theta": np.concatenate(theta, axis=1)}

    def _solutions(self, group: int, buffers: Buffers) -> Iterator[tuple[Any, ...]]:
        if self.bins_per_step:
            yield from self._few_points(group, buffers, self.bins_per_step)
            return
        spectrum = self.solver.spectrum
        bands, totals = self.products.groups.members(group)[0], self.products.totals(group, buffers)
        for start, stop, total in zip(bands.start.tolist(), bands.stop.tolist(), totals, strict=True):
            matrix, c = snapshot_matrix(total, spectrum, start, stop), spectrum.columns
            usable = self.adaptive and np.isfinite(matrix).all()
            for low, high in itertools.pairwise(
                split_block(matrix, c, start) if usable else (0, stop - start)
            ):
                own = matrix[low * c : high * c, low * c : high * c] * ((stop - start) / (high - low))
                yield start + low, start + high, *self.solver.by_snapshots(own, start + low, start + high)

    def _few_points(self, group: int, buffers: Buffers, step: int) -> Iterator[tuple[Any, ...]]:
        groups, spectrum = self.products.groups, self.solver.spectrum
        bands, first, last, rows = groups.members(group)
        n_points = size_of(groups.points[0])
        root, factor = self.products.root_weights(0)
        root = math.sqrt(factor) * (np.ones(n_points) if root is None else root)

        def fetch(low: int, high: int) -> np.ndarray:
            [(z, _)] = groups.coefficients.panels(low, high, groups.points[0], buffers, whole=True)
            return z

        held = fetch(first, last) if len(bands) > 1 else None

        def read(low: int, high: int) -> np.ndarray:
            return fetch(low, high) if held is None else held[low - first : high - first]

        for start, stop, own in zip(bands.start.tolist(), bands.stop.tolist(), rows, strict=True):
            if n_points < (stop - start) * spectrum.columns:
                yield start, stop, *self.solver.by_points(read, root, start, stop, step)
            else:
                z = read(first + own.start, first + own.stop) * root
                matrix = snapshot_matrix(z @ z.T, spectrum, start, stop)
                yield start, stop, *self.solver.by_snapshots(matrix, start, stop)


@dataclass(frozen=True, eq=False)
class Modes:
    """Combine the coefficients of one group of bands into modes, at one group of points."""

    groups: Groups
    out: np.ndarray | ChunkFiles  # (band, mode, *points)
    masked: bool

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        groups = self.groups
        group, part = divmod(number, len(groups.points))
        bands, first, stop, rows = groups.members(group)
        solved, points = groups.notes.get(f"solved/{group}"), groups.points[part]
        matrices = [
            mode_matrix(groups.spectrum, *band)
            for band in zip(bands.start, bands.stop, solved["theta"], solved["values"], strict=True)
        ]
        lead = (len(bands), self.out.shape[1])
        flat = buffers((*lead, size_of(points)), self.out.dtype)
        for z, at in groups.coefficients.panels(first, stop, points, buffers):
            for matrix, own, out in zip(matrices, rows, flat, strict=True):
                project(matrix, z[own], out[:, at])
        if self.masked:
            flat[:, :, groups.notes.get(f"mask/{part}")["mask"]] = complex(np.nan, np.nan)

        box = (slice(group * groups.size, group * groups.size + lead[0]), slice(0, lead[1]), *points)
        modes = self.out[box] if isinstance(self.out, np.ndarray) else buffers(shape_of(box), self.out.dtype)
        done = 0
        for tile in groups.coefficients.boxes(points):
            values = flat[:, :, done : (done := done + size_of(tile))]
            modes[(slice(None), slice(None), *relative(tile, points))] = values.reshape(
                *lead, *shape_of(tile)
            )
        if isinstance(self.out, ChunkFiles):
            self.out.write(box, modes)
        return {}
