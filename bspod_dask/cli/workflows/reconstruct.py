"""`bspod reconstruct`: write a record made of chosen modes and frequencies."""

import argparse

from bspod_dask.cli.cluster_flags import cluster_from_flags
from bspod_dask.cli.results.flags import result_from_flags
from bspod_dask.cli.workflows.after import (
    add_derived_flags,
    as_fields,
    check_output,
    choice_from_flags,
    write_output,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_derived_flags(parser, with_record=False)
    parser.add_argument(
        "--add-mean", action=argparse.BooleanOptionalAction, default=True, help="on by default"
    )
    parser.add_argument(
        "--physical", action="store_true", help="of a wavenumber: back on the periodic dimension"
    )


def run(args: argparse.Namespace) -> None:
    from bspod_dask.analysis.time_domain import reconstruct
    from bspod_dask.symmetry import from_wavenumbers

    check_output(args)
    result = result_from_flags(args.result, args)
    with cluster_from_flags(args):
        record = reconstruct(result, add_mean=args.add_mean, **choice_from_flags(args))
        fields = as_fields(record)
        write_output(from_wavenumbers(fields) if args.physical else fields, "reconstruction", args)
