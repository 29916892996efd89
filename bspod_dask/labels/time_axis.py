"""Which dimension of a record is time, and whether its steps are even."""

import datetime
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.labels import clock

TIME_NAMES = frozenset({"time", "times", "t"})
_COUNTER_NAMES = frozenset(
    {"frame", "frames", "snapshot", "snapshots", "step", "timestep", "time_step", "iteration", "sample", "nt"}
)
_SECONDS = frozenset({"s", "sec", "secs", "second", "seconds"})
_IN_SECONDS = {
    **dict.fromkeys(_SECONDS, "1"),
    **{"ps": "1e-12", "ns": "1e-9", "us": "1e-6", "\u00b5s": "1e-6", "\u03bcs": "1e-6", "ms": "1e-3"},
    **dict.fromkeys(("min", "minute", "minutes"), "60"),
    **dict.fromkeys(("h", "hr", "hour", "hours"), "3600"),
    **dict.fromkeys(("d", "day", "days"), "86400"),
}
# "mhz" is left out: it could be milli or mega.
_IN_HERTZ = {
    **dict.fromkeys(("", "Hz", "hz", "HZ", "fps", "S/s"), "1"),
    **dict.fromkeys(("kHz", "khz", "KHz", "KHZ", "kS/s"), "1e3"),
    **{"mHz": "1e-3", "MHz": "1e6", "MS/s": "1e6", "GHz": "1e9"},
}
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\S*)\s*")

Step = float | str | datetime.timedelta | np.timedelta64 | None


@dataclass(frozen=True)
class TimeAxis:
    """The sampling of a record.

    Attributes
    ----------
    dt : float
        The step, or the mean step if the steps are uneven.
    frequency_units : str
        ``"Hz"``, ``"1/<unit>"``, or empty if the unit of time is unknown.
    uneven_times : numpy.ndarray or None
        Times from the first sample, if the record has to be interpolated onto even steps.
    rows : numpy.ndarray or None
        If snapshots were dropped, the places of the others among all. `uneven_times` are then those of all.
    """

    dt: float
    frequency_units: str
    uneven_times: np.ndarray | None = None
    rows: np.ndarray | None = None


def find_time_dim(record: xr.Dataset | xr.DataArray, time_dim: str | None) -> str:
    """The time dimension: `time_dim` if given, else the only one whose name or coordinate says so."""
    dims = [str(dim) for dim in record.dims]
    if time_dim is not None:
        if time_dim not in dims:
            raise OptionError(f"time_dim={time_dim!r} is not a dimension of the record. Choose from {dims}.")
        return time_dim
    found = time_dim_candidates(record)
    if len(found) > 1:
        raise RecordError(f"Several dimensions could be time: {found}. Choose one with time_dim=.")
    if not found:
        raise RecordError(f"The record has no time dimension among {dims}. Name it with time_dim=.")
    return found[0]


