"""Open a record from whatever files hold it."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any

import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.record import open_arrays
from bspod_dask.io.assemble import Times
from bspod_dask.io.files import Files, find_files
from bspod_dask.io.names import listing
from bspod_dask.io.numbering import in_order
from bspod_dask.io.options import ReadOptions, name_tuple
from bspod_dask.io.snapshots.grid import find_grid
from bspod_dask.io.snapshots.series import open_series, stamped_times
from bspod_dask.io.sniff import ARRAY_FORMATS
from bspod_dask.io.text.dialects import FOAM_RAW

# Each of these modules has `read` and `stamp`.
_SNAPSHOT_READERS = {
    "table": "text.table",
    "vtk": "snapshots.vtk",
    "vc7": "snapshots.davis",
    "pivview": "snapshots.pivview",
}

PathLike = str | os.PathLike[str]


def open_record(
    path: PathLike | Iterable[PathLike],
    *,
    variables: str | Sequence[str] | None = None,
    time_dim: str | int | None = None,
    dt: Any = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    holes: str = "raise",
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a PIV or CFD record lazily, telling its format from its content.

    Parameters
    ----------
    path : path, URL, pattern or list of paths
        A file, a Zarr store, a folder of snapshots, an OpenFOAM case, or a pattern such as
        ``"run/B*.txt"``. Files are put in the order of the numbers in their names.
    variables : str or list of str, optional
        The fields to keep. By default flags, indices and derived quantities are left out.
    time_dim : str or int, optional
        The dimension that is time in the file, or its number if the axes have no names.
        ``"files"`` says that each file of a series is one snapshot.
    dt : float or timedelta, optional
        The time from one snapshot to the next. It replaces any times in the files.
    columns : list of str, optional
        The names of a text table's columns, such as ``["x [mm]", "y [mm]", "u", "v", "mask"]``.
    decimal : {".", ","}, optional
        The decimal mark of a text table, where the numbers leave it in doubt.
    holes : {"raise", "ignore"}
        What to do if the numbers in the files' names do not rise in equal steps.
    storage_options : dict, optional
        Passed to fsspec, for a Zarr store at a URL.

    Returns
    -------
    xarray.Dataset
        Dask-backed fields with a dimension ``time``. It has a coordinate only if the files or `dt`
        give the true times. Rejected and masked vectors are NaN.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/u.npy", np.ones((100, 4, 6)))
    ...     record = open_record(f"{folder}/u.npy", variables="u", dt=0.01)
    >>> dict(record["u"].sizes)
    {'time': 100, 'y': 4, 'x': 6}
    """
    options = ReadOptions(
        name_tuple(variables, "variables"),
        time_dim,
        dt,
        name_tuple(columns, "columns"),
        decimal,
        holes,
        storage_options,
    )
    files = find_files(path, options)
    if files.kind in ARRAY_FORMATS:
        _require_even_folders(files, options)
        if len(files.groups[0]) > 1:
            raise RecordError(f"Each folder holds several files: {listing(files.groups[0])}. Use a pattern.")
        return open_arrays(files.paths, files.kind, options)
    if files.kind == "probes":
        from bspod_dask.io.text.probes import open_probes

        return open_probes(files.paths, options)
    return _open_index(files, options) if files.kind in ("pvd", "foam") else _open_snapshots(files, options)


def _open_snapshots(files: Files, options: ReadOptions) -> xr.Dataset:
    # Each reader brings a library that takes longer to import than a Zarr store takes to open.
    reader = import_module(f"bspod_dask.io.{_SNAPSHOT_READERS[files.kind]}")
    leads = [group[0] for group in files.groups]
    names = [os.path.basename(folder) for folder in files.folders or ()]
    # OpenFOAM names its folders by time. Anyone else's numbered folders only count.
    is_padded = any(re.match(r"0\d", name) for name in names)
    if (
        names
        and not is_padded
        and (files.kind == "vtk" or reader.read(leads[0], options).label == FOAM_RAW.label)
    ):
        times: Times | None = _listed([float(name) for name in names], "s", "the names of the folders")
        if options.dt is not None:
            _require_even_folders(files, options)
        # A moving surface is the usual fault here, and its two ends show it.
        first, last = (reader.read(path, options) for path in (leads[0], leads[-1]))
        find_grid(first.positions, first.units, first.shape, leads[0]).order_of(last.positions, leads[-1])
    else:
        _require_even_folders(files, options)
        times = stamped_times(leads, reader.stamp, options)
    return open_series(files.groups, reader.read, times, options)


def _open_index(files: Files, options: ReadOptions) -> xr.Dataset:
    """A ParaView collection or an OpenFOAM case, which list their own snapshots."""
    from bspod_dask.io.snapshots import vtk

    if len(files.paths) > 1:
        raise RecordError(f"Open one collection or case at a time, not {listing(files.paths)}.")
    (path,) = files.paths
    if files.kind == "pvd":
        listed, values = vtk.collection(path)
        times = _listed(values, "", "the collection")
        return open_series([(file,) for file in listed], vtk.read, times, options, [path, *listed])
    steps, folders = vtk.case_times(path)
    times = _listed([step.time for step in steps], "s", "the names of the folders")
    return open_series([(step,) for step in steps], vtk.read_case, times, options, folders)


def _listed(values: list[float], unit: str, origin: str) -> Times:
    return Times(xr.Variable("time", values, {"units": unit} if unit else {}), origin)


def _require_even_folders(files: Files, options: ReadOptions) -> None:
    in_order(files.folders or (), check=options.holes == "raise")
