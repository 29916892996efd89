"""An OpenFOAM case: each time from wherever it is whole, be that the case's folder or its processors'."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.formats import Files
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.names import POSITIONS, listing, match_variables
from bspod_dask.io.numbering import as_number
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading, token
from bspod_dask.io.snapshots.open import folder_times
from bspod_dask.io.snapshots.series import open_series
from bspod_dask.io.snapshots.snapshot import Mesh, Snapshot
from bspod_dask.io.solvers.columns import Columns
from bspod_dask.io.solvers.foam_file import WIDTHS, describe, existing, streams
from bspod_dask.io.solvers.foam_mesh import PolyMesh, numbering

_PROCESSORS = re.compile(r"processor(\d+)|processors(\d+)(?:_(\d+)-\d+)?")
# From OpenFOAM's xx, xy, xz, yy, yz, zz to the order that its VTK files have.
_SYMMETRIC = [0, 3, 5, 1, 4, 2]


class _Fields(NamedTuple):
    """The components and unit of each field in the cells, and the other files of a time."""

    widths: dict[str, int]
    units: dict[str, str]
    left_out: dict[str, str]

    def names(self) -> Columns:
        return Columns(self.widths, lambda name: np.zeros((0, self.widths[name])))


class _Time(NamedTuple):
    """One snapshot: a folder inside each of the mesh's roots."""

    mesh: PolyMesh
    folder: str
    fields: _Fields
    files: tuple[str, ...]

    def __str__(self) -> str:
        return os.path.normpath(os.path.join(self.mesh.roots[0], self.folder))


@dataclass(frozen=True)
class _Layout:
    """One way in which a case is stored: in its own folder, or in those of one decomposition."""

    roots: tuple[str, ...]

    @cached_property
    def times(self) -> dict[float, str]:
        found = {as_number(name): name for root in self.roots for name in _folders(root)}
        return {time: found[time] for time in sorted(time for time in found if time is not None)}

    def regions(self) -> list[str]:
        """Those with a mesh here. The default one is called ""."""
        for instance in ("constant", *self.times.values()):
            folder = os.path.join(self.roots[0], instance)
            if found := [
                r for r in ("", *_folders(folder)) if existing(os.path.join(folder, r, "polyMesh/faces"))
            ]:
                return found
        return []

    def meshes(self, region: str) -> dict[float, PolyMesh]:
        """The mesh at each time that has one: the last that was written up to then."""
        found, mesh = {}, None
        latest: dict[str, str] = {}
        for time, name in {-np.inf: "constant", **self.times}.items():
            folder = os.path.join(name, region, "polyMesh")
            if os.path.isdir(os.path.join(self.roots[0], folder)):
                files = {k: existing(os.path.join(self.roots[0], folder, k)) for k in ("points", "faces")}
                latest |= {key: folder for key, path in files.items() if path}
                if len(latest) == 2 and any(files.values()):
                    state = token(filter(None, files.values()))
                    mesh = PolyMesh(self.roots, latest["points"], latest["faces"], state)
            if mesh:
                found[time] = mesh
        return found

    def path(self, time: float, region: str, rank: int = 0) -> str:
        return os.path.normpath(os.path.join(self.roots[rank], self.times[time], region))


