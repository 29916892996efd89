"""Choose what a plot shows: a range of bands, or one mode cut down to a line or a plane."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bspod_dask.analysis.selection import at, band_edges, choose_modes, mode_shapes, require
from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.positions import axis_along, extent, is_real, radians, role, varying_positions
from bspod_dask.io.names import listing
from bspod_dask.options import check_f_range, whole_number
from bspod_dask.plotting.canvas import quantity, units_of

Kind = Literal["line", "grid", "curvilinear", "scattered", "dots"]
Arranged = tuple[Kind, xr.DataArray, list[xr.DataArray]]
# Of two axes, the earlier one here runs across the page.
_ACROSS = ("x", "lon", "y", "lat", "", "z", "r", "theta")


@dataclass(frozen=True, eq=False)
class Section:
    """A mode's complex values, with one coordinate for a line, or two: across and up the page."""

    kind: Kind
    values: np.ndarray
    axes: list[xr.DataArray]
    name: str
    title: str
    frequency: float


def bands_in(result: xr.Dataset, f_range: tuple[float | None, float | None] | None) -> xr.Dataset:
    """The bands that reach into a range of frequencies."""
    low, high = band_edges(result)
    start, stop = check_f_range(f_range) or (-np.inf, np.inf)
    inside = np.flatnonzero((high >= start) & (low <= stop))
    if not len(inside):
        raise OptionError(
            f"No band reaches into f_range={f_range}. Give a range within {low.min():g} to {high.max():g}."
        )
    return result.drop_vars("modes", errors="ignore").isel(band=inside)


