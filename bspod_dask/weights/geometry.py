"""Weights from the positions of a record's points."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.mesh.kept import SIZE
from bspod_dask.io.mesh.match import match_mesh
from bspod_dask.io.mesh.positions import axis_along, is_real, positions, radians, role, varying_positions
from bspod_dask.io.names import listing
from bspod_dask.labels.fourier import is_fourier
from bspod_dask.labels.symmetry import symmetry_dims, transformed_cell
from bspod_dask.labels.time_axis import time_dim_candidates
from bspod_dask.storage.chunking import Chunking, grow

if TYPE_CHECKING:
    from pyvista import DataSet

    Mesh = str | PathLike[str] | DataSet

Record = xr.DataArray | xr.Dataset
Dims = str | Sequence[str] | None

_CELL_SIZES = (SIZE, "cell_volume", "cell_area", "volume", "area")
# The Jacobians of this many take about 8 MB.
_CELLS_AT_ONCE = 2**14


def trapezoidal(
    record: Record, dims: Dims = None, *, periods: Mapping[str, float] | None = None
) -> xr.DataArray:
    """The length, area or volume that the trapezoidal rule gives each point of a structured grid.

    Axes may be stretched or descending. On a curvilinear grid the rule is applied to the Jacobian.

    Parameters
    ----------
    record : DataArray or Dataset
    dims : str or list of str, optional
        The dimensions to integrate over. By default, all but time and `variable`.
    periods : dict, optional
        The period of each periodic axis, whose last point then borders on its first.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.DataArray([[0, 0, 0]], dims=("time", "y"), coords={"y": [3.0, 1.0, 0.0]})
    >>> bd.weights.trapezoidal(record).values
    array([1. , 1.5, 0.5])
    """
    grid, periods = _grid(record, dims), dict(periods or {})
    curved = [coordinate for coordinate in varying_positions(grid) if coordinate.ndim > 1]
    curved_dims = [dim for dim in grid.dims if any(dim in coordinate.dims for coordinate in curved)]
    straight = [dim for dim in grid.dims if dim not in curved_dims]
    if not set(periods) <= set(straight):
        raise OptionError(f"periods={periods} must name straight axes. Choose from {listing(straight)}.")
    weights = _jacobian(grid, curved_dims) if curved_dims else xr.DataArray(1.0)
    for dim in straight:
        axis = _axis(grid, dim, asked=dims is not None)
        low, high = _cell_edges(axis.values, axis.name, periods.get(str(dim)))
        weights = weights * xr.DataArray(high - low, dims=[dim])
    return _labelled(weights * transformed_cell(record, dims), grid)


def cylindrical(record: Record, dims: Dims = None, *, r: str | None = None) -> xr.DataArray:
    """The volume of each point's ring, or part of a ring, in cylindrical coordinates.

    A ring reaches halfway to the neighbouring radii, so a point on the axis counts too. An angle called
    `theta`, `phi` or `azimuth` divides the rings, and is periodic if it goes all the way round. If the
    radius takes both signs, each side of the axis stands for half of the ring. Other axes are trapezoidal.

    Parameters
    ----------
    record : DataArray or Dataset
    dims : str or list of str, optional
        As for `trapezoidal`.
    r : str, optional
        The radial coordinate, if it is not called `r` or `radius`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, bspod_dask as bd
    >>> record = xr.DataArray([[0, 0, 0]], dims=("time", "r"), coords={"r": [0.0, 1.0, 2.0]})
    >>> bd.weights.cylindrical(record).values / np.pi
    array([0.25, 2.  , 1.75])
    """
    grid = _grid(record, dims)
    radius = _coordinate(grid, r, "r", "r")
    angle = positions(grid, ("theta",)).get("theta")
    axes = [radius] if angle is None or not angle.ndim else [radius, angle]
    ring_dims = {dim for axis in axes for dim in axis.dims}
    # Another position may follow from the radius and the angle together, as x and y do, but not otherwise.
    others = [set(c.dims) for c in varying_positions(grid) if c.name != radius.name]
    skewed = any(own & ring_dims and (len(own) == 1 or own - ring_dims) for own in others)
    if skewed or any(axis.ndim != 1 for axis in axes) or len(ring_dims) < len(axes):
        raise RecordError(
            f"The radius {radius.name!r}, and any angle, must each be an axis of the grid. "
            "For other grids, multiply trapezoidal or cell_sizes by 2 pi r."
        )
    low, high = _cell_edges(radius.values, radius.name)
    weights = xr.DataArray((high * abs(high) - low * abs(low)) / 2, dims=radius.dims)
    if len(axes) == 1:
        crosses_axis = low.min() < -1e-6 * high.max() and high.max() > -1e-6 * low.min()
        weights = weights * (np.pi if crosses_axis else 2 * np.pi)
    else:
        theta = radians(axes[1])
        gap = 2 * np.pi - np.ptp(theta)
        closed = 1e-3 < gap / np.diff(np.sort(theta)).max() < 1.01
        low, high = _cell_edges(theta, axes[1].name, 2 * np.pi if closed else None)
        weights = weights * xr.DataArray(high - low, dims=axes[1].dims)
    if rest := [str(dim) for dim in grid.dims if dim not in ring_dims]:
        along = grid.isel(dict.fromkeys(ring_dims, 0))
        weights = weights * trapezoidal(along, None if dims is None else rest)
    return _labelled(weights * transformed_cell(record, dims, of_ring=True), grid)


def latitude(record: Record, name: str | None = None) -> xr.DataArray:
    """The cosine of the latitude. Multiply by `trapezoidal` if the grid's steps are uneven.

    Parameters
    ----------
    record : DataArray or Dataset
    name : str, optional
        The coordinate, if it is not called `lat` or `latitude`. In degrees, unless its units are radians.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.DataArray([[0, 0]], dims=("time", "lat"), coords={"lat": [60.0, 0.0]})
    >>> bd.weights.latitude(record).values
    array([0.5, 1. ])
    """
    grid = _grid(record, None)
    angle = _coordinate(grid, name, "lat", "name").astype(float)
    values = angle.values if "rad" in str(angle.attrs.get("units", "")).lower() else np.radians(angle.values)
    if not np.all(abs(values) <= np.pi / 2 * (1 + 1e-6)):
        raise RecordError(f"{angle.name!r} has values beyond the poles, or NaN. Give the latitude as name=.")
    return _labelled(xr.DataArray(np.maximum(np.cos(values), 0.0), dims=angle.dims), grid)


def cell_sizes(record: Record, name: str | None = None, *, mesh: "Mesh | None" = None) -> xr.DataArray:
    """The volumes, areas or lengths of a mesh's cells, from the record or from the mesh itself.

    A record that was opened from a solver's mesh has them already, as its coordinate `cell_size`.

    Parameters
    ----------
    record : DataArray or Dataset
    name : str, optional
        The variable or coordinate that holds them, if it is not `cell_size`, `cell_volume`, `cell_area`,
        `volume` or `area`.
    mesh : path or pyvista mesh, optional
        Measure this instead: an OpenFOAM case, or a file, series or folder that VTK reads. If the record
        is given at the mesh's points, each cell is shared equally among its corners.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.DataArray([[0, 0]], dims=("time", "point"), coords={"cell_size": ("point", [2.0, 3.0])})
    >>> bd.weights.cell_sizes(record).values
    array([2., 3.])
    """
    grid = _grid(record, None)
    if mesh is not None:
        if name is not None:
            raise OptionError("name and mesh are two sources of cell sizes. Give one of them.")
        return _labelled(xr.DataArray(_measure(grid, mesh), dims=grid.dims), grid)
    known = record.variables if isinstance(record, xr.Dataset) else record.coords
    static = [str(key) for key in known if record[key].ndim and set(record[key].dims) <= set(grid.dims)]
    matches = [key for usual in _CELL_SIZES for key in static if key.lower() == usual]
    name = matches[0] if name is None and matches else name
    if name not in static or not is_real(record[name]):
        raise RecordError(
            f"The record has no cell sizes{f' called {name!r}' if name else ''} that are constant in time. "
            f"Name them (it has {listing(static) or 'no such variable'}), give the mesh with mesh= (--mesh), "
            "or use trapezoidal weights on a grid."
        )
    sizes = np.abs(record[name].variable.values, dtype=float)  # Some cells are listed inside out.
    if not np.isfinite(sizes).all():
        raise RecordError(f"The cell sizes {name!r} have NaN or infinity. Replace them with 0.")
    return _labelled(xr.DataArray(sizes, dims=record[name].dims), grid)


def _measure(grid: xr.DataArray, mesh: "Mesh") -> np.ndarray:
    """Sizes of the cells of the highest dimension, or the points' shares of them, on the record's grid."""
    cells, order, _ = match_mesh(grid, mesh)
    if not cells.dimension:
        raise RecordError("The mesh has points but no cells between them. Give one that has cells.")
    sizes = np.empty(grid.size)
    sizes[order] = cells.sizes()
    return sizes.reshape(grid.shape)


def _grid(record: Record, dims: Dims) -> xr.DataArray:
    """An array that takes no memory, with the dimensions to weight and the coordinates on them."""
    if not isinstance(record, Record):
        raise RecordError("Weights are built from labels. Give a DataArray or Dataset, as from open_record.")
    if is_fourier(record):
        record = record["power"]
    times = time_dim_candidates(record)
    if isinstance(record, xr.Dataset) and times:
        record = record.set_coords([name for name, field in record.items() if times[0] not in field.dims])
    fields = list(record.values()) if isinstance(record, xr.Dataset) else [record]
    own = max((field.dims for field in fields), key=len, default=()) or tuple(record.dims)
    if dims is None:
        chosen = [dim for dim in own if dim != "variable" and dim not in times]
    else:
        chosen = [dims] if isinstance(dims, str) else list(dims)
        if not set(chosen) <= set(own):
            raise OptionError(f"dims={dims!r} are not all dimensions. Choose from {listing(own)}.")
    chosen = [dim for dim in chosen if dim not in symmetry_dims(record)]
    coords = {name: c.variable for name, c in record.coords.items() if c.ndim and set(c.dims) <= set(chosen)}
    return xr.DataArray(np.broadcast_to(0, [record.sizes[dim] for dim in chosen]), coords, chosen)


def _labelled(weights: xr.DataArray, grid: xr.DataArray) -> xr.DataArray:
    dims = [dim for dim in grid.dims if dim in weights.dims]
    coords = {dim: grid[dim].variable for dim in dims if dim in grid.coords}
    return xr.DataArray(weights.transpose(*dims).values, coords, dims, name="weights")


def _coordinate(grid: xr.DataArray, name: str | None, usual: str, option: str) -> xr.DataArray:
    found = positions(grid, (usual,)).get(usual) if name is None else grid.coords.get(name)
    if found is None or (name is not None and name not in grid.coords) or not is_real(found):
        raise RecordError(
            f"The record has no numeric coordinate {name or usual!r}. "
            f"Name it with {option}=; there are {listing(grid.coords) or 'none'}."
        )
    return found


def _axis(grid: xr.DataArray, dim: Hashable, *, asked: bool) -> xr.DataArray:
    if grid.sizes[dim] == 1:
        return xr.DataArray([0.0], name=dim)
    if sum(coordinate.dims == (dim,) for coordinate in varying_positions(grid)) > 1:
        raise RecordError(
            f"The points along {dim!r} are scattered, not on a grid. Use cell_sizes, or weights of your own."
        )
    axis = axis_along(grid, dim)
    # Whole numbers in steps of 1 count runs, probes or components, unless they are named as a position.
    steps = axis is not None and axis.dtype.kind in "iu" and np.all(np.diff(axis) == 1)
    if axis is None or (steps and not role(axis.name) and not asked):
        raise RecordError(
            f"The dimension {dim!r} has no positions to integrate over. Give it a numeric coordinate, "
            "or name the dimensions of space with dims=."
        )
    return axis


def _cell_edges(x: np.ndarray, name: Hashable, period: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each point's share of an axis: halfway to its neighbours. A lone point has width 1."""
    if len(x) == 1:
        return x - 0.5, x + 0.5
    order = np.argsort(x)
    x = x[order].astype(float)
    if not (np.isfinite(x).all() and np.all(np.diff(x) > 0)):
        raise RecordError(f"The coordinate {name!r} has repeated values or NaN. Give each point its own.")
    gap = 0.0 if period is None else period - (x[-1] - x[0])
    if not -1e-6 * (x[-1] - x[0]) <= gap < np.inf:
        raise OptionError(f"{name!r} spans {x[-1] - x[0]:g}, so its period cannot be {period}. Check it.")
    edges = np.concatenate([[x[0] - gap / 2], (x[1:] + x[:-1]) / 2, [x[-1] + gap / 2]])
    rank = np.argsort(order)
    return edges[:-1][rank], edges[1:][rank]


