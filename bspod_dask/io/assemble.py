"""The last step of every reader: fields, coordinates and times become a record."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.engine.source.origin import declare_origin
from bspod_dask.errors import RecordError
from bspod_dask.io.names import is_auxiliary, leaf
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import holder, is_url, shown
from bspod_dask.labels.time_axis import bare_step_is_seconds, parse_step


@dataclass(frozen=True)
class Times:
    """The times that the files state, or a scalar step. `lacking` is a file that fails to state one."""

    values: xr.Variable
    origin: str
    lacking: str | None = None


def assemble(
    fields: Mapping[str, xr.Variable],
    coords: Mapping[str, xr.Variable],
    times: Times | None,
    paths: Sequence[str],
    options: ReadOptions,
    label: str,
    others: Sequence[str] = (),
    attrs: Mapping[str, object] | None = None,
    left_out: Mapping[str, str] | None = None,
    linked: Sequence[str] = (),
) -> xr.Dataset:
    """The record, whose encoding notes the format, `label`, and all that it lacks of the files.

    `others` are what ``variables=`` could have chosen. `left_out` gives the reason for anything else.
    `linked` are further files that `paths` take values from.
    """
    count = next(iter(fields.values())).sizes["time"]
    if options.dt is not None:
        step, in_seconds = parse_step(options.dt)
        in_seconds = in_seconds or (times is not None and bare_step_is_seconds(step, times.values))
        times = Times(xr.Variable((), step, {"units": "s"} if in_seconds else {}), "the dt option")
    coords = dict(coords)
    if times is not None:
        if times.lacking:
            raise RecordError(f"{shown(times.lacking)} has no time, unlike the first file. Pass dt= (--dt).")
        values = times.values
        coords["time"] = (
            values if values.ndim else xr.Variable("time", np.arange(count) * values.data, values.attrs)
        )
    source = shown(paths[0] if len(paths) == 1 or is_url(paths[0]) else os.path.commonpath(paths))
    try:
        record = xr.Dataset(fields, coords, attrs)
    except ValueError as error:
        raise RecordError(f"The arrays in {source} do not fit together: {error}. Repair the file.") from error
    watched = list(dict.fromkeys(map(holder, [*paths, *linked])))
    for name in fields:
        record.variables[name].encoding["source"] = source
        declare_origin(record[name].data, watched, options.storage_options)
    reasons = _reasons(others, left_out or {}, options)
    record.encoding.update(
        source=source,
        source_format=label,
        source_files=len(paths),
        time_origin=times.origin if times else "",
        other_variables=list(others),
        left_out={what: why for what, why in reasons.items() if what not in map(repr, fields)},
    )
    return record


def _reasons(others: Sequence[str], left_out: Mapping[str, str], options: ReadOptions) -> dict[str, str]:
    def why(name: str) -> str:
        if options.variables:
            return "not among the variables asked for"
        kind = "a flag, an index or a derived quantity" if is_auxiliary(leaf(name)) else "not a default field"
        return f"{kind}; choose with --variables"

    unexplained = (name for name in others if name not in left_out and repr(name) not in left_out)
    return {repr(name): why(name) for name in unexplained} | dict(left_out)
