"""The snapshots and times of whatever VTK reads, be they in one file, a list, a series or time folders."""

import glob
import json
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times
from bspod_dask.io.formats import Files
from bspod_dask.io.names import listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading
from bspod_dask.io.snapshots.open import of_region, times_of_folders
from bspod_dask.io.snapshots.series import open_series, stamped_times
from bspod_dask.io.snapshots.snapshot import Stamp
from bspod_dask.io.sniff import Head
from bspod_dask.io.solvers import ensight, plot3d, xdmf
from bspod_dask.io.solvers.signatures import is_collection, kind_of
from bspod_dask.io.solvers.vtk import Step, read
from bspod_dask.io.solvers.vtk_files import as_written, load, times_in

_NUMBER = rb"([-+]?\d[\d.]*(?:[eE][-+]?\d+)?)"
# OpenFOAM's comment or title, and field data in text.
_TIME = re.compile(
    rb"\btime='%s'|Name=.TimeValue.[^>]*ascii[^>]*>\s*%s\s*<|ASCII\s.*\n(?:TimeValue|TIME) 1 1 \w+\s+%s\s"
    % (_NUMBER, _NUMBER, _NUMBER),
    re.S,
)


def open_meshes(files: Files, options: ReadOptions) -> xr.Dataset:
    """The opener of every format that VTK reads."""
    groups = [tuple(own for path in group for own in _cases_in(path)) for group in files.groups]
    groups, options = of_region(groups, options)
    leads, left_out = [group[0] for group in groups], {}
    label = (kind_of(Head.of(leads[0])) or "VTK").removesuffix(" list")
    if label == "EnSight":
        _check_ensight(groups)
    times = times_of_folders(files, options)
    listed = [] if times else timed_steps(leads[0], label)
    if len(listed) > 1 or (listed and is_collection(Head.of(leads[0]))):
        # Of two runs that overlap, the later one stands.
        for path in leads[1:]:
            later = timed_steps(path, label)
            earlier = [entry for entry in listed if not later or entry[0] < later[0][0]]
            if not earlier:
                raise RecordError(f"{path} starts no later than {leads[0]}. Open one run at a time.")
            if len(earlier) < len(listed):
                left_out[f"{len(listed) - len(earlier)} times before {path}"] = "that run repeats them"
            listed = earlier + later
        snapshots: Sequence[tuple[Step, ...]] = [(step,) for _, step in listed]
        times = Times(
            xr.Variable("time", as_written([time for time, _ in listed])), f"the {label} list of times"
        )
    else:
        snapshots = [tuple(Step(label, (path,)) for path in group) for group in groups]
        times = times or stamped_times(leads, _stamp, options)
    if times and (why := _fault_of_time_0(snapshots, times.values.values, options)):
        left_out["time 0"] = f"initial conditions, {why}"
        snapshots, times = snapshots[1:], replace(times, values=times.values[1:])
    paths = list(dict.fromkeys(leads + [path for steps in snapshots for s in steps for path in s.paths]))
    if any(_parts(path) for path in paths[:: max(1, len(paths) - 1)]):
        paths += [part for path in paths for part in _parts(path)]
    return open_series(snapshots, read, times, options, list(dict.fromkeys(paths)), left_out)


def timed_steps(path: str, label: str) -> list[tuple[float, Step]]:
    """The snapshots that a file lists or holds, in order of time."""
    if not is_collection(Head.of(path)):
        _parts(path)  # Some readers crash on a missing file.
        times = times_in(path)
        if label == "EnSight":
            ensight.require_distinct_times(path, len(times))
        return [(time, Step(label, (path,), index)) for index, time in enumerate(times)]
    with reading(path):
        if b"<VTKFile" in Head.of(path).data:
            items = [item.attrib for item in ElementTree.parse(path).getroot().iter("DataSet")]
            entries = [
                (float(i["timestep"]), (i.get("group", ""), i.get("part", "")), i["file"]) for i in items
            ]
        else:
            with open(path, encoding="utf-8-sig") as file:
                entries = [(float(i["time"]), ("", ""), i["name"]) for i in json.load(file)["files"]]
    parts: dict[float, dict[tuple[str, str], str]] = {}
    for (time, part, _), own in zip(entries, _beside(path, [name for *_, name in entries]), strict=True):
        if parts.setdefault(time, {}).setdefault(part, own) != own:
            raise RecordError(
                f"{path} lists both {parts[time][part]} and {own} at time {time:g}. Remove one from the "
                "list, or open the files with a pattern and dt=."
            )
    if not parts:
        raise RecordError(f"{path} lists no files. Write it again, or open the files with a pattern.")
    label = kind_of(Head.of(own)) or label
    return [(time, Step(label, tuple(parts[time].values()))) for time in sorted(parts)]


