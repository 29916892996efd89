"""Numbered images, and TIFF files with a page to a frame."""

import io
import os
import re
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from PIL import Image

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times
from bspod_dask.io.cameras.frames import Spliced, one_to_a_step, open_reel
from bspod_dask.io.formats import Files
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import Url, import_extra, is_url, open_binary, reading, shown

_NETPBM = re.compile(rb"P([56])" + rb"(?:\s|#[^\n]*\n)+(\d+)" * 3 + rb"\s")
# Pillow has other decoders, of which some start other programs.
_KINDS = ("PNG", "JPEG", "BMP", "JPEG2000", "WEBP")


class _Stills:
    """Files that are one frame each. Only what differs between their names is sent to workers."""

    def __init__(self, paths: Sequence[str], *, is_paged: bool) -> None:
        self.start, self.is_paged = os.path.commonprefix(list(paths)), is_paged
        self.ends = np.array([path[len(self.start) :].encode(errors="surrogatepass") for path in paths])
        self.options = getattr(paths[0], "options", None)

    def __len__(self) -> int:
        return len(self.ends)

    def frames(self, start: int, stop: int) -> Iterator[tuple[str, np.ndarray]]:
        for end in self.ends[start:stop]:
            path = self.start + end.decode(errors="surrogatepass")
            path = Url.at(path, self.options) if is_url(path) else path
            with reading(path):
                frame = self._read(path)
            yield path, frame

    def _read(self, path: str) -> np.ndarray:
        with open_binary(path) as file:
            if file.read(2) not in (b"II", b"MM"):
                file.seek(0)
                return _decoded(file.read(), path)
        from bspod_dask.io.cameras import tiff

        stack = tiff.Stack(path)
        if self.is_paged:
            return np.stack([frame for _, frame in stack.frames(0, len(stack))])
        if len(stack) > 1:
            raise RecordError(
                f"{shown(path)} has {len(stack)} pages, unlike the first and last files. Export it again."
            )
        return next(stack.frames(0, 1))[1]


def open_images(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in a series of images, or in one or more TIFF stacks."""
    paths = one_to_a_step(files, options)
    with reading(paths[0]), open_binary(paths[0]) as file:
        is_tiff = file.read(2) in (b"II", b"MM")
    if not is_tiff:
        return open_reel(_Stills(paths, is_paged=False), paths, "images", None, options)
    from bspod_dask.io.cameras import tiff  # tifffile is slow to import

    first = tiff.Stack(paths[0])
    is_paged = len(first) > 1 and options.time_dim == "files"
    if len(paths) > 1 and len(first) == 2 and options.time_dim is None:
        raise RecordError(
            f"Each file such as {shown(paths[0])} has two pages, as a PIV camera's double frames do. Pass "
            'time_dim="files" to keep each pair as one snapshot, or time_dim=0 if all are evenly spaced.'
        )
    if len(first) == 1 or is_paged:
        outer = ("page", *first.outer) if is_paged else first.outer
        return open_reel(
            _Stills(paths, is_paged=is_paged), paths, "TIFF", None, options, outer, first.left_out
        )
    reel = Spliced([first, *map(tiff.Stack, paths[1:])])
    times = None if first.step is None else Times(first.step, "the frame interval in the file")
    return open_reel(reel, paths, "TIFF", times, options, first.outer, first.left_out)


def _decoded(data: bytes, path: str) -> np.ndarray:
    """The counts in an image as (row, column, sample).

    Pillow would cut 16-bit colour to 8 bits, and stretch a 12-bit PGM to 16, so it does not get those.
    """
    if found := _NETPBM.match(data):
        kind, columns, rows, most = map(int, found.groups())
        shape = (rows, columns, 1 if kind == 5 else 3)
        values = np.frombuffer(data, ">u2" if most > 255 else "u1", int(np.prod(shape)), found.end()).reshape(
            shape
        )
    elif data.startswith(b"\x89PNG") and data[24] == 16 and data[25] != 0:
        values = import_extra("imagecodecs", path).png_decode(data)
    else:
        with Image.open(io.BytesIO(data), formats=_KINDS) as image:
            if image.format == "JPEG2000" and image.mode.startswith("RGB"):
                values = import_extra("imagecodecs", path).jpeg2k_decode(data)
            elif image.mode in ("1", "P", "PA", "CMYK", "YCbCr"):
                values = np.asarray(image.convert("L" if image.mode == "1" else "RGB"))
            else:
                values = np.asarray(image, np.uint16 if image.mode == "I" else None)
    return np.atleast_3d(values.astype(values.dtype.newbyteorder("="), copy=False))
