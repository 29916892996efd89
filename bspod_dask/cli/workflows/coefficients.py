"""`bspod coefficients`: write the modes' complex amplitudes against time."""

import argparse

from bspod_dask.cli.cluster_flags import cluster_from_flags
from bspod_dask.cli.results.flags import result_from_flags
from bspod_dask.cli.workflows.after import add_derived_flags, check_output, choice_from_flags, write_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_derived_flags(parser, with_record=False)


def run(args: argparse.Namespace) -> None:
    from bspod_dask.analysis.time_domain import time_coefficients

    check_output(args)
    result = result_from_flags(args.result, args)
    with cluster_from_flags(args):
        write_output(time_coefficients(result, **choice_from_flags(args)), "time coefficients", args)
