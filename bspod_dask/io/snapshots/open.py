"""The opener of formats that hold one snapshot to a file or folder."""

import os
import re
from dataclasses import replace
from importlib import import_module

import xarray as xr

from bspod_dask.errors import OptionError
from bspod_dask.io.assemble import Times
from bspod_dask.io.formats import Files
from bspod_dask.io.names import listing
from bspod_dask.io.numbering import in_order
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.snapshots.series import open_series, stamped_times

Groups = list[tuple[str, ...]]


def open_snapshots(files: Files, options: ReadOptions) -> xr.Dataset:
    """A series of files, through the `read` and `stamp` of their format's module."""
    reader = import_module(f"bspod_dask.io.{files.format.reader}")
    groups, options = of_region(files.groups, options)
    leads = [group[0] for group in groups]
    is_sampled = bool(files.folders) and reader.read(leads[0], options).label.startswith("OpenFOAM")
    times = times_of_folders(files, options, is_sampled) or stamped_times(leads, reader.stamp, options)
    return open_series(groups, reader.read, times, options, check_last=is_sampled)


def times_of_folders(files: Files, options: ReadOptions, is_sampled: bool = True) -> Times | None:
    """OpenFOAM names the folders of its samples by time. Anyone else's numbered folders only count."""
    names = [os.path.basename(folder) for folder in files.folders or ()]
    are_times = is_sampled and bool(names) and not any(re.match(r"0\d", name) for name in names)
    if not are_times or options.dt is not None:
        in_order(files.folders or (), check=options.holes == "raise")
    return folder_times(list(map(float, names))) if are_times else None


def folder_times(values: list[float]) -> Times:
    return Times(xr.Variable("time", values, {"units": "s"}), "the names of the folders")


def of_region(groups: Groups, options: ReadOptions) -> tuple[Groups, ReadOptions]:
    """The files of the surface that `region` names, such as wing.vtp or p_wing.raw, and the other options."""
    if options.region is None:
        return groups, options
    name = re.escape(options.region)
    own = re.compile(rf"(?:.*_)?{name}\.\w+(?:\.gz)?|{name}_.+\.(?:xy|csv)(?:\.gz)?")
    chosen = [tuple(path for path in group if own.fullmatch(os.path.basename(path))) for group in groups]
    if all(chosen):
        return chosen, replace(options, region=None)
    if len(groups[0]) > 1:
        names = listing(dict.fromkeys(map(os.path.basename, groups[0])))
        raise OptionError(f"There is no surface {options.region!r} among {names}. Check region= (--region).")
    return groups, options
