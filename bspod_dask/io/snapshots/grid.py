"""The grid that a list of points lies on, found from their rounded coordinates."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError

Positions = Mapping[str, np.ndarray]

# Shares of the widest gap below which two coordinates may be one, tried in turn.
_BLURS = (0.0, 1e-6, 1e-4, 1e-3, 1e-2, 0.1)
# Rounding moves a point by less than this share of the spacing.
_ROUNDING = 0.1
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Grid:
    """`positions` are those of the first file's rows, and `order` takes its rows to the grid's C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, xr.Variable]
    positions: Positions
    slack: dict[str, float]
    order: np.ndarray | None
    path: str
    is_mesh: bool = False
    orders: dict[Hashable, np.ndarray | None] = field(default_factory=dict)  # of known meshes, by key

    def order_of(self, positions: Positions, path: str) -> np.ndarray | None:
        """What takes the rows of another file to the grid's C order, or None if they are in it."""
        found, wanted = len(next(iter(positions.values()))), math.prod(self.shape)
        if found != wanted and not self.is_mesh:
            raise RecordError(
                f"{path} has {found} points, but {self.path} has {wanted}. One of them is truncated, or the "
                "grid changes with time. Export every snapshot on the same points."
            )
        if found == wanted and set(positions) == set(self.positions):
            if self._matches(positions):
                return self.order
            if all(np.isfinite(values).all() for values in positions.values()):
                rows = self._nearest(positions)
                if len(np.unique(rows)) == wanted and self._matches(
                    {k: v[rows] for k, v in positions.items()}
                ):
                    return rows if self.order is None else rows[self.order]
        if self.is_mesh:
            how = (
                "its points lie elsewhere than"
                if found == wanted
                else f"it has {found} points, not the {wanted}"
            )
            raise RecordError(
                f"The mesh moves or changes with time: in {path}, {how} in {self.path}. SPOD needs fixed "
                "points. Sample the flow on a fixed mesh or plane, or keep only the times of one mesh."
            )
        raise RecordError(
            f"The grid of {path} differs from that of {self.path}. Export every snapshot on the same points, "
            "or choose the files of one grid with a pattern."
        )

    def _matches(self, positions: Positions) -> bool:
        return all(
            np.array_equal(positions[name], own) or np.abs(positions[name] - own).max() <= self.slack[name]
            for name, own in self.positions.items()
        )

    def _nearest(self, positions: Positions) -> np.ndarray:
        from scipy.spatial import KDTree

        theirs, ours = ([p[k] / self.slack[k] for k in self.positions] for p in (positions, self.positions))
        return KDTree(np.column_stack(theirs)).query(np.column_stack(ours))[1]


def find_grid(
    positions: Positions,
    units: Mapping[str, str],
    shape: tuple[int, ...] | None,
    path: str,
    is_mesh: bool = False,
) -> Grid:
    """A rectilinear grid if the points fill one, else the declared `shape`, else a list of points.

    The points of a mesh are known to be whole, and the same to the last digits in every snapshot.
    """
    positions = dict(positions)
    for name, values in positions.items():
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin()) + 1
            raise RecordError(f"Point {row} of {path} has no {name} coordinate. Repair the file.")
    count = len(next(iter(positions.values())))
    span = max(float(np.ptp(values)) for values in positions.values())
    attrs = {name: {"units": units[name]} if units.get(name) else {} for name in positions}
    # Printing to five digits moves a coordinate by up to 5e-5 of its size.
    slack = {k: max(1e-4 * min(span, abs(v).max()), _NEGLIGIBLE * span, 1e-30) for k, v in positions.items()}
    slack = (
        dict.fromkeys(slack, 2e-6 * max(abs(v).max() for v in positions.values()) + 1e-30)
        if is_mesh
        else slack
    )
    varying = [name for name in sorted(positions)[::-1] if np.ptp(positions[name]) > _NEGLIGIBLE * span]
    coords = {k: xr.Variable((), v[0], attrs[k]) for k, v in positions.items() if k not in varying}
    is_possible = (
        varying and math.prod(len(_lines(positions[k], _BLURS[-1])[0]) for k in varying) <= 2 * count
    )
    for blur in _BLURS if is_possible else ():
        levels, indices, blurs = zip(*(_lines(positions[name], blur) for name in varying), strict=True)
        sizes = tuple(map(len, levels))
        if math.prod(sizes) > 2 * count or max(blurs) > _ROUNDING:
            continue
        cells = np.ravel_multi_index(indices, sizes)
        if math.prod(sizes) != count or np.bincount(cells).max() > 1:
            if not is_mesh:
                _require_whole_lines(indices, sizes, path)
            continue
        for name, axis, blurred in zip(varying, levels, blurs, strict=True):
            coords[name] = xr.Variable(name, axis, attrs[name])
            spacing = float(np.abs(np.diff(axis)).min())
            rounding = 0 if is_mesh else (0.02 + blurred) * spacing
            slack[name] = min(max(slack[name], rounding), 2 * _ROUNDING * spacing)
        order = None if np.array_equal(cells, np.arange(count)) else np.argsort(cells)
        return Grid(tuple(varying), sizes, coords, positions, slack, order, path, is_mesh)
    sizes = tuple(size for size in shape or () if size > 1)
    dims = ("k", "j", "i")[-len(sizes) :] if len(sizes) > 1 else ("point",)
    sizes = sizes if len(sizes) > 1 else (count,)
    coords |= {name: xr.Variable(dims, positions[name].reshape(sizes), attrs[name]) for name in varying}
    return Grid(dims, sizes, coords, positions, slack, None, path, is_mesh)


def _lines(values: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The levels of a coordinate, the level of each point, and their blur as a share of the spacing."""
    distinct, inverse = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    is_new = gaps > blur * gaps.max()
    index = np.concatenate([[0], np.cumsum(is_new)])[inverse]
    low, high = distinct[np.append(True, is_new)], distinct[np.append(is_new, True)]
    levels = low + (high - low) / 2
    blurred = float((high - low).max() / np.diff(levels).min())
    # An axis that the file runs down stays that way, but shuffled rows come out ascending.
    first_seen = np.unique(index, return_index=True)[1]
    if np.all(np.diff(first_seen) < 0):
        return levels[::-1], len(levels) - 1 - index, blurred
    return levels, index, blurred


def _require_whole_lines(indices: Sequence[np.ndarray], sizes: tuple[int, ...], path: str) -> None:
    """Refuse rows that run through a grid in order and stop part of the way along a line."""
    count = len(indices[0])
    slowest_first = np.argsort([np.count_nonzero(np.diff(index)) for index in indices])
    cells = np.ravel_multi_index(np.array(indices)[slowest_first], np.array(sizes)[slowest_first])
    if count > 4 and np.array_equal(cells, np.arange(count)):
        raise RecordError(
            f"{path} seems truncated: its {count} rows stop short of filling a grid of "
            f"{' x '.join(map(str, sizes))} points. Export it again."
        )
