"""Copy a record to a Zarr store, or export a result to NetCDF, MATLAB or VTK."""

import argparse

from bspod_dask.cli.record_flags import add_record_flags, open_from_flags, storage_options_from_flags
from bspod_dask.errors import OptionError

_EXPORT_SUFFIXES = (".nc", ".mat", ".h5", ".vtk", ".vtu", ".vts", ".vtr", ".vti", ".vtp", ".pvd")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod convert``."""
    add_record_flags(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a Zarr store; for a result, the suffix sets the format",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace what this command wrote before")
    parser.add_argument("--max-memory", metavar="SIZE", help="most memory to use, such as 2GB")
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a progress bar")


def run(args: argparse.Namespace) -> None:
    """Convert, and say what was written."""
    import bspod_dask as bd
    from bspod_dask.io.stored import is_ours
    from bspod_dask.storage.locations import Location

    storage = storage_options_from_flags(args)
    output = Location.at(args.output)
    if len(args.input) == 1 and is_ours(args.input[0], storage):
        bd.export(
            bd.open_result(args.input[0], storage_options=storage), args.output, overwrite=args.overwrite
        )
        print(f"Wrote {output}")
        return
    if args.output.lower().endswith(_EXPORT_SUFFIXES):
        raise OptionError(
            f"A record converts to Zarr only, not to {output}. Give a name such as record.zarr."
        )
    record = bd.convert(
        open_from_flags(args),
        args.output,
        overwrite=args.overwrite,
        max_memory=args.max_memory,
        progress=args.progress,
        storage_options=storage,
    )
    print(f"Wrote {record.sizes['time']} snapshots of {', '.join(map(str, record.data_vars))} to {output}")
    if "time" not in record.coords:
        print("The files give no time step, so pass --dt when you decompose it.")
