"""A folder on a disk or in an object store, with the few operations that the engine needs.

Disks are reached directly, not through fsspec or universal-pathlib: those take 1.6 times as long to read a
small file, cannot read ahead or into a buffer, and round the change times by which a resume knows its input.
"""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bspod_dask.errors import OptionError, StoreError

StorageOptions = Mapping[str, Any] | None
Buffer = bytes | np.ndarray
# Files asked for at once: one after another, small files spend most of their time waiting for the disk.
# All threads together must stay well below the limit on open files.
_OPEN_FILES = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 0
_READ_AHEAD = max(1, min(32, _OPEN_FILES // (4 * (os.cpu_count() or 1))))


class Damaged(StoreError):
    """A file of ours is not as it was written. `path` is the file's."""

    path: str

    @classmethod
    def at(cls, file: "Location", fault: str) -> "Damaged":
        error = cls(
            f"{file} {fault}. If it is a job's scratch file, run the same job again to recompute it. "
            "If it belongs to a stored result or transform, copy or compute that again."
        )
        error.path = file.path
        return error


@dataclass(frozen=True)
class Location:
    """A folder. Files are named relative to it, with forward slashes."""

    path: str
    options: StorageOptions = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return re.sub(r"://[^/]*@", "://", self.path).split("?")[0] if self.remote else self.path

    @staticmethod
    def at(path: str | os.PathLike[str], options: StorageOptions = None) -> "Location":
        """The place that a user's path or fsspec URL means, from any working directory."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise OptionError(f"{path!r} is not a path. Give a folder or a URL as text or a pathlib.Path.")
        text = re.sub(r"^(file|local)://", "", os.fspath(path))
        if "://" in text:
            return RemoteLocation(text.rstrip("/"), options)
        return Location(os.path.realpath(os.path.expanduser(text)))

    @property
    def remote(self) -> bool:
        return False

    def __truediv__(self, name: str) -> "Location":
        return replace(self, path=self._file(name))

    def sibling(self, suffix: str) -> "Location":
        return replace(self, path=self.path + suffix)

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place or lies inside it."""
        return (
            (other.path + "/")
            .replace(os.sep, "/")
            .startswith(self.path.replace(os.sep, "/").rstrip("/") + "/")
        )

    def _file(self, name: str) -> str:
        return os.path.join(self.path, *name.split("/"))

    def exists(self) -> bool:
        return os.path.exists(self.path)

    def names(self) -> list[str]:
        """The entries directly inside."""
        return os.listdir(self.path) if os.path.isdir(self.path) else []

    def files(self) -> Iterator[tuple[str, int, str]]:
        """Name, size and a stamp that changes with the content, for every file at or below this place."""
        if os.path.isfile(self.path):
            yield "", *_size_and_stamp(os.stat(self.path))
        folders = [("", self.path)] if os.path.isdir(self.path) else []
        while folders:
            prefix, folder = folders.pop()
            with contextlib.suppress(FileNotFoundError), os.scandir(folder) as entries:
                for entry in entries:
                    if entry.is_dir():
                        folders.append((f"{prefix}{entry.name}/", entry.path))
                    else:
                        with contextlib.suppress(FileNotFoundError):
                            yield prefix + entry.name, *_size_and_stamp(entry.stat())

    def named_files(self, names: Iterable[str]) -> Iterator[tuple[str, int, str]]:
        """Like `files`, for those of `names` that exist. For local places only."""
        for name in names:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                yield name, *_size_and_stamp(os.stat(f"{self.path}/{name}"))

    def read(self, name: str) -> bytes | None:
        """The whole file, or None if there is none."""
        try:
            with open(self._file(name), "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_each(self, names: Sequence[str], room: np.ndarray) -> Generator[Any, None, None]:
        """Like `read` for each name in turn, into the bytes of `room` if they fit. For local places only."""
        for first in range(0, len(names), _READ_AHEAD):
            with contextlib.ExitStack() as stack:
                files = [self._requested(name, stack) for name in names[first : first + _READ_AHEAD]]
                for file in files:
                    done = 0
                    while file and (got := file.readinto(room.data[done:])):
                        done += got
                    yield file and (room.data[:done] if done < len(room) else room.tobytes() + file.readall())

    def _requested(self, name: str, stack: contextlib.ExitStack) -> Any:
        """The open file, which the system has been asked to fetch, or None if there is none."""
        try:
            file = stack.enter_context(open(f"{self.path}/{name}", "rb", buffering=0))  # noqa: SIM115
        except (FileNotFoundError, NotADirectoryError):
            return None
        with contextlib.suppress(AttributeError, OSError):  # only a hint, which not every system takes
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
        return file

    def read_into(self, name: str, offset: int, out: np.ndarray) -> None:
        """Fill the contiguous `out` from the file, which must be there and long enough."""
        view = out.reshape(-1).view(np.uint8).data
        with contextlib.suppress(FileNotFoundError), open(self._file(name), "rb", buffering=0) as file:
            file.seek(offset)
            while len(view) and (got := file.readinto(view)):
                view = view[got:]
        if len(view):
            raise Damaged.at(self / name, "is missing or cut short")

    def write(self, name: str, buffers: Iterable[Buffer], via: "Location | None" = None) -> None:
        """Write a file that appears whole or not at all. `via` is where it grows, on the same disk."""
        target = self._file(name)
        growing = (via or self)._file(f"{uuid.uuid4().hex}.growing")
        for folder in {os.path.dirname(target), os.path.dirname(growing)}:
            os.makedirs(folder, exist_ok=True)
        try:
            with open(growing, "wb") as file:
                for buffer in buffers:
                    file.write(_as_bytes(buffer))
            os.replace(growing, target)
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(growing)
            raise

    def create(self, name: str, content: bytes) -> None:
        """Write a small file, raising FileExistsError if another process got there first."""
        os.makedirs(self.path, exist_ok=True)
        with open(self._file(name), "xb") as file:
            file.write(content)

    def remove(self) -> None:
        if os.path.isdir(self.path):
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            with contextlib.suppress(FileNotFoundError):
                os.remove(self.path)

    def disk(self) -> tuple[int, int] | None:
        """The device and its free bytes, where that can be known."""
        path = self.path
        while not os.path.exists(path):
            path = os.path.dirname(path)
        return os.stat(path).st_dev, shutil.disk_usage(path).free

    def zarr_store(self, *, read_only: bool = False) -> Any:
        """The same place, as Zarr and xarray take it."""
        return self.path


class RemoteLocation(Location):
    """A prefix reached through fsspec."""

    @property
    def remote(self) -> bool:
        return True

    def _file(self, name: str) -> str:
        return f"{self.path}/{name}"

    def open(self) -> tuple[Any, str]:
        """The file system, and this place's path on it."""
        import fsspec

        try:
            # Other processes write here too, so a remembered listing would mislead.
            return fsspec.url_to_fs(self.path, **{**(self.options or {}), "use_listings_cache": False})
        except (ImportError, ValueError) as error:
            raise StoreError(
                f"Cannot open {self}: {error}. Check the URL and install its fsspec package (s3fs for s3://)."
            ) from None

    def exists(self) -> bool:
        fs, root = self.open()
        return bool(fs.exists(root))

    def names(self) -> list[str]:
        fs, root = self.open()
        try:
            return [path.rstrip("/").rsplit("/", 1)[-1] for path in fs.ls(root, detail=False)]
        except FileNotFoundError:
            return []

    def files(self) -> Iterator[tuple[str, int, str]]:
        fs, root = self.open()
        for path, info in fs.find(root, detail=True).items():
            marks = [str(info[key]) for key in _STAMPS if info.get(key)]
            # With nothing to tell a change by, assume one.
            yield path[len(root) :].lstrip("/"), info["size"], " ".join(marks) or uuid.uuid4().hex

    def read(self, name: str) -> bytes | None:
        fs, root = self.open()
        try:
            return bytes(fs.cat_file(f"{root}/{name}"))
        except FileNotFoundError:
            return None

    def read_into(self, name: str, offset: int, out: np.ndarray) -> None:
        fs, root = self.open()
        try:
            data = fs.cat_file(f"{root}/{name}", start=offset, end=offset + out.nbytes)
        except OSError as error:
            if isinstance(error, FileNotFoundError) or fs.size(f"{root}/{name}") <= offset:
                raise Damaged.at(self / name, "is missing or cut short") from None
            raise
        if len(data) != out.nbytes:
            raise Damaged.at(self / name, "is missing or cut short")
        out.reshape(-1).view(np.uint8)[:] = np.frombuffer(data, np.uint8)

    def write(self, name: str, buffers: Iterable[Buffer], via: Location | None = None) -> None:
        fs, root = self.open()
        content = bytearray()
        for buffer in buffers:
            content += _as_bytes(buffer)
        fs.pipe_file(f"{root}/{name}", bytes(content))

    def create(self, name: str, content: bytes) -> None:
        fs, root = self.open()
        fs.pipe_file(f"{root}/{name}", content, mode="create")

    def remove(self) -> None:
        fs, root = self.open()
        # Removing by name, not by pattern, keeps brackets in a user's path from acting as wildcards.
        for path in fs.find(root):
            with contextlib.suppress(FileNotFoundError):
                fs.rm_file(path)

    def disk(self) -> tuple[int, int] | None:
        return None

    def zarr_store(self, *, read_only: bool = False) -> Any:
        from zarr.storage import FsspecStore

        # Given only the URL, Zarr would keep some schemes for stores of its own.
        return FsspecStore.from_url(self.path, dict(self.options or {}), read_only)


_STAMPS = ("ETag", "etag", "generation", "LastModified", "last_modified", "updated", "mtime", "created")


def _size_and_stamp(stat: os.stat_result) -> tuple[int, str]:
    # Copying tools can restore the modification time, but not the change time.
    return stat.st_size, f"{stat.st_mtime_ns} {stat.st_ctime_ns}"


def _as_bytes(buffer: Buffer) -> bytes | memoryview:
    return (
        buffer if isinstance(buffer, bytes) else np.ascontiguousarray(buffer).reshape(-1).view(np.uint8).data
    )
