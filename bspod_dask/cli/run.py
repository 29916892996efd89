"""`bspod run`: decompose a record and store the result."""

import argparse
import contextlib
import inspect
import re
import warnings
from typing import TYPE_CHECKING, Any

from bspod_dask.cli.cluster_flags import add_cluster_flags, cluster_from_flags, options_from_flag
from bspod_dask.cli.record_flags import add_record_flags, open_from_flags, storage_options_from_flags
from bspod_dask.cli.results.flags import add_select_flag, select
from bspod_dask.cli.results.output import (
    add_output_flags,
    check_file,
    is_page,
    names_a_file,
    record_command,
    write_file,
)
from bspod_dask.cli.weight_flags import add_weight_flags, weights_from_flags
from bspod_dask.cli.workflows import before
from bspod_dask.errors import BspodError, OptionError

if TYPE_CHECKING:
    import xarray as xr

# Flags that go to the method under the same name, when they are given.
_OPTIONS = (
    *("n_f", "bands", "n_fft", "time_bandwidth", "n_tapers", "overlap", "ell", "n_modes", "mode_shapes"),
    *("f_range", "window", "subtract_mean", "two_sided", "uneven", "missing", "run_dim", "precision"),
    *("detrend", "by", "store", "overwrite", "scratch", "max_memory", "progress", "dt"),
)
_METHODS = {"bspod": "bspod", "welch": "welch_spod", "fourier": "fourier_transform"}
# These programs reject some vectors in every real record, so their gaps are no sign of a fault.
_PIV_FORMATS = ("OpenPIV", "DaVis", "PIVlab", "PIVview", "TSI", "Dantec")
# Ends the name of the store that a result has until it is exported.
_UNEXPORTED = ".unexported.zarr"
_BLOCK_MEAN = "--block-mean"


