"""Which files a record is read from, and whether they are still the same, here and on other machines."""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import dask.array as da
import numpy as np
import xxhash
import zarr
from zarr.storage import LocalStore

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.field import Field, batch_shape
from bspod_dask.engine.source.leaves import ORIGINAL
from bspod_dask.engine.source.origin import origins_in
from bspod_dask.engine.source.record import Source
from bspod_dask.engine.source.zarr_chunks import ZarrChunks
from bspod_dask.errors import StoreError
from bspod_dask.storage.chunking import Box, relative, shape_of
from bspod_dask.storage.locations import Location

# A file's path, size, times of modification and of change, and inode. Copying tools can keep the first three.
State = tuple[str, int, int, int, int]
_SAMPLES = 8
_SAMPLE_BYTES = 2**14


def stamps_by_box(source: Source) -> bool:
    """Whether the state of a few files says all about a box, which then need not be read to be compared."""
    return all(isinstance(own.reader, ZarrChunks) for own in source.fields)


def box_stamp(source: Source, box: Box) -> bytes:
    """The state of the files that hold `box`, where `stamps_by_box` is true."""
    own = source.fields if source.field_axis is None else source.fields[box[source.field_axis]]
    return repr(
        [(f.axes, f.reader.stamp(f.region(box))) for f in own if isinstance(f.reader, ZarrChunks)]
    ).encode()


def read_stamped(source: Source, box: Box, out: np.ndarray, buffers: Buffers) -> bytes:
    """Fill `out`, and give the `box_stamp` from before, so that a change during the read counts as one."""
    stamps = [
        (f.axes, f.reader.read_stamped(f.region(box), view, buffers))
        for _, f, view in source.by_field(box, out)
        if isinstance(f.reader, ZarrChunks)
    ]
    return repr(stamps).encode()


@dataclass(frozen=True)
class Look:
    """The record's files at one moment."""

    stamp: str | None  # changes whenever they do; None if a server gives no way to tell
    as_copied: str  # of the local files: the same for a copy that keeps their times
    sample: tuple[State, ...]
    whole: bool  # whether every chunk that its Zarr arrays may have is there