def _fault_of_time_0(snapshots: Sequence[tuple[Step, ...]], times: np.ndarray, options: ReadOptions) -> str:
    """Why the first snapshot is none of the series, if so. Exports of a whole case start with time 0."""
    if len(snapshots) < 2 or times[0] != 0 or len(snapshots[0]) > 1:
        return ""
    if len(times) > 3 and times[1] > 2.5 * np.diff(times[1:]).max():
        return "long before the other times"
    first, second = (read(steps[0], options) for steps in snapshots[:2])
    wanted = second.defaults
    if options.variables:
        wanted = match_variables(options.variables, second.columns, str(snapshots[1][0]), second.vectors)
    lacking = [name for name in wanted if name not in first.columns]
    return f"which lack {listing(lacking)}" if lacking else ""


def _stamp(path: str, options: ReadOptions) -> Stamp | None:
    """The time of a file, from its first lines if they have it."""
    head = Head.of(path)
    if kind_of(head) == "VTK" and (found := _TIME.search(head.data)):
        return Stamp(float(found[found.lastindex or 0]), "")
    time = next(iter(times_in(path)), None)
    time = load(path).time if time is None else time
    return None if time is None else Stamp(as_written([time])[0], "")


def _ensight_files(path: str) -> list[list[str]]:
    return [_beside(path, names, "EnSight case") for names in ensight.file_names(path)]


def _check_ensight(groups: Sequence[tuple[str, ...]]) -> None:
    """Compare each variable's files, be they the times of one case or of a case each."""
    for cases in zip(*groups, strict=False):
        for index, files in enumerate(zip(*map(_ensight_files, cases), strict=False)):
            if index == 0 and files[0]:
                ensight.require_whole_geometry(files[0][0])
            # A file with no number in its name may hold all the times of its case, however many.
            is_one_time = ensight.count_steps(cases[0]) < 2
            for own in [[path for one in files for path in one]] if is_one_time else files:
                ensight.require_one_size(own)


def _cases_in(path: str) -> list[str]:
    return sorted(glob.glob(os.path.join(glob.escape(path), "*.case"))) if os.path.isdir(path) else [path]


def _parts(path: str) -> list[str]:
    """The other files that hold this one's values."""
    head = Head.of(path)
    kind = kind_of(head)
    if kind == "PLOT3D":
        return [plot3d.grid_file(path)]
    if kind == "EnSight":
        return [own for files in _ensight_files(path) for own in files]
    if kind == "XDMF":
        pattern = xdmf.HDF5_FILE
    elif kind == "PLOT3D list":
        pattern = r'"(?:xyz|q|function)"\s*:\s*"([^"]+)"'
    elif kind == "VTK" and re.search(rb"<VTKFile[^>]*\stype=.(?:vtk|P[A-Z])", head.data):
        pattern = r"""\s(?:file|Source)=["']([^"'&]+)["']"""
    else:
        return []
    with reading(path), open(path, encoding="utf-8", errors="surrogateescape") as file:
        return _beside(path, list(dict.fromkeys(re.findall(pattern, file.read()))))


def _beside(path: str, names: Sequence[str], kind: str = "file") -> list[str]:
    """The paths of files that `path` names, all of which must be there."""
    files = [os.path.normpath(os.path.join(os.path.dirname(path), name.replace("\\", "/"))) for name in names]
    if missing := [file for file in files if not os.path.isfile(file)]:
        raise RecordError(
            f"The {kind} {path} lists {len(files)} files, and {len(missing)} are missing, of which the first "
            f"is {missing[0]}. Restore them, or open the files that are there with a pattern and dt=."
        )
    return files
