"""Code_Saturne's probes: a table for each field, with a column for each probe, and one of their positions."""

import os
import re

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.formats import Files
from bspod_dask.io.loggers.channels import open_channels
from bspod_dask.io.loggers.log import open_log
from bspod_dask.io.names import POSITIONS, canonical, default_fields, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading

_COORDS = "coords"


def open_probes(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in the files of all fields. Those of one name are restarts."""
    by_field: dict[str, list[str]] = {}
    for path in files.paths:
        by_field.setdefault(_field(path), []).append(path)
    by_field.pop(_COORDS, None)
    if not by_field:
        raise RecordError(f"{files.paths[0]} holds only the probes' positions. Open its folder.")
    chosen = default_fields(by_field) or list(by_field)
    if options.variables:
        chosen = match_variables(options.variables, by_field, os.path.commonpath(files.paths), ["Velocity"])
    tables = {name: _table(by_field[name]) for name in chosen}
    first, lead = tables[chosen[0]], by_field[chosen[0]][0]
    fields, left_out = {}, dict[str, str]()
    for name, table in tables.items():
        if table.sizes != first.sizes or not table["time"].equals(first["time"]):
            raise RecordError(
                f"{by_field[name][-1]} has other times or probes than {lead}. Choose fields that were "
                "written together with variables=."
            )
        (values,) = (own.data for own in table.values())
        fields[name] = xr.Variable(("time", "point"), values if values.ndim == 2 else values[:, None])
        left_out |= table.encoding["left_out"]
    places = os.path.join(os.path.dirname(lead), f"probes_{_COORDS}{os.path.splitext(lead)[1]}")
    coords = _positions(places, fields[chosen[0]].shape[1]) if os.path.isfile(places) else {}
    times = Times(xr.Variable("time", first["time"].values, {"units": "s"}), "the files' first column")
    paths = [path for name in chosen for path in by_field[name]] + [places] * bool(coords)
    others = [name for name in by_field if name not in chosen]
    return assemble(fields, coords, times, paths, options, "Code_Saturne probes", others, left_out=left_out)


def _field(path: str) -> str:
    """``u`` from ``probes_Velocity[X].csv``."""
    name = os.path.splitext(os.path.basename(path))[0].removeprefix("probes_")
    return canonical(re.sub(r"\[(\w+)\]$", lambda part: f"_{part[1].lower()}", name))


def _table(paths: list[str]) -> xr.Dataset:
    width = len(open_log(paths[0], ReadOptions()).titles)
    named = ReadOptions(columns=("time", *(f"signal{n}" for n in range(1, width))))
    return open_channels([open_log(path, named) for path in paths], named)


def _positions(path: str, count: int) -> dict[str, xr.Variable]:
    """The positions, if there is one for each probe. A .dat file has them in comments, after a number."""
    with reading(path), open(path, encoding="utf-8-sig", errors="replace") as file:
        rows = [line.replace(",", " ").split()[-3:] for line in file if re.match(r"#?\s*[-+]?\d", line)]
        places = np.array(rows, float)
    if places.shape != (count, 3):
        return {}
    axes = zip(POSITIONS, places.T, strict=True)
    return {name: xr.Variable("point", values, {"units": "m"}) for name, values in axes}
