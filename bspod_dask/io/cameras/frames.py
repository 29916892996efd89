"""A record from a camera's frames, whichever files hold them."""

import bisect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.arrays.sources import Region, Source, grown_chunks
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.formats import Files
from bspod_dask.io.names import listing, match_variables
from bspod_dask.io.numbering import in_order
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import shown, token

GREY, COLOURS = "intensity", ("red", "green", "blue")
# The shares of red and blue in the luma of ITU-R BT.601. Green has the rest.
_RED, _BLUE = np.float32(0.299), np.float32(0.114)
# Lossy codecs leave grey with colours that differ by a few counts in 255.
_TINT = 5.5 / 255


class Reel(Protocol):
    """Frames of shape (..., row, column, sample). The samples are grey or RGB, and then perhaps alpha."""

    def __len__(self) -> int: ...

    def frames(self, start: int, stop: int) -> Iterator[tuple[str, np.ndarray]]:
        """Each frame from `start` up to `stop`, after the name of its file."""


class Spliced:
    """Reels end to end."""

    def __init__(self, reels: Sequence[Reel]) -> None:
        self.reels, self.starts = list(reels), [0, *itertools.accumulate(map(len, reels))]

    def __len__(self) -> int:
        return self.starts[-1]

    def frames(self, start: int, stop: int) -> Iterator[tuple[str, np.ndarray]]:
        for index in range(bisect.bisect(self.starts, start) - 1, bisect.bisect_left(self.starts, stop)):
            first, last = self.starts[index : index + 2]
            yield from self.reels[index].frames(max(start, first) - first, min(stop, last) - first)


class _Channel(Source):
    """The grey level or one colour of a reel, whose frames must be like `first`."""

    def __init__(self, reel: Reel, name: str, first: tuple[str, np.ndarray], has_colour: bool) -> None:
        self.reel, self.name, self.first, self.stored = reel, name, first[0], first[1].dtype
        self.shape = (len(reel), *first[1].shape[:-1])
        self.dtype = np.result_type(self.stored, np.float32) if name == GREY and has_colour else self.stored
        # A frame is decoded whole. Its values become floats, so that is the size that counts.
        self.chunks = grown_chunks(self.shape, max(4, self.dtype.itemsize), (1, *self.shape[1:]))

    def read(self, region: Region) -> np.ndarray:
        block = np.empty([part.stop - part.start for part in region], self.dtype)
        for out, (path, frame) in zip(block, self.reel.frames(region[0].start, region[0].stop), strict=True):
            if frame.shape[:-1] != self.shape[1:] or frame.dtype != self.stored:
                raise RecordError(
                    f"{shown(path)} has a frame of {frame.shape[:-1]} {frame.dtype}, but {shown(self.first)} "
                    f"starts with {self.shape[1:]} {self.stored}. Export all at one size and bit depth."
                )
            out[...] = self._values(frame[region[1:]], path)
        return block

    def _values(self, frame: np.ndarray, path: str) -> np.ndarray:
        if frame.shape[-1] < 3:
            return frame[..., 0]
        if self.name != GREY:
            return frame[..., COLOURS.index(self.name)]
        if self.dtype.kind != "f" and not _is_grey(frame):
            raise RecordError(f"{shown(path)} is in colour, unlike {shown(self.first)}. Export all alike.")
        # In this form grey comes out exactly.
        green = frame[..., 1].astype(np.result_type(self.dtype, np.float32))
        return green + _RED * (frame[..., 0] - green) + _BLUE * (frame[..., 2] - green)


def one_to_a_step(files: Files, options: ReadOptions) -> list[str]:
    """The paths of a camera's series."""
    if options.time_dim not in (None, "time", "files", "first", 0, "0"):
        raise OptionError(
            f"The frames of a camera are its times, so time_dim cannot be {options.time_dim!r}."
        )
    if len(files.groups[0]) > 1:
        raise RecordError(f"Each folder holds several files: {listing(files.groups[0])}. Use a pattern.")
    in_order(files.folders or (), check=options.holes == "raise")
    return files.paths


def open_reel(
    reel: Reel,
    paths: Sequence[str],
    label: str,
    times: Times | None,
    options: ReadOptions,
    outer: Sequence[str] = (),
    left_out: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """The record in `reel`, in the camera's counts. `outer` names the axes of a frame before its rows."""
    first = next(reel.frames(0, 1))
    has_colour, is_grey = first[1].shape[-1] > 2, _is_grey(first[1])
    # A recording may well start in the dark.
    for index in {len(reel) // 2, len(reel) - 1} - {0} if is_grey else ():
        frame = next(reel.frames(index, index + 1))[1]
        has_colour, is_grey = has_colour or frame.shape[-1] > 2, is_grey and _is_grey(frame)
    known = [*COLOURS, GREY] if has_colour else [GREY]
    names = [GREY] if is_grey else list(COLOURS)
    if options.variables:
        names = match_variables(options.variables, known, shown(paths[0]))
    why = "the frames are grey" if is_grey else "a mix of the colours"
    unused = {repr(name): f"{why}; choose with --variables" for name in known if name not in names}
    unused = ({} if options.variables else unused) | dict(left_out or {})
    if first[1].shape[-1] in (2, 4):
        unused["the alpha channel"] = "transparency is not applied"

    fields, key = {}, token(paths, options)
    for name in names:
        source = _Channel(reel, name, first, has_colour)
        meta = np.empty((0,) * source.ndim, source.dtype)
        array = da.from_array(
            source, chunks=source.chunks, name=f"frames-{name}-{key}", fancy=False, meta=meta
        )
        fields[name] = xr.Variable(("time", *outer, "y", "x"), array)
    rows, columns = first[1].shape[-3:-1]
    coords = {  # y rises upwards, so that plots show the picture upright
        "y": xr.Variable("y", np.arange(rows, dtype=float)[::-1], {"units": "px"}),
        "x": xr.Variable("x", np.arange(columns, dtype=float), {"units": "px"}),
    }
    others = [name for name in known if name not in names]
    return assemble(fields, coords, times, paths, options, label, others, left_out=unused)


def _is_grey(frame: np.ndarray) -> bool:
    if frame.shape[-1] < 3:
        return True
    red, green, blue = (frame[..., index].astype(np.float32) for index in range(3))
    white = 255 if frame.dtype == np.uint8 else green.max()
    return bool(max(np.abs(red - green).max(), np.abs(blue - green).max()) <= _TINT * white)
