"""A folder on a disk or in an object store, with the few operations that the engine needs.

Disks are reached directly, not through fsspec or universal-pathlib: those take 1.6 times as long to read a
small file, cannot read ahead or into a buffer, and round the change times by which a resume knows its input.
"""

import contextlib
import functools
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import psutil

from bspod_dask.errors import OptionError, StoreError
from bspod_dask.storage.retries import RetryingStore, Unreachable, refusal, retried, without_secrets

T = TypeVar("T")
StorageOptions = Mapping[str, Any] | None
Buffer = bytes | np.ndarray
Listed = tuple[str, int, str]  # a file's name, size and stamp
# Files asked for at once: one after another, small files spend most of their time waiting for the disk.
# All threads together must stay well below the limit on open files.
_OPEN_FILES = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 0
_READ_AHEAD = max(1, min(32, _OPEN_FILES // (4 * (os.cpu_count() or 1))))
# Requests to a server at once, where a job copies or removes its files. S3's client keeps ten connections.
_REQUESTS = 8


class Damaged(StoreError):
    """A file of ours is not as it was written. `path` is the file's."""

    path: str
    finding: str

    @classmethod
    def at(cls, file: "Location", fault: str) -> "Damaged":
        error = cls(
            f"{file} {fault}. If its store was overwritten since it was opened, open it again. "
            "Otherwise copy or compute it again."
        )
        error.path, error.finding = file.path, f"{file} {fault}"
        return error


@dataclass(eq=False)
class Fence:
    """A file that is there for as long as a job may write."""

    place: "Location"
    name: str
    seen: float = field(default=0.0, repr=False)

    def __reduce__(self) -> tuple[type, tuple["Location", str]]:
        return Fence, (self.place, self.name)  # `seen` is by this process's clock

    def check(self) -> None:
        # Asking a server before each write would double the requests. One can be under way this long anyway.
        if self.place.remote and time.monotonic() - self.seen < 0.5:
            return
        asked = time.monotonic()
        if self.place.read(self.name) is None:
            raise StoreError(
                f"This job's claim on {self.place} is gone: another job took over, or the folder was "
                "removed. It has stopped writing. Wait for the other job, or run this one again."
            )
        self.seen = asked


@dataclass(frozen=True, repr=False)
class Location:
    """A folder. Files are named relative to it, with forward slashes."""

    path: str
    options: StorageOptions = field(default=None, repr=False, compare=False)
    fence: Fence | None = field(default=None, compare=False)  # checked before anything is written or removed

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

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

    @property
    def name(self) -> str:
        return self.path.replace(os.sep, "/").rpartition("/")[2]

    def behind(self, fence: Fence) -> "Location":
        return replace(self, fence=fence)

    def check_fence(self) -> None:
        if self.fence:
            self.fence.check()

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

    def files(self) -> Iterator[Listed]:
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

    def named_files(self, names: Iterable[str]) -> Iterator[Listed]:
        """Like `files`, for those of `names` that exist."""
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

    def read_each(
        self, names: Sequence[str], room: np.ndarray, seen: list[Listed] | None = None
    ) -> Generator[memoryview | None, None, None]:
        """Like `read` for each name in turn, into the bytes of `room` if they fit. For local places only.

        What `named_files` would have given just before each read is added to `seen`.
        """
        for first in range(0, len(names), _READ_AHEAD):
            with contextlib.ExitStack() as stack:
                files = [(name, self._requested(name, stack)) for name in names[first : first + _READ_AHEAD]]
                for name, file in files:
                    if file is None:
                        yield None
                        continue
                    about, done = os.fstat(file.fileno()), 0
                    if seen is not None:
                        seen.append((name, *_size_and_stamp(about)))
                    view = (room if about.st_size <= len(room) else np.empty(about.st_size, np.uint8)).data
                    while done < about.st_size and (got := file.readinto(view[done : about.st_size])):
                        done += got
                    yield view[:done]

    def _requested(self, name: str, stack: contextlib.ExitStack) -> Any:
        """The open file, which the system has been asked to fetch, or None if there is none."""
        try:
            file = stack.enter_context(open(f"{self.path}/{name}", "rb", buffering=0))  # noqa: SIM115
        except (FileNotFoundError, NotADirectoryError):
            return None
        with contextlib.suppress(AttributeError, OSError):  # only a hint, which not every system takes
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
        return file

    def read_into(self, name: str, offset: int, *outs: np.ndarray) -> None:
        """Fill the contiguous `outs` in turn from the file, which must be there and long enough."""
        with contextlib.suppress(FileNotFoundError, EOFError), open(self._file(name), "rb", 0) as file:
            file.seek(offset)
            for out in outs:
                view = out.reshape(-1).view(np.uint8).data
                while len(view):
                    if not (got := file.readinto(view)):
                        raise EOFError
                    view = view[got:]
            return
        raise Damaged.at(self / name, "is missing or cut short")

    def write(self, name: str, buffers: Iterable[Buffer], via: "Location | None" = None) -> None:
        """Write a file that appears whole or not at all. `via` is where it grows, on the same disk."""
        target = self._file(name)
        growing = (via or self)._file(f"{uuid.uuid4().hex}.growing")
        self.check_fence()
        for folder in {os.path.dirname(target), os.path.dirname(growing)}:
            os.makedirs(folder, exist_ok=True)
        try:
            with open(growing, "wb") as file:
                for buffer in buffers:
                    file.write(_as_bytes(buffer))
            self.check_fence()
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
        self.check_fence()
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

    def in_memory(self) -> bool:
        """Whether files here take up this machine's memory, as they do in /dev/shm."""
        kinds = {mount.mountpoint: mount.fstype for mount in psutil.disk_partitions(all=True)}
        mount = max((path for path in kinds if Location(path).holds(self)), key=len, default="")
        return kinds.get(mount) in ("tmpfs", "ramfs")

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
                f"Cannot open {self}: {without_secrets(error)}. "
                "Check the URL and install its fsspec package (s3fs for s3://)."
            ) from None

    def _ask(self, what: str, request: Callable[[Any, str], T]) -> T:
        """Make a request of the file system, given with this place's path on it, and retry if need be."""
        fs, root = self.open()
        try:
            return retried(lambda: request(fs, root), what)
        except (FileNotFoundError, FileExistsError, StoreError):
            raise
        except Exception as error:
            raise refusal(what, error) from None

    def exists(self) -> bool:
        return bool(self._ask(f"Looking for {self}", lambda fs, root: fs.exists(root)))

    def names(self) -> list[str]:
        try:
            paths = self._ask(f"Listing {self}", lambda fs, root: fs.ls(root, detail=False))
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rsplit("/", 1)[-1] for path in paths]

    def files(self) -> Iterator[Listed]:
        """The stamp is empty where the server gives nothing to tell a change by."""
        root = self.open()[1]
        for path, info in self._ask(f"Listing {self}", lambda fs, root: fs.find(root, detail=True)).items():
            yield path[len(root) :].lstrip("/"), info["size"], _marks(info)

    def named_files(self, names: Iterable[str]) -> Iterator[Listed]:
        for file in (self / name for name in names):
            assert isinstance(file, RemoteLocation)
            with contextlib.suppress(FileNotFoundError):
                info = file._ask(f"Looking for {file}", lambda fs, path: fs.info(path))
                yield file.path[len(self.path) + 1 :], info["size"], _marks(info)

    def read(self, name: str) -> bytes | None:
        try:
            return bytes(self._ask(f"Reading {self}/{name}", lambda fs, root: fs.cat_file(f"{root}/{name}")))
        except FileNotFoundError:
            return None

    def read_into(self, name: str, offset: int, *outs: np.ndarray) -> None:
        end = offset + sum(out.nbytes for out in outs)
        try:
            data = self._ask(
                f"Reading {self}/{name}",
                lambda fs, root: fs.cat_file(f"{root}/{name}", start=offset, end=end),
            )
        except FileNotFoundError:
            data = b""
        except Unreachable:  # also how a range beyond the end is refused
            if any(size > offset for _, size, _ in self.named_files([name])):
                raise
            data = b""
        if len(data) > end - offset:  # a plain web server sends the whole file
            data = data[offset:end]
        if len(data) != end - offset:
            raise Damaged.at(self / name, "is missing or cut short")
        rest = np.frombuffer(data, np.uint8)
        for out in outs:
            out.reshape(-1).view(np.uint8)[:], rest = rest[: out.nbytes], rest[out.nbytes :]

    def write(self, name: str, buffers: Iterable[Buffer], via: Location | None = None) -> None:
        content = bytearray()
        for buffer in buffers:
            content += _as_bytes(buffer)
        self._change(
            f"Writing {self}/{name}", lambda fs, root: fs.pipe_file(f"{root}/{name}", bytes(content))
        )

    def _change(self, what: str, request: Callable[[Any, str], object]) -> None:
        def fenced(fs: Any, root: str) -> None:
            self.check_fence()
            request(fs, root)

        self._ask(what, fenced)

    def create(self, name: str, content: bytes) -> None:
        self._change(
            f"Writing {self}/{name}", lambda fs, root: fs.pipe_file(f"{root}/{name}", content, mode="create")
        )

    def copy_from(self, source: "RemoteLocation", names: Iterable[str]) -> None:
        """Have the server copy the files of those names from another place on it."""
        origin = source.open()[1]

        def copy(name: str) -> None:
            self._change(
                f"Writing {self}/{name}", lambda fs, root: fs.cp_file(f"{origin}/{name}", f"{root}/{name}")
            )

        _side_by_side(copy, names)

    def remove(self) -> None:
        def remove(fs: Any, root: str) -> None:
            def remove_file(path: str) -> None:
                self.check_fence()
                with contextlib.suppress(FileNotFoundError):
                    fs.rm_file(path)

            # Removing by name, not by pattern, keeps brackets in a user's path from acting as wildcards.
            _side_by_side(remove_file, fs.find(root))

        self._change(f"Removing {self}", remove)

    def disk(self) -> tuple[int, int] | None:
        return None

    def in_memory(self) -> bool:
        return self.path.startswith("memory://")

    def zarr_store(self, *, read_only: bool = False) -> Any:
        # Given only the URL, Zarr would keep some schemes for stores of its own.
        options = {**(self.options or {}), "use_listings_cache": False}
        return RetryingStore.from_url(self.path, options, read_only)


