"""`bspod plot`: write pictures of a stored result."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bspod_dask.cli.record_flags import storage_options_from_flags
from bspod_dask.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

# The flags that go to each kind of plot under the same name, when they are given.
_SHAPE = ("frequency", "mode", "variable", "plane", "limit", "cmap")
_OPTIONS = {
    "spectrum": ("welch", "confidence", "tones", "f_range"),
    "mode": (*_SHAPE, "part"),
    "animation": (*_SHAPE, "frames"),
    "weights": ("mode", "ell", "f_range"),
}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
_WRITERS = {".gif": "pillow", ".mp4": "ffmpeg"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod plot``."""
    add = parser.add_argument
    add("input", metavar="RESULT", help="a store that bspod run wrote")
    add("-o", "--output", metavar="FILE", help="such as .png, .pdf or .gif (default: RESULT_KIND.png)")
    add("--kind", choices=list(_OPTIONS), help="default: spectrum; mode with --frequency; animation for .gif")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add("--dpi", type=int, default=150, help="dots per inch (default 150)")
    add("--storage-options", metavar="JSON", help="fsspec options for a URL")
    add = parser.add_argument_group("spectrum and frequency weights").add_argument
    add("--f-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="frequencies to show")
    add("--welch", metavar="RESULT", help="a Welch result to draw underneath")
    add("--confidence", type=float, metavar="LEVEL", help="of the shaded interval (default 0.95); 0 for none")
    add("--tones", action=argparse.BooleanOptionalAction, help="mark them; on by default")
    add("--ell", type=float, help="exponent of the frequency weights (default 1)")
    add = parser.add_argument_group("mode and animation").add_argument
    add("--frequency", type=float, metavar="F", help="default: where the mode is strongest")
    add("--mode", type=int, metavar="N", help="default: 0, the leading one")
    add("--variable", metavar="NAME", help="default: the first field")
    add("--plane", nargs="+", action="extend", metavar="AXIS=VALUE", help="cut of a volume, such as z=0.1")
    add("--part", choices=["real", "imag", "abs", "phase"], help="default: real")
    add("--limit", type=float, help="end of the colour scale (default: the largest magnitude)")
    add("--cmap", metavar="NAME", help="a matplotlib colour map")
    add("--frames", type=int, metavar="N", help="in one period (default 25)")


def run(args: argparse.Namespace) -> None:
    """Draw one figure, and say where it is."""
    from matplotlib.figure import Figure

    from bspod_dask.io.export.files import staged
    from bspod_dask.options import whole_number

    kind = _kind(args)
    output = _output(args, kind)
    dpi = whole_number("--dpi", args.dpi, 20, 2400)
    options = _options(args, kind)
    result = _open(args.input, args)
    figure = Figure((8.0, 4.5), layout="compressed")
    with staged(output, overwrite=args.overwrite) as draft:
        if kind == "animation":
            animation = result.spod.animate_mode(ax=figure.subplots(), **options)
            animation.save(draft, writer=_WRITERS[output.suffix.lower()], dpi=dpi)
        else:
            getattr(result.spod, f"plot_{kind}")(ax=figure.subplots(), **options)
            figure.savefig(draft, dpi=dpi, bbox_inches="tight")
    print(f"Wrote {output}")


def _kind(args: argparse.Namespace) -> str:
    if args.kind:
        return str(args.kind)
    if args.frames is not None or Path(args.output or "").suffix.lower() in _WRITERS:
        return "animation"
    if args.ell is not None:
        return "weights"
    return "mode" if any(getattr(args, name) is not None for name in _OPTIONS["mode"]) else "spectrum"


def _output(args: argparse.Namespace, kind: str) -> Path:
    from matplotlib.animation import writers

    suffixes = tuple(_WRITERS) if kind == "animation" else _PICTURES
    output = Path(args.output or f"{Path(args.input).stem}_{kind}{suffixes[0]}")
    if output.suffix.lower() not in suffixes:
        raise OptionError(f"The {kind} cannot be written to {output}. End it with {', '.join(suffixes)}.")
    if output.suffix.lower() == ".mp4" and not writers.is_available("ffmpeg"):
        raise OptionError("Writing .mp4 needs the program ffmpeg. Install it, or write a .gif.")
    return output


def _options(args: argparse.Namespace, kind: str) -> dict[str, object]:
    names = dict.fromkeys(name for names in _OPTIONS.values() for name in names)
    options = {name: value for name in names if (value := getattr(args, name)) is not None}
    if unused := [name for name in options if name not in _OPTIONS[kind]]:
        flag = unused[0].replace("_", "-")
        raise OptionError(f"--{flag} does not apply to --kind {kind}. Drop it, or change --kind.")
    if args.welch:
        options["welch"] = _open(args.welch, args)
    if args.confidence == 0:
        options["confidence"] = None
    if args.plane:
        options["plane"] = dict(map(_cut, args.plane))
    return options


def _cut(word: str) -> tuple[str, float | str]:
    name, equals, value = word.rpartition("=")
    if not equals:
        raise OptionError(f"--plane {word} has no value. Give it as in --plane z=0.1.")
    try:
        return name, float(value)
    except ValueError:
        return name, value


def _open(path: str, args: argparse.Namespace) -> "xr.Dataset":
    from bspod_dask.io.stored import open_result

    result = open_result(path, storage_options=storage_options_from_flags(args))
    if "eigenvalue" not in result:
        raise OptionError(f"{path} is a stored transform, not a result. Decompose it first, with bspod run.")
    return result
