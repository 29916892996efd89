"""`bspod report`: write one HTML page from a stored result."""

import argparse
from pathlib import Path

from bspod_dask.cli.plot import add_shared_flags, plane_from_flags
from bspod_dask.cli.results.flags import result_from_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod report``."""
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="ends in .html (default: RESULT.html)")
    add("--title", metavar="TEXT", help="default: the name of FILE")
    add_shared_flags(parser)


def run(args: argparse.Namespace) -> None:
    """Write the report, and say where it is."""
    from bspod_dask.reporting import report

    path = report(
        result_from_flags(args.input, args),
        args.output or f"{Path(args.input).stem}.html",
        title=args.title,
        variables=args.variables,
        plane=plane_from_flags(args),
        strouhal=args.strouhal,
        overwrite=args.overwrite,
    )
    print(f"Wrote {path}")