def section(
    result: xr.Dataset,
    job: str,
    frequency: float | None,
    mode: int | None,
    variable: str | None,
    plane: Mapping[str, float | str] | None,
) -> Section:
    """Read the part of one mode that a plot shows. The options are those of `plot_mode`."""
    result = _one_mode(result, job, frequency, mode)
    field, name = _one_field(result, variable)
    if not isinstance(plane, Mapping | None):
        raise OptionError(f"plane={plane!r} cannot be used. Pass a coordinate and its value: {{'z': 0.1}}.")
    notes: list[str] = []
    for key, value in (plane or {}).items():
        field = _cut(field, key, value, notes)
    sliced = "in_plane" in field.coords
    field = field.squeeze()
    while (dim := _surplus_dim(field)) is not None:
        field = _take(field, dim, field.sizes[dim] // 2 if is_real(field[dim]) else 0, notes)
    if field.ndim == 1 and not sliced and _rank(points := varying_positions(field)) == 3:
        thinnest = min(reversed(points), key=extent)
        field = _cut(field, str(thinnest.name), float(thinnest.min() + thinnest.max()) / 2, notes)
    if field.ndim == 0:
        raise OptionError(f"{job} needs more than one point. Read the value from result.modes instead.")
    kind, field, axes = _arrange(field)
    if not np.isfinite(values := field.values).any():
        raise OptionError("Every point of this part of the mode is masked. Choose another plane or variable.")
    f = float(result["frequency"])
    title = ", ".join([f"mode {int(result['mode'])} at {quantity(f, result['band'])}", *notes])
    return Section(kind, values, axes, name, title, f)


def _one_mode(result: xr.Dataset, job: str, frequency: float | None, mode: int | None) -> xr.Dataset:
    require(result, job)
    mode_shapes(result, job)
    if mode is not None:
        mode = whole_number("mode", mode, 0)
        choose_modes(xr.Dataset(coords={"mode": np.atleast_1d(result["mode"])}), mode)
    where = {}
    if "mode" in result.dims:
        where["mode"] = 0 if mode is None else result["mode"].values.tolist().index(mode)
    if frequency is not None or "band" in result.dims:
        require(result, job, "band")
        bands = result[["eigenvalue"]].isel(where).assign(index=("band", np.arange(result.sizes["band"])))
        band = bands["eigenvalue"].values.argmax() if frequency is None else at(bands, frequency)["index"]
        where["band"] = int(band)
    # In one step, so that Dask can pass the whole selection on to the reader.
    result = result.isel(where)
    if not float(result["eigenvalue"]) > 0:
        raise OptionError(
            f"Mode {int(result['mode'])} lies beyond the rank of the band at {float(result['band']):g}, "
            "so it has no shape. Choose an earlier mode or another frequency."
        )
    return result


def _one_field(result: xr.Dataset, variable: str | None) -> tuple[xr.DataArray, str]:
    field = result["modes"]
    several = "variable" in (*field.coords, *field.dims)
    labels = field["variable"] if several else result.attrs.get("record_name", "Φ")
    names = [str(name) for name in np.atleast_1d(labels)]
    if variable is not None and str(variable) not in names:
        raise OptionError(f"The result has no variable {variable!r}. Choose from {listing(names)}.")
    index = 0 if variable is None else names.index(str(variable))
    return field.isel(variable=index, missing_dims="ignore"), names[index]


def _take(field: xr.DataArray, dim: Hashable, index: int, notes: list[str]) -> xr.DataArray:
    axis = _axis(field, dim)
    value = axis.values[index]
    notes.append(f"{axis.name} = {quantity(value, axis) if is_real(axis) else value}")
    return field.isel({dim: index})


def _cut(field: xr.DataArray, key: str, value: float | str, notes: list[str]) -> xr.DataArray:
    """The grid plane nearest to a value or, where there is no such plane, the points next to it."""
    names = [name for name in dict.fromkeys((*field.dims, *field.coords)) if field[name].ndim]
    if key not in names:
        raise OptionError(f"plane names {key!r}, which is no axis. Choose from {listing(names)}.")
    axis = field[key].compute()
    if not is_real(axis):
        labels = [str(label) for label in axis.values.ravel()]
        if axis.ndim > 1 or str(value) not in labels:
            raise OptionError(f"{key!r} has no label {value!r}. Choose from {listing(labels)}.")
        return _take(field, axis.dims[0], labels.index(str(value)), notes)
    low, high = float(axis.min()), float(axis.max())
    slack = 1e-4 * max(high - low, abs(low), abs(high))
    if not isinstance(value, numbers.Real) or not low - slack <= float(value) <= high + slack:
        raise OptionError(
            f"The plane {key}={value!r} misses the points. Give a value from {low:g} to {high:g}."
        )
    points = [point for point in varying_positions(field) if set(point.dims) <= set(axis.dims)]
    if axis.ndim == 1 and (len(points) < 2 or not role(key)):
        return _take(field, axis.dims[0], int(np.nanargmin(abs(axis.values - float(value)))), notes)

    field = field.stack(in_plane=axis.dims, create_index=False)
    where = np.stack([point.values for point in varying_positions(field) if point.dims == ("in_plane",)], -1)
    known = np.flatnonzero(np.isfinite(where).all(axis=1))
    offset = abs(field[key].values[known] - float(value))
    # A point is next to the plane if it is within half the local spacing, that of its sixth neighbour.
    spacing = KDTree(where[known]).query(where[known], k=[min(7, len(known))])[0][:, 0]
    near = known[offset <= np.maximum(spacing / 2, offset.min())]
    notes.append(f"{key} ≈ {quantity(float(value), axis)}")
    return field.isel(in_plane=near).drop_vars(key).assign_coords(in_plane=near)


def _surplus_dim(field: xr.DataArray) -> Hashable | None:
    """The next dimension to cut: one of labels, one beside scattered points, or the third of a grid."""
    if field.ndim < 2:
        return None
    if labelled := [dim for dim in field.dims if not is_real(field[dim])]:
        return labelled[0]
    points = varying_positions(field)
    for dim in field.dims:
        if sum(point.dims == (dim,) for point in points) > 1:
            return next(other for other in field.dims if other != dim)
    if field.ndim == 2:
        return None
    roles = {dim: role(_axis(field, dim).name) for dim in field.dims}
    placed = {dim for point in points for dim in point.dims} | {dim for dim in roles if roles[dim]}
    return min(roles, key=lambda d: (d in placed, roles[d] != "theta", roles[d] != "z", field.sizes[d]))


def _rank(points: list[xr.DataArray]) -> int:
    """1 for points on a line, 2 in a plane and 3 in space, allowing for rounded positions."""
    if len(points) < 2:
        return len(points)
    where = np.stack([point.values.astype(float) for point in points], axis=-1)
    where = where[np.isfinite(where).all(axis=1)]
    spread = np.linalg.svd(where - where.mean(axis=0), compute_uv=False)
    return int((spread > 1e-4 * spread[0]).sum())


def _widest(points: list[xr.DataArray]) -> list[xr.DataArray]:
    """The two positions, in their order, on which the points are seen least edge-on."""
    flat = [np.nan_to_num((p - p.mean()).values.ravel()) for p in xr.broadcast(*points)]
    pairs = [(i, j) for j in range(len(points)) for i in range(j)]
    best = max(pairs, key=lambda pair: np.linalg.det(np.cov(flat[pair[0]], flat[pair[1]])))
    return [points[index] for index in best]


def _axis(field: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """What measures a dimension; failing that, its labels or indices."""
    return field[dim] if (axis := axis_along(field, dim)) is None else axis


def _axis_or_index(field: xr.DataArray, dim: Hashable) -> xr.DataArray:
    return axis if is_real(axis := _axis(field, dim)) else field.drop_vars(str(dim))[dim]


def _arrange(field: xr.DataArray) -> Arranged:
    points = varying_positions(field)
    if field.ndim == 1:
        if _rank(points) > 1:
            return "dots" if "in_plane" in field.coords else "scattered", field, _widest(points)
        axis = max(points, key=extent) if points else _axis_or_index(field, field.dims[0])
        order = np.argsort(axis.values, kind="stable")
        return "line", field[order], [axis[order]]
    if len(points) > 1 and any(point.ndim == 2 for point in points):
        axes = [axis.transpose(*field.dims) for axis in xr.broadcast(*_widest(points))]
        return "curvilinear" if all(np.isfinite(axis).all() for axis in axes) else "scattered", field, axes

    axes = [_axis_or_index(field, dim) for dim in reversed(field.dims)]
    axes.sort(key=lambda axis: _ACROSS.index(role(axis.name)))
    if [role(axis.name) for axis in axes] == ["r", "theta"]:
        return _polar(field, *axes)
    orders = {axis.dims[0]: np.argsort(axis.values, kind="stable") for axis in reversed(axes)}
    return "grid", field.isel(orders).transpose(*orders), [axis[orders[axis.dims[0]]] for axis in axes]


def _polar(field: xr.DataArray, r: xr.DataArray, angle: xr.DataArray) -> Arranged:
    theta = radians(angle)
    around = np.argsort(theta)
    if 2 * np.pi - np.ptp(theta) < 1.01 * np.diff(theta[around]).max():
        around = np.append(around, around[0])
    field = field.transpose(angle.dims[0], r.dims[0])[around]
    places = {f"{r.name} {f.__name__} {angle.name}": np.outer(f(theta[around]), r) for f in (np.cos, np.sin)}
    axes = [xr.DataArray(place, name=name, attrs={"units": units_of(r)}) for name, place in places.items()]
    return "curvilinear", field, axes
