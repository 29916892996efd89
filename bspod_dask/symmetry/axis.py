"""Read a periodic axis from its coordinate: the order of its points, its period, and any repeated end."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.mesh.positions import axis_along, is_real, role
from bspod_dask.io.names import listing
from bspod_dask.labels.time_axis import time_dim_candidates
from bspod_dask.spelling import did_you_mean

# As a share of the step. It allows for coordinates printed to a few digits.
_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class PeriodicAxis:
    dim: Hashable
    order: np.ndarray  # positions of the distinct points, ascending
    start: float
    period: float
    sectors: int | None  # periods in a turn; None if the axis is not an angle
    units: str
    certain: bool  # False if the coordinate cannot tell whether the last point repeats the first


def full_turn(coordinate: xr.DataArray) -> float | None:
    """A turn in the coordinate's units, if it is an angle."""
    units = str(coordinate.attrs.get("units", "")).lower()
    if units.startswith(("deg", "°")):
        return 360.0
    if units.startswith("rad"):
        return 2 * math.pi
    if _is_angle(coordinate.name) and not units:
        return 360.0 if np.nanmax(abs(coordinate.values)) > 4 * math.pi else 2 * math.pi
    return None


def _is_angle(name: Hashable) -> bool:
    return role(name) in ("theta", "lon") or str(name).lower() == "angle"


def periodic_axis(record: xr.DataArray | xr.Dataset, name: str, period: float | None) -> PeriodicAxis:
    if period is not None and not (isinstance(period, Real) and 0 < float(period) < math.inf):
        raise OptionError(f"period={period!r} cannot be used. Give a positive number.")
    dim, coordinate = _find(record, name)
    n = record.sizes[dim]
    if n < 2:
        raise RecordError(f"{name!r} has one point, and so no wavenumbers. Give the whole period.")
    counts = coordinate is None or (_counts(coordinate) and period is None)
    if coordinate is None or (counts and _is_angle(name)):
        whole = period or (2 * math.pi if _is_angle(name) else float(n))
        return PeriodicAxis(dim, np.arange(n), 0.0, whole, 1 if _is_angle(name) else None, "", bool(period))

    order = np.argsort(coordinate.values, kind="stable")
    x, turn = coordinate.values[order].astype(float), full_turn(coordinate)
    if turn and n > 2 and coordinate[0] == coordinate[-1]:  # an end point wrapped back onto the first
        order, x = order[order != n - 1], x[order != n - 1]
    step = _even_step(x, coordinate)
    span, slack = x[-1] - x[0], max(_TOLERANCE * step, _rounding(coordinate))
    length = period or turn or (2 * math.pi if abs(span - 2 * math.pi) < 1e-3 * step else None)
    if length is None:
        length = span + step
    elif abs(span - length) <= slack:
        order = order[:-1]
    elif abs(span + step - length) > slack:
        raise RecordError(
            f"{coordinate.name!r} runs from {x[0]:g} to {x[-1]:g} in steps of {step:g}, which does not fill "
            f"{'the period' if period else 'a turn'} of {length:g}. Give the whole of it. If the flow "
            f"repeats sooner, give period={span + step:g}, or period={span:g} if the last point is the first."
        )
    sectors = round(turn / length) if turn and abs(round(turn / length) * length / turn - 1) < 1e-3 else None
    # Points at the centres of cells do not lie on the ends.
    certain = bool(period or turn) or len(order) < n or abs(x[0] - step / 2) <= slack
    units = str(coordinate.attrs.get("units", ""))
    return PeriodicAxis(dim, order, float(x[0]), float(length), sectors, units, certain)


def _find(record: xr.DataArray | xr.Dataset, name: str) -> tuple[Hashable, xr.DataArray | None]:
    """The dimension that `name` is or lies along, and the coordinate that measures it."""
    space = [str(dim) for dim in record.dims if dim not in time_dim_candidates(record)]
    if isinstance(name, str) and name in record.coords and name not in record.dims:
        coordinate = _line(record[name].reset_coords(drop=True).compute())
        if coordinate.ndim != 1 or not is_real(coordinate):
            raise RecordError(
                f"The coordinate {name!r} is not an axis of the grid. Interpolate the record onto one, "
                f"or name a dimension: {listing(space)}."
            )
        return coordinate.dims[0], coordinate
    if not isinstance(name, str) or name not in space:
        raise OptionError(
            f"dim={name!r} is not a dimension of space.{did_you_mean(str(name), space)} "
            f"Choose from {listing(space)}."
        )
    along = {key: c.variable for key, c in record.coords.items() if c.dims == (name,)}
    return name, axis_along(xr.DataArray(np.zeros(record.sizes[name]), along, [name]), name)


def _line(coordinate: xr.DataArray) -> xr.DataArray:
    """Without the dimensions along which it only repeats, as `meshgrid` leaves it."""
    repeats = [dim for dim in coordinate.dims if (coordinate == coordinate.isel({dim: 0})).all()]
    return coordinate.isel(dict.fromkeys(repeats, 0), drop=True)


def _counts(coordinate: xr.DataArray) -> bool:
    """Whether it numbers the points, rather than places them. 360 of them may well be degrees."""
    numbers = coordinate.dtype.kind in "iu" and bool(np.all(np.diff(coordinate) == 1))
    return numbers and "units" not in coordinate.attrs and coordinate.size not in (360, 361)


def _rounding(coordinate: xr.DataArray) -> float:
    exact = coordinate.dtype.kind != "f"
    return 0.0 if exact else 4 * float(np.finfo(coordinate.dtype).eps * abs(coordinate.values).max())


def _even_step(x: np.ndarray, coordinate: xr.DataArray) -> float:
    step, steps = (x[-1] - x[0]) / (len(x) - 1), np.diff(x)
    error = abs(x - x[0] - step * np.arange(len(x))).max()
    if not (steps.min() > 0 and error <= max(_TOLERANCE * step, _rounding(coordinate))):
        raise RecordError(
            f"The steps of {coordinate.name!r} are uneven, from {steps.min():g} to {steps.max():g}, and "
            "wavenumbers need even ones. Interpolate the record onto even steps first, with record.interp."
        )
    return float(step)
