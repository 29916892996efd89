"""Weights of the inner product, built from a record's coordinates and values.

Each function returns a DataArray that broadcasts by name, so weights combine by multiplication.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from bspod_dask.engine.sizes import parse_size
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.export_positions import axis_along, is_real, positions, radians, varying_positions
from bspod_dask.io.names import listing
from bspod_dask.labels.time_axis import find_time_dim, time_dim_candidates

__all__ = ["cell_sizes", "cylindrical", "inverse_variance", "latitude", "trapezoidal"]

Record = xr.DataArray | xr.Dataset
# Per point: the number of valid values, their mean, and the sum of their squared deviations.
Moments = tuple[np.ndarray, np.ndarray, np.ndarray]

_CELL_SIZES = ("cell_size", "cell_volume", "cell_area", "volume", "area")
_SLAB_BYTES = 2**26
_STEP_VALUES = 2**17


def trapezoidal(
    record: Record,
    dims: str | Sequence[str] | None = None,
    *,
    periods: Mapping[str, float] | None = None,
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
    grid = _grid(record, dims)
    periods = dict(periods or {})
    curved = [coordinate for coordinate in varying_positions(grid) if coordinate.ndim > 1]
    curved_dims = [dim for dim in grid.dims if any(dim in coordinate.dims for coordinate in curved)]
    straight = [dim for dim in grid.dims if dim not in curved_dims]
    if not set(periods) <= set(straight):
        raise OptionError(f"periods={periods} must name straight axes. Choose from {listing(straight)}.")
    weights = _jacobian(grid, curved_dims) if curved_dims else xr.DataArray(1.0)
    for dim in straight:
        axis = _axis(grid, dim)
        low, high = _cell_edges(axis.values, axis.name, periods.get(str(dim)))
        weights = weights * xr.DataArray(high - low, dims=[dim])
    return _labelled(weights, grid)


def cylindrical(
    record: Record, dims: str | Sequence[str] | None = None, *, r: str | None = None
) -> xr.DataArray:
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
    if any(axis.ndim != 1 for axis in axes) or len(ring_dims) < len(axes):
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
        weights = weights * trapezoidal(grid, rest)
    return _labelled(weights, grid)


def latitude(record: Record, name: str | None = None) -> xr.DataArray:
    """The cosine of the latitude. Multiply by `trapezoidal` if the grid's steps are uneven.

    Parameters
    ----------
    record : DataArray or Dataset
    name : str, optional
        The coordinate, if it is not called `lat` or `latitude`. It is in degrees unless its units are radians.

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


def cell_sizes(record: Record, name: str | None = None) -> xr.DataArray:
    """The volumes or areas of a mesh's cells, which `open_record` attaches to records from VTK and OpenFOAM.

    Parameters
    ----------
    record : DataArray or Dataset
    name : str, optional
        The variable or coordinate, if it is not `cell_size`, `cell_volume`, `cell_area`, `volume` or `area`.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.DataArray([[0, 0]], dims=("time", "point"), coords={"cell_size": ("point", [2.0, 3.0])})
    >>> bd.weights.cell_sizes(record).values
    array([2., 3.])
    """
    grid = _grid(record, None)
    known = record.variables if isinstance(record, xr.Dataset) else record.coords
    static = [str(key) for key in known if record[key].ndim and set(record[key].dims) <= set(grid.dims)]
    matches = [key for usual in _CELL_SIZES for key in static if key.lower() == usual]
    name = matches[0] if name is None and matches else name
    if name not in static or not is_real(record[name]):
        raise RecordError(
            f"The record has no cell sizes{f' called {name!r}' if name else ''} that are constant in time. "
            f"Name them (it has {listing(static) or 'no such variable'}), or use trapezoidal weights on a grid."
        )
    sizes = record[name].variable.compute().astype(float)
    if not np.isfinite(sizes.values).all():
        raise RecordError(f"The cell sizes {name!r} have NaN or infinity. Replace them with 0.")
    # A cell whose corners are listed the other way round has a negative volume.
    return _labelled(xr.DataArray(abs(sizes.values), dims=sizes.dims), grid)


