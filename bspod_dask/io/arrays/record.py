"""A record from one file of arrays, or from a series of them."""

import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.layout import FIELDS_ATTR, Field, Layout, decoded, is_time_name, labelled_layout
from bspod_dask.io.arrays.sources import Array, InMemory, Joined, Source, Transposed
from bspod_dask.io.arrays.unlabelled import unlabelled_layout
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.formats import Files, Format
from bspod_dask.io.names import FLAG_NAME, leaf, listing, match_variables
from bspod_dask.io.numbering import in_order
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading, shown, token

# These name other variables, which the record may not keep.
_REFERENCES = ("coordinates", "grid_mapping", "ancillary_variables", "cell_measures", FIELDS_ATTR)


def open_arrays(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in files that hold arrays, through the `catalogue` of their format's module."""
    in_order(files.folders or (), check=options.holes == "raise")
    if len(files.groups[0]) > 1:
        raise RecordError(f"Each folder holds several files: {listing(files.groups[0])}. Use a pattern.")
    paths, kind = files.paths, files.format
    first = _catalogue(paths[0], kind, options)
    last = _catalogue(paths[-1], kind, options) if len(paths) > 1 else None
    with reading(first.path):
        if _is_labelled(first, options):
            layout = labelled_layout(first, options, last is not None)
        else:
            layout = unlabelled_layout(first, options, last)
    grid = {name: first.entries[name].read() for name in layout.grid if last is not None}
    parts: dict[str, list[Array]] = {name: [] for name in layout.fields}
    orders = {name: _axes(field, layout.keep_order and not last) for name, field in layout.fields.items()}
    clocks = []
    for path in paths:
        catalogue = first if path == first.path else _catalogue(path, kind, options)
        if catalogue is not first:
            _require_alike(catalogue, first, layout, grid)
        for name, field in layout.fields.items():
            source, axes = catalogue.entries[field.entry].source, orders[name]
            parts[name].append(source if axes == list(range(source.ndim)) else Transposed(source, axes))
        clocks.append(_clock(catalogue, layout) if options.dt is None or catalogue is first else None)

    fields = {}
    state = token(paths, options, _endpoint(options))
    for name, field in layout.fields.items():
        source = parts[name][0] if last is None else Joined(parts[name])
        if 0 in source.shape:
            raise RecordError(f"{shown(first.path)} is empty: {name!r} has shape {source.shape}.")
        chunks = getattr(source, "shards", None) or source.chunks
        # The packing decides the values without showing in the times of a store's folder.
        packing = getattr(first.entries[field.entry].source, "packing", None)
        key = token((), state, field, source.shape, chunks, str(source.dtype), packing)
        meta = np.empty((0,) * source.ndim, source.dtype)
        array = da.from_array(
            source, chunks, f"record-{key}", fancy=not isinstance(source, Source), meta=meta
        )
        dims = ["time" if axis is None else field.dims[axis] for axis in orders[name]]
        fields[name] = xr.Variable(dims, array, _kept(first.entries[field.entry].attrs))

    used = {field.entry for field in layout.fields.values()} | {layout.clock, *layout.grid}
    size = max(len(first.entries[field.entry].shape) for field in layout.fields.values())
    others = [name for name, entry in first.entries.items() if name not in used and len(entry.shape) >= size]
    shapes = {first.entries[field.entry].shape for field in layout.fields.values()}
    for name in others if not options.variables else ():
        if FLAG_NAME.fullmatch(leaf(name)) and first.entries[name].shape in shapes:
            warnings.warn(
                f"The array {name!r} of {shown(first.path)} is not applied, because its codes are not known. "
                "To apply it, open it too with variables= and use record.where().",
                stacklevel=3,
            )
    times = _times(clocks, paths, layout.clock) or (None if last else _stated_step(first))
    attrs = _kept(first.attrs) if last is None else {}
    return assemble(fields, layout.coords, times, paths, options, first.format, others, attrs)


def _catalogue(path: str, kind: Format, options: ReadOptions) -> Catalogue:
    with reading(path):
        return import_module(f"bspod_dask.io.{kind.reader}").catalogue(path, options)


def _is_labelled(catalogue: Catalogue, options: ReadOptions) -> bool:
    entries = catalogue.entries
    if not any(entry.dims for entry in entries.values()):
        return False
    if options.variables and not all(entry.dims is not None for entry in entries.values()):
        return entries[match_variables(options.variables, entries, shown(catalogue.path))[0]].dims is not None
    return max(entries.values(), key=lambda entry: len(entry.shape)).dims is not None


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


def _kept(attrs: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in attrs.items() if key not in _REFERENCES}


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
        found = catalogue.entries[name].read()
        if found.shape == values.shape and values.dtype.kind == "f":
            slack = 1e-6 * np.nanmax(np.abs(values))
            same = np.allclose(found, values, rtol=0, atol=slack, equal_nan=True)
        else:
            same = np.array_equal(found, values)
        if not same:
            raise refuse(f"its grid has other values of {name!r}")


def _clock(catalogue: Catalogue, layout: Layout) -> xr.Variable | None:
    if layout.clock is not None and layout.clock in catalogue.entries:
        return decoded(catalogue.entries[layout.clock], ("time",))
    field = next(iter(layout.fields.values()))
    stamps = [value for key, value in catalogue.attrs.items() if is_time_name(key)]
    if "time" not in field.dims and stamps and isinstance(stamps[0], int | float | np.number):
        return decoded(Entry(InMemory(np.array(stamps[:1]))), ("time",))
    return None


def _times(clocks: list[xr.Variable | None], paths: Sequence[str], name: str | None) -> Times | None:
    first = clocks[0]
    if first is None:
        return None
    known = [clock for clock in clocks if clock is not None]
    if len(known) < len(clocks):
        return Times(first, "", lacking=paths[[clock is None for clock in clocks].index(True)])
    for clock, path in zip(known, paths, strict=True):
        if clock.attrs.get("units") != first.attrs.get("units"):
            raise RecordError(
                f"{shown(path)} gives time in {clock.attrs.get('units')!r}, but {shown(paths[0])} in "
                f"{first.attrs.get('units')!r}. Make them agree, or pass dt=."
            )
    values = np.concatenate([clock.values for clock in known]) if len(known) > 1 else first.values
    return Times(xr.Variable("time", values, first.attrs), f"{leaf(name or 'time')!r} in the file")


def _stated_step(catalogue: Catalogue) -> Times | None:
    """The step in a scalar called ``dt``. In a series it would be the solver's step or the pulse delay."""
    found = [
        Entry(InMemory(np.asarray(value))) for key, value in catalogue.attrs.items() if key.lower() == "dt"
    ]
    found += [entry for name, entry in catalogue.entries.items() if leaf(name).lower() == "dt"]
    for entry in reversed(found):
        if entry.source.dtype.kind in "iuf" and all(size == 1 for size in entry.shape):
            step = float(str(entry.read().ravel()[0]))
            if 0 < step < np.inf:
                units = {key: value for key, value in entry.attrs.items() if key == "units"}
                return Times(xr.Variable((), step, units), "'dt' in the file")
    return None
