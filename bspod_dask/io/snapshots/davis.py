"""DaVis .vc7 files, through lvpyio."""

import re
import struct
import threading
from typing import TYPE_CHECKING

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import import_extra, reading, require_plausible
from bspod_dask.io.snapshots.snapshot import Snapshot, Stamp, on_plane

if TYPE_CHECKING:
    from lvpyio.types.buffer import Buffer

_SECONDS = {"s": 1.0, "ms": 1e3, "us": 1e6, "µs": 1e6, "": 1e6, "ns": 1e9}
# lvpyio makes no promise about threads.
_LOCK = threading.Lock()


def read(path: str, options: ReadOptions) -> Snapshot:
    """The file's vectors, at the centres of their interrogation windows."""
    frame = _buffer(path)[0]
    with reading(path):
        vectors = frame.as_masked_array()
    fields = {name: vectors[name].filled(np.nan) for name in vectors.dtype.names}
    scales = {"y": frame.scales.y, "x": frame.scales.x}
    axes = {
        name: scale.offset + scale.slope * getattr(frame.grid, name) * (np.arange(size) + 0.5)
        for (name, scale), size in zip(scales.items(), vectors.shape, strict=True)
    }
    units = {name: scale.unit for name, scale in scales.items()} | dict.fromkeys(fields, frame.scales.i.unit)
    return on_plane("DaVis .vc7", axes, fields, units)


def stamp(path: str, options: ReadOptions) -> Stamp | None:
    """``AcqTimeSeries``. The other times in the file are the pulse delay and the time of processing."""
    buffer = _buffer(path)
    text = {**buffer.attributes, **buffer[0].attributes}.get("AcqTimeSeries")
    match = re.fullmatch(r"\s*([\d.]+(?:e[-+]?\d+)?)\s*(\S*)\s*", str(text))
    return Stamp(float(match[1]) / _SECONDS[match[2]], "s") if match and match[2] in _SECONDS else None


def _buffer(path: str) -> "Buffer":
    lvpyio = import_extra("lvpyio", path)
    with reading(path), _LOCK, open(path, "rb") as file:
        require_plausible(struct.unpack("<8x4I", file.read(24)), path)
        buffer = lvpyio.read_buffer(path)
    if len(buffer) != 1 or len(buffer[0]) != 1:
        raise RecordError(f"{path} has several frames or planes. Export one plane of one frame to each file.")
    return buffer
