"""Runs that each have their own clock, put on one."""

import math
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.labels.record import Labelled
from bspod_dask.labels.time_axis import (
    TIME_NAMES,
    TimeAxis,
    find_time_dim,
    step_from,
    time_axis,
    time_coordinate,
)
from bspod_dask.options import SeriesOptions


def on_one_clock(record: Labelled, series: SeriesOptions) -> Labelled:
    """The record with every run starting at the first snapshot.

    ``xr.concat`` gives runs with different times the union of those times, and pads each with NaN. If their
    times are not an index, it gives them a time coordinate by run.
    """
    run_dim = series.run_dim
    if run_dim is None or run_dim not in record.dims or not _fields(record, run_dim):
        return record
    time_dim = find_time_dim(record, series.time_dim)
    if time_dim == run_dim or 0 in record.sizes.values():
        return record
    own = [
        name
        for name, coordinate in record.coords.items()
        if set(coordinate.dims) == {run_dim, time_dim}
        and (str(name).lower() in TIME_NAMES or coordinate.dtype.kind in "mM")
    ]
    clock = own[0] if own else time_coordinate(record, time_dim)
    present = _present(record, run_dim, time_dim) if clock is not None else None
    if present is None and not own:
        return record

    runs = [record.isel({run_dim: [run]}) for run in range(record.sizes[run_dim])]
    if present is not None:
        runs = [run.isel({time_dim: _indexer(kept)}) for run, kept in zip(runs, present, strict=True)]
    times = [run[clock].variable.isel({run_dim: 0}, missing_dims="ignore") for run in runs]
    step, places = _places(times, series)
    every = np.unique(np.concatenate(places))
    along = [name for name, coordinate in record.coords.items() if time_dim in coordinate.dims]
    if present is None and all(len(place) == len(every) for place in places):
        record = record.drop_vars(along)
    else:
        shifted: list[Any] = [
            run.drop_vars(along).assign_coords({time_dim: place}).reindex({time_dim: every}, copy=False)
            for run, place in zip(runs, places, strict=True)
        ]
        fields: dict[str, Any] = {"data_vars": "minimal"} if isinstance(record, xr.Dataset) else {}
        record = xr.concat(shifted, run_dim, coords="minimal", compat="override", join="exact", **fields)
    stamps = _stamps(times[0].values[0], every * step)
    return record.assign_coords({time_dim: (time_dim, stamps, times[0].attrs)})


def _places(times: list[xr.Variable], series: SeriesOptions) -> tuple[float, list[np.ndarray]]:
    """The runs' common step, and each snapshot's number of steps from the start of its run."""
    dt = step_from(series.dt, series.fs)
    clocks = (xr.Dataset(coords={"time": ("time", t.values, t.attrs)}) for t in times)
    axes = [time_axis(clock, "time", dt=dt, uneven="interpolate") for clock in clocks]
    _require_one_step(axes, str(series.run_dim))
    places = [np.arange(t.size) if a.rows is None else a.rows for t, a in zip(times, axes, strict=True)]
    lengths = [place[-1] + 1 for place in places]
    if series.missing == "raise" and min(lengths) < max(lengths):
        raise RecordError(
            f"The runs differ in length, between {max(lengths)} and {min(lengths)} snapshots. Cut them to "
            "one length, or pass missing='mean' to fill up the shorter ones."
        )
    return axes[0].dt, places


def _fields(record: Labelled, *dims: str | None) -> list[xr.DataArray]:
    fields = record.values() if isinstance(record, xr.Dataset) else [record]
    return [field for field in fields if set(dims) <= set(field.dims)]


def _present(record: Labelled, run_dim: str, time_dim: str) -> np.ndarray | None:
    """By (run, time), the snapshots that hold any value. None unless the runs start at different times."""
    fields = _fields(record, run_dim, time_dim)
    if not fields or any(field.dtype.kind not in "fc" for field in fields):
        return None
    field = fields[0].variable
    space = [dim for dim in field.dims if dim not in (run_dim, time_dim)]
    # One point of the first snapshot settles it for most records, at the cost of a chunk for each run.
    first = field.isel({time_dim: 0})
    if first.isel({dim: field.sizes[dim] // 2 for dim in space}).notnull().values.all():
        return None
    started = first.notnull().any(space).values
    if started.all() or not started.any():
        return None
    present = field.notnull().any(space).transpose(run_dim, time_dim).values
    # Runs on one clock that lack a few snapshots have gaps, not clocks of their own.
    late = present.argmax(axis=1)
    spans = present.shape[1] - present[:, ::-1].argmax(axis=1) - late
    if present.sum(axis=1).min() < 2 or (spans.max() == len(present[0]) and present.all(axis=0).mean() > 0.5):
        return None
    return present


def _indexer(kept: np.ndarray) -> slice | np.ndarray:
    at = np.flatnonzero(kept)
    return slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at


def _require_one_step(axes: list[TimeAxis], run_dim: str) -> None:
    for run, axis in enumerate(axes):
        if axis.uneven_times is not None:
            raise RecordError(
                f"The time steps of {run_dim}={run} are uneven, and the runs have different clocks. Resample "
                "each run onto even steps, or pass dt= if the steps are in truth even."
            )
        if not math.isclose(axis.dt, axes[0].dt, rel_tol=1e-3):
            raise RecordError(
                f"The runs have different time steps: {axes[0].dt:g} in {run_dim}=0 and {axis.dt:g} in "
                f"{run_dim}={run}. Pool only runs with one step."
            )


def _stamps(start: object, elapsed: np.ndarray) -> np.ndarray:
    if isinstance(start, np.datetime64 | np.timedelta64):
        return start + np.rint(elapsed * 1e9).astype("m8[ns]")
    if isinstance(start, np.number):
        return float(start.real) + elapsed
    return np.array([start + step for step in np.rint(elapsed * 1e6).astype("m8[us]").tolist()])
