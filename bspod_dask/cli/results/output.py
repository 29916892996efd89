"""Where a command puts a result. The suffix of the name decides the format."""

import argparse
import json
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bspod_dask.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

# Formats that we do not write. A Zarr folder of such a name would only mislead.
_FOREIGN = (
    *(".h5", ".hdf5", ".hdf", ".nc4", ".cdf", ".netcdf", ".npy", ".npz", ".pkl", ".json", ".txt", ".tsv"),
    *(".dat", ".plt", ".xls", ".xlsx", ".parquet", ".vtr", ".vti", ".vtp", ".vtm", ".vtkhdf", ".xmf"),
    *(".cgns", ".zip", ".tar", ".gz", ".png", ".jpg", ".jpeg", ".svg", ".pdf", ".gif", ".mp4", ".tif"),
    *(".tiff", ".xdmf"),
)
# Each with its shortest abbreviation.
_SECRET_FLAGS = {
    "--storage-options": "--stora",
    "--store-options": "--store-",
    "--scratch-options": "--scratch-",
}
_PAGES = (".html", ".htm")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    about = "of a .mat file (default: 5 up to 256 MB, then 7.3)"
    parser.add_argument("--mat-version", choices=["5", "7.3"], help=about)


def names_a_file(path: str) -> bool:
    """Whether the suffix is that of some format other than Zarr."""
    from bspod_dask.io.export import WRITERS

    return Path(path).suffix.lower() in (*WRITERS, *_PAGES, *_FOREIGN)


def check_file(path: str, args: argparse.Namespace) -> None:
    """Refuse now what `write_file` would refuse after the work."""
    from bspod_dask.io.export import export_suffix
    from bspod_dask.io.export.files import check_free
    from bspod_dask.io.mesh.vtk_cells import import_pyvista
    from bspod_dask.storage.locations import Location

    if is_page(path):
        if Location.at(path).remote:
            raise OptionError("A report is written to a local file. Give the path of one.")
    elif export_suffix(path) == ".vtk":
        import_pyvista()
    if Location.at(path) in map(Location.at, args.input):
        raise OptionError(f"{path} is the input. Choose another name for the output.")
    check_free(Path(path).expanduser(), overwrite=args.overwrite)


def is_page(path: str) -> bool:
    return Path(path).suffix.lower() in _PAGES


def write_file(result: "xr.Dataset", path: str, args: argparse.Namespace) -> None:
    """Export the result, or write its report, and say so."""
    import bspod_dask as bd
    from bspod_dask.cli.results.flags import select

    if is_page(path):
        written = bd.report(select(result, (), single=True), path, overwrite=args.overwrite)
    else:
        version, mesh = getattr(args, "mat_version", None), getattr(args, "export_mesh", None)
        written = bd.export(
            result, path, overwrite=args.overwrite, max_memory=args.max_memory, mat_version=version, mesh=mesh
        )
    print(f"Wrote {written}")


def command_line(words: Sequence[str]) -> str:
    """The command as a shell would take it, without what may hold credentials."""
    kept, rest = [], iter(words)
    for word in rest:
        flag, equals, _ = word.partition("=")
        if any(flag.startswith(start) and full.startswith(flag) for full, start in _SECRET_FLAGS.items()):
            if not equals:
                next(rest, None)
        elif "://" in word:
            kept.append(re.sub(r"(?<=://)[^/]*@|\?[^/?]*=.*", "", word))
        else:
            kept.append(word)
    return shlex.join(["bspod", *kept])


def record_command(result: "xr.Dataset", args: argparse.Namespace) -> None:
    """Keep the command in a finished store. It is no part of the job, which other flags may resume."""
    from bspod_dask.cli.cluster_flags import options_from_flag
    from bspod_dask.cli.record_flags import storage_options_from_flags
    from bspod_dask.storage.locations import Location
    from bspod_dask.storage.workspace import ROOT

    own = options_from_flag(args.store_options, "--store-options")
    store = Location.at(result.encoding["source"], storage_options_from_flags(args) if own is None else own)
    root = json.loads(store.read(ROOT) or b"")
    root["attributes"]["command"] = result.attrs["command"] = command_line(args.words)
    store.write(ROOT, [json.dumps(root, indent=2).encode()])
