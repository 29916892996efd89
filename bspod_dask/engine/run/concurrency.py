"""What the tasks of one stage share inside a process: a cap on how many run, and reusable memory."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.run.heap import reuse_small_blocks, trim_heap


class TaskLimit:
    """At most `count` tasks at once, however many threads the process has."""

    def __init__(self, count: int, blas_threads: int = 1) -> None:
        self.free = [Buffers() for _ in range(count)]
        self.count, self.closed = count, False
        self.changed = threading.Condition()
        _SETTINGS.enter(blas_threads)

    @contextlib.contextmanager
    def take(self) -> Iterator[Buffers | None]:
        """Wait for a slot. Gives None once the stage has been stopped."""
        with self.changed:
            self.changed.wait_for(lambda: self.free or self.closed)
            buffers = None if self.closed else self.free.pop()
        try:
            yield buffers
        finally:
            if buffers is not None:
                buffers.used = 0
                with self.changed:
                    self.free.append(buffers)
                    self.changed.notify_all()

    def shed(self) -> None:
        """Give back the memory of the slots that are not in use."""
        with self.changed:
            for buffers in self.free:
                buffers.blocks.clear()

    def close(self) -> None:
        """Turn away further tasks, wait for the running ones, and give back memory and BLAS threads."""
        with self.changed:
            if self.closed:
                return
            self.closed = True
            self.changed.notify_all()
            try:
                self.changed.wait_for(lambda: len(self.free) == self.count)
            finally:
                for buffers in self.free:
                    buffers.blocks.clear()
                _SETTINGS.leave()
        trim_heap()


class _Settings:
    """While any stage runs, BLAS has few threads and the heap reuses small blocks. Both are put back."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: Any = None

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def enter(self, threads: int) -> None:
        with self.lock:
            if not self.users:
                allowed = min((library["num_threads"] for library in self.controller.info()), default=1)
                self.limit = self.controller.limit(limits=min(threads, allowed))
                reuse_small_blocks(True)
            self.users += 1

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()
                reuse_small_blocks(False)


_SETTINGS = _Settings()
