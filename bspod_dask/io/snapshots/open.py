"""The openers of formats that hold one snapshot to a file or folder."""

import os
import re
from importlib import import_module

import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times
from bspod_dask.io.formats import Files
from bspod_dask.io.names import listing
from bspod_dask.io.numbering import in_order
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.snapshots import vtk
from bspod_dask.io.snapshots.grid import find_grid
from bspod_dask.io.snapshots.series import open_series, stamped_times
from bspod_dask.io.text.dialects import FOAM_RAW


def open_snapshots(files: Files, options: ReadOptions) -> xr.Dataset:
    """A series of files, through the `read` and `stamp` of their format's module."""
    reader = import_module(f"bspod_dask.io.{files.format.reader}")
    leads = [group[0] for group in files.groups]
    names = [os.path.basename(folder) for folder in files.folders or ()]
    # OpenFOAM names its folders by time. Anyone else's numbered folders only count.
    are_times = bool(names) and not any(re.match(r"0\d", name) for name in names)
    are_times = are_times and (reader is vtk or reader.read(leads[0], options).label == FOAM_RAW.label)
    if not are_times or options.dt is not None:
        in_order(files.folders or (), check=options.holes == "raise")
    if not are_times:
        return open_series(files.groups, reader.read, stamped_times(leads, reader.stamp, options), options)
    # A moving surface is the usual fault here, and its two ends show it.
    first, last = (reader.read(path, options) for path in (leads[0], leads[-1]))
    find_grid(first.positions, first.units, first.shape, leads[0]).order_of(last.positions, leads[-1])
    return open_series(files.groups, reader.read, _folder_times(list(map(float, names))), options)


def open_collection(files: Files, options: ReadOptions) -> xr.Dataset:
    """A ParaView collection, which lists its snapshots and their times."""
    listed, values = vtk.collection(_only(files))
    times = Times(xr.Variable("time", values), "the collection")
    return open_series([(file,) for file in listed], vtk.read, times, options, [*files.paths, *listed])


def open_case(files: Files, options: ReadOptions) -> xr.Dataset:
    """An OpenFOAM case."""
    steps, folders = vtk.case_times(_only(files))
    times = _folder_times([step.time for step in steps])
    return open_series([(step,) for step in steps], vtk.read_case, times, options, folders)


def _only(files: Files) -> str:
    if len(files.paths) > 1:
        raise RecordError(f"Open one collection or case at a time, not {listing(files.paths)}.")
    return files.paths[0]


def _folder_times(values: list[float]) -> Times:
    return Times(xr.Variable("time", values, {"units": "s"}), "the names of the folders")
