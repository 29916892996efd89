"""Run one stage's tasks on Dask: its threads, or a distributed cluster."""

import contextlib
import functools
import itertools
import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cloudpickle
import dask.threaded

from bspod_dask.engine.run import worker
from bspod_dask.engine.run.cluster import worker_states
from bspod_dask.engine.run.concurrency import TaskLimit
from bspod_dask.engine.run.progress import Progress
from bspod_dask.engine.run.worker import Parcel, Task
from bspod_dask.errors import ResourceError
from bspod_dask.storage.claims import Tally

if TYPE_CHECKING:
    from distributed import Client, Future

log = logging.getLogger(__name__)
Collect = Callable[[int, Any], object]

# How often a stage looks at its workers, and how long it waits when all of them are paused for memory.
WATCH_SECONDS = 2.0
PAUSED_SECONDS = 15.0


@dataclass(frozen=True)
class Runner:
    client: "Client | None"  # None for threads
    slots: int
    threads: int
    progress: bool | None  # None shows bars in a terminal or notebook
    tally: Tally = field(default_factory=dict)  # kept up to date

    def run(
        self,
        stage: str,
        task: Task,
        numbers: Sequence[int],
        total: int,
        collect: Collect,
        check: Callable[[], None] | None = None,
    ) -> None:
        """Call `collect(n, task(n, buffers))` for each number. Every worker calls `check` before it starts.

        No task is still running when this returns or raises.
        """
        lock, done = threading.Lock(), total - len(numbers)
        with contextlib.closing(Progress(stage, done, total, self.progress, self.tally)) as progress:

            def finished(number: int, result: Any) -> None:
                with lock:
                    collect(number, result)
                    progress.advance()

            if self.client is None:
                self._on_threads(stage, task, numbers, finished)
            else:
                parcel = Parcel(cloudpickle.dumps((task, check)), stage, self.slots)
                _OnCluster(self.client, parcel).run(numbers, finished)

    def _on_threads(self, stage: str, task: Task, numbers: Sequence[int], finished: Collect) -> None:
        workers = min(self.slots, len(numbers))
        slots = TaskLimit(workers, self.threads // workers)

        def run(number: int) -> None:
            with slots.take() as buffers:
                if buffers is not None:
                    finished(number, worker.call(stage, task, number, buffers))

        graph = {(f"bspod-{stage}", n): (functools.partial(run, n),) for n in numbers}
        try:
            if workers == 1:
                dask.get(graph, list(graph))
            else:
                dask.threaded.get(graph, list(graph), num_workers=workers, chunksize=1)
        finally:
            slots.close()


class _OnCluster:
    """One stage. A thread watches the workers, since Dask would wait for ever on one that is paused."""

    def __init__(self, client: "Client", parcel: Parcel) -> None:
        self.client, self.parcel, self.name = client, parcel, f"bspod-{parcel.stage}-{parcel.token}"
        self.waiting: dict[Any, Future] = {}
        self.withdrawn: set[Any] = set()  # keys that were taken from paused workers
        self.stalled, self.over = False, threading.Event()

    def run(self, numbers: Sequence[int], finished: Collect) -> None:
        from distributed import KilledWorker, as_completed

        client, parcel = self.client, self.parcel
        # A small parcel goes with each task. A dependency would draw the tasks to the worker that has it.
        argument: Any = parcel
        if len(parcel.content) * max(len(numbers), 64) > 2**22:  # Dask mishandles keywords over 100 kB
            argument = client.submit(worker.same, parcel, key=f"bspod-setup-{parcel.token}")
        rounds = itertools.count()

        def submit(numbers: Sequence[int]) -> "list[Future]":
            again = next(rounds)
            keys = [(self.name, n, again) for n in numbers]
            futures = client.map(worker.run_task, numbers, key=keys, parcel=argument)
            self.waiting.update(zip(keys, futures, strict=True))
            return futures

        futures = as_completed(submit(numbers), loop=client.loop)
        threading.Thread(target=self._watch, daemon=True).start()
        try:
            for batch in futures.batches():
                while batch:
                    # A few at a time, so that results do not pile up in the client.
                    some, batch = batch[:4], batch[4:]
                    if again := self._collect(some, finished):
                        futures.update(submit(again))
        except KilledWorker as error:
            raise ResourceError(
                f"Workers keep dying in the {parcel.stage} stage, most likely for lack of memory. "
                "Run the job again with a lower max_memory or with larger workers."
            ) from error
        finally:
            self.over.set()
            if client.status == "running":
                with contextlib.suppress(OSError):
                    client.cancel(list(self.waiting.values()))
                    futures.clear()
                    client.run(worker.close, parcel.token, on_error="ignore")

    def _collect(self, futures: "list[Future]", finished: Collect) -> list[int]:
        """Take in the results. Returns the tasks that were withdrawn instead."""
        from concurrent.futures import CancelledError

        while True:
            if self.stalled:
                raise ResourceError(
                    f"Every worker is paused for lack of memory, and has been for {PAUSED_SECONDS:.0f} s. "
                    "Free what else they hold or restart them, or lower max_memory, and run the same job "
                    "again: it continues from its finished tasks."
                )
            again = {future.key for future in futures} & self.withdrawn
            try:
                results = self.client.gather([future for future in futures if future.key not in again])
                break
            except CancelledError:
                if not self.stalled and again == {future.key for future in futures} & self.withdrawn:
                    raise
        for future in futures:
            del self.waiting[future.key]
        for number, result, retries in results:
            for pid, text in retries:
                if pid != os.getpid():
                    log.warning("on a worker: %s", text)
            if isinstance(result, Exception):
                raise result
            finished(number, result)
        return [key[1] for key in again]  # type: ignore[index, misc]

    def _watch(self) -> None:
        client, stage, moving = self.client, self.parcel.stage, time.monotonic()
        known: dict[str, str] = {}
        while not self.over.wait(WATCH_SECONDS) and client.status == "running":
            with contextlib.suppress(Exception):  # a lost scheduler is the stage's own to report
                states = worker_states(client)
                for address in known.keys() - states.keys():
                    log.warning("%s: worker %s is gone; retrying its tasks on others", stage, address)
                if known and not states:
                    log.warning("%s: waiting for workers", stage)
                paused = [address for address, state in states.items() if state == "paused"]
                if fresh := [address for address in paused if known.get(address) != "paused"]:
                    log.warning("%s: paused for lack of memory: %s", stage, ", ".join(fresh))
                known, working = states, "running" in states.values()
                busy = client.run(worker.shed, self.parcel.token, workers=paused) if paused else {}
                if not paused or working or any(busy.values()):
                    moving = time.monotonic()
                if working and (idle := [address for address in paused if not busy.get(address)]):
                    self._withdraw(idle)
                elif time.monotonic() - moving > PAUSED_SECONDS:
                    self.stalled = True
                    client.cancel(list(self.waiting.values()))

    def _withdraw(self, workers: list[str]) -> None:
        given = itertools.chain(*self.client.processing(workers).values())
        if futures := [future for key in given if (future := self.waiting.get(key))]:
            self.withdrawn.update(future.key for future in futures)
            self.client.cancel(futures)
