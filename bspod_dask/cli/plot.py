"""`bspod plot`: write pictures of a stored result."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bspod_dask.cli.results.flags import add_select_flag, result_from_flags
from bspod_dask.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The flags that go to each kind of plot under the same name, when they are given.
_SPECTRUM = (
    "welch",
    "confidence",
    "tones",
    "f_range",
    "modes",
    "strouhal",
    "xscale",
    "yscale",
    "color",
    "label",
)
_SHAPE = ("plane", "limit", "cmap", "colorbar", "mean_contours", "strouhal", "xlim", "ylim")
_SPECTRA = ("density", "premultiplied", "fraction")
_OPTIONS = {
    **dict.fromkeys(("spectrum", *_SPECTRA), _SPECTRUM),
    "mode": ("frequency", "mode", "variable", "part", *_SHAPE),
    "modes": ("frequencies", "modes", "variables", "part", *_SHAPE),
    "weights": ("mode", "ell", "f_range", "strouhal"),
    "animation": ("frequency", "mode", "variable", "frames", *_SHAPE),
}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
_WRITERS = {".gif": "pillow", ".mp4": "ffmpeg"}
# A picture, or all the frames of a GIF, are held in memory at four bytes a pixel.
_MOST_PIXELS = 2**28
_WIDEST_FILM = 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of ``bspod plot``."""
    switch, scales = argparse.BooleanOptionalAction, ["linear", "log"]
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="such as .png, .pdf or .gif (default: RESULT_KIND.png)")
    add(
        "--kind",
        choices=list(_OPTIONS),
        help="default: the first that takes the flags given; animation for .gif",
    )
    add("--dpi", type=int, default=150, help="dots per inch (default 150)")
    add_shared_flags(parser)
    add = parser.add_argument_group("spectra and frequency weights").add_argument
    add("--f-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="frequencies to show")
    add("--xscale", choices=scales, help="default: log if premultiplied")
    add("--yscale", choices=scales, help="default: log for a density")
    add("--welch", metavar="RESULT", help="a Welch result to draw underneath")
    add("--confidence", type=float, metavar="LEVEL", help="of the shaded interval (default 0.95); 0 for none")
    add("--tones", action=switch, help="mark them; on by default")
    add("--color", metavar="NAME", help="of the curves")
    add("--label", metavar="TEXT", help="of the curves")
    add("--ell", type=float, help="exponent of the frequency weights (default 1)")
    add = parser.add_argument_group("mode, modes and animation").add_argument
    add("--frequency", type=float, metavar="F", help="default: where the mode is strongest")
    add("--mode", type=int, metavar="N", help="default: 0, the leading one")
    add("--variable", metavar="NAME", help="default: the first field")
    add("--frequencies", type=float, nargs="+", metavar="F", help="rows of a grid (default: the tones)")
    add("--modes", type=int, nargs="+", metavar="N", help="columns of a grid, or curves of a spectrum")
    add("--part", choices=["real", "imag", "abs", "phase"], help="default: real")
    add("--mean-contours", nargs="?", const=True, metavar="NAME", help="of the field drawn, or the one named")
    add("--xlim", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the part to show, across the page")
    add("--ylim", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the part to show, up the page")
    add("--limit", type=float, help="end of the colour scale (default: the largest magnitude)")
    add("--cmap", metavar="NAME", help="a matplotlib colour map")
    add("--colorbar", action=switch, help="on by default")
    add("--frames", type=int, metavar="N", help="in one period (default 25)")


def add_shared_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that ``bspod report`` has too."""
    add = parser.add_argument
    add("input", metavar="RESULT", help="a store or NetCDF file that bspod run wrote")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add("--storage-options", metavar="JSON", help="fsspec options for a URL")
    add_select_flag(parser)
    add("--strouhal", type=float, nargs=2, metavar=("LENGTH", "SPEED"), help="show f LENGTH / SPEED for f")
    add("--variables", nargs="+", metavar="NAME", help="the fields whose modes are shown side by side")
    add("--plane", nargs="+", action="extend", metavar="AXIS=VALUE", help="cut of a volume, such as z=0.1")


def run(args: argparse.Namespace) -> None:
    """Draw one figure, and say where it is."""
    from matplotlib.figure import Figure

    from bspod_dask.io.export.files import staged
    from bspod_dask.options import whole_number
    from bspod_dask.plotting.animation import trim

    names = dict.fromkeys(name for names in _OPTIONS.values() for name in names)
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    kind = _kind(args, given)
    output = _output(args, kind)
    dpi = whole_number("--dpi", args.dpi, 20, 2400)
    options = _options(args, kind, given)
    spod = result_from_flags(args.input, args).spod
    figure = Figure((8.0, 4.5), layout="compressed")
    with staged(output, overwrite=args.overwrite) as draft:
        if kind == "animation":
            writer = _WRITERS[output.suffix.lower()]
            animation = spod.animate_mode(ax=figure.subplots(), **options)
            trim(figure)
            _check_size(figure, dpi, (args.frames or 25) if writer == "pillow" else 1, film=True)
            animation.save(draft, writer=writer, dpi=dpi)
        else:
            place = {"figure": figure} if kind == "modes" else {"ax": figure.subplots()}
            getattr(spod, "plot_spectrum" if kind in _SPECTRA else f"plot_{kind}")(**place, **options)
            _check_size(figure, dpi, 1, film=False)
            figure.savefig(draft, dpi=dpi, bbox_inches="tight")
    print(f"Wrote {output}")


def _kind(args: argparse.Namespace, given: dict[str, object]) -> str:
    if args.kind:
        return str(args.kind)
    if Path(args.output or "").suffix.lower() in _WRITERS:
        return "animation"
    return min(_OPTIONS, key=lambda kind: len(given.keys() - _OPTIONS[kind]))


def _check_size(figure: "Figure", dpi: int, frames: int, *, film: bool) -> None:
    width, height = (figure.get_size_inches() * dpi).round()
    if frames * width * height > _MOST_PIXELS or (film and max(width, height) > _WIDEST_FILM):
        remedy = "--dpi or --frames" if frames > 1 else "--dpi"
        size = f"{frames} frames of " * (frames > 1) + f"{width:.0f} × {height:.0f} pixels"
        raise OptionError(f"That would be {size}, which is too large. Give a lower {remedy}.")


def _output(args: argparse.Namespace, kind: str) -> Path:
    from matplotlib.animation import writers

    suffixes = tuple(_WRITERS) if kind == "animation" else _PICTURES
    output = Path(args.output or f"{Path(args.input).stem}_{kind}{suffixes[0]}")
    if output.suffix.lower() not in suffixes:
        raise OptionError(f"The {kind} cannot be written to {output}. End it with {', '.join(suffixes)}.")
    if output.suffix.lower() == ".mp4" and not writers.is_available("ffmpeg"):
        raise OptionError("Writing .mp4 needs the program ffmpeg. Install it, or write a .gif.")
    return output


def _options(args: argparse.Namespace, kind: str, given: dict[str, object]) -> dict[str, object]:
    options = given | {"kind": kind} if kind in _SPECTRA else dict(given)
    if unused := [name for name in given if name not in _OPTIONS[kind]]:
        flag = unused[0].replace("_", "-")
        raise OptionError(f"--{flag} does not apply to --kind {kind}. Drop it, or change --kind.")
    if args.welch:
        options["welch"] = result_from_flags(args.welch, args)
    if args.confidence == 0:
        options["confidence"] = None
    if args.plane:
        options["plane"] = plane_from_flags(args)
    return options


def plane_from_flags(args: argparse.Namespace) -> dict[str, float | str]:
    return dict(map(_cut, args.plane or ()))


def _cut(word: str) -> tuple[str, float | str]:
    name, equals, value = word.rpartition("=")
    if not equals:
        raise OptionError(f"--plane {word} has no value. Give it as in --plane z=0.1.")
    try:
        return name, float(value)
    except ValueError:
        return name, value
