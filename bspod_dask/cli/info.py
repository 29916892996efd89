"""Show what a record or a stored result holds."""

import argparse

from bspod_dask.cli.record_flags import add_record_flags, describe_from_flags, storage_options_from_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod info``."""
    add_record_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Print the description."""
    from bspod_dask.io.stored import is_ours, open_result

    storage = storage_options_from_flags(args)
    if len(args.input) == 1 and is_ours(args.input[0], storage):
        from bspod_dask.cli.results.summary import describe

        print(describe(open_result(args.input[0], storage_options=storage)))
    else:
        print(describe_from_flags(args))
