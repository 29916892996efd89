"""A job from start to finish: plan, check, resume or start, run, publish, tidy up."""

import contextlib
import errno
import functools
import hashlib
import socket
import uuid
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.engine.plan import Plan, describe
from bspod_dask.engine.plan.planner import make_layout
from bspod_dask.engine.plan.problem import Layout, Problem, Resources, task_room
from bspod_dask.engine.resources import active_client, find_resources
from bspod_dask.engine.run.pipeline import Inputs, Outputs, Pipeline
from bspod_dask.engine.run.runner import Runner
from bspod_dask.errors import OptionError, RecordError, ResourceError, StoreError
from bspod_dask.storage.locations import Location, StorageOptions
from bspod_dask.storage.sizes import format_size
from bspod_dask.storage.workspace import PARTIAL, Workspace, check_store, scratch_parent
from bspod_dask.storage.zarr_writer import write_store
from bspod_dask.version import __version__


@dataclass(frozen=True)
class Settings:
    """Where and within what a job runs. None of this changes its numbers."""

    store: Location | None = None
    overwrite: bool = False
    scratch: Location | None = None
    storage_options: StorageOptions = field(default=None, repr=False)
    max_memory: int | None = None
    progress: bool | None = None


def plan_job(problem: Problem, inputs: Inputs, settings: Settings) -> Plan:
    resources = find_resources(settings.max_memory, active_client(), wait=False)
    problem = _situated(problem, inputs, settings, resources)
    return describe(problem, make_layout(problem, resources), resources)