def open_case(files: Files, options: ReadOptions) -> xr.Dataset:
    """The values in the cells of one region."""
    cases = {path if os.path.isdir(path) else os.path.dirname(path) for path in files.paths}
    if len(cases) > 1:
        raise RecordError(f"Open one OpenFOAM case at a time, not {listing(sorted(cases))}.")
    (case,) = cases
    layouts = _layouts(case)
    # Time 0 holds initial conditions, which lack the fields that the solver adds.
    times = sorted({time for layout in layouts for time in layout.times} - {0})
    if not times:
        raise RecordError(f"The OpenFOAM case {case} has no written times. Run it, or open postProcessing.")
    regions = {region: _fields(layouts, region) for region in _regions(case, layouts)}
    region = _choose_region(case, regions, options)
    fields = regions[region]
    left_out = {f"region {r!r}": "choose it with region= (--region)" for r in regions if r and r != region}
    if any(0 in layout.times for layout in layouts):
        left_out["time 0"] = "initial conditions"
    left_out |= {"boundary patches": "only the cells of a case are read", **fields.left_out}

    columns = fields.names()
    chosen = columns.defaults
    if options.variables:
        chosen = match_variables(options.variables, columns, case, columns.vectors)
    if not chosen:
        advice = f"Choose variables= from {listing(columns)}." if columns else "Check its time folders."
        raise RecordError(f"The OpenFOAM case {case} has no field to decompose. {advice}")
    wanted = sorted({columns.arrays[name][0] for name in chosen})
    steps = _steps(layouts, times, region, fields, wanted, left_out)
    paths = [path for step in steps.values() for path in step.files]
    for mesh in dict.fromkeys(step.mesh for step in steps.values()):
        paths += [os.path.join(root, own) for root in mesh.roots for own in sorted({mesh.points, mesh.faces})]
    steps = {time: step._replace(files=()) for time, step in steps.items()}
    snapshots = [(step,) for step in steps.values()]
    record = open_series(snapshots, _read, folder_times(list(steps)), options, paths, left_out)
    for holder in (record, *record.data_vars.values()):
        holder.encoding["source"] = case
    if 0 < (whole := sum(step.mesh.roots == (case,) for step in steps.values())) < len(steps):
        record.encoding["source_format"] += f" ({whole} times reconstructed, {len(steps) - whole} decomposed)"
    return record


def case_cells(case: str) -> Cells:
    """The latest mesh of a case with one region."""
    layouts = _layouts(case)
    region = _choose_region(case, dict.fromkeys(_regions(case, layouts), _Fields({}, {}, {})), ReadOptions())
    return next([*found.values()][-1] for layout in layouts if (found := layout.meshes(region))).cells()


def _read(at: _Time, options: ReadOptions) -> Snapshot:
    def load(name: str) -> np.ndarray:
        counts, order = numbering(at.mesh)
        parts: list[np.ndarray] = []
        for root in at.mesh.roots:
            with reading(path := os.path.normpath(os.path.join(root, at.folder, name))):
                for stream in streams(path):
                    parts.append(stream.internal_field(counts[len(parts)], at.fields.widths[name]))
        if len(parts) < len(counts):
            raise RecordError(f"{path} has {len(parts)} of {len(counts)} processors. Remove that time.")
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        values = values if order is None else values[order]
        return values[:, _SYMMETRIC] if values.shape[1] == 6 else values

    columns = Columns(at.fields.widths, load)
    units = {column: at.fields.units[name] for column, (name, _) in columns.arrays.items()}
    units |= dict.fromkeys(POSITIONS, "m")
    mesh = Mesh(at.mesh, at.mesh.cells)
    return Snapshot("OpenFOAM case", mesh, columns, units, columns.defaults, vectors=columns.vectors)


def _folders(path: str) -> list[str]:
    if not os.path.isdir(path):
        return []
    with reading(path), os.scandir(path) as entries:
        return sorted(entry.name for entry in entries if entry.is_dir())


def _layouts(case: str) -> list[_Layout]:
    """The case's own folder, then each decomposition: a folder to a processor, or collated ones."""
    groups: dict[str, dict[int, str]] = {}
    for found in filter(None, map(_PROCESSORS.fullmatch, _folders(case))):
        groups.setdefault(found[2] or "", {})[int(found[1] or found[3] or 0)] = os.path.join(case, found[0])
    ranks = groups.get("", {})
    if missing := [rank for rank in range(len(ranks)) if rank not in ranks]:
        raise RecordError(f"{case} has no processor{missing[0]}, but has later ones. Restore it.")
    return [_Layout((case,)), *(_Layout(tuple(own[k] for k in sorted(own))) for own in groups.values())]


