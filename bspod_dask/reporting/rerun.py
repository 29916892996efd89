"""The command that repeats the run which made a result."""

import json
import shlex
from typing import NamedTuple

import numpy as np
import xarray as xr

from bspod_dask.analysis.selection import band_edges

# Attributes that hold the value of the flag of the same name.
_VALUES = (
    *("dt", "n_f", "n_fft", "overlap", "ell", "window", "time_bandwidth", "n_tapers", "n_modes", "f_range"),
    *("detrend", "uneven", "missing", "run_dim", "precision"),
)
_SWITCHES = ("subtract_mean", "two_sided", "mode_shapes")
_DEFAULTS = {"ell": "auto", "uneven": "raise", "subtract_mean": 1, "mode_shapes": 1}


class Command(NamedTuple):
    line: str
    caveats: list[str]


def command(result: xr.Dataset) -> Command:
    """As it was typed, if a command made the result. Else rebuilt from its attributes."""
    attrs = {
        key: value for key, value in result.attrs.items() if key not in _DEFAULTS or value != _DEFAULTS[key]
    }
    if isinstance(attrs.get("command"), str):
        return Command(attrs["command"], [])
    caveats = ["For INPUT give the record, as it was after any cropping or other change."]
    words = ["bspod", "run", "INPUT", "--method", attrs["method"]]
    if "variable" in result.dims:
        words += ["--variables", *map(str, result["variable"].values)]
    elif "record_name" in attrs:
        words += ["--variables", attrs["record_name"]]

    if {attrs.get("n_f"), attrs.get("overlap")} & {"function", "bands"}:
        # Bands that were listed, or that a function gave, can be listed.
        words += ["--bands", *map(_word, np.column_stack(band_edges(result)).ravel())]
        attrs = {name: value for name, value in attrs.items() if name not in ("n_f", "overlap", "f_range")}
    if "uneven" in attrs:
        # It would declare the steps even.
        del attrs["dt"]
    if attrs["window"] == "array":
        caveats.append("The window was an array, which only Python can pass.")
        del attrs["window"]
    elif attrs["window"] not in ("dpss", "sine"):
        attrs.pop("n_tapers", None)
    if "by" in attrs:
        words += ["--by", *json.loads(attrs["by"])]
    for name in (name for name in _VALUES if name in attrs):
        value = ",".join(attrs[name].split()) if name == "window" else attrs[name]
        words += [f"--{name.replace('_', '-')}", *map(_word, np.ravel(value))]
    for name in (name for name in _SWITCHES if name in attrs):
        flag, value = name.replace("_", "-"), attrs[name]
        words += [f"--{flag}", value] if isinstance(value, str) else [f"--{'' if value else 'no-'}{flag}"]

    if not (result["weights"] == 1).all():
        words += ["--weights", "weights.nc"]
        caveats.append("Save the weights with result.weights.to_netcdf('weights.nc').")
    return Command(shlex.join([*words, "-o", "again.zarr"]), caveats)


def _word(value: object) -> str:
    """A flag's value must not look like a flag itself, as -inf and -1e-05 do to argparse."""
    if not isinstance(value, float):
        return str(value)
    return np.format_float_positional(max(value, -1e30), trim="-")
