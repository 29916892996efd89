"""Which coordinates say where the points are. Exports, plots and weights read them alike."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.names import POSITIONS, canonical

_ROLES = {
    "lon": ("lon", "longitude", "nav_lon"),
    "lat": ("lat", "latitude", "nav_lat"),
    "r": ("r", "radius"),
    "theta": ("theta", "θ", "phi", "azimuth"),
}


def role(name: Hashable) -> str:
    """x, y, z, lon, lat, r or theta if `name` is a usual spelling of one, else an empty string."""
    short = canonical(str(name))
    return short if short in POSITIONS else next((k for k in _ROLES if short.lower() in _ROLES[k]), "")


def is_real(values: xr.DataArray) -> bool:
    return values.dtype.kind in "iuf"


def extent(coordinate: xr.DataArray) -> float:
    values = np.asarray(coordinate, float)
    values = values[np.isfinite(values)]
    return float(np.ptp(values)) if values.size else 0.0


def positions(field: xr.DataArray, roles: tuple[str, ...] = POSITIONS) -> dict[str, xr.DataArray]:
    """The coordinates of `field` with these roles, in their order. A plain name beats other spellings."""
    found = {}
    for wanted in roles:
        if names := [name for name in field.coords if role(name) == wanted and is_real(field[name])]:
            name = max(names, key=lambda name: (field[name].ndim, name == wanted))
            found[wanted] = field[name].reset_coords(drop=True).compute()
    return found


def varying_positions(field: xr.DataArray) -> list[xr.DataArray]:
    """The positions, Cartesian or else geographic, that change from point to point by more than rounding."""
    found = list((positions(field) or positions(field, ("lon", "lat"))).values())
    sizes = [extent(coordinate) for coordinate in found]
    return [coordinate for coordinate, size in zip(found, sizes, strict=True) if size > 1e-9 * max(sizes)]


def axis_along(field: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """The numeric coordinate that measures one dimension, if it has one."""
    along = [name for name in field.coords if field[name].dims == (dim,) and is_real(field[name])]
    named = [name for name in along if role(name) and extent(field[name])]
    if dim in along and (dim in named or len(named) != 1):
        named = [dim]
    return field[named[0]].reset_coords(drop=True).compute() if len(named) == 1 else None


def radians(angle: xr.DataArray) -> np.ndarray:
    """An angle's values, without jumps of a whole turn. They are in degrees only if its units say so."""
    values = np.asarray(angle, float)
    if str(angle.attrs.get("units", "")).lower().startswith(("deg", "°")):
        values = np.radians(values)
    if np.ptp(values) > 2 * np.pi * (1 + 1e-4):
        raise RecordError(
            f"The angle {angle.name!r} spans {extent(angle):g}, which is more than a turn. "
            f"If it is in degrees, say so: record[{angle.name!r}].attrs['units'] = 'degree'."
        )
    return np.unwrap(values) if values.ndim == 1 else values
