"""Run one stage's tasks on Dask: its threads, or a distributed cluster."""

import asyncio
import functools
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cloudpickle
import dask.threaded
from tqdm import tqdm

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.run.concurrency import TaskLimit
from bspod_dask.errors import BspodError, ResourceError

if TYPE_CHECKING:
    from distributed import Client

Task = Callable[[int, Buffers], Any]
Collect = Callable[[int, Any], object]


@dataclass(frozen=True)
class Runner:
    client: "Client | None"  # None for threads
    slots: int
    threads: int
    progress: bool | None  # None shows bars in a terminal or notebook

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
        with _bar(stage, total, total - len(numbers), self.progress) as bar:
            lock = threading.Lock()

            def finished(number: int, result: Any) -> None:
                with lock:
                    collect(number, result)
                    bar.update()

            if self.client is None:
                self._on_threads(stage, task, numbers, finished)
            else:
                self._on_cluster(
                    stage, _Parcel(cloudpickle.dumps((task, check)), self.slots), numbers, finished
                )

    def _on_threads(self, stage: str, task: Task, numbers: Sequence[int], finished: Collect) -> None:
        workers = min(self.slots, len(numbers))
        slots = TaskLimit(workers, self.threads // workers)

        def run(number: int) -> None:
            with slots.take() as buffers:
                if buffers is not None:
                    finished(number, task(number, buffers))

        graph = {(f"bspod-{stage}", n): (functools.partial(run, n),) for n in numbers}
        try:
            if workers == 1:
                dask.get(graph, list(graph))
            else:
                dask.threaded.get(graph, list(graph), num_workers=workers, chunksize=1)
        finally:
            slots.close()

    def _on_cluster(self, stage: str, parcel: "_Parcel", numbers: Sequence[int], finished: Collect) -> None:
        from distributed import KilledWorker, as_completed

        assert self.client is not None
        client, name = self.client, f"bspod-{stage}-{parcel.token}"
        # A small parcel goes with each task. A dependency would draw the tasks to the worker that has it.
        argument: Any = parcel
        if len(parcel.content) * max(len(numbers), 64) > 2**22:  # Dask mishandles keywords over 100 kB
            argument = client.submit(_same, parcel, key=f"bspod-setup-{parcel.token}")
        futures = as_completed(
            client.map(_on_worker, numbers, key=[(name, n) for n in numbers], parcel=argument),
            loop=client.loop,
        )
        try:
            for batch in futures.batches():
                while batch:
                    # A few at a time, so that results do not pile up in the client.
                    some, batch = batch[:4], batch[4:]
                    for number, result in client.gather(some):
                        if isinstance(result, Exception):
                            raise result
                        finished(number, result)
        except KilledWorker as error:
            raise ResourceError(
                f"Workers keep dying in the {stage} stage, most likely for lack of memory. "
                "Run the job again with a lower max_memory or with larger workers."
            ) from error
        finally:
            if client.status == "running":
                client.cancel(list(futures.futures))
                futures.clear()
                client.run(_close, parcel.token, on_error="ignore")


def _bar(stage: str, total: int, done: int, shown: bool | None) -> tqdm:
    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # Plain text works in terminals, notebooks and log files alike.
    file = sys.stdout if "ipykernel" in sys.modules else sys.stderr
    # A stage that is over in an instant gets no bar.
    return tqdm(
        desc=f"{stage:<8}", total=total, initial=done, unit="task", disable=not shown, file=file, delay=0.25
    )


@dataclass(frozen=True)
class _Parcel:
    """A stage's task, unpacked once in each worker. It may hold credentials, so it does not print."""

    content: bytes = field(repr=False)
    slots: int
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


def _same(parcel: _Parcel) -> _Parcel:
    return parcel


def _on_worker(number: int, parcel: _Parcel) -> tuple[int, Any]:
    """Run a task. Faults of the input or the disk are returned, to keep tracebacks out of the logs."""
    try:
        with _LOCK:
            if parcel.token in _CLOSED:
                return number, None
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
                return number, None if buffers is None else opened.task(number, buffers)
        finally:
            with _LOCK:
                opened.running, opened.last_used = opened.running - 1, time.monotonic()
    except (BspodError, OSError) as error:
        return number, error


def _close_when_idle(token: str) -> None:
    """Free a stage's memory even if its client was killed and never says so."""
    while token in _OPENED:
        time.sleep(1.0)
        with _LOCK:
            opened = _OPENED.get(token)
            if opened and not opened.running and time.monotonic() - opened.last_used > _IDLE_SECONDS:
                _OPENED.pop(token).slots.close()
            del opened


async def _close(token: str) -> None:
    def close() -> None:
        with _LOCK:
            _CLOSED.append(token)
            opened = _OPENED.pop(token, None)
        if opened:
            opened.slots.close()

    await asyncio.to_thread(close)
