"""What the commands print about a result or a stored transform."""

import itertools
import math
import textwrap
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bspod_dask.analysis.diagnosis import diagnose
from bspod_dask.analysis.selection import bin_width, by_dims
from bspod_dask.analysis.tones import tones
from bspod_dask.cli.results.flags import labels_of
from bspod_dask.errors import OptionError

# Of a result made with --by, the decompositions that are described.
_MOST_SHOWN = 12


def describe(result: xr.Dataset, *, show_store: bool = True) -> str:
    by = by_dims(result)
    if "eigenvalue" in result and not {"band", "mode"} <= set(result.dims):
        return f"One band or mode of a result, as exported from a selection:\n{result.data_vars}"
    attrs, method = result.attrs, result.attrs["method"]
    axis = result["frequency" if method == "fourier" else "band"]
    units = f" {axis.attrs['units']}" if axis.attrs.get("units") else ""
    names = {"bspod": "band-ensemble SPOD", "welch": "Welch SPOD", "fourier": "Fourier transform"}
    shown = ("n_f", "n_fft", "n_blocks", "overlap", "ell", "window", "n_tapers", "detrend", "precision")
    runs = f" in each of {attrs['n_runs']} runs" if attrs["n_runs"] > 1 else ""
    lines = [
        *[("store", result.encoding.get("source", "in memory"))] * show_store,
        ("method", ", ".join([names[method], *(f"{name}={attrs[name]}" for name in shown if name in attrs)])),
        ("record", f"{attrs['n_t']:,} snapshots{runs}, dt={attrs['dt']:g}"),
        (
            "points",
            ", ".join(f"{dim}: {n:,}" for dim, n in result["mean"].sizes.items() if dim not in by) or "one",
        ),
    ]
    if by:
        lines.append(("by", ", ".join(f"{dim}: {result.sizes[dim]:,}" for dim in by)))
    span = f"from {float(axis[0]):g} to {float(axis[-1]):g}{units}"
    if method == "fourier":
        lines.append(("bins", f"{axis.size:,}, {span}"))
    else:
        shapes = "" if "modes" in result else " without shapes"
        lines.append(("bands", f"{axis.size:,}, centred {span}, {result.sizes['mode']} modes each{shapes}"))
    if masked := int(np.isnan(result["mean"].values).sum()):
        lines.append(("masked", f"{masked:,} of {result['mean'].size:,} points"))
    if "filled" in result:
        filled = result["filled"].values
        where = f"{filled.mean():.2%} of the values, at {np.count_nonzero(filled):,} points"
        worst = f"at most {filled.max():.1%} of one series (missing={attrs['missing']})"
        lines.append(("filled", f"{where}, {worst}"))
    text = "\n".join(f"{name:<8}{value}" for name, value in lines)
    return text if method == "fourier" else "\n\n".join([text, *_each_decomposition(result)])


def _each_decomposition(result: xr.Dataset) -> Iterator[str]:
    by = by_dims(result)
    labels = {dim: labels_of(result[dim]) for dim in by}
    for index in itertools.islice(np.ndindex(*(result.sizes[dim] for dim in by)), _MOST_SHOWN):
        at = dict(zip(by, index, strict=True))
        one = result.isel(at)
        text = "\n\n".join(filter(None, [format_tones(one), _format_findings(one)]))
        heading = " ".join(f"{dim}={labels[dim][i]}" for dim, i in at.items())
        yield f"{heading}\n{textwrap.indent(text, '  ')}" if by else text
    if (more := math.prod(result.sizes[dim] for dim in by) - _MOST_SHOWN) > 0:
        yield f"And {more:,} more. See one with bspod info and --select {by[0]}=VALUE."


def _format_findings(result: xr.Dataset) -> str:
    try:
        findings = diagnose(result)
    except OptionError as error:  # a selection was exported
        return f"Not diagnosed: {error}"
    # Flags stay whole, so that they can be copied.
    wrap = textwrap.TextWrapper(100, "  ", "    ", break_on_hyphens=False, break_long_words=False).fill
    return "\n".join(["Findings", *(wrap(str(finding)) for finding in findings)]) if findings else ""


def format_tones(result: xr.Dataset) -> str:
    """The result's tones as lines of text, with frequencies to a hundredth of a bin."""
    found = tones(result)
    if not found.sizes["tone"]:
        return "No tones stand out from the broadband spectrum."
    units = result["band"].attrs.get("units")
    suffix = f" [{units}]" if units else ""
    decimals = max(0, math.ceil(2 - math.log10(bin_width(result)) - 1e-9))
    columns = [
        [f"frequency{suffix}", *(f"{f:.{decimals}f}" for f in found["frequency"].values)],
        ["power", *(f"{power:.4g}" for power in found["power"].values)],
        [f"band{suffix}", *(f"{band:.6g}" for band in found["band"].values)],
        ["mode", *(str(mode) for mode in found["mode"].values)],
    ]
    if (found["harmonic"] > 1).any():
        family = zip(*(found[name].values for name in ("harmonic", "fundamental", "aliased")), strict=True)
        cells = [
            f"{n} x {f:.{decimals}f}{', aliased' if folded else ''}" if n > 1 else ""
            for n, f, folded in family
        ]
        columns.append(["harmonic", *cells])
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(["Tones", *(("  " + "  ".join(row)).rstrip() for row in zip(*aligned, strict=True))])
