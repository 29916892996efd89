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

# Times this close to even, as a share of the step, shift the phase at the Nyquist frequency by 0.2 degrees.
_HARMLESS = 1e-3
# Rounding coarser than this share of the step could hide a dropped frame.
_COARSEST = 0.45
# Few digits are put down to rounding only if they resolve the step this finely.
_FINE = 0.05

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
    """

    dt: float
    frequency_units: str
    uneven_times: np.ndarray | None = None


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
    TimeAxis(dt=0.001, frequency_units='Hz', uneven_times=None)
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
    elapsed, tick = _elapsed(values)
    _require_increasing(elapsed, values)
    step, worst = _fit(elapsed)
    if worst <= _HARMLESS * step or _by_months(values, step, worst):
        return TimeAxis(step, units)
    rounding = _rounding(values, step) if tick is None else (tick if tick <= _FINE * step else 0.0)
    steps = np.diff(elapsed)
    if max(worst, steps.max() - step, step - steps.min()) <= 1.05 * rounding:
        return TimeAxis(step, units)
    if uneven == "interpolate":
        return TimeAxis(float(elapsed[-1]) / (elapsed.size - 1), units, elapsed)
    raise _uneven_error(steps, values, rounding)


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
        elapsed, _ = _elapsed(np.atleast_1d(coordinate.values))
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


def _elapsed(values: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Float64 times from the first, and the tick of the clock if it counts in whole numbers."""
    if values.dtype.kind in "fmM":
        finite = np.isfinite(values)
        if not finite.all():
            index = int(finite.argmin())
            raise RecordError(f"The time at index {index} is {values[index]}. Repair it, or pass dt=.")
    if values.dtype.kind == "f":
        return np.subtract(values, values[0], dtype=np.float64), None
    try:
        if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in "YM":
            values = values.astype("datetime64[D]")
        # Differences are taken in whole ticks: a date in nanoseconds has more digits than a float.
        ticks = values.astype(np.int64) if values.dtype.kind in "iu" else values
        ticks = ticks - ticks[0]
        if ticks.dtype.kind == "O":
            if not isinstance(ticks[0], datetime.timedelta):
                return _elapsed(values.astype(np.float64))
            ticks = ticks.astype("timedelta64[us]")
        per_unit = 1.0
        if ticks.dtype.kind == "m":
            per_unit = float(np.timedelta64(1, "s") / np.ones((), ticks.dtype))
            ticks = ticks.view(np.int64)
        return ticks / per_unit, float(np.gcd.reduce(ticks)) / per_unit
    except TypeError:
        raise RecordError(
            f"The time coordinate holds values such as {values[0]!r}, which are not times. "
            "Convert it to numbers or dates, or pass dt=."
        ) from None


def _require_increasing(elapsed: np.ndarray, values: np.ndarray) -> None:
    rising = elapsed[1:] > elapsed[:-1]
    if rising.all():
        return
    index = int(rising.argmin()) + 1
    if elapsed[index] == elapsed[index - 1]:
        raise RecordError(
            f"The time {values[index]} is repeated at index {index}. Drop the repeated snapshots, "
            "or pass dt= if the steps are even and the times were only stored with too few digits."
        )
    raise RecordError(
        f"Time decreases at index {index}, from {values[index - 1]} to {values[index]}. "
        "Sort the record by time, and drop any overlap between restarts."
    )


def _fit(elapsed: np.ndarray) -> tuple[float, float]:
    """The least-squares step, and the largest distance of a time from that line."""
    n = elapsed.size
    step = float(elapsed[-1]) / (n - 1)
    # Fitting what the end points leave over keeps the sums small, and so the step exact.
    index = np.arange(n, dtype=np.float64)
    index -= (n - 1) / 2
    residual = index * -step
    residual += elapsed
    residual -= residual.mean()
    slope = float(np.einsum("i,i", index, residual)) / (n * (n * n - 1) / 12)
    index *= slope
    residual -= index
    step += slope
    tidy = float(f"{step:.12g}")
    return tidy if abs(tidy - step) <= 4 * math.ulp(step) else step, max(residual.max(), -residual.min())


def _by_months(values: np.ndarray, step: float, worst: float) -> bool:
    """Whether these are dates a whole number of calendar months apart, stamped anywhere in the month."""
    dates = values.dtype.kind == "M" or hasattr(values[0], "timetuple")
    months = step / (365.25 * 86400 / 12)
    # Months stray from even steps by under three days. A missing one would move the dates by weeks.
    return dates and months > 0.9 and abs(months - round(months)) < 0.07 and worst < 3 * 86400


def _rounding(values: np.ndarray, step: float) -> float:
    """How far the type or the printed digits of floating-point times can have moved them."""
    largest = float(max(abs(values[0]), abs(values[-1])))
    sample = values[:: max(1, values.size // 2000) | 1].astype(np.float64)
    single = largest < 1e38 and np.array_equal(sample, sample.astype(np.float32))
    ulp = float(np.spacing(np.float32(largest))) if single else math.ulp(largest)
    rounding = min(2 * ulp, _COARSEST * step) if ulp <= _COARSEST * step else 0.0
    decade = math.floor(math.log10(largest))
    # Under a format such as %g, only the largest times show the coarsest rounding.
    sample = np.append(sample[np.abs(sample) >= 10.0**decade], largest)
    for digits in range(1, 15):
        quantum = 10.0 ** (decade + 1 - digits)
        if quantum > (_COARSEST if digits >= 6 else _FINE) * step:
            continue
        if np.abs(sample - np.rint(sample / quantum) * quantum).max() <= 2 * ulp:
            return max(rounding, min(quantum + 2 * ulp, _COARSEST * step))
    return rounding


def _uneven_error(steps: np.ndarray, values: np.ndarray, rounding: float) -> RecordError:
    usual = float(np.median(steps))
    error = np.abs(steps - usual)
    off = error > max(2.1 * rounding, _HARMLESS * usual)
    # A gross fault is what the user needs to see, even if slight jitter comes before it.
    gross = error > 0.5 * usual
    at = int((gross if gross.any() else off if off.any() else error).argmax())
    return RecordError(
        f"The time steps are uneven at index {at + 1}: from {values[at]} to {values[at + 1]} is a step of "
        f"{steps[at]:.6g}, but the usual step is {usual:.6g}. Restore any dropped snapshots, pass "
        'uneven="interpolate" to resample, or pass dt= if the steps are in truth even.'
    )
