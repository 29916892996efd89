"""One job at a time in a folder, on any file system or object store.

File locks are not offered by object stores or by every cluster file system. Instead, the owner is
whoever created the highest-numbered `lock-N` file, for as long as it lives.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid

import psutil

from bspod_dask.errors import StoreError
from bspod_dask.storage.locations import Location

RENEW_SECONDS = 10.0
# An owner on another machine is taken for dead after this long without a renewal.
EXPIRY_SECONDS = 120.0


class InUse(StoreError):
    """Another job holds the folder."""


class Claim:
    def __init__(self, place: Location) -> None:
        self.place, self.token = place, uuid.uuid4().hex
        self.stopped = threading.Event()
        newest = self._newest()
        if newest and (owner := self._living_owner(newest)):
            raise self._in_use(owner)
        self.number = newest + 1
        try:
            place.create(self._name(self.number), self._content())
        except FileExistsError:
            raise self._in_use("started a moment ago") from None
        _HELD.add(self.token)
        self.renewer = threading.Thread(target=self._renew, daemon=True)
        self.renewer.start()

    @staticmethod
    def _name(number: int) -> str:
        return f"lock-{number}"

    def _newest(self) -> int:
        numbers = (name.removeprefix("lock-") for name in self.place.names() if name.startswith("lock-"))
        return max((int(n) for n in numbers if n.isdigit()), default=0)

    def _content(self, released: bool = False) -> bytes:
        owner = {"machine": _machine(), "pid": os.getpid(), "born": psutil.Process().create_time()}
        return json.dumps(
            {**owner, "token": self.token, "renewed": time.time(), "released": released}
        ).encode()

    def _living_owner(self, number: int) -> str | None:
        for _ in range(10):
            with contextlib.suppress(ValueError):
                owner = json.loads(self.place.read(self._name(number)) or b"")
                break
            time.sleep(0.1)  # created, but not yet written
        else:
            return None
        if owner["released"]:
            return None
        if owner["machine"] != _machine():
            age = time.time() - owner["renewed"]
            note = (
                f"on {owner['machine'][0]}; if it was killed, its claim ends in {EXPIRY_SECONDS - age:.0f} s"
            )
            return note if age < EXPIRY_SECONDS else None
        try:
            process = psutil.Process(owner["pid"])
            alive = (
                abs(process.create_time() - owner["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
            )
        except psutil.NoSuchProcess:
            return None
        if owner["pid"] == os.getpid():
            alive = alive and owner["token"] in _HELD
        return f"process {owner['pid']}" if alive else None

    def _in_use(self, owner: str) -> InUse:
        return InUse(
            f"Another job ({owner}) is working in {self.place}. Wait for it, or choose another store."
        )

    def _renew(self) -> None:
        while not self.stopped.wait(RENEW_SECONDS):
            # A full disk or a lost claim is reported by the job's own writes and by `confirm`.
            with contextlib.suppress(OSError, InUse):
                self.confirm()
                self.place.write(self._name(self.number), [self._content()])

    def confirm(self) -> None:
        """Raise if another job took over while this one was suspended."""
        mine = self.token.encode() in (self.place.read(self._name(self.number)) or b"")
        if not mine or self._newest() != self.number:
            raise self._in_use("which took over from this one")

    def stop(self) -> None:
        """Stop renewing, before the folder is removed."""
        self.stopped.set()
        self.renewer.join()

    def release(self) -> None:
        """Let the next job in at once."""
        self.stop()
        with contextlib.suppress(OSError, InUse):
            self.confirm()
            self.place.write(self._name(self.number), [self._content(released=True)])
        _HELD.discard(self.token)


_HELD: set[str] = set()


def _machine() -> list[str]:
    """Containers on one host can share its name and yet not see each other's processes."""
    namespace = "/proc/self/ns/pid"
    return [socket.gethostname(), os.readlink(namespace) if os.path.exists(namespace) else ""]
