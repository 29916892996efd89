"""Copy a record to a Zarr store, or export a result to NetCDF, MATLAB, CSV or VTK."""

import argparse

from bspod_dask.cli.cluster_flags import options_from_flag
from bspod_dask.cli.record_flags import add_record_flags, open_from_flags, storage_options_from_flags
from bspod_dask.cli.results.flags import add_select_flag, is_result, result_from_flags
from bspod_dask.cli.results.output import add_output_flags, check_file, names_a_file, write_file
from bspod_dask.errors import OptionError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod convert``."""
    add_record_flags(parser)
    add_select_flag(parser)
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
    parser.add_argument("-q", "--quiet", action="store_true", help="no progress and no log")
    parser.add_argument("--store-options", metavar="JSON", help="fsspec options for OUT alone")
    add_output_flags(parser)
    about = "for VTK: a mesh to write the modes on (default: the record's own)"
    parser.add_argument("--mesh", dest="export_mesh", metavar="PATH", help=about)


def run(args: argparse.Namespace) -> None:
    """Convert, and say what was written."""
    import bspod_dask as bd
    from bspod_dask.storage.locations import Location

    storage = storage_options_from_flags(args)
    output = Location.at(args.output)
    if is_result(args):
        check_file(args.output, args)
        write_file(result_from_flags(args.input[0], args, single=False), args.output, args)
        return
    if args.mat_version or args.export_mesh:
        raise OptionError("--mat-version and --mesh apply to the export of a result. Leave them out.")
    if names_a_file(args.output):
        raise OptionError(
            f"A record converts to Zarr only, not to {output}. Give a name such as record.zarr."
        )
    record = bd.convert(
        open_from_flags(args),
        args.output,
        overwrite=args.overwrite,
        max_memory=args.max_memory,
        progress=False if args.quiet else args.progress,
        storage_options=storage,
        store_options=options_from_flag(args.store_options, "--store-options"),
    )
    print(f"Wrote {record.sizes['time']} snapshots of {', '.join(map(str, record.data_vars))} to {output}")
    if "time" not in record.coords:
        print("The files give no time step, so pass --dt when you decompose it.")
