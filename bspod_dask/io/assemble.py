"""The last step of every reader: fields, coordinates and times become a record."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.engine.source.origin import declare_origin
from bspod_dask.errors import RecordError
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import is_url, shown
from bspod_dask.labels.time_axis import frequency_units, parse_step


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
) -> xr.Dataset:
    """The record, whose encoding notes the format, `label`, and all that it lacks of the files.

    `others` are what ``variables=`` could have chosen. `left_out` gives the reason for anything else.
    """
    count = next(iter(fields.values())).sizes["time"]
    if options.dt is not None:
        step, in_seconds = parse_step(options.dt)
        in_seconds = in_seconds or (times is not None and frequency_units(times.values) == "Hz")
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
    for name in fields:
        record.variables[name].encoding["source"] = source
        declare_origin(record[name].data, paths, options.storage_options)
    record.encoding.update(
        source=source,
        source_format=label,
        source_files=len(paths),
        time_origin=times.origin if times else "",
        other_variables=list(others),
        left_out=dict(left_out or {}),
    )
    return record