def time_dim_candidates(record: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions with the best claim to be time."""
    dims = [str(dim) for dim in record.dims]
    named = [dim for dim in dims if dim.lower() in TIME_NAMES]
    if "time" in named:
        return named
    marked = [dim for dim in dims if dim in named or _clocks(record, dim)]
    return marked or [dim for dim in dims if dim.lower() in _COUNTER_NAMES]


def time_coordinate(record: xr.Dataset | xr.DataArray, time_dim: str) -> Hashable | None:
    """The name of the coordinate that holds true times along `time_dim`, if there is one."""
    clocks = _clocks(record, time_dim)
    if time_dim in clocks:
        return time_dim
    if len(clocks) > 1:
        clocks = [name for name in clocks if str(name).lower() in TIME_NAMES]
    if len(clocks) == 1:
        return clocks[0]
    if time_dim not in record.coords:
        return None
    counts = time_dim.lower() in _COUNTER_NAMES and "units" not in record[time_dim].attrs
    return None if counts and np.all(np.asarray(record[time_dim][:100]).astype(float) % 1 == 0) else time_dim


def time_axis(
    record: xr.Dataset | xr.DataArray, time_dim: str, *, dt: Any = None, uneven: str = "raise"
) -> TimeAxis:
    """Read the step from the time coordinate, and check that the steps are even.

    Steps count as even if the times lie on a straight line to within the rounding of their type or of
    their printed digits, or to within a thousandth of a step. So do calendar months and years.

    Parameters
    ----------
    record : xarray.Dataset or xarray.DataArray
    time_dim : str
    dt : float, timedelta or text such as "0.5ms", optional
        Overrides the coordinate and declares the steps even.
    uneven : {"raise", "interpolate"}

    Examples
    --------
    >>> time = np.datetime64("2024-01-01") + np.arange(100) * np.timedelta64(1, "ms")
    >>> time_axis(xr.Dataset(coords={"time": time}), "time")
    TimeAxis(dt=0.001, frequency_units='Hz', uneven_times=None, rows=None)
    """
    if not isinstance(uneven, str) or uneven not in ("raise", "interpolate"):
        raise OptionError(f'uneven must be "raise" or "interpolate", not {uneven!r}.')
    name = time_coordinate(record, time_dim)
    coordinate = None if name is None else record.coords[name].variable
    units = "" if coordinate is None else frequency_units(coordinate)
    if dt is not None:
        step, in_seconds = parse_step(dt)
        return TimeAxis(step, "Hz" if in_seconds or bare_step_is_seconds(step, coordinate) else "")
    if record.sizes[time_dim] < 2:
        raise RecordError(
            f"The record has {record.sizes[time_dim]} snapshot(s), which is too short to decompose. "
            "Open the whole series."
        )
    if coordinate is None:
        raise RecordError(
            f"The record has no time step: no coordinate gives the times along {time_dim!r}. "
            "Pass dt= (--dt), the time from one snapshot to the next."
        )
    values = coordinate.values
    elapsed, tick = clock.since_first(values)
    clock.require_increasing(elapsed, values)
    step, worst = clock.fit(elapsed)
    if worst <= clock.HARMLESS * step or clock.by_months(values, step, worst):
        return TimeAxis(step, units)
    rounding = clock.rounding(values, step, tick)
    steps = np.diff(elapsed)
    if max(worst, steps.max() - step, step - steps.min()) <= 1.05 * rounding:
        return TimeAxis(step, units)
    if uneven == "interpolate":
        return _with_holes(elapsed, values, tick, units)
    raise clock.uneven_error(steps, values, rounding)


def _with_holes(elapsed: np.ndarray, values: np.ndarray, tick: float | None, units: str) -> TimeAxis:
    """The axis of uneven times: the grid that they lie on, or else the times to resample from."""
    rows = clock.places(np.diff(elapsed))
    if rows is None:
        return TimeAxis(float(elapsed[-1]) / (elapsed.size - 1), units, elapsed)
    step = float(elapsed[-1] / rows[-1])
    slope, offset = np.polyfit(rows, elapsed - step * rows, 1)
    worst = float(abs(elapsed - (step + slope) * rows - offset).max())
    if worst <= max(clock.HARMLESS * step, 1.05 * clock.rounding(values, step, tick)) or clock.by_months(
        values, step, worst
    ):
        return TimeAxis(float(f"{step + slope:.14g}"), units, None, rows)
    return TimeAxis(step, units, np.interp(np.arange(rows[-1] + 1), rows, elapsed), rows)


def parse_step(dt: Any) -> tuple[float, bool]:
    """`dt` as a positive float, and whether it had a unit and so is in seconds."""
    if isinstance(dt, str) and 0 < (seconds := _quantity(dt, _IN_SECONDS)) < math.inf:
        return seconds, True
    value = dt
    try:
        if hasattr(value, "to_timedelta64"):  # pandas keeps nanoseconds only this way
            value = value.to_timedelta64()
        value = np.asarray(np.timedelta64(value) if isinstance(value, datetime.timedelta) else value)
        in_seconds = value.dtype.kind == "m"
        if in_seconds and np.datetime_data(value.dtype)[0] != "generic":
            value = np.asarray(value / np.timedelta64(1, "s"))
        step = float(value.item()) if value.dtype.kind in "iuf" else math.nan
    except (TypeError, ValueError):
        step = math.nan
    if not 0 < step < math.inf:
        raise OptionError(
            f"dt must be a positive number, a timedelta, or text with a unit such as '0.5ms', not {dt!r}. "
            "The units are ns, us, ms, s, min, h and d."
        )
    return step, in_seconds


def step_from(dt: Step, fs: float | str | None) -> Step:
    """The step that `dt` or the sampling rate `fs` gives, in a form that `parse_step` takes, or None.

    Examples
    --------
    >>> parse_step(step_from(None, "2kHz"))
    (0.0005, True)
    """
    if fs is None:
        return dt
    if dt is not None:
        raise OptionError(f"Both dt={dt!r} and fs={fs!r} were given. One is the other's inverse: give one.")
    number = float(fs) if isinstance(fs, Real) and not isinstance(fs, bool) else math.nan
    rate = _quantity(fs, _IN_HERTZ) if isinstance(fs, str) else number
    if not 1e-300 < rate < 1e300:
        raise OptionError(
            f"fs must be a positive number in Hz, or text with a unit such as '2kHz', not {fs!r}. "
            "The units are mHz, Hz, kHz, MHz and GHz."
        )
    return f"{1 / rate!r}s"


def _quantity(text: str, units: dict[str, str]) -> float:
    """The value of a number and its unit, or NaN. Decimal arithmetic makes "0.1ms" equal 1e-4."""
    match = _QUANTITY.fullmatch(text)
    return float(Decimal(match[1]) * Decimal(units[match[2]])) if match and match[2] in units else math.nan


def bare_step_is_seconds(step: float, coordinate: xr.Variable | None) -> bool:
    """Whether a `dt` without a unit is in seconds, going by the times that it replaces.

    Dates state no unit, so their own step must agree: ``dt=1`` over monthly means is one month.
    """
    if coordinate is None or frequency_units(coordinate) != "Hz":
        return False
    if not _is_calendar(coordinate):
        return True
    try:
        elapsed, _ = clock.since_first(np.atleast_1d(coordinate.values))
    except RecordError:
        return False
    return elapsed.size > 1 and 0.5 <= elapsed[-1] / (elapsed.size - 1) / step <= 2


def frequency_units(coordinate: xr.Variable) -> str:
    """The unit of frequency that goes with a time coordinate."""
    unit = str(coordinate.attrs.get("units", "")).split(" since ")[0].strip()
    if _is_calendar(coordinate) or unit.lower() in _SECONDS:
        return "Hz"
    if unit in ("", "1", "-"):
        return ""
    return f"1/({unit})" if re.search(r"[/*\s\u00b7]", unit) else f"1/{unit}"


def _is_calendar(coordinate: xr.Variable) -> bool:
    if coordinate.dtype.kind != "O" or coordinate.size == 0:
        return coordinate.dtype.kind in "mM"
    first = coordinate[:1].values[0]
    return hasattr(first, "timetuple") or isinstance(first, datetime.timedelta)


def _clocks(record: xr.Dataset | xr.DataArray, dim: str) -> list[Hashable]:
    """The coordinates along `dim` that are marked as times."""
    return [
        name
        for name, variable in record.coords.variables.items()
        if variable.dims == (dim,)
        and (
            # A lone capital T beside another dimension's name is a temperature.
            (str(name).lower() in TIME_NAMES and (name != "T" or name == dim))
            or _is_calendar(variable)
            or str(variable.attrs.get("axis")) == "T"
            or str(variable.attrs.get("standard_name")) == "time"
            or " since " in str(variable.attrs.get("units"))
            or frequency_units(variable) == "Hz"
        )
    ]
