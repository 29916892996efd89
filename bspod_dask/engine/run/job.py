"""A job from start to finish: plan, check, resume or start, run, publish, tidy up."""

import contextlib
import errno
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import xarray as xr

from bspod_dask.engine.plan import Plan, describe
from bspod_dask.engine.plan.problem import Layout, Problem, Resources
from bspod_dask.engine.run.attempt import Attempt, fingerprint
from bspod_dask.engine.run.cluster import placed
from bspod_dask.engine.run.pipeline import Inputs, Outputs
from bspod_dask.engine.run.progress import duration
from bspod_dask.engine.run.room import fitted
from bspod_dask.errors import OptionError, RecordError, ResourceError, StoreError
from bspod_dask.kernels.gaps import Gap
from bspod_dask.storage.locations import Location, StorageOptions
from bspod_dask.storage.retries import without_secrets
from bspod_dask.storage.workspace import Workspace, check_store, scratch_parent
from bspod_dask.storage.zarr_writer import write_store

log = logging.getLogger(__name__)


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
    with placed(settings.max_memory, on_workers=inputs.source.on_workers, wait=False) as (_, resources):
        return _planned(_situated(problem, inputs, settings, resources), settings, resources)[0]


def _planned(problem: Problem, settings: Settings, resources: Resources) -> tuple[Plan, Layout, Resources]:
    scratch = scratch_parent(settings.store, settings.scratch)
    layout, resources, in_files = fitted(problem, resources, scratch, by_default=settings.max_memory is None)
    plan = describe(problem, layout, resources)
    plan = replace(plan, peak_memory=plan.peak_memory + in_files, max_memory=plan.max_memory + in_files)
    return plan, layout, resources


class Job:
    """A planned job that holds its folders."""

    def __init__(self, attempt: Attempt, settings: Settings) -> None:
        self.attempt, self.settings, self.complete = attempt, settings, False

    def run(self) -> Outputs:
        outputs = self.attempt.run()
        self.files = outputs.files
        return outputs

    def publish(self, result: xr.Dataset) -> None:
        """Complete the store around what the tasks wrote, and give it its name. Nothing, without a store."""
        if (workspace := self.attempt.workspace) and workspace.store:
            hints = {"max_memory": budget} if (budget := self.settings.max_memory) else {}
            write_store(result, workspace.result, workspace.growing, self.files, hints)
            self.complete = True
            workspace.publish()

    def worth_keeping(self, error: BaseException) -> bool:
        """Whether its work could serve another attempt, once the cause of `error` is mended."""
        # A fault met while reading, such as a damaged chunk, leaves a stage unfinished.
        unfinished = any(done < total for done, total in self.attempt.tally.values())
        hopeless = isinstance(error, Gap | OptionError) or (type(error) is RecordError and not unfinished)
        return self.complete or not (hopeless or self.attempt.layout.in_memory)


@contextlib.contextmanager
def planned_job(problem: Problem, inputs: Inputs, settings: Settings) -> Iterator[Job]:
    """Plan a job, or take up an earlier attempt at it. On leaving, only work that can be resumed is kept."""
    start, store = time.monotonic(), settings.store
    with (
        plain_disk_errors(),
        placed(settings.max_memory, on_workers=inputs.source.on_workers) as (client, resources),
    ):
        if store:
            check_store(store, settings.overwrite)
        problem = _situated(problem, inputs, settings, resources)
        plan, layout, resources = _planned(problem, settings, resources)
        _log_plan(plan, resources)
        if layout.in_memory and not store:
            yield Job(Attempt(problem, inputs, layout, resources, client, settings.progress, None), settings)
        else:
            identity = fingerprint(problem, inputs)
            workspace, job, keep = (
                Workspace(store, settings.scratch, settings.overwrite, identity),
                None,
                False,
            )
            try:
                if store:
                    check_store(store, settings.overwrite)  # another job may have finished meanwhile
                attempt = Attempt(problem, inputs, layout, resources, client, settings.progress, workspace)
                attempt.begin(identity)
                yield (job := Job(attempt, settings))
            except BaseException as error:
                keep = job is None or job.worth_keeping(error)
                raise
            finally:
                if workspace.close(keep=keep):
                    log.info("stopped after %s; its work is in %s", _since(start), workspace.home)
    log.info("finished in %s%s", _since(start), f"; the result is in {store}" if store else "")


def _since(start: float) -> str:
    return duration(time.monotonic() - start)


def _log_plan(plan: Plan, resources: Resources) -> None:
    where = f"{resources.processes} worker process(es) of " if resources.cluster else ""
    log.info("plan: on %s%d thread(s)", where, resources.threads)
    for line in repr(plan).splitlines():
        log.info("plan: %s", line)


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


@contextlib.contextmanager
def plain_disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise ResourceError(
                f"The disk is full or over quota ({error.strerror}). Free some space and run the same job "
                "again: it continues from its finished tasks."
            ) from None
        raise StoreError(
            f"Reading or writing failed: {without_secrets(error)}. Check the paths and permissions of the "
            "record, store= and scratch=, and run the same job again."
        ) from error
