"""Missing values and uneven steps in a block of series shaped (time, run, point)."""

import numpy as np

from bspod_dask.errors import RecordError

# A point that lacks more than this share of its values is masked, not filled.
MOST_FILLED = 0.5


class Gap(RecordError):
    """A value that is not finite. `args` are its run, time index and point."""


def gap_lengths(n_t: int) -> np.ndarray:
    """The lengths, in snapshots, by which gaps are counted. The last stands for power that is simply lost."""
    return np.append(2 ** np.arange(max(n_t // 2, 1).bit_length()), n_t)


def mend(x: np.ndarray, missing: str, times: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps of `x` in place and zero its masked points.

    Returns whether each point is masked, and the share of its values that were filled.
    """
    bad = ~np.isfinite(x)
    share = bad.mean(axis=(0, 1))
    masked = np.isnan(x).all(axis=(0, 1))
    if missing == "raise" and (gappy := (share > 0) & ~masked).any():
        point = int(np.argmax(gappy))
        run, time = np.argwhere(bad[:, :, point].T)[0]
        raise Gap(int(run), int(time), point)
    masked |= (share > (0 if missing == "mask" else MOST_FILLED)) | bad.all(axis=0).any(axis=0)
    x[:, :, masked] = 0
    bad[:, :, masked] = False
    for run, point in np.argwhere(bad.any(axis=0)):
        series, holes = x[:, run, point], bad[:, run, point]
        if missing == "mean":
            series[holes] = series[~holes].mean(dtype=np.result_type(x.dtype, np.float64))
        else:
            at = np.arange(len(series)) if times is None else times
            series[holes] = np.interp(at[holes], at[~holes], series[~holes])
    return masked, np.where(masked, 0.0, share)


def resample(x: np.ndarray, times: np.ndarray) -> None:
    """Replace `x` by its cubic spline at as many even steps over the same span.

    Straight lines would take a tenth of the power from a wave of eight samples a period.
    """
    from scipy.interpolate import make_interp_spline

    first = x[0].copy()  # taking it off keeps a constant series exactly constant
    spline = make_interp_spline(times, x - first, k=min(3, len(times) - 1), check_finite=False)
    np.add(spline(np.linspace(times[0], times[-1], len(times))), first, out=x, casting="same_kind")
