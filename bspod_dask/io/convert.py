"""Copy a record, once, into a Zarr store from which it decomposes quickly."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.plan.problem import Resources
from bspod_dask.engine.run.cluster import SharedView, placed
from bspod_dask.engine.run.job import Settings
from bspod_dask.engine.run.ledger import Ledger, RecordChanged
from bspod_dask.engine.run.runner import Runner
from bspod_dask.engine.source.identity import RecordFiles, Sighting
from bspod_dask.engine.source.origin import origin_of
from bspod_dask.engine.source.record import Source
from bspod_dask.errors import OptionError, RecordError, ResourceError, StoreError
from bspod_dask.io.arrays.layout import FIELDS_ATTR
from bspod_dask.io.open import open_record
from bspod_dask.labels.record import as_field, decoded
from bspod_dask.labels.time_axis import find_time_dim, parse_step, step_from
from bspod_dask.options import flag, protect_input
from bspod_dask.storage.array_files import ArrayFiles
from bspod_dask.storage.attributes import as_json
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Chunking, Shape, grow, relative, shape_of
from bspod_dask.storage.locations import Location
from bspod_dask.storage.sizes import format_size, parse_size
from bspod_dask.storage.workspace import ROOT, Manifest, Workspace, root_attributes
from bspod_dask.storage.zarr_writer import storable, without_levels

# A task holds this much of all fields, and writes it in chunks that are long in time and narrow in
# space, so that a decomposition reads whole time series without a rechunk.
_TASK_BYTES = 32 * 2**20
_CHUNK_BYTES = 2**20
# Parsers' own working memory, for each task.
_READER_BYTES = 16 * 2**20
# Present from the first write to the last, so that what a killed conversion left is known to be ours.
_UNFINISHED = "bspod-unfinished"


def convert(
    record: Any,
    store: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    max_memory: str | int | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    store_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Copy a record to a Zarr store that is chunked for decomposition, in parallel and in bounded memory.

    Parameters
    ----------
    record : xarray.Dataset, xarray.DataArray, or anything that `open_record` takes
    store : path or URL
        It appears only when it is complete.
    overwrite : bool
        Replace a store that this function wrote. Nothing else is ever replaced.
    max_memory : str or int, optional
        The most memory to add to any one process, such as ``"2GB"``.
    progress : bool, optional
        Show a progress bar. By default it shows in a terminal or notebook.
    storage_options : dict, optional
        Passed to fsspec, for the record and the store if they are URLs.
    store_options : dict, optional
        In their place, for the store alone.
    **options
        Passed to `open_record`. An open record takes only `time_dim`, `dt` and `fs`.

    Returns
    -------
    xarray.Dataset
        The new store, opened lazily.

    Examples
    --------
    >>> import tempfile
    >>> record = xr.Dataset({"u": (("x", "time"), np.ones((3, 100)))})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dict(convert(record, f"{folder}/record.zarr", dt=0.01)["u"].sizes)
    {'time': 100, 'x': 3}
    """
    place = Location.at(store, storage_options if store_options is None else store_options)
    memory = None if max_memory is None else parse_size(max_memory)
    if isinstance(record, xr.Dataset | xr.DataArray):
        record = _as_record(record, **options)
    else:
        record = open_record(record, storage_options=storage_options, **options)
    protect_input(Settings(store=place), _inputs(record))
    _check_store(place, flag("overwrite", overwrite))

    source = _source(record)
    try:
        with (
            placed(memory, on_workers=source.on_workers, may_travel=source.travels()) as (client, resources),
            _claimed(place, overwrite) as (workspace, work),
        ):
            copy, slots = _plan(record, source, work, resources)
            runner = Runner(client, slots, resources.threads, progress, workspace.claim.tally)
            _write(copy, _metadata(record, copy), runner, workspace, work)
    except OSError as error:
        raise StoreError(
            f"Cannot write {place}: {error.strerror}. Free space or choose another place."
        ) from error
    return open_record(place.path, storage_options=place.options)