def _jacobian(grid: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """Each cell gives each of its corners a share of the volume spanned by the edges that meet there."""
    sizes = {dim: grid.sizes[dim] for dim in dims}
    coordinates = [c for c in varying_positions(grid) if set(c.dims) <= set(dims)]
    columns = [c.variable.set_dims(sizes).values for c in coordinates]
    axes = [axis for axis, dim in enumerate(dims) if sizes[dim] > 1]
    if len(coordinates) < len(axes) or not all(np.isfinite(column).all() for column in columns):
        raise RecordError(
            f"The coordinates {listing(c.name for c in coordinates)} do not place every point along "
            f"{listing(dims)}. Give finite positions x, y and z, or weights of your own."
        )
    weights = np.zeros(columns[0].shape)
    cells = tuple(max(1, size - 1) for size in weights.shape)
    for box in Chunking.regular(cells, grow((1,) * len(cells), cells, _CELLS_AT_ONCE)):
        corners = tuple(slice(own.start, own.stop + 1) for own in box)
        points = np.stack([column[corners] for column in columns], axis=-1, dtype=float)
        weights[corners] += _shares(points, axes, is_geographic=role(coordinates[0].name) == "lon")
    return xr.DataArray(weights, dims=dims)


def _shares(points: np.ndarray, axes: list[int], *, is_geographic: bool) -> np.ndarray:
    edges, every = [np.diff(points, axis=axis) for axis in axes], range(points.ndim - 1)
    if is_geographic:
        for edge in edges:
            edge[..., 0] = (edge[..., 0] + 180) % 360 - 180
    weights = np.zeros(points.shape[:-1])
    for sides in itertools.product((slice(None, -1), slice(1, None)), repeat=len(axes)):
        corner = dict(zip(axes, sides, strict=True))
        spans = [
            edge[tuple(slice(None) if i == axis else corner.get(i, slice(None)) for i in every)]
            for axis, edge in zip(axes, edges, strict=True)
        ]
        # The product of R's diagonal is the volume, also of a surface in space, and suits thin cells.
        triangle = np.linalg.qr(np.stack(spans, axis=-1), mode="r")
        volume = abs(np.diagonal(triangle, axis1=-2, axis2=-1).prod(axis=-1))
        weights[tuple(corner.get(i, slice(None)) for i in every)] += volume / 2 ** len(axes)
    return weights