@dataclass(frozen=True)
class RecordFiles:
    """The files, folders and URLs that a record is known to be read from."""

    paths: tuple[str, ...]
    urls: tuple[Location, ...]
    meaning: str | None  # what is made of them; None unless that and their content settle every value
    unlisted: bool  # whether it also reads from a server that cannot be asked about changes

    @classmethod
    def of(cls, source: Source) -> "RecordFiles":
        paths: dict[str, None] = {}
        urls: dict[str, Location] = {}
        meanings, unlisted = [], False
        for own in source.fields:
            meanings.append(_meaning(own))
            ends = list(_ends(own.reader))
            exact = [path for end in ends if (path := _local_path(end))]
            paths |= dict.fromkeys(exact)
            if isinstance(own.reader, ZarrChunks):
                continue
            origins = origins_in(own.reader) if isinstance(own.reader, da.Array) else [own.origin]
            named = [(path, o.storage_options) for o in origins if o for path in o.paths]
            for path, options in [*named, *((path, None) for path in own.paths)]:
                if "://" in path:
                    urls[path] = Location.at(path, getattr(path, "options", options))
                elif not (exact and any(map(Location.at(path).holds, map(Location, exact)))):
                    paths[path] = None  # but not a whole store, if it is known which arrays are read
            served = [end for end in ends if isinstance(end, zarr.Array) and hasattr(end.store, "fs")]
            unlisted |= bool(served) and not any("://" in path for path, _ in named)
        meaning = None if None in meanings else repr(meanings)
        return cls(tuple(paths), tuple(urls.values()), meaning, unlisted)

    def look(self) -> Look:
        asked = [state for path in self.paths for state in _states(path)]
        states = list(filter(None, asked))
        served = [] if self.unlisted else [_served_state(url) for url in self.urls]
        numbers = np.array([state[1:4] for state in states], np.int64).reshape(-1, 3)
        names = "\0".join(state[0] for state in states).encode(errors="surrogateescape")
        stamp = _digest(names, numbers.tobytes(), repr((self.meaning, served)).encode())
        sample = states[:: max(1, len(states) // _SAMPLES)] + states[-1:]
        known = not self.unlisted and None not in served
        as_copied = _digest(names, numbers[:, :2].tobytes())
        return Look(stamp if known else None, as_copied, tuple(sample), len(states) == len(asked))


@dataclass(frozen=True)
class Sighting:
    """What the client saw of a record, for a worker to compare with what it sees."""

    files: RecordFiles
    look: Look
    contents: str

    @classmethod
    def of(cls, files: RecordFiles, look: Look) -> "Sighting":
        return cls(files, look, _contents(look.sample))

    def difference(self) -> str | None:
        """What this process fails to see, as the end of a sentence."""
        for url in self.files.urls[:1]:
            if not url.path.startswith("http") and not url.exists():
                return f"cannot see {url}"
        for state in self.look.sample:
            if not os.path.exists(state[0]):
                return f"cannot see {state[0]}"
        # The very same files need no closer look, which many workers would take all at once.
        if all(_state(state[0]) == state for state in self.look.sample):
            return None
        if _contents(self.look.sample) != self.contents or self.files.look().as_copied != self.look.as_copied:
            return f"sees other files than the client at {os.path.commonpath(self.files.paths)}"
        return None


@dataclass(frozen=True, eq=False)
class Remembering(Source):
    """A source that notes a digest of all that it reads in this process, so that it can be read again."""

    seen: list[tuple[Box, bytes]] = field(default_factory=list)

    @classmethod
    def of(cls, source: Source) -> "Remembering":
        return cls(**{part.name: getattr(source, part.name) for part in fields(Source) if part.init})

    def read(self, box: Box, out: np.ndarray, buffers: Buffers) -> None:
        super().read(box, out, buffers)
        chunks = self.chunking()
        for piece in chunks.merged(batch_shape(chunks.largest, self.shape, self.dtype.itemsize)).within(box):
            self.seen.append((piece, self._digest(out[relative(piece, box)])))

    def _digest(self, values: np.ndarray) -> bytes:
        digest = xxhash.xxh3_128()
        # A stretch at a time, so that values that are not contiguous need no copy of their own size.
        for part in np.nditer(values, ("external_loop", "buffered"), order="C", buffersize=2**16):
            digest.update(np.ascontiguousarray(part, self.dtype).view(np.uint8).data)
        return digest.digest()

    def still_holds(self, number: int, buffers: Buffers) -> bool:
        box, digest = self.seen[number]
        super().read(box, values := buffers(shape_of(box), self.dtype), buffers)
        return self._digest(values) == digest


def _meaning(own: Field) -> str | None:
    if isinstance(own.reader, ZarrChunks):
        return f"{own.reader.place.path} {own.axes}"
    return f"{own.name.partition('~')[0]} {own.axes}" if own.origin else None  # what follows ~ is random


def _ends(holder: Any) -> Iterator[object]:
    """The arrays inside a Dask graph, and inside xarray's and our own wrappers."""
    if isinstance(holder, da.Array):
        for name, layer in getattr(holder.dask, "layers", {}).items():
            if name.startswith(ORIGINAL) and name in layer:
                yield from _ends(layer[name])
        return
    if type(holder).__module__.partition(".")[0] in ("xarray", "bspod_dask"):
        for name in ("array", "_array", "source", "variable"):
            if (inner := getattr(holder, name, None)) is not None:
                yield from _ends(inner)
                return
    yield holder


def _local_path(array: Any) -> str | None:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename:
            return os.path.realpath(array.filename)
        array = array.base
    if isinstance(array, ZarrChunks):
        return array.place.path
    if isinstance(array, zarr.Array) and isinstance(array.store, LocalStore):
        return os.path.realpath(array.store.root / array.path)
    if type(array).__module__.startswith("h5py") and os.path.isfile(array.file.filename):
        return os.path.realpath(array.file.filename)
    return None


def _state(path: str) -> State | None:
    try:
        about = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return path, about.st_size, about.st_mtime_ns, about.st_ctime_ns, about.st_ino


def _states(path: str) -> Iterator[State | None]:
    paths = [path]
    if os.path.isdir(path):
        names = _chunk_names(Location(path)) or sorted(name for name, _, _ in Location(path).files())
        paths = [f"{path}/{name}" for name in names]
    return map(_state, paths)


def _chunk_names(folder: Location) -> list[str]:
    """The files that a Zarr array may have. Asking for them by name is ten times as quick as listing them."""
    lead: list[list[str]]
    with contextlib.suppress(ValueError, KeyError, TypeError, ZeroDivisionError):
        if content := folder.read(".zarray"):
            array = json.loads(content)
            name, chunk, lead, joint = ".zarray", array["chunks"], [], array.get("dimension_separator") or "."
        else:
            name, array = "zarr.json", json.loads(folder.read("zarr.json") or b"")
            chunk, keys = array["chunk_grid"]["configuration"]["chunk_shape"], array["chunk_key_encoding"]
            lead, joint = {"default": ([["c"]], "/"), "v2": ([], ".")}[keys["name"]]
            joint = keys.get("configuration", {}).get("separator", joint)
        axes = [map(str, range(-(-n // size))) for n, size in zip(array["shape"], chunk, strict=True)]
        return [name, *map(joint.join, itertools.product(*lead, *axes))]
    return []


def _served_state(url: Location) -> str | None:
    # A web server's lists and dates cannot be relied on: the dates count whole seconds, and ETags are
    # often made of them.
    with contextlib.suppress(StoreError, OSError):
        files = [] if url.path.startswith("http") else sorted(url.files())
        if files and all(stamp for _, _, stamp in files):
            return _digest(repr(files).encode())
    return None


def _contents(sample: Sequence[State]) -> str:
    """A digest of the start, middle and end of each file."""
    parts = []
    for path, size, *_ in sample:
        with open(path, "rb") as file:
            for offset in (0, size // 2, max(0, size - _SAMPLE_BYTES)):
                file.seek(offset)
                parts.append(file.read(_SAMPLE_BYTES))
    return _digest(*parts)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(xxhash.xxh3_128_digest(part) for part in parts)).hexdigest()[:32]