@contextlib.contextmanager
def _claimed(place: Location, overwrite: bool) -> Iterator[tuple[Workspace, Location]]:
    """The claim on `place`, and the folder to write in, which then takes its place."""
    workspace = Workspace(place, None, overwrite, "")
    try:
        _check_store(place, overwrite)  # another job may have finished meanwhile
        workspace.start_afresh(Manifest("convert"))
        # An object store cannot rename a folder. There the root file, which comes last, makes the store.
        yield workspace, place.behind(workspace.claim.fence) if place.remote else workspace.result
        if not place.remote:
            _check_store(place, overwrite)
            workspace.rename_result()
    finally:
        workspace.close(keep=False)


def _write(
    copy: "_Copy", metadata: dict[str, bytes], runner: Runner, workspace: Workspace, work: Location
) -> None:
    files, view = RecordFiles.of(copy.source), None
    look = files.look()
    if runner.client:
        view = SharedView([workspace.scratch], None, Sighting.of(files, look))
        view.establish(runner.client)
    ledger = Ledger(runner, ArrayFiles(None), view)
    try:
        _clear(work)
        work.write(_UNFINISHED, [b""])
        if copy.source.needs_staging():
            copy = replace(copy, source=copy.source.staged(workspace.scratch / "staged", ledger.run_afresh))
        ledger.run_afresh("convert", copy, len(copy.boxes), lambda number, result: None)
        if look.stamp is not None and files.look().stamp != look.stamp:
            raise RecordChanged.error()
        for name in sorted(metadata, key=lambda name: (name.endswith(ROOT), name == ROOT)):
            work.write(name, [metadata[name]])
        (work / _UNFINISHED).remove()
    except BaseException:
        with contextlib.suppress(StoreError):
            work.remove()
        raise


@dataclass(frozen=True)
class _Copy:
    """Task `number` reads one box of every field and writes the chunks in it."""

    source: Source
    boxes: Chunking
    targets: list[ChunkFiles]

    def __call__(self, number: int, buffers: Buffers) -> None:
        box = self.boxes[number]
        values = np.empty((len(self.targets), *shape_of(box)), self.source.dtype)
        self.source.read((slice(0, len(values)), *box), values, Buffers())
        for field, target in zip(values, self.targets, strict=True):
            for chunk in target.grid.within(box):
                part = field[relative(chunk, box)]
                target.write(chunk, (part if target.dtype.kind == "c" else part.real).astype(target.dtype))


def _as_record(
    record: xr.Dataset | xr.DataArray,
    time_dim: str | None = None,
    dt: Any = None,
    fs: float | str | None = None,
    **rest: Any,
) -> xr.Dataset:
    if rest:
        raise OptionError(f"{', '.join(rest)} only applies to files, and this record is open already.")
    record = decoded(record)
    if isinstance(record, xr.DataArray):
        record = record.to_dataset(name=record.name or "data")
    if "bspod_dask_version" in record.attrs and "format_version" in record.attrs:
        raise RecordError("This is a result or a Fourier transform, not a record. Write it with export.")
    time = find_time_dim(record, time_dim)
    if time != "time":
        record = (
            record.swap_dims({time: "time"}) if "time" in record.coords else record.rename({time: "time"})
        )
    if (dt := step_from(dt, fs)) is not None:
        step, in_seconds = parse_step(dt)
        times = np.arange(record.sizes["time"]) * step
        record = record.assign_coords(time=("time", times, {"units": "s"} if in_seconds else {}))
    return record


def _inputs(record: xr.Dataset) -> Iterable[str]:
    for encoding in (record.encoding, *(own.encoding for own in record.variables.values())):
        if isinstance(encoding.get("source"), str):
            yield encoding["source"]
    for field in record.data_vars.values():
        # The source of a series is the folder that holds it, so one path stands for the rest.
        yield from origin.paths[:1] if field.chunks and (origin := origin_of(field.data)) else ()


def _check_store(place: Location, overwrite: bool) -> None:
    is_file = os.path.isfile(place.path)
    names = place.names()
    if not is_file and (not names or (_UNFINISHED in names and ROOT not in names)):
        return
    if not overwrite:
        raise StoreError(
            f"{place} exists. Pass overwrite=True (--overwrite) to replace it, or choose another store."
        )
    arrays = [name for name in names if name not in (ROOT, _UNFINISHED) and not name.startswith(".")]
    if (
        is_file
        or FIELDS_ATTR not in root_attributes(place)
        or any((place / name).read(ROOT) is None for name in arrays)
    ):
        raise StoreError(
            f"{place} is not a store that convert wrote, or has other files in it, so it will not be "
            "overwritten. Choose another store, or remove it yourself."
        )


