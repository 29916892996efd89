"""TIFF files, through tifffile."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import tifffile
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.paths import import_extra, open_binary, reading, require_plausible, shown

_AXES = {"C": "channel", "Z": "z"}
_SECONDS = {"sec": 1.0, "s": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "usec": 1e-6, "µs": 1e-6, "min": 60.0}


class Stack:
    """The frames of one file, found by the offsets of their pages so that no read walks the whole file.

    Attributes
    ----------
    outer : tuple of str
        Names for the axes along which several pages make one frame, as in ImageJ's hyperstacks.
    step : xarray.Variable or None
        The time between frames, if the file states it.
    """

    def __init__(self, path: str) -> None:
        self.path, self.outer, self.step = path, tuple[str, ...](), None
        self.left_out: dict[str, str] = {}
        with _opened(path) as file:
            first = file.pages.first
            offsets = self._offsets(file)
            sizes, axes = [len(offsets)], "T"
            imagej = file.imagej_metadata or {}
            # Beyond 4 GB, ImageJ writes one page's header and then all frames end to end.
            self.is_bare = len(offsets) == 1 and imagej.get("images", 1) > 1
            if self.is_bare:
                offsets = [first.dataoffsets[0] + index * first.nbytes for index in range(imagej["images"])]
                sizes = [len(offsets)]
            if len(offsets) > 1 and (imagej or file.is_ome or file.is_shaped):
                sizes, axes = _declared(file, len(offsets)) or (sizes, axes)
            self.step = _step(file)
        if axes == "C" and sizes[0] <= 4:  # more are a plain stack, which some programs call channels
            sizes, axes = [1, *sizes], "TC"
        time = max(0, axes.find("T"))
        self.offsets = np.moveaxis(np.reshape(offsets, sizes), time, 0)
        self.outer = tuple(_AXES.get(axis, f"dim_{at}") for at, axis in enumerate(axes) if at != time)

    def __len__(self) -> int:
        return len(self.offsets)

    def frames(self, start: int, stop: int) -> Iterator[tuple[str, np.ndarray]]:
        with _opened(self.path) as file:
            for offsets in self.offsets[start:stop]:
                pages = [self._page(file, int(offset)) for offset in np.ravel(offsets)]
                frame = np.stack(pages).reshape(*offsets.shape, *pages[0].shape) if self.outer else pages[0]
                yield self.path, frame

    def _offsets(self, file: tifffile.TiffFile) -> list[int]:
        offsets = []
        for page in file.pages:
            if page.is_reduced or page.is_mask if isinstance(page, tifffile.TiffPage) else False:
                self.left_out["smaller pages"] = "previews or masks"
            else:
                offsets.append(page.offset)
        # tifffile only logs that the chain of pages breaks off.
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if (
            not offsets
            or struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]
        ):
            raise EOFError(f"its pages break off after {len(offsets)}")
        return offsets

    def _page(self, file: tifffile.TiffFile, offset: int) -> np.ndarray:
        page = file.pages.first
        if offset != page.offset and not self.is_bare:
            file.filehandle.seek(offset)
            page = tifffile.TiffPage(file, index=0)
        if page.compression == tifffile.COMPRESSION.NONE:
            require_plausible(page.shape, self.path)
        if self.is_bare:
            file.filehandle.seek(offset)
            values = file.filehandle.read_array(np.dtype(page.dtype).newbyteorder(file.byteorder), page.size)
        else:
            try:
                values = page.asarray(maxworkers=1)
            except (ValueError, NotImplementedError, ImportError) as error:
                if "imagecodecs" in str(error):
                    import_extra("imagecodecs", self.path)
                raise
        planes, depth, rows, columns, _ = page.shaped
        if depth > 1:
            raise RecordError(f"{shown(self.path)} holds volumes. Save it with a page to each plane.")
        values = np.moveaxis(values.reshape(planes, rows, columns, -1), 0, -1).reshape(rows, columns, -1)
        # ImageJ's palettes only colour the display of a grey image.
        if (
            page.photometric == tifffile.PHOTOMETRIC.PALETTE
            and not file.is_imagej
            and page.colormap is not None
        ):
            colours = page.colormap.T
            return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)[values[..., 0]]
        is_other_colour = page.photometric != tifffile.PHOTOMETRIC.RGB and page.compression not in (6, 7)
        if values.shape[-1] > 4 or (values.shape[-1] > 2 and is_other_colour):
            raise RecordError(
                f"{shown(self.path)} has samples that are not grey or RGB. Save it as one of those."
            )
        return values


@contextmanager
def _opened(path: str) -> Iterator[tifffile.TiffFile]:
    with reading(path), open_binary(path) as handle, tifffile.TiffFile(handle, name="frames.tif") as file:
        yield file


def _declared(file: tifffile.TiffFile, count: int) -> tuple[list[int], str] | None:
    """The sizes and letters of the axes along which the pages run, if the file's description has them."""
    if file.is_shaped and (file.pages.first.shaped_description or "").count(",") < file.pages.first.ndim + 1:
        return None  # a plain stack, which is not worth parsing again
    series = file.series[0]
    inner = len(file.pages.first.shape)
    sizes, axes = list(series.shape[:-inner]), series.axes[:-inner]
    if file.is_ome and len(file.series) > 1:
        raise ValueError("it holds several series of images")
    return (sizes, axes) if math.prod(sizes) == count else None


def _step(file: tifffile.TiffFile) -> xr.Variable | None:
    """ImageJ's frame interval. Its ``fps`` is only the speed of playback."""
    about = file.imagej_metadata or {}
    interval, unit = about.get("finterval"), _SECONDS.get(about.get("tunit", "sec"))
    if not (isinstance(interval, int | float) and interval > 0 and unit):
        return None
    return xr.Variable((), interval * unit, {"units": "s"})
