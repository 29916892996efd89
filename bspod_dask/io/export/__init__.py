"""Write a result in a format that other programs read."""

import io
import os
from pathlib import Path
from typing import Any, Literal

import h5netcdf
import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError
from bspod_dask.io.export.files import pieces, staged
from bspod_dask.io.export.mat import write_mat
from bspod_dask.io.export.vtk import VTK_SUFFIXES, write_vtk
from bspod_dask.options import choice, flag

_SUFFIXES = (".nc", ".mat", *VTK_SUFFIXES)


def export(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    mat_version: Literal["5", "7.3"] | None = None,
    mesh: Any = None,
) -> Path:
    """Write a result to NetCDF or MATLAB, or its modes to VTK for ParaView.

    The file appears only once it is complete. Modes need not fit in memory, except in a single VTK file.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod` or `welch_spod`, or a selection such as ``result.spod.at(940)``.
    path : str or path
        Its suffix sets the format. ``.nc`` and ``.mat`` hold the whole result, complex values included.
        ``.pvd`` is a ParaView series with a file for each band, and ``.vtu``, ``.vts`` and ``.vtk`` are
        single files. These hold each mode's real and imaginary part, and need pyvista.
    overwrite : bool
        Replace an existing file.
    mat_version : {"5", "7.3"}, optional
        By default 5, which SciPy and Octave read too, up to 256 MB, and 7.3 beyond.
    mesh : path or pyvista mesh, optional
        For VTK: a mesh, such as one of the record's snapshots, whose points or cell centres are the
        result's points. Without it, scattered points are written with no cells between them.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile, xarray as xr, bspod_dask as bd
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = bd.export(result, f"{folder}/result.nc")
    ...     xr.load_dataset(path, engine="h5netcdf").modes.equals(result.modes)
    True
    """
    if not isinstance(result, xr.Dataset) or "eigenvalue" not in result:
        raise OptionError("Only a result can be exported. Pass what bspod or welch_spod returned.")
    if not all(result.sizes.values()):
        raise OptionError(f"The result is empty: its sizes are {dict(result.sizes)}. Check the selection.")
    if not isinstance(path, str | os.PathLike) or "://" in os.fspath(path):
        raise OptionError("Exports are written to local files. Give the path of one, and copy it afterwards.")
    path, overwrite = Path(path).expanduser(), flag("overwrite", overwrite)
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise OptionError(f"{path.name} names no format of export. End it with {', '.join(_SUFFIXES)}.")
    if choice("mat_version", mat_version, (None, "5", "7.3")) and suffix != ".mat":
        raise OptionError(f"mat_version does not apply to {suffix} files. Leave it out.")
    if mesh is not None and suffix not in VTK_SUFFIXES:
        raise OptionError(f"mesh does not apply to {suffix} files. Leave it out.")

    stacked = [dim for dim in result.dims if dim in result.indexes and result.indexes[dim].nlevels > 1]
    result = result.reset_index(stacked).drop_encoding()
    if suffix in VTK_SUFFIXES:
        write_vtk(result, path, overwrite=overwrite, mesh=mesh)
        return path
    with staged(path, overwrite=overwrite, size=result.nbytes) as draft:
        if suffix == ".mat":
            write_mat(result, draft, mat_version)
        else:
            _write_netcdf(result, draft)
    return path


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Complex values are the compound type of `r` and `i` that netCDF4 and h5netcdf share."""
    if unusable := [name for name in (*result.variables, *result.dims) if "/" in str(name)]:
        raise OptionError(f"NetCDF cannot hold the name {unusable[0]!r}. Change it with result.rename.")
    result = result.copy()
    holders: list[Any] = [result, *result.variables.values()]
    for holder in holders:
        holder.attrs = {
            str(name): _netcdf_attribute(value)
            for name, value in holder.attrs.items()
            if value is not None and name not in _DECODING
        }
    # Built in memory, because HDF5 can crash the process after it fails to write this part to a full disk.
    image = io.BytesIO()
    result.drop_vars("modes", errors="ignore").compute().to_netcdf(image, engine="h5netcdf")
    path.write_bytes(image.getbuffer())
    if "modes" in result:
        modes = result["modes"].variable
        with h5netcdf.File(path, "a") as file:
            for dim, size in modes.sizes.items():
                if dim not in file.dimensions:
                    file.dimensions[dim] = size
            target = file.create_variable("modes", modes.dims, modes.dtype)
            target.attrs.update(modes.attrs)
            for box, values in pieces(modes):
                target[box] = values


# Values are written as they are, so nothing may tell a reader to decode them.
_DECODING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def _netcdf_attribute(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        return str(value)
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        return str(value)
    return array.astype(np.int8)[()] if array.dtype.kind == "b" else value