def _clear(place: Location) -> None:
    """Remove a store so that, if this is interrupted, the rest passes for nothing but our own leavings."""
    if place.names():
        place.write(_UNFINISHED, [b""])
        (place / ROOT).remove()
    place.remove()


def _source(record: xr.Dataset) -> Source:
    """The fields, as (field, time, *points)."""
    fields = list(record.data_vars.values())
    if not fields or 0 in fields[0].shape:
        raise RecordError("The record is empty. Check the selection that made it.")
    dims = ("time", *(dim for dim in fields[0].dims if dim != "time"))
    for field in fields:
        if set(field.dims) != set(dims) or field.dtype.kind not in "biufc":
            raise RecordError(
                f"{field.name!r} is not numeric or not on the dimensions {dims}. "
                "Drop it, or make it a coordinate."
            )
    for name in record.variables:
        if not isinstance(name, str) or not name.strip(".") or {"/", "\\"} & set(name):
            raise RecordError(f"Zarr cannot store a field or coordinate named {name!r}. Rename it.")
    shape = tuple(record.sizes[dim] for dim in dims)
    dtype = np.result_type(*(field.dtype for field in fields))
    parts = (as_field(field, (None, *dims)) for field in fields)
    return Source(tuple(parts), (len(fields), *shape), dtype, field_axis=0)


def _plan(record: xr.Dataset, source: Source, work: Location, resources: Resources) -> tuple[_Copy, int]:
    """The task, and how many run at once in a process."""
    fields, shape, dtype = list(record.data_vars.values()), source.shape[1:], source.dtype
    cell = len(fields) * dtype.itemsize
    unit = source.chunking().largest[1:]
    fixed = _READER_BYTES + source.overhead()[1]
    least = fixed + math.prod(unit) * cell
    if least > resources.memory:
        raise ResourceError(
            f"Reading this record takes about {format_size(least, up=True)} at a time, and "
            f"{format_size(resources.memory)} is allowed. "
            "Raise max_memory, or save the record in smaller chunks."
        )
    slots = min(resources.threads, resources.memory // least)
    share = math.prod(shape) * cell // (4 * slots * resources.processes)
    most = min(_TASK_BYTES, max(share, _CHUNK_BYTES), (resources.memory // slots - fixed) // 2)
    box = grow(unit, shape, max(1, most // cell))
    chunk = _chunk(box, shape, _CHUNK_BYTES // dtype.itemsize)
    targets = [
        ChunkFiles(work / str(f.name), shape, chunk, f.dtype.newbyteorder("="), owner=None) for f in fields
    ]
    return _Copy(source, Chunking.regular(shape, box), targets), slots


def _chunk(box: Shape, shape: Shape, most: int) -> Shape:
    """Split `box` along the axes that it spans, so that no chunk is shared by two tasks. Time stays long."""
    unit = tuple(1 if own == size else own for own, size in zip(box, shape, strict=True))
    return grow(unit, box, most, [0, *range(len(box) - 1, 0, -1)])


def _metadata(record: xr.Dataset, copy: _Copy) -> dict[str, bytes]:
    """Every file of the store but the fields' chunks."""
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    names = [str(name) for name in record.data_vars]
    labels = xr.Dataset(
        coords={name: storable(own) for name, own in without_levels(record).coords.variables.items()},
        attrs=as_json(record.attrs) | {FIELDS_ATTR: names},
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            labels.to_zarr(memory, zarr_format=3, consolidated=False, write_empty_chunks=True)  # type: ignore[call-overload]
            for name, target in zip(names, copy.targets, strict=True):
                zarr.create_array(
                    memory,
                    name=name,
                    shape=target.shape,
                    chunks=target.chunk,
                    dtype=target.dtype,
                    compressors=Crc32cCodec(),
                    fill_value=np.nan if target.dtype.kind in "fc" else 0,
                    chunk_key_encoding={"name": "default", "separator": "."},
                    dimension_names=["time", *(str(dim) for dim in record[names[0]].dims if dim != "time")],
                    attributes=as_json(record[name].attrs),
                )
            zarr.consolidate_metadata(memory)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise RecordError(
            f"The record's coordinates cannot be stored in Zarr: {error}. Drop or convert them."
        ) from error
    return {name: content.to_bytes() for name, content in files.items()}
