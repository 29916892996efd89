"""One job at a time in a folder, on any file system or object store.

File locks are not offered by object stores or by every cluster file system. Instead, the owner is
whoever created the highest-numbered `lock-N` file, for as long as it keeps rewriting it. Others tell that
by watching the file, so no two clocks are ever compared. The owner's writes, and its workers', are fenced by
the file `lock-N.TOKEN`, which goes when the claim ends or is taken over.
"""

import contextlib
import functools
import json
import logging
import os
import socket
import threading
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from bspod_dask.errors import StoreError
from bspod_dask.storage.locations import Fence, Location

log = logging.getLogger(__name__)

RENEW_SECONDS = 3.0
# An owner on another machine is taken for dead after it has been watched this long without a renewal.
EXPIRY_SECONDS = 60.0
# Tasks done and in all, by stage.
Tally = dict[str, tuple[int, int]]


class InUse(StoreError):
    """Another job holds the folder."""


@dataclass(frozen=True)
class Holder:
    """Whoever last claimed a folder."""

    number: int
    about: dict[str, Any]
    alive: bool | None  # None if it is on another machine, and gave no sign of life while it was watched

    def __str__(self) -> str:
        return f"process {self.about['pid']} on {self.about['machine'][0]}" if self.about else "unknown"

    @classmethod
    def of(cls, place: Location, patience: float) -> "Holder":
        """Watch the folder until it is clear whether its holder lives, but for `patience` seconds at most."""
        start, first, said = time.monotonic(), None, False
        while number := _newest(place):
            content = place.read(f"lock-{number}")
            about, first = _parsed(content), first or (number, content)
            alive = _lives_here(about) if about else None
            if alive is None and about and (number, content) != first:
                alive = True
            # A living owner soon writes over a file that is empty or damaged.
            left = (patience if about else min(patience, glance_seconds())) - (time.monotonic() - start)
            holder = cls(number, about, alive)
            if alive is not None or left <= 0:
                return holder
            if not said and patience - left > RENEW_SECONDS + 1 and about and patience > glance_seconds():
                log.warning("%s is claimed by %s; waiting %.0f s to see if that lives", place, holder, left)
                said = True
            time.sleep(min(left, RENEW_SECONDS / 6))
        return cls(0, {}, False)


def glance_seconds() -> float:
    """Long enough to see a living owner renew its claim."""
    return 3 * RENEW_SECONDS


class Claim:
    """Held from creation until `release`. Others can read its `tally`."""

    def __init__(self, place: Location) -> None:
        self.place, self.token, self.beats = place, uuid.uuid4().hex, 0
        self.tally: Tally = {}
        holder = Holder.of(place, EXPIRY_SECONDS)
        if holder.alive:
            raise self._in_use(holder)
        self.number, self.stopped = holder.number + 1, threading.Event()
        self.name = f"lock-{self.number}"
        self.fence = Fence(place, f"{self.name}.{self.token}")
        _HELD.add(self.token)
        try:
            self._take()
        except BaseException:
            _HELD.discard(self.token)
            raise
        self.renewer = threading.Thread(target=self._renew, daemon=True)
        self.renewer.start()

    def _take(self) -> None:
        try:
            self.place.create(self.name, self._content())
        except FileExistsError:
            # If the reply to a first try was lost, the file is this job's own.
            if _parsed(self.place.read(self.name)).get("token") != self.token:
                raise self._in_use("started a moment ago") from None
        self.place.write(self.fence.name, [b""])
        locks = _locks(self.place)
        if max(locks.values(), default=0) != self.number:
            (self.place / self.fence.name).remove()
            raise self._in_use("started a moment ago")
        for name, number in locks.items():
            if number < self.number and "." in name:
                (self.place / name).remove()

    def _content(self, released: bool = False) -> bytes:
        self.beats += 1
        process = {"pid": os.getpid(), "born": psutil.Process().create_time(), "user": _user()}
        state = {"beat": self.beats, "released": released, "tally": dict(self.tally)}
        # "renewed" is what release 0.1.0 goes by.
        mine = {"machine": _machine(), "boot": _boot(), "token": self.token, "renewed": time.time()}
        return json.dumps(mine | process | state).encode()

    def _in_use(self, owner: object) -> InUse:
        return InUse(
            f"Another job ({owner}) is working in {self.place}. Wait for it, or choose another store."
        )

    def _write(self, released: bool) -> None:
        # A full disk or a lost claim is reported by the job's own writes.
        with contextlib.suppress(OSError, StoreError):
            self.place.behind(self.fence).write(self.name, [self._content(released)])

    def _renew(self) -> None:
        while not self.stopped.wait(RENEW_SECONDS):
            self._write(released=False)

    def confirm(self) -> None:
        """Raise if another job took over while this one was suspended."""
        self.fence.check()
        if _newest(self.place) != self.number:
            raise self._in_use("which took over from this one")

    def release(self, *, remove: bool = False) -> None:
        """Let the next job in at once. With `remove`, empty the folder first, and then remove it."""
        try:
            if remove:
                self.confirm()
                # The claim goes last, so that no other job starts in a folder that is being removed.
                for name in sorted(self.place.names(), key=lambda name: name.startswith("manifest")):
                    if not name.startswith("lock-"):
                        (self.place.behind(self.fence) / name).remove()
        except (OSError, StoreError):
            remove = False
        finally:
            self.stopped.set()
            self.renewer.join()
            _HELD.discard(self.token)
        with contextlib.suppress(OSError, StoreError):
            if not remove:
                self._write(released=True)
            (self.place / self.fence.name).remove()
            if remove:
                for name, number in sorted(_locks(self.place).items(), key=lambda lock: lock[1]):
                    if number <= self.number:
                        (self.place / name).remove()
                if not self.place.remote:
                    os.rmdir(self.place.path)


_HELD: set[str] = set()


def _locks(place: Location) -> dict[str, int]:
    """The number of each lock and fence."""
    numbers = {name: name[5:].partition(".")[0] for name in place.names() if name.startswith("lock-")}
    return {name: int(number) for name, number in numbers.items() if number.isdecimal()}


def _newest(place: Location) -> int:
    return max(_locks(place).values(), default=0)


def _parsed(content: bytes | None) -> dict[str, Any]:
    with contextlib.suppress(ValueError, TypeError):
        about = dict(json.loads(content or b""))
        if {"machine", "pid", "born", "token", "released"} <= about.keys():
            return about
    return {}


def _lives_here(owner: dict[str, Any]) -> bool | None:
    """Whether the owner lives, where that can be told without waiting."""
    if owner["released"]:
        return False
    # Release 0.1.0 noted neither boot nor user. Other users' processes may be hidden.
    if [owner["machine"], owner.get("boot", _boot()), owner.get("user", _user())] != [
        _machine(),
        _boot(),
        _user(),
    ]:
        return None
    if owner["pid"] == os.getpid():
        return owner["token"] in _HELD
    try:
        process = psutil.Process(owner["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # Another time of birth means another process, or that the clock has been set.
        return True if abs(process.create_time() - owner["born"]) < 2 else None
    except psutil.NoSuchProcess:
        return False


def _machine() -> list[str]:
    """Containers on one host can share its name and yet not see each other's processes."""
    namespace = "/proc/self/ns/pid"
    return [socket.gethostname(), os.readlink(namespace) if os.path.exists(namespace) else ""]


@functools.cache
def _boot() -> str:
    """What tells apart two machines of one name."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return boot.read_text().strip() if boot.exists() else str(uuid.getnode())


def _user() -> str:
    return str(os.getuid()) if hasattr(os, "getuid") else os.environ.get("USERNAME", "")
