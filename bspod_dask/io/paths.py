"""Paths and URLs: opening them, telling when they change, and naming them safely in errors."""

import functools
import hashlib
import io
import itertools
import math
import os
import re
import stat
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import IO

import fsspec

from bspod_dask.errors import BspodError, OptionError, RecordError
from bspod_dask.storage.locations import Location

_DEFLATE_RATIO = 1032
_SMALL_DOWNLOAD = 16 * 2**20
_ZIP_URL = re.compile(r"zip(?:://(.*?))?::(?:file://)?((?:(?!://).)+)", re.S)
_MARKS = ("ETag", "etag", "generation", "LastModified", "Last-Modified", "last_modified", "mtime", "created")


class Url(str):
    """An address for fsspec. It carries its options to the workers, and never shows them."""

    options: Mapping[str, object] = {}
    visit = 0  # tells one opening of the address from the next

    @classmethod
    def at(cls, address: str, options: Mapping[str, object] | None) -> "Url":
        url = cls(address)
        url.options, url.visit = dict(options or {}), uuid.uuid4().int
        return url


def is_url(path: str) -> bool:
    """Whether `path` is for fsspec to open."""
    return "://" in path


def absolute(path: object, storage_options: Mapping[str, object] | None = None) -> str:
    """An absolute local path, or the URL with its options."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Expected a path or a URL, not {type(path).__name__}.")
    text = os.fsdecode(path).removeprefix("file://")
    if not text:
        raise OptionError("The path is empty. Give a file, a folder or a pattern.")
    if inside := in_zip(text):
        return f"zip://{inside[1]}::{absolute(inside[0])}"
    if is_url(text):
        return Url.at(text.rstrip("/"), storage_options)
    return os.path.abspath(os.path.expanduser(text))


def shown(path: str) -> str:
    """`path` without the password or signature that a URL may hold."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", path) if is_url(path) and not in_zip(path) else path


def in_zip(path: str) -> tuple[str, str] | None:
    """The local archive and the name in it, if `path` is ``zip://name::archive`` or ``zip::archive``."""
    found = _ZIP_URL.fullmatch(path) if path.startswith("zip:") else None
    return (found[2], (found[1] or "").strip("/")) if found else None


def archive(path: str) -> zipfile.ZipFile:
    """A local zip file. It stays open, since reading its list for each of its files would be quadratic."""
    return _archive(path, state(path), os.getpid())


@functools.lru_cache(maxsize=2)
def _archive(path: str, version: object, process: int) -> zipfile.ZipFile:
    return zipfile.ZipFile(path)


def file_system(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a URL, and its path there."""
    return fsspec.url_to_fs(url, **{**getattr(url, "options", {}), "use_listings_cache": False})


def open_binary(path: str) -> IO[bytes]:
    """A file on a disk, in a zip archive or at a URL, to read and seek in."""
    if inside := in_zip(path):
        return archive(inside[0]).open(inside[1])
    if not is_url(path):
        return open(path, "rb")
    if path.startswith("http") and (content := _downloaded(path, getattr(path, "visit", 0))) is not None:
        return io.BytesIO(content)
    system, name = file_system(path)
    return system.open(name, "rb")


@functools.lru_cache(maxsize=2)
def _downloaded(url: str, visit: int) -> bytes | None:
    """The whole of a small file, since plain web servers do not send parts."""
    system, name = file_system(url)
    return system.cat_file(name) if (system.size(name) or math.inf) <= _SMALL_DOWNLOAD else None


def size_of(path: str) -> int:
    """The number of bytes in a file."""
    if inside := in_zip(path):
        return archive(inside[0]).getinfo(inside[1]).file_size
    if not is_url(path):
        return os.path.getsize(path)
    system, name = file_system(path)
    return system.size(name)


def holder(path: str) -> str:
    """The file to watch for changes to `path`: its archive if it is in one, else itself."""
    return inside[0] if (inside := in_zip(path)) else path


def state(path: str, most: int | None = None) -> object:
    """A value that changes whenever a file, or any file in a folder, may have.

    It is None where that cannot be told, or would take a look at more than `most` files.
    """
    path = holder(path)
    if not is_url(path):
        own = os.stat(path)
        if not stat.S_ISDIR(own.st_mode):
            # Copying tools can restore the modification time, but not the change time.
            return own.st_size, own.st_mtime_ns, own.st_ctime_ns
        files = sorted(itertools.islice(Location.at(path).files(), most))
        return None if len(files) == most else files
    system, name = file_system(path)
    try:
        about = system.info(name)
    except (FileNotFoundError, PermissionError):  # a web server need not answer for a folder
        return None
    marks = [str(about[key]) for key in _MARKS if about.get(key)]
    return (
        (about["size"], marks)
        if marks and about["type"] == "file" and about.get("mimetype") != "text/html"
        else None
    )


def token(paths: Iterable[str], *more: object, most: int | None = None) -> str:
    """A digest of the paths, their states and `more`, for a Dask name. See `unique` for an unknown state."""
    digest, is_known = hashlib.sha256(repr(more).encode()), True
    for path in dict.fromkeys(paths):
        with reading(path):
            own = state(path, most)
        is_known &= own is not None
        digest.update(repr((shown(path), own)).encode())
    return digest.hexdigest()[:32] if is_known else unique(digest.hexdigest()[:32])


def unique(key: str) -> str:
    """`key` with a random ending, so that Dask reuses no values. A resumed job goes by the part before it."""
    return f"{key}~{uuid.uuid4().hex}"


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an error that names the file."""
    try:
        yield
    except (BspodError, MemoryError, Warning):
        raise
    except Exception as error:
        if "range requests" in str(error):
            raise RecordError(f"The server of {shown(path)} sends only whole files. Download it.") from None
        if is_url(holder(path)):
            # The library's own message may repeat the URL with its credentials.
            raise RecordError(
                f"Cannot read {shown(path)} ({type(error).__name__}). Check the URL and storage_options, "
                "and that fsspec's package for this protocol is installed."
            ) from None
        raise RecordError(
            f"Cannot read {path}: {error}. If the file is truncated or damaged, copy or export it again."
        ) from error


def import_extra(module: str, path: str) -> ModuleType:
    """Import an optional reader, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise RecordError(
            f"Reading {shown(path)} needs {module}. Install it with: pip install {module}"
        ) from error


def require_plausible(sizes: Iterable[int], path: str) -> None:
    """Refuse a header whose `sizes` multiply to more values than even a compressed file could hold."""
    count = math.prod(sizes)
    if count > 10**6 and count > _DEFLATE_RATIO * size_of(path):
        raise RecordError(
            f"{shown(path)} declares {count} values, far more than the file can hold. Export it again."
        )
