"""The flags that choose the weights of the inner product."""

import argparse
import contextlib
import os
from typing import TYPE_CHECKING

from bspod_dask.cli.workflows.before import add_gas_flags, compressible_from_flags
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.spelling import did_you_mean

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

_MEASURES = ("trapezoidal", "cylindrical", "cell-sizes")
_HELPERS = (*_MEASURES, "latitude", "compressible", "variance")


def add_weight_flags(parser: argparse.ArgumentParser) -> None:
    """Add --weights, and the flags of its helpers."""
    add = parser.add_argument_group("weights of the inner product").add_argument
    about = f"{', '.join(_HELPERS)}, a variable of the record, or a file; several multiply (default: 1)"
    add("--weights", nargs="+", action="extend", metavar="WHAT", help=about)
    add("--radius", metavar="NAME", help="radial coordinate of cylindrical weights (default: r)")
    add("--mesh", metavar="PATH", help="VTK file or OpenFOAM case to take cell-sizes from (default: INPUT)")
    add_gas_flags(parser)


def weights_from_flags(args: argparse.Namespace, record: "xr.Dataset") -> "xr.DataArray | None":
    """The product of the weights that --weights names. A dry run leaves out the variance."""
    words = [
        _helper(part) or part
        for word in args.weights or ()
        for part in ([word] if os.path.exists(word) else word.split(","))
    ]
    for name, helper in (("radius", "cylindrical"), ("mesh", "cell-sizes")):
        if getattr(args, name) is not None and helper not in words:
            raise OptionError(f"--{name} has no effect on its own. Add --weights {helper}.")
    if not words:
        return None
    if len(set(words)) < len(words) or sum(word in _MEASURES for word in words) > 1:
        raise OptionError(
            f"--weights {' '.join(words)} would count the same factor twice. "
            f"Name each once, and only one of {', '.join(_MEASURES)}."
        )
    import numpy as np
    import xarray as xr

    from bspod_dask.labels.fourier import is_fourier, unlabel_fourier
    from bspod_dask.labels.record import unlabel
    from bspod_dask.labels.weights import point_weights
    from bspod_dask.options import SeriesOptions
    from bspod_dask.weights import inverse_variance

    if is_fourier(record):
        labels = unlabel_fourier(record, None).labels
    else:
        labels = unlabel(record, SeriesOptions(time_dim="time", run_dim=args.run_dim, dt=1.0)).labels
    coords = {name: c for name, c in labels.coords.coords.items() if set(c.dims) <= set(labels.dims)}
    # A snapshot's labels, without its values.
    grid = xr.DataArray(np.broadcast_to(1.0, labels.shape), dims=labels.dims).assign_coords(coords)
    product = xr.DataArray(1.0)
    for factor in (_factor(word, record, grid, args) for word in words if word != "variance"):
        # Laid on the record's own points first: a product of DataArrays would keep only shared labels.
        laid = grid.reset_coords(drop=True).copy(data=point_weights(factor, labels))
        product = product * laid.isel({dim: 0 for dim in laid.dims if dim not in factor.dims}, drop=True)
    if "variance" in words and not args.dry_run:
        product = product * inverse_variance(
            record, weights=product, time_dim="time", run_dim=args.run_dim, max_memory=args.max_memory
        )
    return product.rename("weights")


def _helper(word: str) -> str | None:
    name = word.strip().lower().replace("_", "-").removeprefix("inverse-")
    return name if name in _HELPERS else None


def _factor(
    word: str, record: "xr.Dataset", grid: "xr.DataArray", args: argparse.Namespace
) -> "xr.DataArray":
    from bspod_dask import weights

    if word in ("trapezoidal", "latitude"):
        return getattr(weights, word)(grid)
    if word == "compressible":
        return compressible_from_flags(args, record)
    if word == "cylindrical":
        return weights.cylindrical(grid, r=args.radius)
    if word == "cell-sizes":
        if args.mesh is None:
            with contextlib.suppress(RecordError):
                return weights.cell_sizes(grid)
        return weights.cell_sizes(grid, mesh=args.mesh or args.input[0])
    if word in record.variables:
        if not set(record[word].dims) <= set(grid.dims):
            raise OptionError(
                f"--weights {word}: it varies along {record[word].dims}, but weights may vary only along "
                f"{grid.dims}. Save one snapshot of it to a file, and give that."
            )
        return record[word]
    if os.path.exists(word):
        return _from_file(word, grid)
    static = [str(name) for name in grid.coords if grid[name].ndim and grid[name].dtype.kind in "biuf"]
    known = [*_HELPERS, *static]
    raise OptionError(
        f"--weights {word}: there is no such helper, variable or file.{did_you_mean(word, known)} "
        f"Choose from {', '.join(known)}, or give a file."
    )


def _from_file(path: str, grid: "xr.DataArray") -> "xr.DataArray":
    import xarray as xr

    try:
        arrays = _read_arrays(path)
    except (OSError, ValueError, EOFError) as error:
        raise OptionError(
            f"--weights {path} cannot be read ({error}). "
            "Give a NetCDF, Zarr, MATLAB or .npy file, or a text file of numbers alone."
        ) from None
    names = [name for name in arrays if name.lower() in ("weights", "weight")] or list(arrays)
    if len(names) != 1:
        raise OptionError(f"--weights {path} holds the arrays {names}. Call the right one 'weights'.")
    array = arrays[names[0]]
    if isinstance(array, xr.DataArray):
        return array
    space = {dim: size for dim, size in grid.sizes.items() if dim != "variable"}
    for sizes in (space, dict(grid.sizes)):
        if array.squeeze().shape == tuple(size for size in sizes.values() if size != 1):
            return xr.DataArray(array.reshape(tuple(sizes.values())), dims=list(sizes))
    raise OptionError(
        f"--weights {path} has shape {array.shape}, but the record's points have {space}. "
        "Save the weights with that shape, or as NetCDF with named dimensions."
    )


def _read_arrays(path: str) -> "dict[str, xr.DataArray | np.ndarray]":
    """A file's arrays by name, labelled if the format has labels."""
    import h5py
    import numpy as np
    import scipy.io
    import xarray as xr

    if os.path.isdir(path):
        return {str(k): v for k, v in xr.load_dataset(path, engine="zarr", consolidated=False).items()}
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return {"weights": np.load(path, mmap_mode="r", allow_pickle=False)}
    if start.startswith(b"MATLAB 7"):
        with h5py.File(path) as mat:
            return {name: node[()].T for name, node in mat.items() if isinstance(node, h5py.Dataset)}
    if start.startswith(b"MATLAB"):
        return {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    if start.startswith((b"\x89HDF", b"CDF")):
        engine = "scipy" if start.startswith(b"CDF") else "h5netcdf"
        return {str(name): array for name, array in xr.load_dataset(path, engine=engine).items()}
    delimiter = "," if path.lower().endswith(".csv") else None
    return {"weights": np.loadtxt(path, delimiter=delimiter, encoding="utf-8-sig")}
