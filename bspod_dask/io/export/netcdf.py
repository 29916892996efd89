"""Write a result as NetCDF-4."""

import io
from collections.abc import Hashable, Mapping

import h5netcdf
import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError
from bspod_dask.io.export.files import Destination, pieces, staged

# Values are written as they are, so nothing may tell a reader to decode them.
_DECODING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def write_netcdf(result: xr.Dataset, to: Destination) -> None:
    """Complex values are the compound type of `r` and `i` that netCDF4 and h5netcdf share."""
    if unusable := [name for name in (*result.variables, *result.dims) if "/" in str(name)]:
        raise OptionError(f"NetCDF cannot hold the name {unusable[0]!r}. Change it with result.rename.")
    result = result.copy()
    result.attrs = _attributes(result.attrs)
    for variable in result.variables.values():
        variable.attrs = _attributes(variable.attrs)
    with staged(to.path, overwrite=to.overwrite, size=result.nbytes) as draft:
        # Built in memory, because HDF5 can crash the process after it fails to write this to a full disk.
        image = io.BytesIO()
        result.drop_vars("modes", errors="ignore").compute().to_netcdf(image, engine="h5netcdf")
        draft.write_bytes(image.getbuffer())
        if (modes := result.variables.get("modes")) is not None:
            with h5netcdf.File(draft, "a") as file:
                file.dimensions.update({d: n for d, n in modes.sizes.items() if d not in file.dimensions})
                target = file.create_variable("modes", modes.dims, modes.dtype)
                target.attrs.update(modes.attrs)
                for box, values in pieces(modes):
                    target[box] = values


def _attributes(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    return {str(k): _attribute(v) for k, v in attrs.items() if v is not None and k not in _DECODING}


def _attribute(value: object) -> object:
    try:
        array = np.asarray(value)
    except ValueError:
        return str(value)
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        return str(value)
    return array.astype(np.int8)[()] if array.dtype.kind == "b" else value