def inverse_variance(
    record: Record,
    *,
    weights: xr.DataArray | None = None,
    time_dim: str | None = None,
    run_dim: str | None = None,
    max_memory: str | int | None = None,
) -> xr.DataArray:
    """One over each field's variance in time, averaged over its points, so that all fields count alike.

    It reads the record once, a few chunks at a time, and sums in double precision. NaN and infinity are
    left out.

    Parameters
    ----------
    record : DataArray or Dataset
        The fields are a Dataset's variables, or lie along a DataArray's dimension `variable`.
    weights : DataArray, optional
        For the average over the points. They are not part of what is returned.
    time_dim, run_dim : str, optional
        As for `bspod`. Each run has its own mean.
    max_memory : str or int, optional
        Makes the pieces that are read smaller than their usual 64 MiB, down to one chunk.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.Dataset({"u": ("time", [1.0, -1.0]), "p": ("time", [101327.0, 101323.0])})
    >>> bd.weights.inverse_variance(record).values
    array([1.  , 0.25])
    """
    _check_record(record)
    time = find_time_dim(record, time_dim)
    if isinstance(record, xr.Dataset):
        fields = {name: field for name, field in record.items() if time in field.dims}
    elif "variable" in record.dims:
        fields = {name: record.isel(variable=i) for i, name in enumerate(record["variable"].values.tolist())}
    else:
        fields = {record.name or "the record": record}
    if len({frozenset(field.dims) for field in fields.values()}) != 1:
        raise RecordError(f"The fields that vary along {time!r} must be on one grid. Select such fields.")
    first = next(iter(fields.values()))
    space = [dim for dim in first.dims if dim != time]
    if run_dim is not None and run_dim not in space:
        raise OptionError(f"run_dim={run_dim!r} is not a dimension of runs. Choose from {space}.")
    shares = _shares(weights, list(fields), first.isel({time: 0}, drop=True))

    budget = _SLAB_BYTES if max_memory is None else min(_SLAB_BYTES, parse_size(max_memory) // 8)
    arrays = [field.variable.transpose(time, *space) for field in fields.values()]
    sums = np.zeros((len(arrays), 2))
    for box, spans in _slabs(arrays[0], budget // sum(max(array.dtype.itemsize, 8) for array in arrays)):
        for index, (count, _, squares) in enumerate(_moments_in_time(arrays, box, spans)):
            share = shares[index][box]
            sums[index] += (share * squares).sum(), (share * count).sum()
    for name, (squares, _) in zip(fields, sums, strict=True):
        if not 0 < squares < np.inf:
            raise RecordError(f"{name!r} is constant in time or has no valid values. Leave it out.")
    values = sums[:, 1] / sums[:, 0]
    if isinstance(record, xr.DataArray) and "variable" not in record.dims:
        return xr.DataArray(values[0], name="weights")
    return xr.DataArray(values, coords={"variable": np.array(list(fields), object)}, name="weights")


def _check_record(record: Any) -> None:
    if not isinstance(record, Record):
        raise RecordError("Weights are built from labels. Give a DataArray or Dataset, as from open_record.")


def _grid(record: Record, dims: str | Sequence[str] | None) -> xr.DataArray:
    """An array that takes no memory, with the dimensions to weight and the coordinates on them."""
    _check_record(record)
    fields = list(record.values()) if isinstance(record, xr.Dataset) else [record]
    own = max((field.dims for field in fields), key=len, default=()) or tuple(record.dims)
    if dims is None:
        times = time_dim_candidates(record)
        chosen = [dim for dim in own if dim != "variable" and dim not in times]
    else:
        chosen = [dims] if isinstance(dims, str) else list(dims)
        if not set(chosen) <= set(own):
            raise OptionError(f"dims={dims!r} are not all dimensions. Choose from {listing(own)}.")
    coords = {name: c.variable for name, c in record.coords.items() if c.ndim and set(c.dims) <= set(chosen)}
    return xr.DataArray(np.broadcast_to(0, [record.sizes[dim] for dim in chosen]), coords, chosen)


def _labelled(weights: xr.DataArray, grid: xr.DataArray) -> xr.DataArray:
    dims = [dim for dim in grid.dims if dim in weights.dims]
    coords = {dim: grid[dim].variable for dim in dims if dim in grid.coords}
    return xr.DataArray(weights.transpose(*dims).values, coords, dims, name="weights")


def _coordinate(grid: xr.DataArray, name: str | None, role: str, option: str) -> xr.DataArray:
    found = positions(grid, (role,)).get(role) if name is None else grid.coords.get(name)
    if found is None or (name is not None and name not in grid.coords) or not is_real(found):
        raise RecordError(
            f"The record has no numeric coordinate {name or role!r}. "
            f"Name it with {option}=; there are {listing(grid.coords) or 'none'}."
        )
    return found


def _axis(grid: xr.DataArray, dim: Hashable) -> xr.DataArray:
    if grid.sizes[dim] == 1:
        return xr.DataArray([0.0], name=dim)
    if sum(coordinate.dims == (dim,) for coordinate in varying_positions(grid)) > 1:
        raise RecordError(
            f"The points along {dim!r} are scattered, not on a grid. Use cell_sizes, or weights of your own."
        )
    if (axis := axis_along(grid, dim)) is None:
        raise RecordError(
            f"The dimension {dim!r} has no positions to integrate over. Give it a numeric coordinate, "
            "or name the dimensions of space with dims=."
        )
    return axis


def _cell_edges(axis: np.ndarray, name: Any, period: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each point's share of an axis: halfway to its neighbours. A lone point has width 1."""
    if len(axis) == 1:
        return axis - 0.5, axis + 0.5
    order = np.argsort(axis)
    x = axis[order].astype(float)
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
    points = np.stack([c.variable.set_dims(sizes).values.astype(float) for c in coordinates], axis=-1)
    axes = [axis for axis, dim in enumerate(dims) if sizes[dim] > 1]
    if len(coordinates) < len(axes) or not np.isfinite(points).all():
        raise RecordError(
            f"The coordinates {listing(c.name for c in coordinates)} do not place every point along "
            f"{listing(dims)}. Give finite positions x, y and z, or weights of your own."
        )
    edges = [np.diff(points, axis=axis) for axis in axes]
    weights = np.zeros(points.shape[:-1])
    for sides in itertools.product((slice(None, -1), slice(1, None)), repeat=len(axes)):
        corner = dict(zip(axes, sides, strict=True))
        spans = [
            edge[tuple(slice(None) if i == axis else corner.get(i, slice(None)) for i in range(len(dims)))]
            for axis, edge in zip(axes, edges, strict=True)
        ]
        # The product of R's diagonal is the volume, also of a surface in space, and suits thin cells.
        triangle = np.linalg.qr(np.stack(spans, axis=-1), mode="r")
        volume = abs(np.diagonal(triangle, axis1=-2, axis2=-1).prod(axis=-1))
        weights[tuple(corner.get(i, slice(None)) for i in range(len(dims)))] += volume / 2 ** len(axes)
    return xr.DataArray(weights, dims=dims)


def _shares(weights: xr.DataArray | None, names: list[Any], snapshot: xr.DataArray) -> list[np.ndarray]:
    """The weights of each field's points, with the shape of a snapshot."""
    if weights is None:
        return [np.broadcast_to(1.0, snapshot.shape)] * len(names)
    try:
        parts = [weights.sel(variable=name) if "variable" in weights.dims else weights for name in names]
        parts = [xr.align(part, snapshot, join="exact", copy=False)[0] for part in parts]
        shares = [part.variable.set_dims(dict(snapshot.sizes)).values for part in parts]
    except (AttributeError, KeyError, ValueError):
        raise OptionError(
            "The weights are not a DataArray on the record's grid. Build them from its coordinates."
        ) from None
    if not all(share.min() >= 0 and 0 < share.max() < np.inf for share in shares):
        raise OptionError("Weights must be finite, not negative, and not all 0 for any field. Check them.")
    return shares


def _slabs(array: xr.Variable, limit: int) -> Iterator[tuple[tuple[slice, ...], list[slice]]]:
    """Boxes of points, each with spans of time, that hold whole chunks and about `limit` values."""
    steps = [max(sizes) for sizes in array.chunks] if array.chunks else [1] * array.ndim
    for axis in reversed(range(array.ndim)):
        steps[axis] = min(array.shape[axis], steps[axis] * max(1, limit // math.prod(steps)))
    spans, *cuts = (
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(array.shape, steps, strict=True)
    )
    return ((box, spans) for box in itertools.product(*cuts))


def _moments_in_time(arrays: list[xr.Variable], box: tuple[slice, ...], spans: list[slice]) -> list[Moments]:
    totals: list[Moments] = [_NO_MOMENTS] * len(arrays)
    for span in spans:
        # One task takes all the fields, so that a file that holds several is read once.
        slabs = [array[(span, *box)].data for array in arrays]
        lazy = any(map(dask.is_dask_collection, slabs))
        parts = dask.delayed(_moments)(slabs).compute() if lazy else _moments(slabs)
        totals = [_merged(total, part) for total, part in zip(totals, parts, strict=True)]
    return totals


_NO_MOMENTS: Moments = (np.zeros(()), np.zeros(()), np.zeros(()))


def _moments(slabs: list[np.ndarray]) -> list[Moments]:
    totals = []
    for slab in slabs:
        total, step = _NO_MOMENTS, max(1, _STEP_VALUES // math.prod(slab.shape[1:]))
        for start in range(0, len(slab), step):
            values = slab[start : start + step].astype(np.result_type(slab, float))
            valid = np.isfinite(values)
            count = valid.sum(axis=0)
            # About a valid value of its own, a constant series has no variance at all.
            origin = np.nan_to_num(
                np.take_along_axis(values, valid.argmax(axis=0)[None], 0)[0], posinf=0, neginf=0
            )
            values = np.where(valid, values - origin, 0)
            mean = values.sum(axis=0) / np.maximum(count, 1)
            total = _merged(total, (count, origin + mean, (abs(values - mean) ** 2 * valid).sum(axis=0)))
        totals.append(total)
    return totals


def _merged(a: Moments, b: Moments) -> Moments:
    """The pairwise update of Chan, Golub and LeVeque, which does not subtract large sums."""
    count, step = a[0] + b[0], b[1] - a[1]
    share = b[0] / np.maximum(count, 1)
    return count, a[1] + step * share, a[2] + b[2] + abs(step) ** 2 * a[0] * share
