"""The findings about how the record was measured: "noise", "gaps", "aliasing" and "resampling"."""

import warnings

import numpy as np
import xarray as xr

from bspod_dask.analysis.confidence import noise_gains
from bspod_dask.analysis.diagnosis.finding import Finding, finding, hertz, leading, places
from bspod_dask.analysis.selection import bin_range, bin_width
from bspod_dask.analysis.tones import tones
from bspod_dask.kernels.quality import filling, noise

_ONE_DB = 10**0.1
# Turbulence has a long tail of eigenvalues too, but one that falls as fast as noise at fewer points would.
_NOISY_POINTS = 100


def find_noise(result: xr.Dataset) -> list[Finding]:
    values, eigenvalue = (
        result["all_eigenvalues"].transpose("band", "order").values,
        leading(result, "eigenvalue"),
    )
    columns = np.count_nonzero(~np.isnan(values), axis=1)
    parts = noise.split(values / (eigenvalue.max() or 1), 0, noise_gains(result))
    ratio = eigenvalue / (eigenvalue.max() or 1) / np.maximum(parts.estimate, 1e-300)
    flagged = parts.distinct & (ratio > _ONE_DB) & (columns >= 6)
    if flagged.sum() < max(3, len(flagged) / 4):
        return []
    if np.median(parts.variance[flagged] / parts.level[flagged] ** 2 / columns[flagged]) > 1 / _NOISY_POINTS:
        return []
    text = (
        f"uncorrelated noise raises the leading eigenvalue, typically by {_decibels(ratio[flagged])}. Take "
        "result.spod.confidence().estimate in its place. A larger n_f, or more blocks or runs, lowers the "
        "bias and cleans the modes."
    )
    return finding("noise", result, flagged, text)


def find_gaps(result: xr.Dataset) -> list[Finding]:
    attrs, everywhere = result.attrs, np.ones(result.sizes["band"], bool)
    dropped = attrs.get("n_dropped", 0) / attrs["n_t"]
    if dropped > 0.15:
        text = (
            f"the spectrum may be off by 1 dB or more: {dropped:.0%} of the snapshots were dropped, and are "
            "filled in. Decompose an unbroken stretch, or pool several as runs, with run_dim."
        )
        return finding("gaps", result, everywhere, text)
    if attrs["missing"] not in ("interpolate", "mean"):
        return []
    if "mean_gap_share" not in result:
        return _uncorrected(result)
    shares, dt = result["mean_gap_share"].values, float(attrs["dt"])
    if not shares[:-1].any():
        return []
    density = np.nansum(result["all_eigenvalues"].transpose("band", "order").values, axis=1)
    power, source = density * result["spacing"].values, places(result) * dt
    if not attrs["two_sided"]:
        power, source = np.tile(power / 2, 2), np.append(source, -source)
    longest = int(np.clip(1 / (dt * float(result["bandwidth"].values.max())), 1, 64))
    added = filling.added_density(
        power, source, result["band"].values * dt, shares, attrs["n_t"], attrs["missing"], longest
    )
    flagged = (added * dt * (1 if attrs["two_sided"] else 2) > (1 - 1 / _ONE_DB) * density) & (density > 0)
    if flagged.sum() < max(2, len(flagged) / 20):
        return []
    text = (
        f"filling {shares[:-1].sum():.1%} of the values has added noise, which raises the eigenvalues' sum "
        "by 1 dB or more. The power of tones() is right. For a leading eigenvalue take "
        "result.spod.confidence().estimate, or leave out the points with gaps: missing='mask'. If whole "
        "snapshots are missing, drop them and pass uneven='interpolate'."
    )
    return finding("gaps", result, flagged, text)


def _uncorrected(result: xr.Dataset) -> list[Finding]:
    """Release 0.1.0 did not give back the power that filling takes."""
    if "filled" not in result:
        return []
    weights = result["weights"].where(result["mean"].notnull(), 0)
    share = float((result["filled"] * weights).sum() / weights.sum())
    cycles = result["band"].values * result.attrs["dt"]
    loss = share * (1 - np.cos(2 * np.pi * cycles) * (result.attrs["missing"] == "interpolate"))
    text = (
        f"filling {share:.1%} of the values took 10% or more of the modes' power, and the release that made "
        "this result did not correct for that. Decompose the record again."
    )
    return finding("gaps", result, loss > 0.05, text)


def find_resampling(result: xr.Dataset) -> list[Finding]:
    if "void_above" not in result.attrs:
        return []
    void, damped = float(result.attrs["void_above"]), float(result.attrs["damped_above"])
    if damped * result.attrs["dt"] > 0.45:  # the times only jitter
        return []
    first, last = (edge * bin_width(result) for edge in bin_range(result))
    # A band counts if it lies wholly beyond a limit, so that f_range, which keeps whole bands, is a remedy.
    nearest = np.maximum(np.maximum(first, -last), 0)
    remedy = f"Keep to f_range=(0, {damped:.4g}), or decompose a stretch with even steps."
    text = (
        f"the result is void: the coarsest time step resolves nothing above {hertz(result, void)}. What "
        f"the flow holds above that is also folded to lower frequencies, as false tones. {remedy}"
    )
    found = finding("aliasing", result, nearest > void, text, f_range=(0, damped))
    text = f"resampling the uneven steps has taken 1 dB of power or more. {remedy}"
    return found + finding(
        "resampling", result, (nearest > damped) & (nearest <= void), text, f_range=(0, damped)
    )


def find_aliased_tones(result: xr.Dataset) -> list[Finding]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about the tones' power, which is not used here
        found = tones(result)
    found = found.isel(tone=found["aliased"].values)
    if not found.sizes["tone"]:
        return []
    found = found.sortby("harmonic")
    true = abs(found["harmonic"] * found["fundamental"]).values
    listed = "; ".join(
        f"{hertz(result, f)} is harmonic {n} of {base:.4g}, truly at {n * base:.4g}"
        for f, n, base in zip(
            *(found[name].values for name in ("frequency", "harmonic", "fundamental")), strict=True
        )
    )
    text = (
        f"tones from above the Nyquist frequency are folded back: {listed}. Sample with a step under "
        f"{0.5 / true.max():.3g}, or filter the record before it is thinned."
    )
    return finding("aliasing", result, np.isin(result["band"].values, found["band"].values), text)


def _decibels(ratio: np.ndarray) -> str:
    return f"{10 * np.log10(np.median(ratio)):.1f} dB"
