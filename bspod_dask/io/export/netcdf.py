"""Write a result as NetCDF-4, and open such a file again."""

import io
import json
import os
from collections.abc import Hashable, Mapping

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, StoreError
from bspod_dask.io.export.files import Destination, piece_shape, pieces, staged
from bspod_dask.labels.record import OUR_DATA
from bspod_dask.version import FORMAT_VERSION

# Values are written as they are, so nothing may tell a reader to decode them.
_DECODING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# Arrays of numbers beyond this size are written and read piece by piece, as the modes always are.
_SMALL = 2**20
# NetCDF does not tell a list of one from its item, and has no nested lists. This attribute has them as JSON.
_LISTS = "list_attributes"


def write_netcdf(result: xr.Dataset, to: Destination) -> None:
    """Complex values are the compound type of `r` and `i` that netCDF4 and h5netcdf share."""
    if unusable := [name for name in (*result.variables, *result.dims) if "/" in str(name)]:
        raise OptionError(f"NetCDF cannot hold the name {unusable[0]!r}. Change it with result.rename.")
    # Not every xarray can write NumPy's strings of variable width.
    texts = {name: v.astype(object) for name, v in result.variables.items() if v.dtype.kind == "T"}
    result = result.assign(texts).copy()
    lists = {
        str(name): value
        for name, value in result.attrs.items()
        if isinstance(value, list) and (len(value) < 2 or isinstance(value[0], list))
    }
    result.attrs = _attributes(result.attrs | ({_LISTS: json.dumps(lists, default=str)} if lists else {}))
    for variable in result.variables.values():
        variable.attrs = _attributes(variable.attrs)
    large = _large(result)
    with staged(to.path, overwrite=to.overwrite, size=result.nbytes) as draft:
        # Built in memory, because HDF5 can crash the process after it fails to write this to a full disk.
        image = io.BytesIO()
        small = result.drop_vars(large).compute()
        try:
            small.to_netcdf(image, engine="h5netcdf")
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"A coordinate cannot be stored in NetCDF: {error}. Drop or convert it."
            ) from None
        draft.write_bytes(image.getbuffer())
        with h5netcdf.File(draft, "a") as file:
            for name, variable in large.items():
                file.dimensions.update({d: n for d, n in variable.sizes.items() if d not in file.dimensions})
                target = file.create_variable(name, variable.dims, variable.dtype)
                target.attrs.update(variable.attrs)
                for box, values in pieces(variable, to.max_memory):
                    target[box] = values
            if coords := [str(name) for name in large if name in result.coords]:
                file.attrs["coordinates"] = " ".join([file.attrs.get("coordinates", ""), *coords]).strip()


def is_export(path: object) -> bool:
    """Whether `path` is a local NetCDF file that holds a result."""
    if not isinstance(path, str | os.PathLike):
        return False
    try:
        with h5py.File(os.path.expanduser(path), "r") as file:
            return "bspod_dask_version" in file.attrs and "eigenvalue" in file
    except OSError:
        return False


def open_export(path: str | os.PathLike[str]) -> xr.Dataset:
    """The result in a NetCDF export. The modes stay on disk until used."""
    source = os.path.realpath(os.path.expanduser(path))
    # Times were encoded only where they had a type of their own, so units such as "days" stay plain numbers.
    result = xr.open_dataset(
        source, engine="h5netcdf", cache=False, decode_times=False, decode_timedelta=False
    )
    if (version := result.attrs.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise StoreError(
            f"{source} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade bspod-dask."
        )
    large, variables = _large(result), {}
    for name, variable in result.variables.items():
        if "calendar" in variable.attrs or str(variable.attrs.get("dtype")).startswith("timedelta"):
            variable = xr.decode_cf(xr.Dataset({name: variable})).variables[name].compute()
        elif name in large:
            variable = variable.chunk(dict(zip(variable.dims, piece_shape(variable), strict=True)))
        else:
            variable = variable.compute()
        variables[name] = variable
    attrs = {
        name: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for name, v in result.attrs.items()
    }
    attrs |= json.loads(attrs.pop(_LISTS, "{}"))
    if "window_correlation" in attrs:  # release 0.1.0 exported it without that
        attrs["window_correlation"] = np.atleast_1d(attrs["window_correlation"]).tolist()
    result = xr.Dataset(variables, attrs=attrs).drop_encoding()
    result = result.set_coords([name for name in result.data_vars if name not in OUR_DATA])
    result.encoding["source"] = source
    return result


def _large(result: xr.Dataset) -> dict[Hashable, xr.Variable]:
    return {
        name: variable
        for name, variable in result.variables.items()
        if name == "modes"
        or (variable.nbytes > _SMALL and variable.dtype.kind in "iufc" and name not in result.dims)
    }


def _attributes(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    return {str(k): _attribute(v) for k, v in attrs.items() if v is not None and k not in _DECODING}


def _attribute(value: object) -> object:
    if isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
        return list(value)
    try:
        array = np.asarray(value)
    except ValueError:
        return str(value)
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        return str(value)
    return array.astype(np.int8)[()] if array.dtype.kind == "b" else value
