"""`bspod run`: decompose a record and store the result."""

import argparse
import contextlib
import inspect
from typing import Any

from bspod_dask.cli.cluster_flags import add_cluster_flags, cluster_from_flags
from bspod_dask.cli.record_flags import add_record_flags, open_from_flags, storage_options_from_flags
from bspod_dask.cli.weight_flags import add_weight_flags, weights_from_flags
from bspod_dask.errors import OptionError

# Flags that go to the method under the same name, when they are given.
_OPTIONS = (
    *("n_f", "bands", "n_fft", "time_bandwidth", "n_tapers", "overlap", "ell", "n_modes", "mode_shapes"),
    *("f_range", "window", "subtract_mean", "two_sided", "uneven", "missing", "run_dim", "precision"),
    *("store", "overwrite", "scratch", "max_memory", "progress", "dt"),
)
_METHODS = {"bspod": "bspod", "welch": "welch_spod", "fourier": "fourier_transform"}
# These programs reject some vectors in every real record, so their gaps are no sign of a fault.
_PIV_FORMATS = ("OpenPIV", "DaVis", "PIVlab", "PIVview", "TSI", "Dantec")


def _number_or_word(text: str) -> int | float | str:
    """Words such as 'adaptive' pass through, for the method to accept or refuse."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    parser.add_argument("-o", "--store", "--output", metavar="OUT.zarr", help="where the result goes")
    add_record_flags(parser)
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=list(_METHODS), default="bspod", help="fourier stores the transform")
    add("--n-f", type=_number_or_word, metavar="N", help="Fourier bins per band, or 'adaptive'")
    add("--bands", type=float, nargs="+", metavar="LOW HIGH", help="instead of --n-f: pairs of frequencies")
    add("--ell", type=_number_or_word, help="attribution exponent from 0 to inf, or 'auto' (default)")
    add("--n-fft", type=int, metavar="N", help="welch: snapshots per block")
    add("--time-bandwidth", type=float, metavar="NW", help="welch with --window dpss (default 4)")
    add("--n-tapers", type=int, metavar="K", help="welch with --window dpss (default 2 NW - 1)")
    add("--overlap", type=float, metavar="FRACTION", help="of bands (default 0) or of blocks (default 0.5)")
    add("--window", metavar="NAME", help="such as hann, kaiser,8 or none (default none; hann for welch)")
    add("--n-modes", type=_number_or_word, metavar="N", help="modes kept per band, or 'all' (default 3)")
    add("--mode-shapes", action=switch, help="without them, only spectra are computed")
    add("--f-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="keep the bands that reach into it")
    add("--subtract-mean", action=switch, help="on by default")
    add("--two-sided", action=switch, help="on by default for complex records")
    add("--uneven", choices=["raise", "interpolate"], help="if the time steps are uneven")
    gaps = "if points have gaps in time (default: interpolate for PIV exports, else raise)"
    add("--missing", choices=["raise", "interpolate", "mean", "mask"], help=gaps)
    add("--run-dim", metavar="DIM", help="a dimension of independent runs to pool")
    add("--precision", choices=["single", "double"], help="default: the record's")
    add_weight_flags(parser)
    add = parser.add_argument_group("job").add_argument
    add("--overwrite", action="store_true", help="replace an earlier result, once the new one is complete")
    add("--scratch", metavar="FOLDER", help="for intermediate data (default: beside the result)")
    add("--max-memory", metavar="SIZE", help="that the job may add to any process, such as 2GB")
    add("--progress", action=switch, help="default: on in a terminal")
    add("--dry-run", action="store_true", help="print the plan and stop")
    add_cluster_flags(parser)


def run(args: argparse.Namespace) -> None:
    import bspod_dask as bd
    from bspod_dask.cli.summary import describe
    from bspod_dask.io.stored import is_ours
    from bspod_dask.options import job_settings, protect_input
    from bspod_dask.storage.workspace import check_store

    if args.store is None and not args.dry_run:
        raise OptionError("No place for the result was given. Add -o OUT.zarr.")
    method = getattr(bd, _METHODS[args.method])
    storage = storage_options_from_flags(args)
    options: dict[str, Any] = _options(args) | {"storage_options": storage}
    if args.dry_run:
        options.setdefault("store", "result.zarr")
    where = job_settings(options.get("store"), args.overwrite, args.scratch, storage, args.max_memory)
    protect_input(where, args.input)
    if where.store and not args.dry_run:
        check_store(where.store, where.overwrite)

    stored = len(args.input) == 1 and is_ours(args.input[0], storage)
    record = bd.open_result(args.input[0], storage_options=storage) if stored else open_from_flags(args)
    if stored and args.variables:
        raise OptionError("--variables does not apply to a stored transform. Choose them when making it.")
    if record.encoding.get("source_format", "").startswith(_PIV_FORMATS):
        options.setdefault("missing", "interpolate")
    if args.weights:
        options["weights"] = None
    if unknown := [name for name in options if name not in inspect.signature(method).parameters]:
        flag = "--" + unknown[0].replace("_", "-")
        raise OptionError(f"{flag} does not apply to --method {args.method}. Leave it out.")
    with cluster_from_flags(args):
        if args.weights:
            options["weights"] = weights_from_flags(args, record)
        if args.dry_run:
            print(bd.plan(record, method=args.method, **options))
            return
        result = method(record, **options)
    print(describe(result))


def _options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    if args.bands:
        if len(args.bands) % 2:
            raise OptionError("--bands takes pairs of frequencies. Give them as in --bands 10 20 20 40.")
        options["bands"] = list(zip(args.bands[::2], args.bands[1::2], strict=True))
    if args.n_modes == "all":
        options["n_modes"] = None
    if args.window and "," in args.window:
        options["window"] = tuple(_number_or_word(word.strip()) for word in args.window.split(","))
    return options
