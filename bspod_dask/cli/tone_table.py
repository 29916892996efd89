"""The table of tones that the commands print."""

import math

import xarray as xr

from bspod_dask.analysis.selection import bin_width
from bspod_dask.analysis.tones import tones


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
