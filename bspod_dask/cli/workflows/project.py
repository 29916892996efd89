"""`bspod project`: write the amplitudes of a result's modes in a record on its grid."""

import argparse

from bspod_dask.cli.cluster_flags import cluster_from_flags
from bspod_dask.cli.results.flags import result_from_flags
from bspod_dask.cli.workflows import after


def add_arguments(parser: argparse.ArgumentParser) -> None:
    after.add_derived_flags(parser, with_record=True)
    parser.add_argument(
        "--run-dim", metavar="DIM", help="the record's dimension of runs (default: the result's)"
    )


def run(args: argparse.Namespace) -> None:
    from bspod_dask.analysis.projection import project
    from bspod_dask.analysis.projection.matching import field_names

    after.check_output(args)
    result = result_from_flags(args.result, args)
    args.variables = args.variables or field_names(result)
    record, reading = after.record_from_flags(args)
    with cluster_from_flags(args):
        amplitudes = project(result, record, run_dim=args.run_dim, **reading, **after.choice_from_flags(args))
        after.write_output(amplitudes, "projection", args)
