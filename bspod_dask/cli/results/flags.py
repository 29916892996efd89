"""Open the result that a command is given, and choose an index of it with --select."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bspod_dask.cli.record_flags import storage_options_from_flags
from bspod_dask.errors import OptionError
from bspod_dask.spelling import did_you_mean

if TYPE_CHECKING:
    import xarray as xr


def add_select_flag(parser: argparse.ArgumentParser) -> None:
    about = "one index of a result made with --by, such as parity=symmetric"
    parser.add_argument("--select", nargs="+", action="extend", metavar="DIM=VALUE", help=about)


def is_result(args: argparse.Namespace) -> bool:
    """Whether INPUT is a stored result or transform, or a result's NetCDF export."""
    from bspod_dask.io.export.netcdf import is_export
    from bspod_dask.io.stored import is_ours

    path, *others = args.input
    found = not others and (is_export(path) or is_ours(path, storage_options_from_flags(args)))
    if not found and getattr(args, "select", None):
        raise OptionError(f"--select chooses from a result made with --by, and {path} is not one.")
    return found


def result_from_flags(path: str, args: argparse.Namespace, *, single: bool = True) -> "xr.Dataset":
    """The store or NetCDF export at `path`, after --select.

    With `single` it must be one decomposition: not a transform, and with every index of --by chosen.
    """
    from bspod_dask.io.export.netcdf import is_export, open_export
    from bspod_dask.io.stored import open_result

    storage = storage_options_from_flags(args)
    result = open_export(path) if is_export(path) else open_result(path, storage_options=storage)
    if single and "eigenvalue" not in result:
        raise OptionError(f"{path} is a stored transform, not a result. Decompose it first, with bspod run.")
    return select(result, getattr(args, "select", None) or (), single=single)


def select(result: "xr.Dataset", words: Sequence[str], *, single: bool) -> "xr.Dataset":
    from bspod_dask.analysis.selection import by_dims

    for word in words:
        dim, equals, value = word.partition("=")
        if not equals:
            raise OptionError(f"--select {word} has no value. Give it as in --select parity=symmetric.")
        if dim not in (dims := by_dims(result)):
            remedy = f"Choose from {', '.join(map(str, dims))}." if dims else "Leave it out."
            raise OptionError(
                f"--select {word}: the result has no dimension {dim!r} of --by to choose from."
                f"{did_you_mean(dim, dims)} {remedy}"
            )
        result = result.isel({dim: _index(result[dim], value)})
    if single and (dims := by_dims(result)):
        example = " ".join(f"{dim}={labels_of(result[dim])[0]}" for dim in dims)
        choices = "; ".join(f"{dim} is {_choices(labels_of(result[dim]))}" for dim in dims)
        raise OptionError(f"The result holds several decompositions. Add --select {example} ({choices}).")
    return result


def labels_of(coordinate: "xr.DataArray") -> list[str]:
    """Each index as one would type it: floats to six digits, if that tells them apart."""
    values = coordinate.values.ravel()
    short = [f"{value:g}" if values.dtype.kind == "f" else str(value) for value in values]
    return short if len(set(short)) == len(short) else [str(value) for value in values]


def _index(coordinate: "xr.DataArray", word: str) -> int:
    import numpy as np

    labels, values = labels_of(coordinate), coordinate.values
    found = [i for i, label in enumerate(labels) if label == word]
    if not found and values.dtype.kind in "iufM":
        try:
            typed = np.datetime64(word) if values.dtype.kind == "M" else float(word)
            same = (
                np.isclose(values, typed, rtol=1e-6, atol=0) if values.dtype.kind == "f" else values == typed
            )
            found = np.flatnonzero(same).tolist()
        except ValueError:
            pass
    if len(found) != 1:
        hint = did_you_mean(word, labels) if values.dtype.kind in "OTU" else ""
        count = "several indices have" if found else "no index has"
        raise OptionError(
            f"--select {coordinate.name}={word}: {count} that value.{hint} Choose from {_choices(labels)}."
        )
    return found[0]


def _choices(labels: list[str]) -> str:
    return ", ".join(labels if len(labels) <= 12 else [*labels[:9], "...", *labels[-2:]])
