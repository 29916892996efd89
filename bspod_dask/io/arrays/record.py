"""A record from one file of arrays, or from a series of them."""

import math
import warnings
from dataclasses import replace
from importlib import import_module

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Attrs, Catalogue, Entry
from bspod_dask.io.arrays.layout import FIELDS_ATTR, Field, Layout
from bspod_dask.io.arrays.layout.clocks import file_times, joined_times, stated_step
from bspod_dask.io.arrays.layout.labelled import labelled_layout
from bspod_dask.io.arrays.layout.roles import is_field_like, picked, same_values, tidied
from bspod_dask.io.arrays.layout.steps import stacked
from bspod_dask.io.arrays.layout.unlabelled import unlabelled_layout
from bspod_dask.io.arrays.sources import Array, Joined, Source, Transposed, grown_chunks
from bspod_dask.io.assemble import assemble
from bspod_dask.io.formats import Files, Format
from bspod_dask.io.names import FLAG_NAME, leaf, listing, match_variables
from bspod_dask.io.numbering import by_pattern, in_order, pattern
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading, shown, token

# These name other variables, which the record may not keep.
_REFERENCES = ("coordinates", "grid_mapping", "ancillary_variables", "cell_measures", FIELDS_ATTR)
# A Zarr array with more files than this gets a Dask name of its own, which spares a look at each of them.
_MOST_WATCHED = 2000
_ZARR_CHUNK_BYTES = 2 * 2**20


