"""The flags that say which record to open and how to read it."""

import argparse
import json
from typing import TYPE_CHECKING

from bspod_dask.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

    from bspod_dask.io.options import ReadOptions


def add_record_flags(parser: argparse.ArgumentParser) -> None:
    """Add INPUT and the options of `open_record`."""
    parser.add_argument(
        "input", nargs="+", metavar="INPUT", help="a file, folder, pattern, URL or list of files"
    )
    group = parser.add_argument_group("reading the record")
    group.add_argument(
        "--variables",
        nargs="+",
        metavar="NAME",
        help="fields to keep (default: all but flags and derived ones)",
    )
    group.add_argument(
        "--time-dim",
        metavar="DIM",
        help="name or number of the time axis or column; 'files' or 'rows' if each of those is a snapshot",
    )
    group.add_argument(
        "--dt",
        type=_quantity,
        help="time between snapshots, such as 5e-4 or 0.5ms; replaces the files' times",
    )
    group.add_argument("--fs", type=_quantity, help="sampling rate, such as 2000 or 2kHz, in place of --dt")
    group.add_argument("--columns", nargs="+", metavar="NAME", help="names of a text table's columns")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark of a text table")
    group.add_argument(
        "--holes", choices=["raise", "ignore"], default="raise", help="if the files' numbering has holes"
    )
    group.add_argument("--region", metavar="NAME", help="region, block, part or patch of a solver's mesh")
    group.add_argument("--storage-options", metavar="JSON", help="fsspec options for a URL")


def storage_options_from_flags(args: argparse.Namespace) -> dict[str, object] | None:
    """The value of --storage-options, which is never echoed because it may hold credentials."""
    if args.storage_options is None:
        return None
    try:
        options = json.loads(args.storage_options)
    except json.JSONDecodeError:
        options = None
    if not isinstance(options, dict):
        raise OptionError("""--storage-options must be a JSON object, such as '{"anon": true}'.""")
    return options


def open_from_flags(args: argparse.Namespace) -> "xr.Dataset":
    """Open the record that the flags describe."""
    from bspod_dask.io.files import find_files

    options = _options(args)
    return find_files(args.input, options).open(options)


def describe_from_flags(args: argparse.Namespace) -> str:
    """What is understood of the record that the flags describe."""
    from bspod_dask.io.describe import describe_files

    return describe_files(args.input, _options(args))


def _options(args: argparse.Namespace) -> "ReadOptions":
    from bspod_dask.io.options import ReadOptions
    from bspod_dask.labels.time_axis import step_from

    return ReadOptions(
        variables=_names(args.variables),
        time_dim=args.time_dim,
        dt=step_from(args.dt, args.fs),
        columns=_names(args.columns),
        decimal=args.decimal,
        holes=args.holes,
        region=args.region,
        storage_options=storage_options_from_flags(args),
    )


def _quantity(text: str) -> float | str:
    """A bare number, or text with a unit for the library to parse."""
    try:
        return float(text)
    except ValueError:
        return text


def _names(words: list[str] | None) -> tuple[str, ...] | None:
    """Names given as separate words, or as one word with commas."""
    if words and len(words) == 1:
        return tuple(name.strip() for name in words[0].split(","))
    return tuple(words) if words else None