def _regions(case: str, layouts: Sequence[_Layout]) -> list[str]:
    if regions := sorted({region for layout in layouts for region in layout.regions()}):
        return regions
    raise RecordError(f"The OpenFOAM case {case} has no polyMesh. Restore it, or open its postProcessing.")


def _fields(layouts: Sequence[_Layout], region: str) -> _Fields:
    """What the first and last times hold. The very last may be cut short, so the one before counts too."""
    fields = _Fields({}, {}, {})
    for layout in layouts:
        times = [time for time in layout.times if time != 0]
        for folder in (layout.path(time, region) for time in dict.fromkeys(times[:1] + times[-2:])):
            for entry in sorted(os.listdir(folder)) if os.path.isdir(folder) else ():
                name = entry.removesuffix(".gz")
                if (
                    name in fields.widths
                    or name.startswith(".")
                    or not os.path.isfile(os.path.join(folder, entry))
                ):
                    continue
                with reading(path := os.path.join(folder, name)):
                    kind, unit = describe(path)
                found = re.fullmatch(r"vol(\w+)Field(?:::Internal)?", kind)
                if name.endswith("_0"):
                    fields.left_out[repr(name)] = "an earlier time level, kept for restarts"
                elif found and found[1] in WIDTHS and "::" not in kind:
                    fields.widths[name], fields.units[name] = WIDTHS[found[1]], unit
                elif kind:
                    fields.left_out[repr(name)] = f"a {kind}, not a field with a value in each cell and patch"
    return fields


def _choose_region(case: str, regions: Mapping[str, _Fields], options: ReadOptions) -> str:
    if options.region is not None:
        if (name := "" if options.region == "region0" else options.region) in regions:
            return name
        known = listing(region or "region0" for region in regions)
        raise OptionError(
            f"{case} has no region {options.region!r}. Choose from {known}. "
            "For a boundary patch, run foamToVTK or foamToEnsight and open what that writes."
        )
    wanted = options.variables or ()
    able = [
        name for name, own in regions.items() if own.widths and own.names().count_of(wanted) == len(wanted)
    ]
    able = able or list(regions)
    if len(able) > 1 and "" not in able:
        raise RecordError(f"{case} has the regions {listing(able)}. Choose one with region= (--region).")
    return able[0]


def _steps(
    layouts: Sequence[_Layout],
    times: Sequence[float],
    region: str,
    fields: _Fields,
    wanted: Sequence[str],
    left_out: dict[str, str],
) -> dict[float, _Time]:
    """Where each time is whole. What is passed over is added to `left_out`."""
    meshes = [layout.meshes(region) for layout in layouts]
    steps, broken, empty = {}, {}, []
    for time in times:
        for layout, mesh in zip(layouts, meshes, strict=True):
            if time not in mesh:
                continue
            ranks = range(len(layout.roots))
            paths = [os.path.join(layout.path(time, region, k), name) for k in ranks for name in wanted]
            files = tuple(map(existing, paths))
            if not (missing := [path for path, file in zip(paths, files, strict=True) if not file]):
                folder = os.path.join(layout.times[time], region)
                steps[time] = _Time(mesh[time], folder, fields, tuple(filter(None, files)))
                break
            if len(missing) < len(paths):
                broken[time] = missing[0]
        if time not in steps and time not in broken:
            empty.append(f"{time:g}")
    broken = {time: path for time, path in broken.items() if time not in steps}
    if not steps or any(time < max(steps) for time in broken):
        cause = f"{next(iter(broken.values()))} is missing" if broken else "no time has both them and a mesh"
        raise RecordError(
            f"Cannot read {listing(wanted)} of {layouts[0].roots[0]}: {cause}. Restore the files, or choose "
            "variables= that every time has."
        )
    for time, path in broken.items():
        left_out[f"time {time:g}"] = f"it is unfinished: {path} is missing"
        warnings.warn(f"Time {time:g} is left out, because {path} is missing.", stacklevel=5)
    if empty:
        left_out[f"times {listing(empty, 5)}"] = f"they do not have {listing(wanted)}, or have no mesh"
    return steps
