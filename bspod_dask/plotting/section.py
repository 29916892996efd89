"""Cut a result's points down to a line or a plane. Only coordinates are read for this."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.mesh.kept import INDEX, cells_of
from bspod_dask.io.mesh.positions import extent, is_real, positions, role, varying_positions
from bspod_dask.io.names import POSITIONS, listing
from bspod_dask.plotting.arrangement import arrange, axis_of, rank, widest, with_positions
from bspod_dask.plotting.canvas import quantity
from bspod_dask.plotting.meshes import Blend, flat_surface, sliced, traversed
from bspod_dask.plotting.picking import has_only_fields
from bspod_dask.plotting.surfaces import Curve, Surface
from bspod_dask.spelling import did_you_mean

Plane = Mapping[str, float | str]


@dataclass(frozen=True, eq=False)
class Section:
    """The points that a plot shows, and how they lie on the page."""

    where: dict[Hashable, int]  # the dimensions that were cut away
    dims: tuple[Hashable, ...]  # those that are left, whose points the surface counts
    surface: Curve | Surface
    axes: list[xr.DataArray]  # across and up the page, for their names and units
    notes: list[str]
    blend: Blend | None = None

    def read(self, array: xr.DataArray, where: Mapping[Hashable, int]) -> np.ndarray:
        """The values to draw, of the part of an array that `where` selects."""
        # In one step, so that Dask can pass the whole selection on to the reader.
        values = array.variable.isel({**self.where, **where}).transpose(*self.dims).values.ravel()
        own = np.where(self.surface.index < 0, np.nan, values[self.surface.index])
        return own if self.blend is None else own + self.blend.share * (values[self.blend.other] - own)


def section(result: xr.Dataset, job: str, plane: Plane | None) -> Section:
    """The section along `plane`, and through the middle of what else is too much for a page."""
    if not isinstance(plane, Mapping | None):
        raise OptionError(f"plane={plane!r} cannot be used. Pass a coordinate and its value: {{'z': 0.1}}.")
    others = ("band", "mode") if has_only_fields(result) else ("band", "mode", "variable")
    knife = _Knife(result["modes"].isel(dict.fromkeys(others, 0), missing_dims="ignore"))
    cuts = dict(plane or {})
    in_space = [key for key in cuts if role(key) in POSITIONS and key in knife.grid.coords]
    # One cut across the points of a mesh can follow its cells, once all else has been chosen.
    across = {key: cuts.pop(key) for key in in_space if len(in_space) == 1 and _is_mesh(knife.grid)}
    for key, value in cuts.items():
        knife.cut(key, value)
    for dim in [dim for dim, size in knife.grid.sizes.items() if size == 1]:
        knife.take(dim, 0)
    if _is_mesh(knife.grid) and knife.dims is None:
        for dim in [dim for dim in knife.grid.dims if dim not in knife.grid[INDEX].dims]:
            knife.take_usual(dim)
        if (cells := cells_of(knife.grid)) and (found := _of_cells(knife, cells, across)):
            return found
    for key, value in across.items():
        knife.cut(key, value)
    while (dim := _surplus_dim(knife.grid)) is not None:
        knife.take_usual(dim)
    if knife.grid.ndim == 1 and knife.dims is None and rank(points := varying_positions(knife.grid)) == 3:
        thinnest = min(reversed(points), key=extent)
        knife.cut(str(thinnest.name), float(thinnest.min() + thinnest.max()) / 2)
    if knife.grid.ndim == 0:
        raise OptionError(f"{job} needs more than one point. Read the value from result.modes instead.")
    dims = knife.number()
    return Section(knife.where, dims, *arrange(knife.grid), knife.notes)


class _Knife:
    """Cuts a grid and keeps track of the points that are left: by dimension, or else by their numbers."""

    def __init__(self, snapshot: xr.DataArray) -> None:
        coords = {name: c.variable for name, c in snapshot.coords.items() if c.ndim}
        self.grid = with_positions(xr.DataArray(np.broadcast_to(0, snapshot.shape), coords, snapshot.dims))
        self.where: dict[Hashable, int] = {}
        self.dims: tuple[Hashable, ...] | None = None
        self.notes: list[str] = []

    def number(self) -> tuple[Hashable, ...]:
        """From now on, the grid's values are the numbers of its points along the dimensions returned."""
        if self.dims is None:
            self.dims = self.grid.dims
            self.grid = self.grid.copy(deep=False, data=np.arange(self.grid.size).reshape(self.grid.shape))
        return self.dims

    def take(self, dim: Hashable, index: int) -> None:
        self.grid = self.grid.isel({dim: index})
        if self.dims is None:
            self.where[dim] = index

    def take_noted(self, dim: Hashable, index: int) -> None:
        axis = axis_of(self.grid, dim)
        value = axis.values[index]
        self.notes.append(f"{axis.name} = {quantity(value, axis) if is_real(axis) else value}")
        self.take(dim, index)

    def take_usual(self, dim: Hashable) -> None:
        """The middle of an axis; the first of labels, or of what may be a vector's components."""
        axis = axis_of(self.grid, dim)
        measured = is_real(axis) and (axis.size > 3 or axis.name in self.grid.coords)
        self.take_noted(dim, axis.size // 2 if measured else 0)

    def cut(self, key: str, value: float | str) -> None:
        """Keep the grid plane nearest to a value or, where there is no such plane, the points next to it."""
        grid = self.grid
        names = [name for name in dict.fromkeys((*grid.dims, *grid.coords)) if grid[name].ndim]
        if key not in names:
            hint = did_you_mean(key, names)
            raise OptionError(f"plane names {key!r}, which is no axis.{hint} Choose from {listing(names)}.")
        axis = grid[key].compute()
        if not is_real(axis):
            labels = [str(label) for label in axis.values.ravel()]
            if axis.ndim > 1 or str(value) not in labels:
                hint = did_you_mean(value, labels)
                raise OptionError(f"{key!r} has no label {value!r}.{hint} Choose from {listing(labels)}.")
            return self.take_noted(axis.dims[0], labels.index(str(value)))
        value = _within(key, value, axis.values)
        points = [point for point in varying_positions(grid) if set(point.dims) <= set(axis.dims)]
        if axis.ndim == 1 and (len(points) < 2 or not role(key)):
            return self.take_noted(axis.dims[0], int(np.nanargmin(abs(axis.values - value))))
        self._keep_near(axis, value)

    def _keep_near(self, axis: xr.DataArray, value: float) -> None:
        self.number()
        grid = self.grid.stack(in_plane=axis.dims, create_index=False)
        where = np.stack([p.values for p in varying_positions(grid) if p.dims == ("in_plane",)], axis=-1)
        known = np.flatnonzero(np.isfinite(where).all(axis=1))
        offset = abs(grid[axis.name].values[known] - value)
        # A point is next to the plane if it is within half the local spacing, that of its sixth neighbour.
        spacing = KDTree(where[known]).query(where[known], k=[min(7, len(known))])[0][:, 0]
        near = known[offset <= np.maximum(spacing / 2, offset.min() + 1e-6 * extent(axis))]
        self.notes.append(f"{axis.name} ≈ {quantity(value, axis)}")
        self.grid = grid.isel(in_plane=near).drop_vars(str(axis.name)).assign_coords(in_plane=near)


def _within(key: str, value: float | str, places: np.ndarray) -> float:
    low, high = float(np.nanmin(places)), float(np.nanmax(places))
    slack = 1e-4 * max(high - low, abs(low), abs(high))
    if not isinstance(value, numbers.Real) or not low - slack <= float(value) <= high + slack:
        raise OptionError(
            f"The plane {key}={value!r} misses the points. Give a value from {low:g} to {high:g}."
        )
    return min(max(float(value), low), high)


def _is_mesh(grid: xr.DataArray) -> bool:
    """Whether the points have cells that say more than the axes of a rectilinear grid do."""
    if INDEX not in grid.coords:
        return False
    points = varying_positions(grid)
    return len(points) > 1 and any(point.ndim == grid[INDEX].ndim for point in points)


def _of_cells(knife: _Knife, cells: Cells, across: Plane) -> Section | None:
    """A flat mesh as it is or along a line, or a slice of a volume. None where the cells are of no use."""
    if (flat := cells.polygons()) is None:
        return _slice(knife, cells, across) if cells.dimension == len(positions(knife.grid)) == 3 else None
    grid, axes = knife.grid, widest(varying_positions(knife.grid))
    index, page = np.arange(grid.size), [POSITIONS.index(role(axis.name)) for axis in axes]
    curved = np.ptp(flat.points[:, 3 - sum(page)]) > 1e-4 * np.ptp(flat.points, axis=0).max()
    if not across:
        notes = [*knife.notes, *([f"seen along {POSITIONS[3 - sum(page)]}"] if curved else [])]
        return Section(knife.where, grid.dims, flat_surface(flat, index, page), axes, notes)
    ((key, asked),) = across.items()
    if curved or not flat.in_cells or key not in (axis.name for axis in axes):
        return None
    if key == axes[0].name:
        axes, page = axes[::-1], page[::-1]
    value, x = _within(key, asked, flat.points[:, page[1]]), axes[0].variable.set_dims(grid.sizes).values
    notes = [*knife.notes, f"{key} = {quantity(value, axes[1])}"]
    return Section(knife.where, grid.dims, traversed(flat, index, x.ravel(), page, value), axes[:1], notes)


def _slice(knife: _Knife, cells: Cells, across: Plane) -> Section:
    if across:
        ((key, asked),) = across.items()
        normal = POSITIONS.index(role(key))
        value = _within(key, asked, cells.points[:, normal])
    else:
        normal = 2 - int(np.ptp(cells.points, axis=0)[::-1].argmin())
        value = float(cells.points[:, normal].min() + cells.points[:, normal].max()) / 2
    axes = list(positions(knife.grid).values())
    axis = axes.pop(normal)
    note = f"{axis.name} = {quantity(value, axis)}"
    if (cut := sliced(cells, np.arange(knife.grid.size), normal, value)) is None:
        raise OptionError(f"The plane {note} passes between the parts of the mesh. Choose another plane.")
    return Section(knife.where, knife.grid.dims, cut[0], axes, [*knife.notes, note], cut[1])


def _surplus_dim(grid: xr.DataArray) -> Hashable | None:
    """The next dimension to cut: one of labels, one beside scattered points, or the third of a grid."""
    if grid.ndim < 2:
        return None
    if labelled := [dim for dim in grid.dims if not is_real(axis_of(grid, dim))]:
        return labelled[0]
    points = varying_positions(grid)
    for dim in grid.dims:
        if sum(point.dims == (dim,) for point in points) > 1:
            return next(other for other in grid.dims if other != dim)
    if grid.ndim == 2:
        return None
    roles = {dim: role(axis_of(grid, dim).name) for dim in grid.dims}
    placed = {dim for point in points for dim in point.dims} | {dim for dim in roles if roles[dim]}
    return min(roles, key=lambda d: (d in placed, roles[d] != "theta", roles[d] != "z", grid.sizes[d]))
