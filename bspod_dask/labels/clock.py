"""The arithmetic of time stamps: their step, their rounding, and the holes among them."""

import datetime
import math

import numpy as np

from bspod_dask.errors import RecordError

# Times this close to even, as a share of the step, shift the phase at the Nyquist frequency by 0.2 degrees.
HARMLESS = 1e-3
# Rounding coarser than this share of the step could hide a dropped frame.
_COARSEST = 0.45
# Few digits are put down to rounding only if they resolve the step this finely.
_FINE = 0.05


def since_first(values: np.ndarray) -> tuple[np.ndarray, float | None]:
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
                return since_first(values.astype(np.float64))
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


def require_increasing(elapsed: np.ndarray, values: np.ndarray) -> None:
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


def fit(elapsed: np.ndarray) -> tuple[float, float]:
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


def by_months(values: np.ndarray, step: float, worst: float) -> bool:
    """Whether these are dates a whole number of calendar months apart, stamped anywhere in the month."""
    dates = values.dtype.kind == "M" or hasattr(values[0], "timetuple")
    months = step / (365.25 * 86400 / 12)
    # Months stray from even steps by under three days. A missing one would move the dates by weeks.
    return dates and months > 0.9 and abs(months - round(months)) < 0.07 and worst < 3 * 86400


def rounding(values: np.ndarray, step: float, tick: float | None) -> float:
    """How far the clock's tick, or the type or the printed digits of floats, can have moved the times."""
    if tick is not None:
        return tick if tick <= _FINE * step else 0.0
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


def places(steps: np.ndarray) -> np.ndarray | None:
    """Each snapshot's place among all there would be without holes. None for no holes, or mostly holes."""
    from scipy.ndimage import median_filter

    usual = np.quantile(steps, 0.4, method="lower")
    usual = steps[abs(steps / usual - 1) < 0.5].mean()
    counts = np.rint(steps / usual)
    # A long stretch of longer steps is a change of step, where a model would have nothing to go by.
    changed = np.convolve(counts > 1, np.ones(24), "same").max() == 24
    if changed or counts.min() < 1 or abs(steps / usual - counts)[counts < 5].max() > 0.3:
        # A spline swings wildly across a step far longer than those around it.
        ratio = steps / median_filter(steps, 31, mode="mirror")
        counts = np.where(ratio > 4, np.rint(ratio), 1)
    if not len(steps) < counts.sum() <= 2 * len(steps) + 1:
        return None
    return np.append(0, np.cumsum(counts.astype(np.int64)))


def uneven_error(steps: np.ndarray, values: np.ndarray, rounding: float) -> RecordError:
    usual = float(np.median(steps))
    error = np.abs(steps - usual)
    off = error > max(2.1 * rounding, HARMLESS * usual)
    # A gross fault is what the user needs to see, even if slight jitter comes before it.
    gross = error > 0.5 * usual
    at = int((gross if gross.any() else off if off.any() else error).argmax())
    return RecordError(
        f"The time steps are uneven at index {at + 1}: from {values[at]} to {values[at + 1]} is a step of "
        f"{steps[at]:.6g}, but the usual step is {usual:.6g}. Restore any dropped snapshots, pass "
        'uneven="interpolate" to fill in or resample, or pass dt= if the steps are in truth even.'
    )
