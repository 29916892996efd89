"""What the commands that derive something from a result share: their flags, and where the output goes."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

from bspod_dask.cli.cluster_flags import add_cluster_flags
from bspod_dask.cli.record_flags import add_record_flags, open_from_flags, storage_options_from_flags
from bspod_dask.cli.results.flags import add_select_flag
from bspod_dask.cli.workflows.before import add_symmetry_flags, split_from_flags
from bspod_dask.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

    from bspod_dask.options import Missing, Step


class Choice(TypedDict):
    modes: list[int] | None
    f_range: tuple[float, float] | None
    max_memory: str | None


class Reading(TypedDict):
    dt: "Step"
    missing: "Missing | None"
    scratch: str | None
    storage_options: dict[str, object] | None
    progress: bool | None


def add_derived_flags(parser: argparse.ArgumentParser, *, with_record: bool) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="a stored result, or its NetCDF export")
    add("-o", "--output", required=True, metavar="OUT", help="a Zarr store, or a .nc file")
    add_select_flag(parser)
    add(
        "--modes", type=int, nargs="+", metavar="N", help="mode numbers, from 0 (default: all that were kept)"
    )
    add("--f-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="only these frequencies")
    add("--overwrite", action="store_true", help="replace an earlier output, once the new one is complete")
    add("--max-memory", metavar="SIZE", help="that may be added to any process, such as 2GB")
    if with_record:
        add("--missing", choices=["raise", "interpolate", "mean", "mask"], help="default: the result's")
        add("--scratch", metavar="FOLDER", help="for the record's transform (default: beside the result)")
        add("--progress", action=argparse.BooleanOptionalAction, help="default: on in a terminal")
        add_record_flags(parser)
        add_symmetry_flags(parser)
    else:
        add("--storage-options", metavar="JSON", help="fsspec options for a URL")
    add_cluster_flags(parser)


def choice_from_flags(args: argparse.Namespace) -> Choice:
    return {
        "modes": args.modes,
        "f_range": args.f_range and tuple(args.f_range),
        "max_memory": args.max_memory,
    }


def record_from_flags(args: argparse.Namespace) -> "tuple[xr.Dataset, Reading]":
    """The other record, split as the flags say, and the options for reading it."""
    from bspod_dask.labels.time_axis import step_from

    reading: Reading = {
        "dt": step_from(args.dt, args.fs),
        "missing": args.missing,
        "scratch": args.scratch,
        "storage_options": storage_options_from_flags(args),
        "progress": args.progress,
    }
    return split_from_flags(args, open_from_flags(args)), reading


def is_netcdf(args: argparse.Namespace) -> bool:
    return Path(args.output).suffix.lower() == ".nc"


def check_output(args: argparse.Namespace) -> None:
    """Refuse now what `write_output` would refuse after the work."""
    from bspod_dask.analysis.derived import check_derived
    from bspod_dask.cli.results.output import names_a_file
    from bspod_dask.io.export.files import check_free
    from bspod_dask.options import job_settings, protect_input
    from bspod_dask.storage.locations import Location

    if names_a_file(args.output) and not is_netcdf(args):
        raise OptionError(
            f"{args.output}: this command writes Zarr or NetCDF. End the name with .zarr or .nc."
        )
    storage = storage_options_from_flags(args)
    protect_input(
        job_settings(args.output, storage_options=storage), [args.result, *getattr(args, "input", ())]
    )
    if is_netcdf(args):
        check_free(Path(args.output).expanduser(), overwrite=args.overwrite)
    else:
        check_derived(Location.at(args.output, storage), args.overwrite)


def as_fields(values: "xr.DataArray | xr.Dataset") -> "xr.Dataset":
    import xarray as xr

    return values if isinstance(values, xr.Dataset) else values.to_dataset(name=values.name or "data")


def write_output(values: "xr.DataArray | xr.Dataset", what: str, args: argparse.Namespace) -> None:
    from bspod_dask.analysis.derived import write_derived
    from bspod_dask.engine.resources import free_memory
    from bspod_dask.io.export.files import Destination
    from bspod_dask.io.export.netcdf import write_netcdf
    from bspod_dask.storage.locations import Location
    from bspod_dask.storage.sizes import parse_size

    dataset = as_fields(values)
    if is_netcdf(args):
        memory = parse_size(args.max_memory) if args.max_memory else free_memory()
        write_netcdf(dataset, Destination(Path(args.output).expanduser(), args.overwrite, memory, None, None))
    else:
        write_derived(
            dataset, Location.at(args.output, storage_options_from_flags(args)), what, args.overwrite
        )
    announce(dataset, what, args)


def announce(dataset: "xr.Dataset", what: str, args: argparse.Namespace) -> None:
    from bspod_dask.storage.locations import Location

    sizes = ", ".join(f"{dim}: {size}" for dim, size in dataset.sizes.items())
    print(f"Wrote the {what} to {Location.at(args.output)}: {', '.join(map(str, dataset))} ({sizes})")
