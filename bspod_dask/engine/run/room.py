"""Whether a job's files fit: on their disks, and in memory where a folder lives there."""

import logging
from dataclasses import replace

from bspod_dask.engine.plan import Plan, describe
from bspod_dask.engine.plan.planner import make_layout
from bspod_dask.engine.plan.problem import MIB, Layout, Problem, Resources
from bspod_dask.engine.resources import free_memory
from bspod_dask.errors import ResourceError, StoreError
from bspod_dask.storage.locations import Location
from bspod_dask.storage.sizes import format_size
from bspod_dask.storage.unfinished import Unfinished
from bspod_dask.storage.workspace import PARTIAL, Workspace

log = logging.getLogger(__name__)
# Less scratch than this is lost among what no budget accounts for.
_TRIFLE = 16 * MIB


def fitted(
    problem: Problem, resources: Resources, scratch: Location, *, by_default: bool
) -> tuple[Layout, Resources, int]:
    """A layout, the resources left to its tasks, and the memory that its files in `scratch` take."""
    layout = make_layout(problem, resources)
    size = describe(problem, layout, resources).scratch_bytes
    if size < _TRIFLE or not scratch.in_memory():
        return layout, resources, 0
    # What an earlier attempt left there is no longer free, and yet is part of this job's size.
    left_over = sum(job.size() for job in filter(None, [Unfinished.at(scratch)]))
    budget = free_memory() if resources.cluster else resources.memory
    rest = budget - size + left_over * (by_default or resources.cluster)
    try:
        if resources.cluster and rest > 0:  # the workers' own limits hold as they are
            return layout, resources, 0
        if rest > 0:
            smaller = replace(resources, memory=rest, client_memory=rest, utmost=None)
            layout = make_layout(problem, smaller)
            return layout, smaller, describe(problem, layout, smaller).scratch_bytes
    except ResourceError:
        pass
    raise ResourceError(
        f"The job needs {format_size(size)} of scratch, and {str(scratch).removesuffix(PARTIAL)} is kept in "
        f"memory, of which {format_size(budget)} may be used. Point scratch= to a disk, or raise max_memory."
    )


def check_disk(plan: Plan, workspace: Workspace, spent: int) -> None:
    """Refuse a job that lacks room for what it has yet to write. `spent` was written and removed again."""
    needs: dict[int, tuple[Location, int, int]] = {}
    for place, own, size in (
        (workspace.elsewhere or workspace.home, workspace.scratch, plan.scratch_bytes - spent),
        (workspace.store, workspace.result, plan.result_bytes),
    ):
        if place and (disk := place.disk()):
            first, free, need = needs.get(disk[0], (place, disk[1], 0))
            needs[disk[0]] = first, free, need + max(0, size - sum(written for _, written, _ in own.files()))
    for place, free, size in needs.values():
        if size > free:
            raise ResourceError(
                f"The job needs {format_size(size)} of disk at {str(place).removesuffix(PARTIAL)}, where "
                f"{format_size(free)} is free. Free some (bspod clean finds abandoned scratch), or point "
                "scratch= or store= to a larger disk."
            )


def report_abandoned(workspace: Workspace) -> None:
    """Name the stopped jobs' folders that lie beside this one's. No one is waited for."""
    own = workspace.elsewhere or workspace.home
    parent = replace(own, path=own.path[: -len(own.name) - 1], fence=None)
    try:
        for job in Unfinished.under(parent):
            # A claim at a URL may need other credentials than this job has.
            if job.home != workspace.home and job.home.remote == own.remote and job.holder(0).alive is False:
                log.warning(
                    "%s holds %s from a job that is not running. Run that job again to "
                    "finish it, or remove the folder with bspod clean",
                    job.folder,
                    format_size(job.size()),
                )
    except (OSError, StoreError):
        pass  # a folder may be written in and yet not be listed
