"""Missing values and uneven steps in a block of series shaped (time, run, point)."""

from collections.abc import Iterator

import numpy as np

from bspod_dask.errors import RecordError

# A point that lacks more than this share of its values is masked, not filled.
MOST_FILLED = 0.5
# Values mended at once, unless one series has more. It bounds the temporaries.
BATCH = 2**16


class Gap(RecordError):
    """A value that is not finite. `args` are its run, time index and point."""


def gap_lengths(n_t: int) -> np.ndarray:
    """The lengths, in snapshots, by which gaps are counted. The last stands for power that is simply lost."""
    return np.append(2 ** np.arange(max(n_t // 2, 1).bit_length()), n_t)


def batches(points: np.ndarray, n_t: int) -> Iterator[np.ndarray]:
    """`points` in groups of about `BATCH` values."""
    step = max(1, BATCH // n_t)
    return (points[first : first + step] for first in range(0, len(points), step))


def mask(x: np.ndarray, missing: str, rows: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Zero the points of `x` that cannot be used. The record's snapshots are its `rows`, or all.

    Returns whether each point is masked, and the share of its values that remain to be filled.
    """
    taken = slice(None) if rows is None else rows
    bad = ~np.isfinite(x)[taken]
    share = bad.mean(axis=(0, 1))
    masked = np.isnan(x).all(axis=(0, 1))
    if missing == "raise" and (gappy := (share > 0) & ~masked).any():
        point = int(np.argmax(gappy))
        run, time = np.argwhere(bad[:, :, point].T)[0]
        raise Gap(int(run), int(time), point)
    masked |= (share > (0 if missing == "mask" else MOST_FILLED)) | bad.all(axis=0).any(axis=0)
    x[:, :, masked] = 0
    return masked, np.where(masked, 0.0, share)


def fill(series: np.ndarray, how: str, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill the gaps of `series` (series, time) in place. Returns each gap's series, start and stop.

    `how` is "interpolate" between a gap's neighbours, or the "mean" or the "trend" of the other values.
    """
    bad = ~np.isfinite(series)
    which, edges = np.nonzero(np.diff(bad, prepend=False, append=False))
    which, start, stop = which[::2], edges[::2], edges[1::2]
    length = stop - start
    row, at = which.repeat(length), times[np.flatnonzero(bad) % len(times)]
    if how == "interpolate":
        left, right = np.where(start > 0, start - 1, stop), np.where(stop < len(times), stop, start - 1)
        level = series[which, left].astype(np.result_type(series.dtype, float))
        slope = (series[which, right] - level) / np.where(left < right, times[right] - times[left], 1)
        series[bad] = level.repeat(length) + slope.repeat(length) * (at - times[left].repeat(length))
        return which, start, stop
    series[bad] = 0
    count = len(times) - bad.sum(axis=1)
    mean = series.sum(axis=1, dtype=np.result_type(series.dtype, float)) / count
    values = mean[row]
    if how == "trend":
        middle = np.where(bad, 0, times).sum(axis=1) / count
        offset = np.where(bad, 0, times - middle[:, None])
        slope = (offset * (series - mean[:, None])).sum(axis=1) / np.maximum((offset**2).sum(axis=1), 1e-300)
        values += slope[row] * (at - middle[row])
    series[bad] = values
    return which, start, stop


def count_gaps(
    which: np.ndarray, length: np.ndarray, weight: np.ndarray, n_t: int, n_series: int
) -> np.ndarray:
    """The gaps' `weight` by (`gap_lengths`, series). A gap between two lengths is shared out to both."""
    n_lengths = len(gap_lengths(n_t))
    part, below = np.modf(np.minimum(np.log2(length), n_lengths - 2))
    place, size = below.astype(np.int64) * n_series + which, n_lengths * n_series
    total = np.bincount(place, weight * (1 - part), size) + np.bincount(place + n_series, weight * part, size)
    return total.reshape(n_lengths, n_series)


def resample(x: np.ndarray, times: np.ndarray) -> None:
    """Replace `x` by its cubic spline at as many even steps over the same span.

    Straight lines would take a tenth of the power from a wave of eight samples a period.
    """
    from scipy.interpolate import make_interp_spline

    first = x[0].copy()  # taking it off keeps a constant series exactly constant
    spline = make_interp_spline(times, x - first, k=min(3, len(times) - 1), check_finite=False)
    np.add(spline(np.linspace(times[0], times[-1], len(times))), first, out=x, casting="same_kind")


def resampling_limits(times: np.ndarray) -> tuple[float, float]:
    """The frequencies above which `resample` takes over 1 dB of power, and above which it is void."""
    steps = np.diff(times)
    void = 0.5 / steps.max()
    # A spline is exact at its knots. Between them it loses 1 dB at 0.7 of their Nyquist frequency.
    place = np.interp(np.linspace(times[0], times[-1], len(times)), times, np.arange(len(times)))
    between = np.mean(np.sin(np.pi * place) ** 2) > 0.15
    return float(min(0.35 * steps.sum() / (steps @ steps), void) if between else void), float(void)
