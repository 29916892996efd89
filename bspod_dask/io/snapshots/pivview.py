"""PIVview's NetCDF files, which keep the grid in attributes and the components along a dimension."""

import numpy as np

from bspod_dask.io.arrays import netcdf3
from bspod_dask.io.names import POSITIONS, VELOCITIES
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading
from bspod_dask.io.snapshots.snapshot import Snapshot, Stamp, on_plane

# The bits of `piv_flags`.
_MASKED, _NO_RESULT, _DISABLED, _FILTERED, _INTERPOLATED, _REPLACED = (1 << bit for bit in range(1, 7))


def read(path: str, options: ReadOptions) -> Snapshot:
    """The velocity, or the displacement in pixels if the file is not calibrated."""
    with reading(path):
        entries = netcdf3.catalogue(path, options).entries
        vectors = entries.get("velocity") or entries["piv_data"]
        values, attrs = vectors.read(), vectors.attrs
        fields = dict(zip(VELOCITIES, np.moveaxis(values, -1, 0), strict=False))
        units = dict.fromkeys(POSITIONS, str(attrs.get("coord_units", "")))
        units |= dict.fromkeys(fields, str(attrs.get("units", "")))
        if "piv_flags" in entries:
            flags = entries["piv_flags"].read().astype(np.uint8)
            rejected = (flags & _FILTERED > 0) & (flags & (_INTERPOLATED | _REPLACED) == 0)
            bad = (flags == 0) | (flags & (_MASKED | _NO_RESULT | _DISABLED) > 0) | rejected
            fields = {name: np.where(bad, np.nan, field) for name, field in fields.items()}
        if {name.lower() for name in options.variables or ()} - set(VELOCITIES):
            fields |= {name: own.read() for name, own in entries.items() if own.shape == values.shape[:-1]}
        ends = zip(attrs["coord_min"][::-1], attrs["coord_max"][::-1], values.shape[:-1], strict=True)
        axes = {name: np.linspace(*end) for name, end in zip(POSITIONS[::-1], ends, strict=True)}
        return on_plane("PIVview NetCDF", axes, fields, units)


def stamp(path: str, options: ReadOptions) -> Stamp | None:
    """None: the only time in the file is the delay between the laser's pulses."""
    return None
