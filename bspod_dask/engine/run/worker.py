"""What runs in a cluster's workers: a stage's task, unpacked once, and given up when the stage ends."""

import asyncio
import gc
import os
import socket
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.run.concurrency import TaskLimit
from bspod_dask.engine.run.heap import trim_heap
from bspod_dask.errors import BspodError, ResourceError
from bspod_dask.storage.retries import RECENT, retried
from bspod_dask.version import __version__

Task = Callable[[int, Buffers], Any]


@dataclass(frozen=True)
class Parcel:
    """A stage's task, and the check that comes before it. It may hold credentials, so it does not print."""

    content: bytes = field(repr=False)
    stage: str
    slots: int
    release: str = __version__
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __sizeof__(self) -> int:
        return len(self.content)


@dataclass
class _Opened:
    task: Task
    slots: TaskLimit
    running: int = 0
    last_used: float = 0.0


_LOCK = threading.Lock()
_OPENED: dict[str, _Opened] = {}
_CLOSED: deque[str] = deque(maxlen=1000)
_IDLE_SECONDS = 30.0


def call(stage: str, task: Task, number: int, buffers: Buffers) -> Any:
    """Run a task, and again if a server fails for a moment, whatever library reads the record."""

    def once() -> Any:
        buffers.used = 0
        return task(number, buffers)

    return retried(once, f"Task {number} of the {stage} stage")


def other_release(workers: str, ours: str) -> ResourceError:
    return ResourceError(f"This is bspod-dask {ours}, but {workers}. Install the same release everywhere.")


def same(parcel: Parcel) -> Parcel:
    return parcel


def run_task(number: int, parcel: Parcel) -> tuple[int, Any, list[tuple[int, str]]]:
    """The number, the result, and any retries.

    Faults of the input or the disk are returned as the result, to keep tracebacks out of the logs.
    """
    try:
        result = _result(number, parcel)
    except (BspodError, OSError) as error:
        result = error
    with _LOCK:
        retries = [RECENT.popleft() for _ in range(len(RECENT))]
    return number, result, [(pid, text) for pid, text in retries if pid == os.getpid()]


def _result(number: int, parcel: Parcel) -> Any:
    if parcel.release != __version__:  # a worker that joined after the job began
        raise other_release(f"a worker on {socket.gethostname()} has {__version__}", parcel.release)
    with _LOCK:
        if parcel.token in _CLOSED:
            return None
        if parcel.token not in _OPENED:
            task, check = cloudpickle.loads(parcel.content)
            if check:
                check()
            _OPENED[parcel.token] = _Opened(task, TaskLimit(parcel.slots))
            threading.Thread(target=_close_when_idle, args=(parcel.token,), daemon=True).start()
        opened = _OPENED[parcel.token]
        opened.running += 1
    try:
        with opened.slots.take() as buffers:
            return None if buffers is None else call(parcel.stage, opened.task, number, buffers)
    finally:
        with _LOCK:
            opened.running, opened.last_used = opened.running - 1, time.monotonic()


def _close_when_idle(token: str) -> None:
    """Free a stage's memory even if its client was killed and never says so."""
    while token in _OPENED:
        time.sleep(1.0)
        with _LOCK:
            opened = _OPENED.get(token)
            if opened and not opened.running and time.monotonic() - opened.last_used > _IDLE_SECONDS:
                _OPENED.pop(token).slots.close()
            del opened


def shed(token: str) -> bool:
    """Give back the memory that is kept between tasks. Returns whether any of the stage's is running."""
    if opened := _OPENED.get(token):
        opened.slots.shed()
    gc.collect()
    trim_heap()
    return bool(opened and opened.running)


async def close(token: str) -> None:
    def close_now() -> None:
        with _LOCK:
            _CLOSED.append(token)
            opened = _OPENED.pop(token, None)
        if opened:
            opened.slots.close()

    await asyncio.to_thread(close_now)
