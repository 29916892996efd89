"""`bspod extend`: write the part of another record that goes with each mode."""

import argparse

from bspod_dask.cli.cluster_flags import cluster_from_flags
from bspod_dask.cli.results.flags import result_from_flags
from bspod_dask.cli.workflows import after


def add_arguments(parser: argparse.ArgumentParser) -> None:
    after.add_derived_flags(parser, with_record=True)


def run(args: argparse.Namespace) -> None:
    from bspod_dask.analysis.projection import extend
    from bspod_dask.storage.locations import Location

    after.check_output(args)
    result = result_from_flags(args.result, args)
    record, reading = after.record_from_flags(args)
    # The modes may be too large for memory, so a NetCDF file is copied from a store.
    netcdf = after.is_netcdf(args)
    store = f"{args.output}.unexported.zarr" if netcdf else args.output
    with cluster_from_flags(args):
        options = after.choice_from_flags(args)
        extended = extend(
            result, record, store=store, overwrite=args.overwrite or netcdf, **reading, **options
        )
        if netcdf:
            after.write_output(extended, "extension", args)
            Location.at(store).remove()
        else:
            after.announce(extended, "extension", args)
