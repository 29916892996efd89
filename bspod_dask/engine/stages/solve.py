"""The eigenproblems of one group of bands."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.stages.coefficients import Coefficients
from bspod_dask.engine.stages.products import Groups, Totals, Weights
from bspod_dask.kernels.adaptive import split_block
from bspod_dask.kernels.snapshot import Solver, snapshot_matrix
from bspod_dask.storage.array_files import Arrays
from bspod_dask.storage.chunking import size_of

# A band's first bin, its stop, all eigenvalues, and the coefficients (mode, column).
Solution = tuple[int, int, np.ndarray, np.ndarray]


def _joined(solutions: Iterable[Solution]) -> Arrays:
    """The columns of all bands end to end."""
    start, stop, values, theta = zip(*solutions, strict=True)
    edges = {"start": np.array(start), "stop": np.array(stop)}
    return {**edges, "values": np.concatenate(values), "theta": np.concatenate(theta, axis=1)}


@dataclass(frozen=True, eq=False)
class Solve:
    """By the method of snapshots."""

    groups: Groups
    solvers: list[Solver]  # for each case
    products: Totals
    adaptive: bool

    def __call__(self, group: int, buffers: Buffers) -> Arrays:
        return _joined(self._solutions(group, buffers))

    def _solutions(self, group: int, buffers: Buffers) -> Iterator[Solution]:
        groups, spectrum = self.groups, self.groups.spectrum
        bands, solver = groups.bands[groups.own_bands(group)], self.solvers[group // groups.per_case]
        totals = self.products.totals(group, buffers)
        for start, stop, total in zip(bands.start.tolist(), bands.stop.tolist(), totals, strict=True):
            matrix, c = snapshot_matrix(total, spectrum, start, stop), spectrum.columns
            usable = self.adaptive and np.isfinite(matrix).all()
            for low, high in itertools.pairwise(
                split_block(matrix, c, start) if usable else (0, stop - start)
            ):
                own = matrix[low * c : high * c, low * c : high * c] * ((stop - start) / (high - low))
                yield start + low, start + high, *solver.by_snapshots(own, start + low, start + high)


@dataclass(frozen=True, eq=False)
class SolveFewPoints:
    """Where some bands have more columns than there are points, and the problem in points is the smaller."""

    groups: Groups
    solvers: list[Solver]
    coefficients: Coefficients
    weights: Weights
    bins_per_step: int

    def __call__(self, group: int, buffers: Buffers) -> Arrays:
        return _joined(self._solutions(group, buffers))

    def _solutions(self, group: int, buffers: Buffers) -> Iterator[Solution]:
        groups, spectrum, case = self.groups, self.groups.spectrum, group // self.groups.per_case
        bands, solver, points = groups.bands[groups.own_bands(group)], self.solvers[case], groups.points[case]
        first, last, rows = groups.rows(bands)
        root, factor = self.weights.roots(case)
        root = math.sqrt(factor) * (np.ones(size_of(points)) if root is None else root)

        def fetch(low: int, high: int) -> np.ndarray:
            [(z, _)] = self.coefficients.panels(low, high, points, buffers, whole=True)
            return z

        held = fetch(first, last) if len(bands) > 1 else None

        def read(low: int, high: int) -> np.ndarray:
            return fetch(low, high) if held is None else held[low - first : high - first]

        for start, stop, own in zip(bands.start.tolist(), bands.stop.tolist(), rows, strict=True):
            if len(root) < (stop - start) * spectrum.columns:
                yield start, stop, *solver.by_points(read, root, start, stop, self.bins_per_step)
            else:
                z = read(first + own.start, first + own.stop) * root
                matrix = snapshot_matrix(z @ z.T, spectrum, start, stop)
                yield start, stop, *solver.by_snapshots(matrix, start, stop)
