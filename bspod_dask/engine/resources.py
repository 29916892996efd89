"""How much memory and how many threads a job has: on this machine, or on the active cluster."""

import contextlib
import itertools
import os
import socket
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import dask
import psutil
from dask.system import cpu_count

from bspod_dask.engine.plan.problem import Resources
from bspod_dask.errors import ResourceError

if TYPE_CHECKING:
    from distributed import Client, Worker

# Of free memory, leave some to the page cache and to other programs.
FREE_SHARE = 0.7
# Dask's workers warn at 70% of their limit and stop taking tasks at 80%.
WORKER_SHARE = 0.68
# A default budget drifts, if only by what the first attempt made the workers import. A resumed job, whose
# tasks may have filled it, can go this far.
_UTMOST_FREE_SHARE = 0.85
_UTMOST_WORKER_SHARE = 0.78


def active_client() -> "Client | None":
    """The current `distributed.Client`, unless Dask has been told to use a local scheduler."""
    distributed = sys.modules.get("distributed")
    if distributed is None or dask.config.get("scheduler", None) in (*_SERIAL, "threads", "threading"):
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


_SERIAL = ("sync", "synchronous", "single-threaded")


def local_threads() -> int:
    if dask.config.get("scheduler", None) in _SERIAL:
        return 1
    return int(
        dask.config.get("num_workers", None) or min(cpu_count(), _slurm("CPUS_PER_TASK") or sys.maxsize)
    )


class _Report(NamedTuple):
    """What a worker says of itself."""

    process: tuple[str, int]  # host and id
    threads: int
    limit: int | None
    resident: int
    free: int
    paused: bool


def find_resources(max_memory: int | None, client: "Client | None", *, wait: bool = True) -> Resources:
    """With `wait`, a cluster that has no workers yet is given a task, which also wakes an adaptive one."""
    free, reports = free_memory(), _reports(client, wait) if client else []

    def taking(free_share: float, worker_share: float) -> Resources:
        here = int(free_share * free) if max_memory is None else max_memory
        if not reports:
            return Resources(here, here, 1 if client else local_threads(), cluster=client is not None)
        threads: Counter[tuple[str, int]] = Counter()
        for report in reports:
            threads[report.process] += report.threads
        on_host = Counter(host for host, _ in threads)
        hard = [int(worker_share * r.limit) - r.resident for r in reports if r.limit]
        soft = [int(free_share * r.free) // on_host[r.process[0]] for r in reports if not r.limit]
        memory = min(hard + (soft if max_memory is None else [max_memory]))
        if (socket.gethostname(), os.getpid()) in threads:
            # Workers inside this process share its budget with what the client holds.
            memory, here = memory // 2, here // 2
        return Resources(max(memory, 1), here, max(threads.values()), len(threads), cluster=True)

    return replace(taking(FREE_SHARE, WORKER_SHARE), utmost=taking(_UTMOST_FREE_SHARE, _UTMOST_WORKER_SHARE))


def _reports(client: "Client", wait: bool) -> list[_Report]:
    # An OSError is from a worker that has just left, as an adaptive cluster's do when they have no task.
    answers = [a for a in client.run(_report, on_error="return").values() if not isinstance(a, OSError)]
    if not answers and wait:
        task = client.submit(_report, pure=False)
        answers = [task.exception() or task.result()]
    reports = [answer for answer in answers if isinstance(answer, _Report)]
    if answers and not reports:
        raise ResourceError(
            "No worker could run bspod_dask. Install the same version on the workers as on the client."
        )
    # A worker that is paused for memory gets no tasks, so its lack of room does not count.
    return [report for report in reports if not report.paused] or reports


def _report(dask_worker: "Worker | None" = None) -> _Report:
    from distributed import get_worker

    import bspod_dask.engine.run.pipeline  # noqa: F401  (what tasks import counts as already resident)

    worker = dask_worker or get_worker()
    return _Report(
        (socket.gethostname(), os.getpid()),
        worker.state.nthreads,
        worker.memory_manager.memory_limit,
        psutil.Process().memory_info().rss,
        free_memory(),
        worker.status.name == "paused",
    )


def free_memory() -> int:
    """Bytes that this process can still take: the least of the machine's, its cgroups' and SLURM's."""
    rooms = [psutil.virtual_memory().available, *cgroup_room()]
    cpus = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or 1
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cpus:
        rooms.append(megabytes * 2**20 - psutil.Process().memory_info().rss)
    return max(min(rooms), 1)


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def cgroup_room(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The room under each memory limit, version 1 or 2, on this process's cgroup and those above it."""
    rooms = []
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limits = ("memory.limit_in_bytes",) if controllers else ("memory.max", "memory.high")
        # Page cache counts as usage but gives way. Anonymous and shared memory (tmpfs) do not.
        held = ("total_rss", "total_shmem") if controllers else ("anon", "shmem")
        group = Path(path.lstrip("/"))
        for level, limit in itertools.product((group, *group.parents), limits):
            folder = root / controllers / level
            with contextlib.suppress(OSError, ValueError):
                stat = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                rooms.append(int((folder / limit).read_text()) - sum(int(stat.get(name, 0)) for name in held))
    return rooms
