"""Write a result in a format that other programs read."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import xarray as xr

from bspod_dask.engine.resources import FREE_SHARE, free_memory
from bspod_dask.errors import OptionError, ResourceError
from bspod_dask.io.export.files import Destination, Mesh, least_memory
from bspod_dask.io.export.mat import write_mat
from bspod_dask.io.export.netcdf import write_netcdf
from bspod_dask.io.export.table import write_csv
from bspod_dask.io.export.vtk import VTK_SUFFIXES, write_vtk
from bspod_dask.options import choice, flag
from bspod_dask.spelling import did_you_mean
from bspod_dask.storage.sizes import format_size, parse_size
from bspod_dask.storage.zarr_writer import without_levels

# A writer leaves a complete file at the destination, or else what was there before.
Writer = Callable[[xr.Dataset, Destination], None]

# By suffix: the writer, and the options that only it takes.
WRITERS: dict[str, tuple[Writer, tuple[str, ...]]] = {
    ".nc": (write_netcdf, ()),
    ".mat": (write_mat, ("mat_version",)),
    ".csv": (write_csv, ()),
    **dict.fromkeys(VTK_SUFFIXES, (write_vtk, ("mesh",))),
}


def export(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    mat_version: Literal["5", "7.3"] | None = None,
    mesh: Mesh | None = None,
    max_memory: str | int | None = None,
) -> Path:
    """Write a result to NetCDF or MATLAB, its spectrum to CSV, or its modes to VTK for ParaView.

    The file appears only once it is complete. Modes need not fit in memory, except in a single VTK file.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod` or `welch_spod`, or a selection such as ``result.spod.at(940)``.
    path : str or path
        Its suffix sets the format. ``.nc`` and ``.mat`` hold the whole result, complex values included.
        ``.csv`` has a row for each band and mode.
        ``.pvd`` is a ParaView series with a file for each band, and ``.vtu``, ``.vts`` and ``.vtk`` are
        single files. These hold each mode's real and imaginary part, and need pyvista.
    overwrite : bool
        Replace an existing file.
    mat_version : {"5", "7.3"}, optional
        By default 5, which SciPy and Octave read too, up to 256 MB, and 7.3 beyond.
    mesh : path or pyvista mesh, optional
        For VTK: a mesh, such as one of the record's snapshots, whose points or cell centres are the
        result's points. Without it, scattered points are written with no cells between them.
    max_memory : str or int, optional
        The most resident memory that the export may add, such as ``"200MB"``. By default it is the
        budget that the result was computed with, or else follows the memory free to this process.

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
    write, takes = WRITERS[suffix := export_suffix(path)]
    version = choice("mat_version", mat_version, (None, "5", "7.3"))
    # A table has no modes, and a legacy VTK file takes them whole, for which its writer has its own check.
    in_pieces = result.drop_vars("modes", errors="ignore") if suffix in (".csv", ".vtk") else result
    budget = _budget(in_pieces, max_memory)
    to = Destination(Path(path).expanduser(), flag("overwrite", overwrite), budget, version, mesh)
    for name in ("mat_version", "mesh"):
        if getattr(to, name) is not None and name not in takes:
            raise OptionError(f"{name} does not apply to {suffix} files. Leave it out.")
    write(without_levels(result).drop_encoding(), to)
    return to.path


def export_suffix(path: str | os.PathLike[str]) -> str:
    """The row of `WRITERS` that a local path names."""
    if not isinstance(path, str | os.PathLike) or "://" in os.fspath(path):
        raise OptionError("Exports are written to local files. Give the path of one, and copy it afterwards.")
    if (suffix := Path(path).suffix.lower()) not in WRITERS:
        hint = did_you_mean(suffix[1:], [known[1:] for known in WRITERS])
        raise OptionError(
            f"{Path(path).name} names no format of export.{hint} End it with {', '.join(WRITERS)}."
        )
    return suffix


def _budget(result: xr.Dataset, max_memory: str | int | None) -> int:
    least = least_memory(result.variables.values())
    if max_memory is None:
        # The result may have come from a larger machine than this one.
        free = int(FREE_SHARE * free_memory())
        return max(min(result.encoding.get("max_memory") or free, free), least)
    if (budget := parse_size(max_memory)) < least:
        raise ResourceError(
            f"This export needs more memory than {format_size(budget)}. "
            f"Pass at least max_memory='{format_size(least, up=True)}' (--max-memory)."
        )
    return budget
