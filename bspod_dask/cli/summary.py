"""What the commands print about a result or a stored transform."""

import math

import numpy as np
import xarray as xr

from bspod_dask.analysis.selection import bin_width
from bspod_dask.analysis.tones import tones


def describe(result: xr.Dataset) -> str:
    attrs, method = result.attrs, result.attrs["method"]
    axis = result["frequency" if method == "fourier" else "band"]
    units = f" {axis.attrs['units']}" if axis.attrs.get("units") else ""
    names = {"bspod": "band-ensemble SPOD", "welch": "Welch SPOD", "fourier": "Fourier transform"}
    shown = ("n_f", "n_fft", "n_blocks", "overlap", "ell", "window", "precision")
    runs = f" in each of {attrs['n_runs']} runs" if attrs["n_runs"] > 1 else ""
    lines = [
        ("store", result.encoding.get("source", "in memory")),
        ("method", ", ".join([names[method], *(f"{name}={attrs[name]}" for name in shown if name in attrs)])),
        ("record", f"{attrs['n_t']:,} snapshots{runs}, dt={attrs['dt']:g}"),
        ("points", ", ".join(f"{dim}: {n:,}" for dim, n in result["mean"].sizes.items()) or "one"),
    ]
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
    return text if method == "fourier" else f"{text}\n\n{format_tones(result)}"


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
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(["Tones", *("  " + "  ".join(row) for row in zip(*aligned, strict=True))])
