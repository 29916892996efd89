"""Where a job's tasks run, and what must hold of a cluster's workers before they do."""

import contextlib
import logging
import os
import socket
import sys
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import psutil

from bspod_dask.engine.plan.problem import Resources
from bspod_dask.engine.resources import WORKER_SHARE, active_client, find_resources, free_memory
from bspod_dask.engine.run.worker import other_release
from bspod_dask.engine.source.identity import Sighting
from bspod_dask.errors import ResourceError, StoreError
from bspod_dask.storage.locations import Location
from bspod_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Worker

log = logging.getLogger(__name__)
# What this worker held when it was at its emptiest, and the checks that it has passed.
_RESTING: list[int] = []
_PASSED: set[str] = set()


@contextlib.contextmanager
def placed(
    max_memory: int | None, *, on_workers: bool, may_travel: bool = True, wait: bool = True
) -> Iterator[tuple["Client | None", Resources]]:
    """The cluster to run on, if any, and what it offers. `on_workers` is for a record that lives there.

    Without `wait`, workers are neither waited for nor checked.
    """
    with contextlib.ExitStack() as stack:
        if (host := _host_of_this_task()) and not on_workers:
            # A sweep with `client.map` would otherwise start all at once, each with the cluster's memory.
            memory = max_memory or _share_of(host)
            yield None, Resources(memory, memory, 1)
            return
        if host:
            from distributed import worker_client

            client = stack.enter_context(worker_client())  # gives this task's thread back meanwhile
        else:
            client = active_client() if may_travel or on_workers else None
        if client and client.asynchronous:
            raise ResourceError(
                "A job waits for its tasks, which would block the event loop of this asynchronous Client. "
                "Run it in a thread, as in `await asyncio.to_thread(bd.bspod, record, n_f)`."
            )
        try:
            if client and wait:
                _check_workers(client)
            yield client, find_resources(max_memory, client, wait=wait)
        except Exception as error:
            if client and _is_lost(client, error):
                raise ResourceError(
                    "The scheduler was lost, or it cancelled the job's tasks. Start it again and run the "
                    "same job: it continues from its finished tasks."
                ) from None
            raise


def _is_lost(client: "Client", error: Exception) -> bool:
    from distributed.comm import CommClosedError

    lost = isinstance(error, CancelledError | CommClosedError) or client.status != "running"
    return lost and not isinstance(error, ValueError)  # ours say what went wrong


def _host_of_this_task() -> "Worker | None":
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return distributed.get_worker()
    return None


def _share_of(host: "Worker") -> int:
    """The memory that one of a worker's threads may take."""
    _RESTING[:] = [min([*_RESTING, psutil.Process().memory_info().rss])]
    limit = host.memory_manager.memory_limit
    room = int(WORKER_SHARE * limit) - _RESTING[0] if limit else int(WORKER_SHARE * free_memory())
    return max(1, room // host.state.nthreads)


def worker_states(client: "Client") -> dict[str, str]:
    """Each worker's status, such as "running" or "paused"."""
    try:
        workers = client.scheduler_info(n_workers=-1)["workers"]
    except TypeError:  # before distributed 2025.4, which always lists them all
        workers = client.scheduler_info()["workers"]
    return {address: about["status"] for address, about in workers.items()}


def _check_workers(client: "Client") -> None:
    def release() -> str:  # sent as code, since the worker may have another release or none
        import importlib

        return str(importlib.import_module("bspod_dask.version").__version__)

    if not client.nthreads():
        log.info("waiting for workers")
        waking = client.submit(os.getpid, pure=False)  # a task is what wakes an adaptive cluster
        while not waking.done() and not client.nthreads():
            time.sleep(0.1)
    found = client.run(release, on_error="return")
    if others := [
        f"worker {address} has {own if isinstance(own, str) else 'none that it can import'}"
        for address, own in sorted(found.items())
        if own != __version__ and not isinstance(own, OSError)  # which is from one that has just left
    ]:
        more = f", and {len(others) - 3} more differ" if len(others) > 3 else ""
        raise other_release(", ".join(others[:3]) + more, __version__)
    if set(worker_states(client).values()) == {"paused"}:
        raise ResourceError(
            "Every worker is paused for lack of memory. Free what they hold, or restart them."
        )


@dataclass(frozen=True)
class SharedView:
    """A check that a worker sees the client's folders and record."""

    folders: list[Location]
    transform: Location | None
    record: Sighting | None
    probe: str = field(default_factory=lambda: f"probe-{uuid.uuid4().hex}")

    def establish(self, client: "Client") -> None:
        """Make the check on the workers that are there. Those that join later make it before their tasks."""
        self.leave_probes()
        for outcome in client.run(_quietly, self, on_error="ignore").values():
            if outcome:
                raise outcome

    def leave_probes(self) -> None:
        for folder in self.folders:
            folder.write(self.probe, [b""])

    def __call__(self) -> None:
        if self.probe in _PASSED:
            return
        unseen = [folder for folder in self.folders if folder.read(self.probe) is None]
        unseen += [self.transform] if self.transform and not self.transform.exists() else []
        if fault := f"cannot see {unseen[0]}" if unseen else self.record and self.record.difference():
            raise StoreError(
                f"A worker on {socket.gethostname()} {fault}. Put the record, scratch= and store= on a "
                "file system or object store that the client and all workers share."
            )
        _PASSED.add(self.probe)


def _quietly(check: SharedView) -> StoreError | None:
    try:
        check()
    except StoreError as error:
        return error
    return None