def _side_by_side(request: Callable[[str], None], names: Iterable[str]) -> None:
    """Make a request for each name, several at a time. None is under way when an error is raised."""
    import dask.threaded

    errors: list[Exception] = []

    def attempt(name: str) -> None:
        try:
            if not errors:
                request(name)
        except Exception as error:
            errors.append(error)

    graph = {("bspod-file", n): (functools.partial(attempt, name),) for n, name in enumerate(names)}
    if graph:
        dask.threaded.get(graph, list(graph), num_workers=_REQUESTS, chunksize=1)
    if errors:
        raise errors[0]


_STAMPS = ("ETag", "etag", "generation", "LastModified", "last_modified", "updated", "mtime", "created")


def _marks(info: Mapping[str, object]) -> str:
    return " ".join(str(info[key]) for key in _STAMPS if info.get(key))


def _size_and_stamp(stat: os.stat_result) -> tuple[int, str]:
    # Copying tools can restore the modification time, but not the change time.
    return stat.st_size, f"{stat.st_mtime_ns} {stat.st_ctime_ns}"


def _as_bytes(buffer: Buffer) -> bytes | memoryview:
    return (
        buffer if isinstance(buffer, bytes) else np.ascontiguousarray(buffer).reshape(-1).view(np.uint8).data
    )
