"""The finding "drift"."""

import numpy as np
import xarray as xr

from bspod_dask.analysis.confidence import independent_columns
from bspod_dask.analysis.diagnosis.finding import (
    Finding,
    by_bin,
    finding,
    follows_the_flow,
    leading,
    leading_coefficients,
)
from bspod_dask.analysis.selection import bin_correlation, bin_range, is_welch
from bspod_dask.kernels.quality import drift
from bspod_dask.kernels.quality.leakage import without_jump

_MOST_BANDS = 256  # whose history is looked at
_ROUNDING = 1e-10  # of the strongest band: below it, a clean signal holds only its own errors


def find_trend(result: xr.Dataset) -> list[Finding]:
    attrs, (first, last) = result.attrs, bin_range(result)
    if attrs.get("detrend") or attrs["subtract_mean"] == "block":
        return []
    lowest = (first == 0) if is_welch(result) else (first <= 1) & (last >= 1)
    if not lowest.any() or not (is_welch(result) or attrs["window"] == "none"):
        return []
    band, n_runs = int(lowest.argmax()), int(attrs["n_runs"])
    # The leading mode of red noise at many points is nearly a line too, but the next is not far behind.
    top = result["all_eigenvalues"].transpose("band", "order").values[band, :2]
    if not top[0] > 8 * top[-1]:
        return []
    theta = leading_coefficients(result)[band].conj()
    if is_welch(result):
        n = int(attrs["n_blocks"])
        values = np.fft.fft(theta.reshape(n_runs, n, -1)[..., 0].T, axis=0)[: n // 2 + 1]
        found = drift.has_trend(values, np.arange(len(values)), n)
    else:
        bins = np.arange(first[band], last[band] + 1)
        found = drift.has_trend(theta.reshape(-1, n_runs)[: len(bins)], bins, int(attrs["n_t"]))
    text = (
        "the leading mode is a steady trend, not a fluctuation. Decompose with detrend='linear' "
        "(--detrend linear), or cut off the part of the record that has not settled."
    )
    return finding("drift", result, lowest & found, text, detrend="linear")


def find_transient(result: xr.Dataset, leaky: np.ndarray) -> list[Finding]:
    attrs, welch = result.attrs, is_welch(result)
    power, columns = leading(result, "eigenvalue") * result["spacing"].values, independent_columns(result)
    # Leakage gives all of Welch's bins one history, so that they are no longer many witnesses.
    witnesses = follows_the_flow(result) & ~(leaky & welch)
    usable = np.flatnonzero((power > _ROUNDING * power.max()) & (columns >= 3 * attrs["n_runs"]) & witnesses)
    if not len(usable):
        return []
    stride = -(-len(usable) // _MOST_BANDS)
    chosen = np.union1d(usable[::stride], usable[power[usable].argmax()])
    if welch:
        theta = leading_coefficients(result)[chosen]
        history = drift.history_of_blocks(theta.reshape(len(chosen), attrs["n_runs"], attrs["n_blocks"], -1))
        independence = 1 / (2 * bin_correlation(result).sum() - 1)
    else:
        theta, bins = (values[chosen] for values in by_bin(result))
        hidden = leaky[chosen]  # a jump would drown what the record itself does in these bands
        theta[hidden] = without_jump(theta[hidden], bins[hidden], attrs["n_t"])
        history = drift.history_of_bins(theta)
        independence = float(np.median(result["spacing"].values / result["bandwidth"].values))
    # A real record's negative frequencies repeat its positive ones.
    independence /= 2 if attrs["two_sided"] and not attrs["record_is_complex"] else 1
    found = drift.uneven_start(history, columns[chosen], min(1.0, independence * stride))
    if welch or attrs["window"] == "none":
        first, last = (edge[chosen] for edge in bin_range(result))
        strong = (power[chosen] > 0.2 * power.sum()) & ((first > 1) | (last < -1)) & (columns[chosen] >= 8)
        found |= strong & drift.settles(history)
    if not found.any():
        return []
    flagged = np.isin(np.arange(len(power)), chosen[found])
    start = round(drift.settling_time(history[found]) * attrs["n_t"])
    text = (
        f"the power in the first {start} snapshots differs from that in the last, so the record is not "
        "stationary and the spectrum mixes two states. If that is a start-up transient, cut it off: "
        f"record.isel({attrs['time_dim']}=slice({start}, None)) (--snapshots {start}:)."
    )
    return finding("drift", result, flagged, text)
