"""Lay a line or a plane of points out on the page, as its coordinates say."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from bspod_dask.io.mesh.positions import (
    axis_along,
    extent,
    is_real,
    positions,
    radians,
    role,
    varying_positions,
)
from bspod_dask.plotting.canvas import units_of
from bspod_dask.plotting.joining import join_curvilinear, join_rectilinear, join_scattered
from bspod_dask.plotting.surfaces import Curve, Surface

# Of two axes, the earlier one here runs across the page.
_ACROSS = ("x", "lon", "y", "lat", "", "z", "r", "theta")
# Such as xc, x/D and y_mm.
_LIKE_A_POSITION = re.compile(r"([xyz])([cmgp]|[^a-z].*)", re.IGNORECASE)


def with_positions(grid: xr.DataArray) -> xr.DataArray:
    """The grid with x, y and z where other names stand for them, each along only the dimensions it needs."""
    if not positions(grid, ("lon", "lat")):
        for name, coordinate in list(grid.coords.items()):
            match = _LIKE_A_POSITION.fullmatch(str(name))
            letter = str(coordinate.attrs.get("axis", match[1] if match else "")).lower()
            free = letter in ("x", "y", "z") and letter not in (*grid.dims, *grid.coords, *positions(grid))
            if free and is_real(coordinate) and not role(name):
                attrs = {"long_name": name, **coordinate.attrs}
                grid = grid.assign_coords({letter: (coordinate.dims, coordinate.data, attrs)})
    for position in (*positions(grid).values(), *positions(grid, ("lon", "lat", "r", "theta")).values()):
        if position.ndim > 1:
            slack = 1e-7 * extent(position)
            same = {d: 0 for d in position.dims if (abs(position - position.isel({d: 0})) <= slack).all()}
            grid = grid.assign_coords({position.name: position.variable.isel(same)})
    return grid


def axis_of(grid: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """What measures a dimension; failing that, its labels or indices."""
    axis = axis_along(grid, dim)
    if axis is not None:
        return (
            axis
            if extent(axis) or axis.size == 1
            else xr.DataArray(np.arange(axis.size), dims=[dim], name=dim)
        )
    return grid[dim]


def rank(points: list[xr.DataArray]) -> int:
    """1 for points on a line, 2 in a plane and 3 in space, allowing for rounded positions."""
    if len(points) < 2:
        return len(points)
    where = np.stack([point.values.astype(float) for point in points], axis=-1)
    where = where[np.isfinite(where).all(axis=1)]
    spread = np.linalg.svd(where - where.mean(axis=0), compute_uv=False)
    return int((spread > 1e-4 * spread[0]).sum())


def arrange(grid: xr.DataArray) -> tuple[Curve | Surface, list[xr.DataArray]]:
    """The surface of a grid that holds its points' numbers, and the axes across and up the page."""
    points = _places(grid)
    if grid.ndim == 1:
        if rank(points) > 1:
            axes = widest(points)
            return join_scattered(grid.values, *(axis.values.astype(float) for axis in axes)), axes
        axis = max(points, key=extent) if points else axis_of(grid, grid.dims[0])
        if axis.name not in grid.coords:
            axis = next(
                (names for names in grid.coords.values() if names.ndim and names.dtype.kind in "OTU"), axis
            )
        order = np.argsort(axis.values, kind="stable") if is_real(axis) else np.arange(grid.size)
        return Curve(grid.values[order], axis.values[order]), [axis]
    if len(points) > 1 and any(point.ndim == 2 for point in points):
        axes = widest(points)
        x, y = (axis.variable.set_dims(grid.sizes).values.astype(float) for axis in axes)
        return join_curvilinear(grid.values, x, y), axes

    axes = [axis_of(grid, dim) for dim in reversed(grid.dims)]
    axes.sort(key=lambda axis: _ACROSS.index(role(axis.name)))
    index = grid.transpose(axes[1].dims[0], axes[0].dims[0]).values
    if [role(axis.name) for axis in axes] == ["r", "theta"]:
        return _polar(index, *axes)
    return join_rectilinear(index, *(axis.values.astype(float) for axis in axes)), axes


def _places(grid: xr.DataArray) -> list[xr.DataArray]:
    """The positions that vary. Cylindrical ones count where they are given point by point."""
    points = varying_positions(grid)
    polar = [axis for axis in positions(grid, ("r", "theta")).values() if extent(axis)]
    if len(points) > 1 or not all(axis.ndim == grid.ndim for axis in polar):
        return points
    return [*points, *(_cartesian(*polar) if len(polar) == 2 else polar)]


def widest(points: list[xr.DataArray]) -> list[xr.DataArray]:
    """The two positions, in their order, on which the points are seen least edge-on."""
    flat = [np.nan_to_num((p - p.mean()).values.ravel()) for p in xr.broadcast(*points)]
    pairs = [(i, j) for j in range(len(points)) for i in range(j)]
    best = max(pairs, key=lambda pair: np.linalg.det(np.cov(flat[pair[0]], flat[pair[1]])))
    return [points[index] for index in best]


def _cartesian(r: xr.DataArray, angle: xr.DataArray) -> list[xr.DataArray]:
    theta = xr.Variable(angle.dims, radians(angle))
    places = {f"{r.name} {turn.__name__} {angle.name}": turn(theta) * r.variable for turn in (np.cos, np.sin)}
    return [xr.DataArray(place, name=name, attrs={"units": units_of(r)}) for name, place in places.items()]


def _polar(index: np.ndarray, r: xr.DataArray, angle: xr.DataArray) -> tuple[Surface, list[xr.DataArray]]:
    around, outwards = np.argsort(radians(angle)), np.argsort(r.values)
    index, axes = index[around][:, outwards], _cartesian(r, angle)
    x, y = (axis.values[around][:, outwards] for axis in axes)
    first, second = r.values[outwards[:2]]
    if 0 < first < 0.75 * (second - first):
        # The innermost cells of a pipe or a jet reach the axis.
        index, x, y = np.column_stack([index[:, 0], index]), *(np.pad(a, ((0, 0), (1, 0))) for a in (x, y))
    return join_curvilinear(index, x, y), axes
