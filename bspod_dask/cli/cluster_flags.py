"""The flags that say where a job runs."""

import argparse
import contextlib
import json
import logging
import os
from collections.abc import Iterator

from bspod_dask.errors import OptionError, ResourceError

# A LocalCluster drops a worker for good if it is absent 15 s after any of its deaths, even while restarting.
AWAIT_RESTARTS = {"distributed.deploy.lost-worker-timeout": "365 days"}


def add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cluster (default: threads in this process)")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="start N single-threaded workers on this machine"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    where.add_argument("--scheduler-file", metavar="FILE", help="use the scheduler that wrote this file")
    group.add_argument("--worker-memory", metavar="SIZE", help="with --workers: each one's memory limit")


def options_from_flag(text: str | None, flag: str) -> dict[str, object] | None:
    """Options for fsspec. They are never echoed, because they may hold credentials."""
    if text is None:
        return None
    with contextlib.suppress(json.JSONDecodeError):
        if isinstance(options := json.loads(text), dict):
            return options
    raise OptionError(f"""{flag} must be a JSON object, such as '{{"anon": true}}'.""")


@contextlib.contextmanager
def cluster_from_flags(args: argparse.Namespace) -> Iterator[None]:
    """Make the cluster that the flags ask for, if any, the active one."""
    if args.worker_memory and args.workers is None:
        raise OptionError("--worker-memory applies to workers that this command starts. Add --workers N.")
    if args.workers is None and args.scheduler is None and args.scheduler_file is None:
        yield
        return
    import dask
    from distributed import Client, LocalCluster

    from bspod_dask.engine.resources import free_memory
    from bspod_dask.storage.sizes import parse_size

    with contextlib.ExitStack() as stack:
        # The client logs pages of tracebacks about a lost scheduler, which the job reports in a line.
        chatter = logging.getLogger("distributed.client")
        stack.callback(chatter.setLevel, chatter.level)
        chatter.setLevel(logging.CRITICAL)
        if args.workers is not None:
            if args.workers < 1:
                raise OptionError(f"--workers {args.workers} is out of range. Give at least 1.")
            limit = parse_size(args.worker_memory, "--worker-memory") if args.worker_memory else None
            stack.enter_context(dask.config.set(AWAIT_RESTARTS))
            cluster = LocalCluster(
                n_workers=args.workers,
                threads_per_worker=1,
                memory_limit=limit or free_memory() // args.workers,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.ERROR,
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        elif args.scheduler_file and not os.path.isfile(args.scheduler_file):
            raise OptionError(
                f"There is no scheduler file {args.scheduler_file}. "
                "Start `dask scheduler --scheduler-file FILE` first, and wait for it to write the file."
            )
        else:
            try:
                stack.enter_context(Client(args.scheduler, scheduler_file=args.scheduler_file))
            except (OSError, ValueError) as error:
                raise ResourceError(
                    f"Cannot reach the scheduler ({error}). Check its address, and that it is running."
                ) from None
        yield
