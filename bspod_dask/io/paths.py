"""Paths and URLs: making them absolute, showing them safely, and naming them in errors."""

import hashlib
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from bspod_dask.errors import BspodError, OptionError, RecordError

_DEFLATE_RATIO = 1032


def is_url(path: str) -> bool:
    """Whether `path` is for fsspec to open."""
    return "://" in path


def absolute(path: object) -> str:
    """An absolute local path, or the URL as it is."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Expected a path or a URL, not {type(path).__name__}.")
    text = os.fsdecode(path).removeprefix("file://")
    if not text:
        raise OptionError("The path is empty. Give a file, a folder or a pattern.")
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def shown(path: str) -> str:
    """`path` without the password or signature that a URL may hold."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", path) if is_url(path) else path


def token(paths: Iterable[str], *more: object) -> str:
    """A digest of the paths, their sizes and times of change, and `more`."""
    digest = hashlib.sha256(repr(more).encode())
    for path in paths:
        stat = None if is_url(path) else os.stat(path)
        digest.update(repr((shown(path), stat and (stat.st_size, stat.st_mtime_ns))).encode())
    return digest.hexdigest()[:32]


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an error that names the file."""
    try:
        yield
    except (BspodError, MemoryError, Warning):
        raise
    except Exception as error:
        if is_url(path):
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
        raise RecordError(f"Reading {path} needs {module}. Install it with: pip install {module}") from error


def require_plausible(sizes: Iterable[int], path: str) -> None:
    """Refuse a header whose `sizes` multiply to more values than even a compressed file could hold."""
    count = math.prod(sizes)
    if count > max(10**6, _DEFLATE_RATIO * os.path.getsize(path)):
        raise RecordError(
            f"{path} declares {count} values, far more than the file can hold. Export it again."
        )