def open_arrays(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in files that hold arrays, through the `catalogue` of their format's module."""
    in_order(files.folders or (), check=options.holes == "raise")
    if len(files.groups[0]) > 1:
        raise RecordError(f"Each folder holds several files: {listing(files.groups[0])}. Use a pattern.")
    paths = files.paths
    first = _catalogue(paths[0], files.format, options)
    last = _catalogue(paths[-1], files.format, options, first) if len(paths) > 1 else None
    with reading(first.path):
        layout = _layout(first, options, last)
    lead = next(iter(layout.fields.values()))
    _check(layout, options)

    grid = {name: _grid(first, name, axis) for name, axis in layout.grid.items() if last is not None}
    orders = {name: _axes(field, layout.keep_order and not last) for name, field in layout.fields.items()}
    parts: dict[str, list[Array]] = {name: [] for name in layout.fields}
    holders: dict[str, list[str]] = {name: [] for name in layout.fields}
    clocks = []
    for number, path in enumerate(paths):
        catalogue = _catalogue(path, files.format, options, first) if number else first
        if number:
            _require_alike(catalogue, first, layout, grid)
        for name, field in layout.fields.items():
            entry, axes = _sound(catalogue, field.entry), orders[name]
            parts[name].append(
                entry.source if axes == list(range(len(entry.shape))) else Transposed(entry.source, axes)
            )
            holders[name] += entry.files if first.format.startswith("Zarr") else (path, *entry.files)
        # With dt, two times are enough to show their unit.
        if options.dt is None or number < 2:
            clocks.append(file_times(catalogue, layout.clock, lead.entry, "time" not in lead.dims))

    fields = {}
    for name, field in layout.fields.items():
        source = parts[name][0] if last is None else Joined(parts[name])
        if 0 in source.shape:
            raise RecordError(f"{shown(first.path)} is empty: {name!r} has shape {source.shape}.")
        dims = [str("time" if axis is None else field.dims[axis]) for axis in orders[name]]
        key = token(holders[name], options, _endpoint(options), field, source.shape, most=_MOST_WATCHED)
        array = _lazy(source, dims.index("time"), key)
        fields[name] = xr.Variable(dims, array, _kept(first.entries[field.entry].attrs))

    if (
        options.dt is not None
        and len({own if own is None else str(own.attrs.get("units")) for own in clocks}) > 1
    ):
        del clocks[1:]
    times = joined_times(clocks, paths, layout.clock)
    others, left_out = _unused(layout)
    if times is None and last is None:  # in a series, a stated step would be the solver's or the laser's
        times, doubts = stated_step(layout.catalogue, lead.entry, next(iter(fields.values())).sizes["time"])
        left_out = {
            name: why for name, why in left_out.items() if not times or f"{leaf(name)!r} " not in times.origin
        }
        left_out |= doubts
    attrs = _kept(layout.catalogue.attrs) if last is None else {}
    linked = [file for own in holders.values() for file in own if not first.format.startswith("Zarr")]
    return assemble(
        fields, layout.coords, times, paths, options, first.format, others, attrs, _told(left_out), linked
    )


def _catalogue(path: str, kind: Format, options: ReadOptions, first: Catalogue | None = None) -> Catalogue:
    with reading(path):
        found = import_module(f"bspod_dask.io.{kind.reader}").catalogue(path, options)
        found = stacked(tidied(found, options.variables or ()), options)
    if first is None or found.entries.keys() >= first.entries.keys():
        return found
    # The group or array in each file of a series may bear the number of its step.
    names = {pattern(own[0]): own[0] for own in by_pattern(list(first.entries)) if len(own) == 1}
    lone = {
        own[0]: names.get(pattern(own[0]), own[0]) for own in by_pattern(list(found.entries)) if len(own) == 1
    }
    groups = {
        "/".join(new.split("/")[:depth]): found.groups.get("/".join(old.split("/")[:depth]), {})
        for old, new in lone.items()
        for depth in range(1, old.count("/") + 1)
    }
    entries = {lone.get(name, name): entry for name, entry in found.entries.items()}
    return replace(found, entries=entries, groups={**found.groups, **groups})


def _layout(catalogue: Catalogue, options: ReadOptions, last: Catalogue | None) -> Layout:
    entries, wanted = catalogue.entries, options.variables or ()
    for name in wanted:
        if why := catalogue.left_out.get(name.strip("/").replace(".", "/")):
            raise RecordError(
                f"In {shown(catalogue.path)}, {name!r} cannot be a field ({why}). Choose another."
            )
    home = wanted[0].strip("/") + "/" if len(wanted) == 1 else "/"
    if not {home[:-1], f"{home}value"} & entries.keys() and any(name.startswith(home) for name in entries):
        catalogue, options = replace(catalogue, home=home), replace(options, variables=None)
    own = [entry for name, entry in entries.items() if name.startswith(catalogue.home)]
    if any(entry.dims for entry in own) and options.variables and any(entry.dims is None for entry in own):
        own = [entries[match_variables(options.variables, entries, shown(catalogue.path))[0]]]
    if own and max(own, key=lambda entry: len(entry.shape)).dims:
        return labelled_layout(catalogue, options, last is not None)
    return unlabelled_layout(catalogue, options, last)


def _check(layout: Layout, options: ReadOptions) -> None:
    """Refuse, or warn of, what would make the record mean something else than it seems to."""
    catalogue = layout.catalogue
    where, names = shown(catalogue.path), [field.entry for field in layout.fields.values()]
    entries = [_sound(catalogue, name) for name in names]
    if len({entry.steps and entry.steps.numbers for entry in entries}) > 1:
        raise RecordError(
            f"In {where}, {listing(names)} are saved at different steps. Choose with variables=."
        )
    if moving := [name for name in layout.moving if name not in names]:
        problem = f"The mesh of {where} moves: {listing(moving)} changes from one snapshot to another."
        if not options.variables:
            raise RecordError(
                f"{problem} Interpolate onto a fixed mesh, or name the fields with variables= to decompose "
                "them as they move."
            )
        warnings.warn(f"{problem} The modes belong to moving points.", stacklevel=5)
    for name, entry in catalogue.entries.items() if not options.variables else ():
        is_over_fields = entry.squeezed and set(entry.squeezed) <= set(entries[0].shape)
        if (
            FLAG_NAME.fullmatch(leaf(name))
            and name not in (*names, *layout.grid)
            and is_over_fields
            and len(entry.squeezed) >= len(entries[0].squeezed)
        ):
            warnings.warn(
                f"The array {name!r} of {where} is not applied, because its codes are not known. "
                "To apply it, open it too with variables= and use record.where().",
                stacklevel=5,
            )


def _sound(catalogue: Catalogue, name: str) -> Entry:
    entry = catalogue.entries[name]
    if entry.fault:
        raise RecordError(f"In {shown(catalogue.path)}, {name!r} {entry.fault}.")
    return entry


def _lazy(source: Array, time: int, key: str) -> da.Array:
    chunks = source.chunks
    if not isinstance(getattr(source, "source", source), Source):
        # Zarr's chunks may be tiny, and each task costs as much as reading a megabyte.
        size = math.prod(source.shape) * source.dtype.itemsize
        order = [time, *(axis for axis in reversed(range(source.ndim)) if axis != time)]
        chunks = grown_chunks(
            source.shape, source.dtype.itemsize, chunks, min(_ZARR_CHUNK_BYTES, size // 64), order
        )
    meta = np.empty((0,) * source.ndim, source.dtype)
    return da.from_array(
        source, chunks=chunks, name=f"record-{key}", fancy=not isinstance(source, Source), meta=meta
    )


def _unused(layout: Layout) -> tuple[list[str], dict[str, str]]:
    """The arrays that could have been fields too, and all else with the reason why it is left out."""
    entries = layout.catalogue.entries
    fields = [entries[field.entry] for field in layout.fields.values()]
    used = {layout.clock, *layout.grid, *(field.entry for field in layout.fields.values())}
    others, left_out = [], dict(layout.catalogue.left_out)
    for name, entry in entries.items():
        if name in used:
            continue
        if name in layout.moving:
            left_out[name] = "positions that move"
        elif entry.identity and entry.identity in [field.identity for field in fields]:
            left_out[name] = "another name for a field"
        elif not entry.is_numeric:
            left_out[name] = (
                "true or false values, not applied" if entry.source.dtype == bool else "not numbers"
            )
        elif sorted(entry.shape) == sorted(fields[0].shape) and is_field_like(name, entry):
            others.append(name)
        else:
            left_out[name] = (
                "not on the grid and times of the fields" if entry.squeezed else "a single number"
            )
    return others, left_out


def _told(left_out: dict[str, str]) -> dict[str, str]:
    """Names in quotes, with one to stand for a long numbered family."""
    told = {}
    for group in by_pattern(list(left_out)):
        if len(group) > 5 and len({left_out[name] for name in group}) == 1:
            told[f"{group[0]!r} and {len(group) - 1} like it"] = left_out[group[0]]
        else:
            told |= {repr(name): left_out[name] for name in group}
    return told


def _axes(field: Field, keep_order: bool) -> list[int | None]:
    """The axes of the entry in the record's order. None is the time axis that a snapshot lacks."""
    axes: list[int | None] = [axis for axis, dim in enumerate(field.dims) if dim is not None]
    if "time" not in field.dims:
        return [None, *axes]
    time = field.dims.index("time")
    return axes if keep_order else [time, *(axis for axis in axes if axis != time)]


def _endpoint(options: ReadOptions) -> str:
    """The server that a URL such as ``s3://bucket/key`` leaves unsaid."""
    storage = options.storage_options or {}
    client = storage.get("client_kwargs")
    return shown(
        str(storage.get("endpoint_url") or (isinstance(client, dict) and client.get("endpoint_url")))
    )


def _kept(attrs: Attrs) -> Attrs:
    return {key: value for key, value in attrs.items() if key not in _REFERENCES}


def _grid(catalogue: Catalogue, name: str, time: int | None) -> np.ndarray:
    entry = _sound(catalogue, name)
    return (entry if time is None else picked(entry, time)).read()


def _require_alike(
    catalogue: Catalogue, first: Catalogue, layout: Layout, grid: dict[str, np.ndarray]
) -> None:
    def refuse(problem: str) -> RecordError:
        return RecordError(
            f"{shown(catalogue.path)} differs from {shown(first.path)}: {problem}. "
            "Every file must hold the same fields on the same grid. Export it again, or leave it out."
        )

    for name in (*(field.entry for field in layout.fields.values()), *grid):
        if name not in catalogue.entries:
            raise refuse(f"it has no {name!r}")
        units = [source.entries[name].attrs.get("units") for source in (catalogue, first)]
        if units[0] != units[1]:
            raise refuse(f"{name!r} is in {units[0]!r}, not {units[1]!r}")
    for field in layout.fields.values():
        own, wanted = catalogue.entries[field.entry], first.entries[field.entry]
        sizes = zip(own.shape, wanted.shape, field.dims, strict=False)
        if len(own.shape) != len(wanted.shape) or any(a != b and dim != "time" for a, b, dim in sizes):
            raise refuse(f"its grid has shape {own.shape}, not {wanted.shape}")
        if own.dims != wanted.dims:
            raise refuse(f"its grid has the dimensions {own.dims}, not {wanted.dims}")
    for name, values in grid.items():
        if not same_values(_grid(catalogue, name, layout.grid[name]), values):
            raise refuse(f"its grid has other values of {name!r}, as a mesh that moves would")
