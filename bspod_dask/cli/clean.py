"""`bspod clean`: find what stopped jobs left behind, and remove it."""

import argparse

from bspod_dask.cli.record_flags import storage_options_from_flags
from bspod_dask.errors import OptionError, StoreError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod clean``."""
    about = "an unfinished store, or a folder of stores or scratch (default: this one and the temporary one)"
    parser.add_argument("places", nargs="*", metavar="PLACE", help=about)
    about = "remove them, so that they cannot be resumed (default: only list them)"
    parser.add_argument("--remove", action="store_true", help=about)
    parser.add_argument("--storage-options", metavar="JSON", help="fsspec options for a URL")


def run(args: argparse.Namespace) -> None:
    """List the folders of unfinished jobs. Those of living jobs are never removed."""
    from bspod_dask.storage.claims import InUse, glance_seconds
    from bspod_dask.storage.locations import Location
    from bspod_dask.storage.sizes import format_size
    from bspod_dask.storage.unfinished import Unfinished
    from bspod_dask.storage.workspace import temporary_folder

    options = storage_options_from_flags(args)
    places = [Location.at(place, options) for place in args.places]
    found: dict[Unfinished, None] = {}
    for place in places or [Location.at("."), temporary_folder()]:
        if not (own := Unfinished.of_store(place)) and not place.exists():
            raise OptionError(f"There is nothing at {place}. Check the path.")
        for job in [own] if own else Unfinished.under(place):
            other = job.scratch_elsewhere()
            found |= dict.fromkeys(filter(None, [Unfinished.at(other) if other else None, job]))
    abandoned = 0
    for job in found:
        if job.home.remote and not job.folder.remote:
            if options is None:
                print(f"{job.folder}: belongs to {job.home}. Give --storage-options to see if it is in use.")
                continue
            job = Unfinished(job.folder, Location.at(job.home.path, options))
        size, holder = format_size(job.size()), job.holder(glance_seconds())
        state = f"in use by {holder}" if holder.alive else "abandoned"
        if args.remove and not holder.alive:
            try:
                job.remove()
                state = "removed"
            except InUse:
                state = "in use"
            except StoreError as error:
                state = f"kept. {error}"
        abandoned += state == "abandoned"
        print(f"{job.folder}: {size}, {state}")
    if not found:
        print("No unfinished job has left anything there.")
    elif abandoned:
        print("Run a job again to finish it, or add --remove to give up the abandoned ones.")
