"""Show what a record or a stored result holds, or how far its job has got."""

import argparse
from typing import TYPE_CHECKING

from bspod_dask.cli.record_flags import (
    add_record_flags,
    describe_from_flags,
    open_from_flags,
    storage_options_from_flags,
)
from bspod_dask.cli.results.flags import add_select_flag, is_result, result_from_flags
from bspod_dask.errors import StoreError

if TYPE_CHECKING:
    import xarray as xr

    from bspod_dask.storage.locations import Location
    from bspod_dask.storage.unfinished import Unfinished

_MOST_FAULTS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod info``."""
    add_record_flags(parser)
    add_select_flag(parser)
    parser.add_argument("--verify", action="store_true", help="read every chunk, and name the damaged ones")


def run(args: argparse.Namespace) -> None:
    """Print the description."""
    from bspod_dask.storage.locations import Location
    from bspod_dask.storage.workspace import root_attributes

    place = Location.at(args.input[0], storage_options_from_flags(args))
    job = _job_of(place) if len(args.input) == 1 else None
    if job:
        print(_progress(job))
        if job.folder == place or not root_attributes(place):
            if args.verify:
                raise StoreError(f"{place} is incomplete, so it cannot be verified. Finish its job first.")
            return
        print("\nUntil that job ends, the store holds:")
    checked = _checksums(place) if args.verify and len(args.input) == 1 else None
    if is_result(args):
        from bspod_dask.cli.results.summary import describe

        print(describe(result := result_from_flags(args.input[0], args, single=False)))
        if args.verify:
            print(checked or _read_through(result))
    else:
        print(describe_from_flags(args))
        if args.verify:
            print(checked or _read_through(open_from_flags(args)))


def _job_of(place: "Location") -> "Unfinished | None":
    from bspod_dask.storage.unfinished import Unfinished

    try:
        return None if place.path.startswith(("http", "zip")) else Unfinished.of_store(place)
    except (StoreError, OSError):  # one may be allowed to read a record and not what lies beside it
        return None


def _progress(job: "Unfinished") -> str:
    from bspod_dask.storage.claims import glance_seconds

    holder = job.holder(glance_seconds())
    if holder.alive:
        state = f"alive, as {holder}"
    else:
        silence = "" if holder.alive is False else f" ({holder} gave no sign for {glance_seconds():.0f} s)"
        state = f"not running{silence}. Run it again to resume, or give it up with bspod clean"
    lines = [("unfinished", str(job.folder)), ("job", state)]
    lines += [(stage, f"{done} of {total} tasks") for stage, (done, total) in job.tally(holder).items()]
    if other := job.scratch_elsewhere():
        lines.append(("scratch", str(other)))
    return "\n".join(f"{name:<12}{text}" for name, text in lines)


def _checksums(place: "Location") -> str | None:
    """Check a store that this package wrote. None for anything else."""
    from bspod_dask.io.stored import verify

    chunks = list(verify(place))
    if faults := [fault for _, fault in chunks if fault]:
        more = [f"and {len(faults) - _MOST_FAULTS} more"] if len(faults) > _MOST_FAULTS else []
        listed = "\n  ".join(["", *faults[:_MOST_FAULTS], *more])
        raise StoreError(
            f"{len(faults)} of {len(chunks)} chunks are damaged. Copy or compute the store again.{listed}"
        )
    if not chunks or any(has_checksum for has_checksum, _ in chunks):
        return f"Verified: all {len(chunks)} chunks match their checksums." if chunks else None
    return f"All {len(chunks)} chunks are there in full. Format 1 has no checksums to verify them by."


def _read_through(dataset: "xr.Dataset") -> str:
    from bspod_dask.io.paths import reading

    with reading(dataset.encoding.get("source", "the input")):
        dataset.count().compute()
    return "Every value could be read. The files have no checksums of this package to verify them by."
