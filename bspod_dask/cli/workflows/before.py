"""Flags that prepare a decomposition: splits by symmetry, Chu's norm, and functions of frequency."""

import argparse
import contextlib
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

from bspod_dask.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

_GAS = ("mach", "gas_constant", "gamma", "mean_density", "mean_temperature")


def add_symmetry_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("splitting the record by symmetry").add_argument
    add("--wavenumbers", metavar="DIM", help="a periodic dimension; its parts lie along DIM_wavenumber")
    add("--keep", type=int, nargs="+", metavar="M", help="the wavenumbers to keep (default: all)")
    add("--period", type=float, help="of a sector, or of a length whose last point repeats the first")
    add("--reflect", metavar="COORDINATE", help="one to mirror; the parts lie along parity")
    add("--about", type=float, metavar="POSITION", help="of the mirror (default 0)")
    add("--odd", nargs="+", metavar="FIELD", help="those that change sign in the mirror, such as v for y")


def split_dims(args: argparse.Namespace) -> list[str]:
    """The dimensions that `split_from_flags` adds."""
    return [
        *([f"{args.wavenumbers}_wavenumber"] if args.wavenumbers else []),
        *(["parity"] if args.reflect else []),
    ]


def split_from_flags(args: argparse.Namespace, record: "xr.Dataset") -> "xr.Dataset":
    from bspod_dask.symmetry import reflect, wavenumbers

    for name, main in (
        ("keep", "wavenumbers"),
        ("period", "wavenumbers"),
        ("about", "reflect"),
        ("odd", "reflect"),
    ):
        if getattr(args, name) is not None and not getattr(args, main):
            raise OptionError(f"--{name} has no effect on its own. Add --{main}.")
    if args.reflect:
        odd = [name.strip() for word in args.odd or () for name in word.split(",")]
        record = reflect(record, args.reflect, args.about or 0.0, odd)
    return (
        wavenumbers(record, args.wavenumbers, args.keep, period=args.period) if args.wavenumbers else record
    )


def add_gas_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the gas, for --weights compressible").add_argument
    add("--mach", type=float, help="of a record without dimensions")
    add("--gas-constant", type=float, metavar="R", help="instead of --mach: 287.05 for air in SI units")
    add("--gamma", type=float, help="ratio of specific heats (default 1.4)")
    for name in ("density", "temperature"):
        add(
            f"--mean-{name}",
            type=_number_or_name,
            metavar="WHAT",
            help="a number or a variable (default: found)",
        )


def check_gas_flags(args: argparse.Namespace) -> None:
    given = [name for name in _GAS if getattr(args, name) is not None]
    if given and "compressible" not in ",".join(args.weights or ()).lower():
        raise OptionError(
            f"--{given[0].replace('_', '-')} has no effect on its own. Add --weights compressible."
        )


def compressible_from_flags(args: argparse.Namespace, record: "xr.Dataset") -> "xr.DataArray":
    """For the record before it is split. A dry run takes the means from one snapshot."""
    from bspod_dask.symmetry.axis import periodic_axis
    from bspod_dask.weights import compressible

    options = {
        name.removeprefix("mean_"): value for name in _GAS if (value := getattr(args, name)) is not None
    }
    over = [str(periodic_axis(record, args.wavenumbers, args.period).dim)] if args.wavenumbers else []
    if args.dry_run and "time" in record.dims:
        record = record.isel(time=slice(1))
    return compressible(
        record, over=over, time_dim="time", run_dim=args.run_dim, max_memory=args.max_memory, **options
    )


def _number_or_name(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def number_or_table(text: str) -> float | Callable[[float], float]:
    """A number, or pairs such as ``0:0,500:0.75``: straight lines between them, against ``abs(f)``."""
    try:
        if ":" not in text:
            return float(text)
        pairs = [(float(f), float(value)) for f, value in (pair.split(":") for pair in text.split(","))]
    except ValueError:
        pairs = []
    if not pairs or not all(0 <= a[0] < b[0] for a, b in itertools.pairwise(pairs)):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or pairs FREQUENCY:VALUE in ascending order, such as 0:0,500:0.75"
        )

    def function(frequency: float) -> float:
        import numpy as np

        return float(np.interp(abs(frequency), *np.transpose(pairs)))

    return function