def _number_or_word(text: str) -> int | float | str:
    """Words such as 'adaptive' pass through, for the method to accept or refuse."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def join_block_mean(words: list[str]) -> list[str]:
    """Make one word of ``--subtract-mean block``. A flag with a value would swallow an INPUT after it."""
    joined: list[str] = []
    for word in words:
        if word == "block" and joined[-1:] == ["--subtract-mean"]:
            joined[-1] = _BLOCK_MEAN
        else:
            joined.append(_BLOCK_MEAN if word == "--subtract-mean=block" else word)
    return joined


def add_arguments(parser: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    formats = "a Zarr store, or by its suffix a .nc, .mat, .csv, .pvd, .vtu, .vts, .vtk or .html file"
    parser.add_argument("-o", "--store", "--output", metavar="OUT", help=formats)
    parser.add_argument("--report", metavar="FILE", help="write an HTML report too")
    add_select_flag(parser)
    add_output_flags(parser)
    add_record_flags(parser)
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=list(_METHODS), default="bspod", help="fourier stores the transform")
    part = "use only these, counted from 0 and without STOP; 150: cuts off a start-up"
    add("--snapshots", metavar="START:STOP", help=part)
    add("--n-f", type=_number_or_word, metavar="N", help="Fourier bins per band, or 'adaptive'")
    add("--bands", type=float, nargs="+", metavar="LOW HIGH", help="instead of --n-f: pairs of frequencies")
    add("--ell", type=_number_or_word, help="attribution exponent from 0 to inf, or 'auto' (default)")
    add("--n-fft", type=int, metavar="N", help="welch: snapshots per block")
    add("--time-bandwidth", type=float, metavar="NW", help="welch with --window dpss (default 4)")
    add("--n-tapers", type=int, metavar="K", help="welch with --window dpss or sine")
    overlaps = "of bands (default 0), or by frequency as in 0:0,500:0.75; or of blocks (default 0.5)"
    add("--overlap", type=before.number_or_table, metavar="FRACTION", help=overlaps)
    windows = "such as hann, tukey,0.2 or none; for welch also dpss or sine (default none; hann for welch)"
    add("--window", metavar="NAME", help=windows)
    add("--n-modes", type=_number_or_word, metavar="N", help="modes kept per band, or 'all' (default 3)")
    add("--mode-shapes", action=switch, help="without them, only spectra are computed")
    add("--f-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="keep the bands that reach into it")
    add("--subtract-mean", action=switch, help="on by default; '--subtract-mean block' for welch's blocks")
    add(_BLOCK_MEAN, dest="subtract_mean", action="store_const", const="block", help=argparse.SUPPRESS)
    add("--detrend", choices=["linear"], help="remove each point's straight line")
    add("--two-sided", action=switch, help="on by default for complex records")
    add("--uneven", choices=["raise", "interpolate"], help="if the time steps are uneven")
    gaps = "if points have gaps in time (default: interpolate for PIV exports, else raise)"
    add("--missing", choices=["raise", "interpolate", "mean", "mask"], help=gaps)
    add("--run-dim", metavar="DIM", help="a dimension of independent runs to pool")
    add("--by", nargs="+", action="extend", metavar="DIM", help="decompose each index of these on its own")
    add("--precision", choices=["single", "double"], help="default: the record's")
    before.add_symmetry_flags(parser)
    add_weight_flags(parser)
    add = parser.add_argument_group("job").add_argument
    add("--overwrite", action="store_true", help="replace an earlier result, once the new one is complete")
    add("--scratch", metavar="FOLDER", help="for intermediate data (default: beside the result)")
    add("--store-options", metavar="JSON", help="fsspec options for OUT alone")
    add("--scratch-options", metavar="JSON", help="fsspec options for --scratch alone")
    add("--max-memory", metavar="SIZE", help="that the job may add to any process, such as 2GB")
    add("--progress", action=switch, help="default: on in a terminal")
    add(
        "-q",
        "--quiet",
        action="store_true",
        help="no progress and no log; the summary, warnings and errors remain",
    )
    add("--dry-run", action="store_true", help="print the plan and stop")
    add_cluster_flags(parser)


def run(args: argparse.Namespace) -> None:
    import bspod_dask as bd
    from bspod_dask.cli.results.summary import describe
    from bspod_dask.options import job_settings, protect_input
    from bspod_dask.storage.workspace import check_store

    before.check_gas_flags(args)
    if args.method != "fourier":
        args.by = list(dict.fromkeys([*_words(args.by), *before.split_dims(args)]))
    method = getattr(bd, _METHODS[args.method])
    storage = storage_options_from_flags(args)
    own: dict[str, Any] = {
        f"{place}_options": options_from_flag(text, f"--{place}-options")
        for place in ("store", "scratch")
        if (text := getattr(args, f"{place}_options")) is not None
    }
    options: dict[str, Any] = _options(args) | {"storage_options": storage} | own
    if unknown := [name for name in options if name not in inspect.signature(method).parameters]:
        flag = "--" + unknown[0].replace("_", "-")
        raise OptionError(f"{flag} does not apply to --method {args.method}. Leave it out.")
    files = _files(args)
    temporary = bool(files) and (args.store is None or args.store in files)
    if temporary:
        options |= {"store": files[0] + _UNEXPORTED, "overwrite": True}
    if all(file.lower().endswith(".csv") for file in files) and temporary:
        options.setdefault("mode_shapes", False)
    store = options.setdefault("store", "result.zarr")
    where = job_settings(store, options["overwrite"], args.scratch, storage, args.max_memory, **own)
    protect_input(where, args.input)
    if where.store and not args.dry_run:
        check_store(where.store, where.overwrite)

    record = _open(args)
    if record.encoding.get("source_format", "").startswith(_PIV_FORMATS):
        options.setdefault("missing", "interpolate")
    parts = before.split_from_flags(args, record)
    with cluster_from_flags(args), warnings.catch_warnings():
        if not args.by:  # the summary prints every finding, but only of some indices of --by
            warnings.simplefilter("ignore", bd.QualityWarning)
        if args.weights:
            options["weights"] = weights_from_flags(args, record)
        if args.dry_run:
            print(bd.plan(parts, method=args.method, **options))
            return
        result = method(parts, **options)
    record_command(result, args)
    try:
        chosen = select(result, args.select or (), single=False)
        print(describe(chosen, show_store=not temporary))
        for file in files:
            write_file(chosen if is_page(file) else result, file, args)
    except BspodError as error:
        raise type(error)(f"{error} The result is in {store}, for bspod convert or bspod report.") from error
    if temporary and where.store:
        where.store.remove()


def _files(args: argparse.Namespace) -> list[str]:
    """The files to write from the result, checked before the job so that a mistake costs no time."""
    if args.store is None and args.report is None and not args.dry_run:
        raise OptionError("No place for the result was given. Add -o OUT.zarr.")
    if args.report is not None and not is_page(args.report):
        raise OptionError(f"--report {args.report}: a report is a web page. End its name with .html.")
    exported = args.store if args.store and names_a_file(args.store) else None
    files = [file for file in dict.fromkeys([exported, args.report]) if file]
    if args.method == "fourier" and files:
        raise OptionError(f"A transform is stored as Zarr only, not as {files[0]}. Give -o OUT.zarr alone.")
    if args.mode_shapes is False and exported and exported.lower().endswith((".pvd", ".vtu", ".vts", ".vtk")):
        raise OptionError("VTK files hold mode shapes. Leave out --no-mode-shapes.")
    if args.mat_version and not (exported or "").lower().endswith(".mat"):
        raise OptionError("--mat-version does not apply to this output. Leave it out, or give -o OUT.mat.")
    by, chosen = _words(args.by), [word.partition("=")[0] for word in args.select or ()]
    if stray := [dim for dim in chosen if dim not in by]:
        raise OptionError(f"--select chooses an index of a dimension of --by, and {stray[0]!r} is not one.")
    if any(map(is_page, files)) and (open_dims := [dim for dim in by if dim not in chosen]):
        raise OptionError(f"A report shows one decomposition. Add --select {open_dims[0]}=VALUE.")
    for file in files if not args.dry_run else ():
        check_file(file, args)
    return files


def _open(args: argparse.Namespace) -> "xr.Dataset":
    from bspod_dask.cli.results.flags import is_result, result_from_flags

    whole = argparse.Namespace(**vars(args) | {"select": None})
    if not is_result(whole):
        record = open_from_flags(args)
        return record if args.snapshots is None else _cut(record, args.snapshots)
    stored = result_from_flags(args.input[0], whole, single=False)
    if "eigenvalue" in stored:
        raise OptionError(
            f"{args.input[0]} is a result, not a record. See it with bspod info or bspod report."
        )
    for name in ("variables", "fs", "snapshots"):
        if getattr(args, name, None):
            raise OptionError(f"--{name} does not apply to a stored transform. Give it when making that.")
    return stored


def _cut(record: "xr.Dataset", span: str) -> "xr.Dataset":
    if not (ends := re.fullmatch(r"(-?\d+)?:(-?\d+)?", span)):
        raise OptionError(f"--snapshots {span} is not a range. Give whole numbers, as in 150: or 150:2000.")
    start, stop = (None if end is None else int(end) for end in ends.groups())
    n_t = record.sizes["time"]
    if len(range(n_t)[start:stop]) < 2 or max(abs(start or 0), abs(stop or 0)) > n_t:
        raise OptionError(f"--snapshots {span} does not fit the record. Choose two or more from 0:{n_t}.")
    return record.isel(time=slice(start, stop))


def _words(given: list[str] | None) -> list[str]:
    return [word.strip() for words in given or () for word in words.split(",")]


def _options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    if args.bands:
        if len(args.bands) % 2:
            raise OptionError("--bands takes pairs of frequencies. Give them as in --bands 10 20 20 40.")
        options["bands"] = list(zip(args.bands[::2], args.bands[1::2], strict=True))
    if args.by:
        options["by"] = _words(args.by)
    if args.weights:
        options["weights"] = None  # made once the record is open
    if args.quiet:
        options["progress"] = False
    if args.n_modes == "all":
        options["n_modes"] = None
    if args.window and "," in args.window:
        options["window"] = tuple(_number_or_word(word.strip()) for word in args.window.split(","))
    return options