class Job:
    """A planned job that holds its folders."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.worth_keeping = not pipeline.layout.in_memory

    def run(self) -> Outputs:
        outputs = self.pipeline.run()
        self.files = outputs.files
        return outputs

    def publish(self, result: xr.Dataset) -> None:
        """Complete the store around what the tasks wrote, and give it its name. Nothing, without a store."""
        if (workspace := self.pipeline.workspace) and workspace.store:
            write_store(result, workspace.result, workspace.growing, self.files)
            self.worth_keeping = True
            workspace.publish()


@contextlib.contextmanager
def planned_job(problem: Problem, inputs: Inputs, settings: Settings) -> Iterator[Job]:
    """Plan a job, or take up an earlier attempt at it. On leaving, only work that can be resumed is kept."""
    client = active_client()
    with _plain_disk_errors():
        if settings.store:
            check_store(settings.store, settings.overwrite)
        resources = find_resources(settings.max_memory, client)
        problem = _situated(problem, inputs, settings, resources)
        layout = make_layout(problem, resources)
        if layout.in_memory and not settings.store:
            runner = _runner(problem, layout, resources, client, settings)
            yield Job(Pipeline(problem, inputs, layout, runner, None, digests=False, check=None))
            return

        identity = _digest(__version__, problem, inputs.weights, inputs.bin_range)
        workspace = Workspace(settings.store, settings.scratch, settings.overwrite, identity)
        job, keep = None, True
        try:
            job = Job(_start(problem, inputs, settings, layout, resources, client, workspace, identity))
            yield job
            keep = False
        except (RecordError, OptionError):
            keep = False  # running it again would fail again
            raise
        finally:
            workspace.close(keep=keep and (job is None or job.worth_keeping) and workspace.has_progress())


def _situated(problem: Problem, inputs: Inputs, settings: Settings, resources: Resources) -> Problem:
    """The problem, with what follows from where its data are."""
    source = inputs.source
    staged = problem.transform is not None and source.needs_staging()
    graph = source.expression
    places = (settings.store, settings.scratch, inputs.files and inputs.files.place)
    return replace(
        problem,
        stored=settings.store is not None,
        remote=any(place and place.remote for place in places),
        dims=source.dims,
        cheap_to_read=source.cheap_to_read,
        staged_bytes=max(1, graph.shared_bytes) if graph and staged else 0,
        staged_tasks=sum(map(len, graph.rounds)) if graph and staged else 0,
        graph_rechunks=bool(graph and graph.rechunks),
        graph_bytes=graph.graph_bytes if graph else 0,
        client_reads=resources.cluster
        and not ((staged and source.on_workers) or inputs.files or source.travels()),
    )


def _runner(
    problem: Problem, layout: Layout, resources: Resources, client: Any, settings: Settings
) -> Runner:
    slots = describe(problem, layout, resources).concurrent_tasks
    return Runner(client, slots, resources.threads, settings.progress)


def _start(
    problem: Problem,
    inputs: Inputs,
    settings: Settings,
    layout: Layout,
    resources: Resources,
    client: Any,
    workspace: Workspace,
    identity: str,
) -> Pipeline:
    """Take up an earlier attempt at the very same job if there is one, else begin anew."""
    if settings.store:
        check_store(settings.store, settings.overwrite)  # another job may have finished meanwhile
    unfinished = workspace.home.read("manifest.json") is not None
    stamp = None
    by_box = problem.transform is not None and inputs.source.stamps_by_box
    if (unfinished or not layout.in_memory) and not by_box:
        stamp = str(sorted(inputs.files.place.files())) if inputs.files else inputs.source.stamp()
    digests = stamp is None and problem.transform is not None
    fingerprint = _digest(identity, stamp or (digests or uuid.uuid4().hex))

    def prepared(layout: Layout) -> Pipeline:
        _check_disk(describe(problem, layout, resources), settings, workspace)
        check = _check_workers_see(problem, inputs, client, workspace) if client else None
        runner = _runner(problem, layout, resources, client, settings)
        checksums = digests and not layout.in_memory
        return Pipeline(problem, inputs, layout, runner, workspace, digests=checksums, check=check)

    saved = workspace.resume(fingerprint)
    earlier = Layout(**saved) if saved else None
    if (
        earlier
        and not earlier.in_memory
        and earlier.task_bytes <= task_room(problem, resources, False)
        and (earlier.slab or not problem.client_reads)
        and (pipeline := prepared(earlier)).same_record()
    ):
        return pipeline
    workspace.start_afresh(fingerprint, asdict(layout))
    return prepared(layout)


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray):
            own = value[tuple(slice(None) if stride else slice(1) for stride in value.strides)]
            digest.update(f"{value.shape}{own.shape}{own.dtype}".encode() + own.tobytes())
        elif is_dataclass(value):
            for part in fields(value):
                if part.name != "client_reads":  # a job may move between threads and a cluster
                    add(getattr(value, part.name))
        else:
            digest.update(f"{value!r};".encode())

    for value in values:
        add(value)
    return digest.hexdigest()


def _check_disk(plan: Plan, settings: Settings, workspace: Workspace) -> None:
    needs: dict[int, list[Any]] = {}
    parent = scratch_parent(settings.store, settings.scratch)
    for place, own, size in (
        (parent, workspace.scratch, plan.scratch_bytes),
        (settings.store, workspace.result, plan.result_bytes),
    ):
        if place and (disk := place.disk()):
            need = needs.setdefault(disk[0], [place, disk[1], 0])
            need[2] += size - sum(written for _, written, _ in own.files())
    for place, free, size in needs.values():
        if size > free:
            raise ResourceError(
                f"The job needs {format_size(size)} of disk at {str(place).removesuffix(PARTIAL)}, where "
                f"{format_size(free)} is free. Free some, or point scratch= or store= to a larger disk."
            )


def _check_workers_see(
    problem: Problem, inputs: Inputs, client: Any, workspace: Workspace
) -> Callable[[], None]:
    """Check that the workers share the client's folders. Returns the check, for workers that join later."""
    token = uuid.uuid4().hex
    folders = [workspace.scratch, *([workspace.growing] if problem.stored else [])]
    for folder in folders:
        folder.write(f"probe-{token}", [b""])
    records = [] if problem.client_reads else inputs.source.locations()
    records += [inputs.files.place] if inputs.files else []
    check = functools.partial(_look, folders, f"probe-{token}", records)
    for outcome in client.run(_look_quietly, check, on_error="ignore").values():
        if outcome:
            raise outcome
    return check


def _look(folders: list[Location], probe: str, records: list[Location]) -> None:
    unseen = [folder for folder in folders if folder.read(probe) is None]
    if unseen := unseen + [record for record in records if not record.exists()]:
        raise StoreError(
            f"A worker on {socket.gethostname()} cannot see {unseen[0]}. Put the record, scratch= and "
            "store= on a file system or object store that the client and all workers share."
        )


def _look_quietly(check: Callable[[], None]) -> StoreError | None:
    try:
        check()
    except StoreError as error:
        return error
    return None


@contextlib.contextmanager
def _plain_disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise ResourceError(
                f"The disk is full or over quota ({error.strerror}). Free some space and run the same job "
                "again: it continues from its finished tasks."
            ) from None
        raise StoreError(
            f"Reading or writing failed: {error}. Check the paths and permissions of the record, store= "
            "and scratch=, and run the same job again."
        ) from error
