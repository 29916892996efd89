"""From a file's zones to snapshots, whether it is ASCII or binary."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times
from bspod_dask.io.formats import Files
from bspod_dask.io.mesh import shapes
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.names import POSITIONS, default_fields, listing, match_variables
from bspod_dask.io.numbering import in_order
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading
from bspod_dask.io.snapshots.series import ReadStamp, open_series, stamped_times
from bspod_dask.io.snapshots.snapshot import Snapshot
from bspod_dask.io.text.columns import place
from bspod_dask.io.text.dialects import Dialect
from bspod_dask.io.text.fields import drop_time, time_column, to_snapshot

# The shape, dimension and number of corners of each kind of element. The last two are given by their faces.
ELEMENTS = {
    "lineseg": (shapes.LINE, 1, 2),
    "triangle": (shapes.TRIANGLE, 2, 3),
    "quadrilateral": (shapes.QUAD, 2, 4),
    "tetrahedron": (shapes.TETRAHEDRON, 3, 4),
    "brick": (shapes.HEXAHEDRON, 3, 8),
    "polygon": (shapes.POLYGON, 2, 0),
    "polyhedron": (shapes.POLYHEDRON, 3, 0),
}
# The corners of a cell of an ordered zone in turn, as steps in (k, j, i).
_STEPS = ((0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1), (1, 1, 0))


@dataclass(frozen=True)
class Zone:
    """An ordered zone of `shape`, or else `n_cells` elements. `centred` are the variables held in cells."""

    title: str
    time: float | None
    shape: tuple[int, ...] | None
    element: str
    n_nodes: int
    n_cells: int
    centred: frozenset[int]

    @property
    def dimension(self) -> int:
        return ELEMENTS[self.element][1] if self.element else sum(size > 1 for size in self.shape or (2,))

    def values(self) -> list[np.ndarray]:
        """Each variable, flat, with i varying fastest."""
        raise NotImplementedError

    def node_map(self) -> np.ndarray:
        """The nodes of each element, from 0."""
        raise NotImplementedError

    def corners(self) -> tuple[int, np.ndarray] | None:
        """The shape of the cells, and the nodes of each, if they are known."""
        if self.element:
            return (ELEMENTS[self.element][0], self.node_map()) if ELEMENTS[self.element][2] else None
        sizes = [size for size in self.shape or () if size > 1]
        if not sizes:
            return None
        nodes = np.arange(self.n_nodes).reshape(sizes)
        corners = [
            nodes[
                tuple(slice(at, size - 1 + at) for at, size in zip(steps[-len(sizes) :], sizes, strict=True))
            ]
            for steps in _STEPS[: 2 ** len(sizes)]
        ]
        kind = (shapes.LINE, shapes.QUAD, shapes.HEXAHEDRON)[len(sizes) - 1]
        return kind, np.stack(corners, axis=-1).reshape(-1, len(corners))


@dataclass(frozen=True)
class Content:
    """Zones of a file. `units` has the unit of each variable by its name."""

    path: str
    units: Mapping[str, str]
    dialect: Dialect
    zones: Sequence[Zone]
    is_closed: bool = True
    left_out: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.path


Load = Callable[[str, ReadOptions], Content]


def open_zones(files: Files, options: ReadOptions, load: Load, stamp: ReadStamp) -> xr.Dataset:
    """The record in files that hold one snapshot each, or several."""
    in_order(files.folders or (), check=options.holes == "raise")
    leads = [group[0] for group in files.groups]
    first = _snapshots(load(leads[0], options))
    if len(first) == 1:
        read = functools.partial(_read_file, load)
        return open_series(files.groups, read, stamped_times(leads, stamp, options), options)
    steps = [*first, *(step for path in files.paths[1:] for step in _snapshots(load(path, options)))]
    stated = [step.zones[0].time for step in steps]
    lacking = next((step.path for step in steps if step.zones[0].time is None), None)
    times = Times(xr.Variable("time", np.array(stated, float)), "the zones' solution times", lacking)
    return open_series(
        [(step,) for step in steps], _read, times if len(set(stated)) > 1 else None, options, files.paths
    )


def _by_time(content: Content) -> list[Content]:
    """The zones of each solution time. Boundaries are left out, and static zones beside transient ones."""
    highest = max(zone.dimension for zone in content.zones)
    zones = [zone for zone in content.zones if zone.dimension == highest]
    lower = (zone for zone in content.zones if zone.dimension < highest)
    left_out = {f"zone {zone.title!r}": "it has fewer dimensions than the others" for zone in lower}
    by_time: dict[float | None, list[Zone]] = {}
    for zone in zones:
        by_time.setdefault(zone.time, []).append(zone)
    times = sorted(time for time in by_time if time is not None)
    if len(times) < 2:
        return [replace(content, zones=zones, left_out=left_out)]
    left_out |= {f"zone {zone.title!r}": "it has no solution time" for zone in by_time.get(None, ())}
    if len(left_out) > 20:
        left_out = {f"{len(left_out)} zones, from {next(iter(left_out))}": "they are boundaries, or static"}
    return [replace(content, zones=by_time[time], left_out=left_out) for time in times]


def _snapshots(content: Content) -> list[Content]:
    """Without solution times, a new snapshot starts where the points of the first zone come again."""
    content, *later = _by_time(content)
    zones = content.zones
    if later or len(zones) == 1:
        return [content, *later]
    places = [at for at, name in enumerate(content.units) if place(name)]
    with reading(content.path):
        first = zones[0].values()
        alike = (at for at, zone in enumerate(zones) if at and zone.n_nodes == zones[0].n_nodes)
        again = (
            at
            for at in alike
            for own in [zones[at].values()]
            if all(np.array_equal(own[n], first[n]) for n in places)
        )
        period = next(again, len(zones))
    return [replace(content, zones=zones[at : at + period]) for at in range(0, len(zones), period)]


def _read_file(load: Load, path: str, options: ReadOptions) -> Snapshot:
    content, *later = _by_time(load(path, options))
    if later:
        raise RecordError(f"{path} holds several solution times, unlike the first file. Open it alone.")
    return _read(content, options)


def _read(content: Content, options: ReadOptions) -> Snapshot:
    """The zones of one time, end to end."""
    path, zones, names = content.path, content.zones, list(content.units)
    in_cells, elsewhere = _location(content, options)
    with reading(path):
        nodal = [dict(zip(names, zone.values(), strict=True)) for zone in zones]
        parts = [
            _at_centres(own, zone, path) if in_cells else own for own, zone in zip(nodal, zones, strict=True)
        ]
    columns = {
        name: np.concatenate([part[name] for part in parts]) if len(parts) > 1 else parts[0][name]
        for name in names
        if name not in elsewhere
    }
    if clock := time_column({name: content.units[name] for name in columns}, options):
        drop_time(columns, clock, path)
    snapshot = to_snapshot(columns, content.units, content.dialect, path)
    shape = zones[0].shape if len(zones) == 1 else None
    is_mesh = (len(zones) > 1 or in_cells or zones[0].element) and not any(
        names[at] in POSITIONS for at in zones[0].centred
    )
    reason = "it is held at the nodes, and the fields in the cells" if in_cells else "it is held in the cells"
    return replace(
        snapshot,
        shape=shape and tuple(max(1, size - in_cells) for size in shape),
        is_closed=content.is_closed,
        left_out={
            **snapshot.left_out,
            **content.left_out,
            **dict.fromkeys(map(repr, elsewhere), f"{reason}; open it alone with --variables"),
        },
        cells=functools.partial(_cells, content, nodal, in_cells)
        if is_mesh and set(snapshot.positions) <= set(POSITIONS)
        else None,
    )


def _location(content: Content, options: ReadOptions) -> tuple[bool, list[str]]:
    """Whether the fields are those in the cells, and the variables that are held in the other place."""
    names, centred = list(content.units), content.zones[0].centred
    if any(zone.centred != centred for zone in content.zones):
        raise RecordError(
            f"The zones of {content.path} hold one variable at nodes and in cells. Export it at the nodes."
        )
    if not centred:
        return False, []
    values = [name for name in names if name not in POSITIONS]
    wanted = (
        match_variables(options.variables, values, content.path)
        if options.variables
        else default_fields(values)
    )
    where = [names.index(name) in centred for name in wanted or values]
    if options.variables and len(set(where)) > 1:
        raise RecordError(
            f"In {content.path}, some of {listing(wanted)} are held at nodes and some in cells. "
            "Open each kind alone."
        )
    in_cells = any(where[:1])
    return in_cells, [name for name in values if (names.index(name) in centred) != in_cells]


def _at_centres(columns: dict[str, np.ndarray], zone: Zone, path: str) -> dict[str, np.ndarray]:
    """The columns, with the mean position of each cell's corners."""
    nodal = [name for at, name in enumerate(columns) if name in POSITIONS and at not in zone.centred]
    cells = zone.corners() if nodal else None
    if nodal and cells is None:
        raise RecordError(f"{path} has values in polygons or polyhedra. Export it with values at the nodes.")
    if cells is None:
        return columns
    # A zone of mixed shapes repeats a corner of the simpler ones.
    corners = np.sort(cells[1], axis=1)
    is_new = np.diff(corners, axis=1, prepend=-1) > 0
    return columns | {name: columns[name][corners].mean(axis=1, where=is_new) for name in nodal}


def _cells(content: Content, nodal: Sequence[Mapping[str, np.ndarray]], in_cells: bool) -> Cells | None:
    parts = []
    for zone, columns in zip(content.zones, nodal, strict=True):
        with reading(content.path):
            cells = zone.corners()
        if cells is None:
            return None
        points = np.column_stack([columns.get(name, np.zeros(zone.n_nodes)) for name in POSITIONS])
        parts.append(Cells.uniform(points, *cells, in_cells=in_cells))
    return Cells.join(parts)
