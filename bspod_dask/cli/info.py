"""Show what a record or a stored result holds."""

import argparse

from bspod_dask.cli.record_flags import add_record_flags, describe_from_flags
from bspod_dask.cli.results.flags import add_select_flag, is_result, result_from_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod info``."""
    add_record_flags(parser)
    add_select_flag(parser)


def run(args: argparse.Namespace) -> None:
    """Print the description."""
    if is_result(args):
        from bspod_dask.cli.results.summary import describe

        print(describe(result_from_flags(args.input[0], args, single=False)))
    else:
        print(describe_from_flags(args))
