"""The mode shapes: each band's Fourier coefficients, combined as its eigenvectors say."""

from dataclasses import dataclass

import numpy as np

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.stages.coefficients import Coefficients
from bspod_dask.engine.stages.products import Groups
from bspod_dask.engine.stages.transform import Series, Tiles
from bspod_dask.kernels.copying import copy_rows
from bspod_dask.kernels.snapshot import Combination
from bspod_dask.kernels.transform import new_statistics, transform_blocks
from bspod_dask.storage.array_files import ArrayFiles, Arrays
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Box, relative, shape_of, size_of, trailing


@dataclass(frozen=True, eq=False)
class Shapes:
    """What the last pass is given, and where it writes."""

    groups: Groups
    out: np.ndarray | ChunkFiles  # (*cases, band, mode, *points)
    case_axes: int
    given: ArrayFiles  # the eigenvectors of each group, and the mask of each part
    masked: bool


class _Forming:
    """The modes of neighbouring groups at one part, tile by tile."""

    def __init__(self, shapes: Shapes, groups: range, part: int, buffers: Buffers) -> None:
        own, self.n_modes = shapes.groups, shapes.out.shape[shapes.case_axes + 1]
        self.shapes, self.groups, self.part, self.buffers = shapes, groups, part, buffers
        self.bands = slice(own.own_bands(groups[0]).start, own.own_bands(groups[-1]).stop)
        solved = [shapes.given.get(f"solved/{group}") for group in groups]
        theta, values = (np.concatenate([s[name] for s in solved]) for name in ("theta", "values"))
        self.first, self.stop, _ = own.rows(own.bands[self.bands])
        self.combination = Combination(own.spectrum, own.bands[self.bands], theta, values)
        self.flat = buffers((len(values), self.n_modes, size_of(own.points[part])), shapes.out.dtype)

    def add(self, z: np.ndarray, points: slice) -> None:
        self.combination.apply(z, self.flat[:, :, points])

    def write(self, tiles: list[Box]) -> None:
        """`tiles` are the pieces of the part, in the order in which their points were added."""
        shapes, out, k = self.shapes, self.shapes.out, self.shapes.case_axes
        points = shapes.groups.points[self.part]
        if shapes.masked:
            self.flat[:, :, shapes.given.get(f"mask/{self.part}")["mask"]] = complex(np.nan, np.nan)
        for group in self.groups:
            bands, done = shapes.groups.own_bands(group), 0
            box = (*points[:k], bands, slice(0, self.n_modes), *points[k:])
            flat = self.flat[bands.start - self.bands.start : bands.stop - self.bands.start]
            with self.buffers.borrowed():
                modes = out[box] if isinstance(out, np.ndarray) else self.buffers(shape_of(box), out.dtype)
                for tile in tiles:
                    values = flat[:, :, done : (done := done + size_of(tile))]
                    target = trailing(modes, relative(tile, points)[k:])
                    target[...] = values.reshape(target.shape)
                if isinstance(out, ChunkFiles):
                    out.write(box, modes)


@dataclass(frozen=True, eq=False)
class Modes:
    """From kept coefficients: one group of bands at one part."""

    shapes: Shapes
    coefficients: Coefficients

    def __call__(self, number: int, buffers: Buffers) -> Arrays:
        group, part = self.shapes.groups.pair(number)
        points, modes = (
            self.shapes.groups.points[part],
            _Forming(self.shapes, range(group, group + 1), part, buffers),
        )
        for z, at in self.coefficients.panels(modes.first, modes.stop, points, buffers):
            modes.add(z, at)
        modes.write(self.coefficients.boxes(points))
        return {}


@dataclass(frozen=True, eq=False)
class FftAndModes:
    """All bands at one part, from a second transform. Returns each point's power, as the first found it."""

    shapes: Shapes
    tiles: Tiles
    series: Series

    def __call__(self, part: int, buffers: Buffers) -> Arrays:
        groups, tiles, spec = self.shapes.groups, self.tiles, self.tiles.spec
        first = part // len(groups.parts(0)) * groups.per_case
        modes = _Forming(self.shapes, range(first, first + groups.per_case), part, buffers)
        boxes, power, done = list(tiles.boxes.within(groups.points[part])), [], 0
        for tile in boxes:
            with buffers.borrowed():
                x = buffers((*tiles.snapshots, size_of(tile)), self.series.dtype)
                tiles.read_into(self.series, tile, x, buffers)
                stats = new_statistics(spec, x.shape[2])
                for _, values in transform_blocks(x, spec, tiles.width, stats, buffers):
                    with buffers.borrowed():
                        z = values if values.flags.c_contiguous else buffers(values.shape, spec.real)
                        if z is not values:
                            copy_rows(z, values)
                        z = z.reshape(spec.n_rows, -1)
                        modes.add(z[modes.first : modes.stop], slice(done, done := done + z.shape[1]))
                power.append(stats["power"])
        modes.write(boxes)
        return {"power": np.concatenate(power)}
