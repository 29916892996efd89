"""The table of readers. A new format is one module and one row of `FORMATS`."""

import pkgutil
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

import xarray as xr

from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import in_zip, is_url
from bspod_dask.io.sniff import Head
from bspod_dask.io.solvers import signatures
from bspod_dask.io.unreadable import foreign


@dataclass(frozen=True)
class Format:
    """One row of the table. Modules are named, not imported: some libraries take seconds to load.

    Attributes
    ----------
    reader : str
        The module under ``bspod_dask.io`` that knows the format, or ``module:function``.
    opener : str
        The `Opener` that turns the files into a record. By default it is `reader` itself.
    recognise : callable
        A cheap test of a file's first bytes or name, or of what a folder holds.
    confirm : str
        A dearer test, ``function(path, options)``, which tells data from the logs and notes in a folder.
    role : str
        In a folder, an ``"index"`` stands for the files that it lists, and a ``"spare"`` is taken only if
        there is nothing else but a few of a ``"picture"``. The files of a ``"log"`` are its fields
        and restarts, not a series.
    is_remote : bool
        Whether the reader opens files with `open_binary`, and so at a URL or inside a zip archive.
    """

    reader: str
    recognise: Callable[[Head], object]
    opener: str = ""
    confirm: str = ""
    role: Literal["series", "index", "spare", "picture", "log"] = "series"
    is_remote: bool = False

    def confirms(self, path: str, options: ReadOptions) -> bool:
        return not self.confirm or pkgutil.resolve_name(f"bspod_dask.io.{self.confirm}")(path, options)


@dataclass(frozen=True)
class Files:
    """The files of each snapshot or block in order of time, and the numbered folders that they are in."""

    format: Format
    groups: list[tuple[str, ...]]
    folders: list[str] | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)  # what lay beside them, with reasons

    @property
    def paths(self) -> list[str]:
        return [path for group in self.groups for path in group]

    def open(self, options: ReadOptions) -> xr.Dataset:
        """The record that they hold."""
        opener: Opener = pkgutil.resolve_name(f"bspod_dask.io.{self.format.opener or self.format.reader}")
        record = opener(self, options)
        record.encoding["left_out"] |= self.left_out
        return record


class Opener(Protocol):
    """Makes a lazy record, ending in `assemble`."""

    def __call__(self, files: Files, options: ReadOptions, /) -> xr.Dataset: ...


# For a reader with `catalogue(path, options)`, which lists the arrays of a file.
ARRAYS = "arrays.record:open_arrays"
# For a reader with `read(path, options)` and `stamp(path, options)`, whose files are a snapshot each.
SNAPSHOTS = "snapshots.open:open_snapshots"

_CDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_RIFF = (b"RIFF", b"RIFX", b"RF64")
# Older versions of OpenFOAM list the probes' positions in three rows. Its other logs pad the word Time.
_FOAM_LOG = re.compile(
    rb"(?i:# probe 0 |\A\W*x(?:[ \t]+[-+.\de]+)+\s*(?:#\s*y\s|\Z)|\A# (?:forces?|moment)\s*#)|# Time  +\t"
)
# TIFF, PNG, JPEG, BMP, PGM or PPM, JPEG 2000, WebP.
_IMAGE = re.compile(
    rb"II[*+]\x00|MM\x00[*+]|\x89PNG|\xff\xd8\xff|BM.{4}\x00{4}|P[56]\s+[\d#]|.{4}jP  |RIFF.{4}WEBP", re.S
)
# MP4 or QuickTime, AVI, Matroska, MPEG, WMV, Y4M, Phantom's cine, GIF, animated PNG.
_VIDEO = re.compile(
    rb".{4}(ftyp|moov|mdat|wide)|RIFF.{4}AVI |\x1aE\xdf\xa3|\x00\x00\x01\xba|0&\xb2u|YUV4MPEG2"
    rb"|CI,\x00|GIF8[79]a|\x89PNG.{33,200}acTL",
    re.S,
)


def _is_video(head: Head) -> bool:
    is_transport = head.has_suffix(".ts", ".mts", ".m2ts") and not head.text
    return is_transport or (_VIDEO.match(head.data) is not None and not head.text)


def _is_hdf5(head: Head) -> bool:
    return any(head.data.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096))


def _is_zarr(head: Head) -> bool:
    is_unlisted = head.is_folder and is_url(head.path) and not in_zip(head.path)
    return is_unlisted or head.holds("zarr.json", ".zgroup", ".zarray")


def _is_matlab(head: Head) -> bool:
    return head.data[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or (
        head.data[:6] == b"MATLAB" and _is_hdf5(head)
    )


def _is_numpy(head: Head) -> bool:
    names = head.zipped()
    return head.data.startswith(b"\x93NUMPY") or (
        bool(names) and all(name.endswith(".npy") for name in names)
    )


# The first row that recognises a file reads it.
FORMATS = (
    Format("arrays.zarr_store", _is_zarr, ARRAYS, role="spare", is_remote=True),
    Format("matlab", _is_matlab, ARRAYS, is_remote=True),
    # VTKHDF, CGNS and Exodus are HDF5 or NetCDF inside.
    Format("solvers.vtk_series:open_meshes", signatures.is_index, role="index"),
    Format("solvers.vtk_series:open_meshes", signatures.kind_of),
    Format("solvers.vtk_series:open_meshes", signatures.is_sampled_field, role="spare"),
    Format("solvers.nek5000:open_nek", signatures.is_nek_list, role="index"),
    Format("solvers.nek5000:open_nek", signatures.is_nek_field),
    Format("arrays.hdf5", _is_hdf5, ARRAYS, is_remote=True),
    Format("snapshots.pivview", lambda h: h.data.startswith(_CDF) and b"PIVView Data" in h.data, SNAPSHOTS),
    Format("arrays.netcdf3", lambda h: h.data.startswith(_CDF), ARRAYS, is_remote=True),
    Format("tecplot.binary:open_binary", lambda h: h.data.startswith(b"#!TDV")),
    Format("loggers.wav:open_wav", lambda h: h.data[:4] in _RIFF and h.data[8:12] == b"WAVE"),
    Format("text.table", lambda h: "xl/workbook.xml" in h.zipped(), "text.record:open_text"),
    Format("arrays.npy", _is_numpy, ARRAYS, is_remote=True),
    Format("cameras.video:open_video", _is_video, role="picture", is_remote=True),
    Format("cameras.images:open_images", lambda h: _IMAGE.match(h.data), role="picture", is_remote=True),
    Format("snapshots.davis", lambda h: h.has_suffix(".vc7"), SNAPSHOTS),  # it starts with bare integers
    Format("solvers.foam_case:open_case", signatures.is_foam_case, role="index"),
    Format("loggers.saturne:open_probes", signatures.is_saturne_probes, role="log"),
    Format("loggers.openfoam:open_logs", lambda h: _FOAM_LOG.search(h.text), role="log"),
    Format("text.table", lambda h: h.text, "text.record:open_text", confirm="text.table:is_table"),
)


def format_of(path: str) -> Format | None:
    """The row for a file or folder, if any reader knows it."""
    head = Head.of(path)
    return None if foreign(head) else next((row for row in FORMATS if row.recognise(head)), None)
