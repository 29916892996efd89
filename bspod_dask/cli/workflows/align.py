"""`bspod align`: how alike a result's modes are to another's, or to given shapes."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from bspod_dask.cli.cluster_flags import add_cluster_flags, cluster_from_flags
from bspod_dask.cli.record_flags import storage_options_from_flags
from bspod_dask.cli.results.flags import add_select_flag, result_from_flags
from bspod_dask.errors import OptionError, RecordError

if TYPE_CHECKING:
    import xarray as xr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="RESULT", help="a stored result, or its NetCDF export")
    add("other", metavar="OTHER", help="another result, or shapes on the same grid as Zarr or NetCDF")
    add("-o", "--output", metavar="OUT.csv", help="write the table instead of printing it")
    add_select_flag(parser)
    add("--variables", nargs="+", metavar="NAME", help="of the shapes (default: 'modes', else all)")
    add("--overwrite", action="store_true", help="replace the table")
    add("--storage-options", metavar="JSON", help="fsspec options for a URL")
    add_cluster_flags(parser)


def run(args: argparse.Namespace) -> None:
    import bspod_dask as bd
    from bspod_dask.io.export.files import check_free, staged

    path = args.output and Path(args.output).expanduser()
    if path:
        if path.suffix.lower() != ".csv":
            raise OptionError(f"{path}: the alignment is written as a table. End the name with .csv.")
        check_free(path, overwrite=args.overwrite)
    result, other = result_from_flags(args.result, args), _other(args)
    with cluster_from_flags(args):
        values = bd.alignment(result, other)
    table = values.reset_coords(drop=True).to_series().dropna().reset_index()
    if not path:
        print(table.to_string(index=False, float_format="{:.5g}".format))
        return
    with staged(path, overwrite=args.overwrite) as draft:
        table.to_csv(draft, index=False)
    print(f"Wrote {path}")


def _other(args: argparse.Namespace) -> "xr.Dataset":
    import xarray as xr

    from bspod_dask.analysis.selection import by_dims
    from bspod_dask.io.export.netcdf import is_export
    from bspod_dask.io.names import match_variables
    from bspod_dask.io.stored import is_ours
    from bspod_dask.storage.locations import Location

    storage = storage_options_from_flags(args)
    if is_export(args.other) or is_ours(args.other, storage):
        whole = argparse.Namespace(**vars(args) | {"select": None})
        return result_from_flags(
            args.other, args if by_dims(result_from_flags(args.other, whole, single=False)) else whole
        )
    place = Location.at(args.other, storage)
    try:
        if os.path.isfile(place.path):
            with open(place.path, "rb") as file:
                engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
            shapes = xr.open_dataset(place.path, engine=engine, cache=False)
        else:
            shapes = xr.open_zarr(place.zarr_store(read_only=True), consolidated=False)
    except (OSError, ValueError) as error:
        raise RecordError(
            f"{place} cannot be read ({error}). Give a result, or labelled shapes as Zarr or NetCDF."
        ) from None
    shapes = _joined(shapes)
    return (
        shapes[match_variables(args.variables, [str(name) for name in shapes], str(place))]
        if args.variables
        else shapes
    )


def _joined(shapes: "xr.Dataset") -> "xr.Dataset":
    """Classic NetCDF has no complex numbers, so NAME_real and NAME_imag stand for NAME."""
    for name in [str(name).removesuffix("_real") for name in shapes if str(name).endswith("_real")]:
        if f"{name}_imag" in shapes:
            parts = [f"{name}_real", f"{name}_imag"]
            real, imaginary = (shapes[part].chunk("auto") for part in parts)
            shapes = shapes.drop_vars(parts).assign({name: real + 1j * imaginary})
    return shapes
