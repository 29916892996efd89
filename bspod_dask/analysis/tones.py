"""Tones and frequency attribution, from a result's coefficients alone."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.analysis.selection import (
    bin_correlation,
    bin_range,
    bin_width,
    is_welch,
    require,
    transform_length,
)
from bspod_dask.errors import OptionError
from bspod_dask.kernels.tones import attribution
from bspod_dask.kernels.tones.bin_spectrum import BinSpectrum
from bspod_dask.kernels.tones.detect import Peak, find_peaks, place_peak
from bspod_dask.kernels.tones.fit import measure
from bspod_dask.kernels.tones.harmonics import families


def attribute(result: xr.Dataset, ell: float | str) -> xr.Dataset:
    """A new result whose frequencies are attributed with another exponent.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod`. It is not changed.
    ell : float or "auto"
        From 0, the band's centre, to infinity, its strongest bin. ``"auto"`` is infinity for tonal modes and
        1 for the others.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import bspod_dask as bd
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> float(result.spod.attribute(0).spod.at(75).frequency[0])
    74.75
    """
    require(result, "attribute", "band", "mode", "bin")
    ell = attribution.check_ell(ell)
    if is_welch(result):
        raise OptionError(
            "A Welch band is a single bin, so there is nothing to attribute. Use bspod instead."
        )
    arrays, options = _kernel_arguments(result)
    # The stored flags saw the whole spectrum, of which this result may be a selection.
    tonal = result["tonal"].transpose("band", "mode").values
    frequency = attribution.weighted_frequency(*arrays, ell, n_runs=options["n_runs"], tonal=tonal)
    return result.assign(frequency=(("band", "mode"), frequency, result["frequency"].attrs)).assign_attrs(
        ell=ell
    )


def tones(result: xr.Dataset) -> xr.Dataset:
    """The tones of a result, each listed once, in ascending frequency.

    A tone is a line or a narrow peak that stands significantly above the spectrum on both its sides. The
    list does not depend on `ell`.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod` or `welch_spod`.

    Returns
    -------
    xarray.Dataset
        Along `tone`: `frequency`, refined between the Fourier bins; `power` above the broadband level, from
        all the bands that the tone reaches; and the labels of the `band` that holds that frequency and of
        its `mode`, so that ``result.modes.sel(band=tones.band, mode=tones.mode)`` gives the shapes.
        `fundamental` is the frequency of the tone that this one is a multiple of, or its own, and `harmonic`
        is that multiple. `aliased` marks a harmonic above the Nyquist frequency, which `frequency` shows
        where sampling has folded it to.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(4000, 20, tones=[(3.0, 61.1, 2.0)])
    >>> found = bd.bspod(record, n_f=25, weights=10 / 20, window="hann").spod.tones()
    >>> found.frequency.values.round(2), found.power.values.round(-1)
    (array([61.1]), array([90.]))
    """
    require(result, "tones", "band", "mode")
    if not np.array_equal(result["mode"], np.arange(result.sizes["mode"])):
        raise OptionError("tones needs the leading modes, in order. Call it on the whole result.")
    if is_welch(result):
        spectrum = _welch_spectrum(result)
    else:
        require(result, "tones", "bin")
        arrays, options = _kernel_arguments(result)
        spectrum = BinSpectrum(*arrays, **options)
    peaks, _ = find_peaks(spectrum, leading_only=is_welch(result))
    frequency, power = measure(spectrum, peaks, transform_length(result))
    if not is_welch(result):
        _warn_of_lost_power(result, spectrum, peaks, frequency, power)

    peaks = [_moved_to(spectrum, peak, f) for peak, f in zip(peaks, frequency, strict=True)]
    # A line is placed to a fraction of a bin, and a wider peak to a fraction of its width.
    doubt = np.array([0.25 if p.half_width == spectrum.guard else p.half_width / 2 for p in peaks])
    fundamental, harmonic, aliased = families(
        frequency,
        power,
        doubt * spectrum.bin_width,
        1 / result.attrs["dt"],
        not result.attrs["record_is_complex"],
    )
    units = {key: value for key, value in result["band"].attrs.items() if key == "units"}
    band = result["band"].values[[peak.band for peak in peaks]]
    return xr.Dataset(
        {
            "frequency": ("tone", frequency, {"long_name": "frequency", **units}),
            "power": ("tone", power, {"long_name": "power above the broadband level"}),
            "band": ("tone", band, {"long_name": "centre of the tone's band", **units}),
            "mode": ("tone", np.array([peak.mode for peak in peaks], np.int64)),
            "fundamental": ("tone", fundamental, {"long_name": "frequency of the fundamental", **units}),
            "harmonic": ("tone", harmonic, {"long_name": "multiple of the fundamental"}),
            "aliased": ("tone", aliased, {"long_name": "whether it lies above the Nyquist frequency"}),
        },
        coords={"tone": np.arange(len(peaks))},
    )


def _moved_to(spectrum: BinSpectrum, peak: Peak, frequency: float) -> Peak:
    """A wide peak is detected on a coarse grid, maybe in the band beside the one that holds its frequency."""
    k = round(frequency / spectrum.bin_width)
    if peak.buried or spectrum.owner(k) in (-1, peak.band):
        return peak
    return place_peak(spectrum, k, peak.half_width)


def _warn_of_lost_power(
    result: xr.Dataset, spectrum: BinSpectrum, peaks: list[Peak], frequency: np.ndarray, power: np.ndarray
) -> None:
    """Tones that share a band take a mode each, and may push part of one another out of the kept modes."""
    n_modes = result.sizes["mode"]
    if result.sizes.get("order", 0) <= n_modes:
        return
    powers = (result["all_eigenvalues"].isel(order=[n_modes - 1, n_modes]) * result["bandwidth"]).fillna(0)
    last_kept, first_lost = powers.transpose("order", "band").values
    doubtful = []
    for peak, f, tone_power in zip(peaks, frequency, power, strict=True):
        bands = spectrum.owner(peak.bin + np.arange(-1, 2))
        nearby = spectrum.owner(peak.bin + spectrum.size[peak.band] * np.array([-4, -3, -2, 2, 3, 4]))
        usual = np.median(last_kept[nearby[nearby >= 0]]) if np.any(nearby >= 0) else 0.0
        if first_lost[bands[bands >= 0]].max() > 2 * usual + 0.1 * tone_power:
            doubtful.append(f"{f:g}")
    if doubtful:
        warnings.warn(
            f"Near {', '.join(doubtful)}, a band holds more tones than the {n_modes} mode(s) kept, "
            "so tones may be missing or short of power. Decompose with a larger n_modes or a smaller n_f.",
            stacklevel=4,
        )


def warn_of_split_tones(result: xr.Dataset, part: xr.Dataset) -> None:
    """Warn if the skirts of a tone in `part` cross its band's edge, so that the tone seems to swing."""
    if is_welch(result) or not part["tonal"].values.any() or result["mode"].values[0] != 0:
        return
    first, last = bin_range(result)
    step, n_runs = bin_width(result), int(result.attrs["n_runs"])
    theta, eigenvalue = _kernel_arguments(result)[0][::2]
    power = eigenvalue * result["n_f"].values[:, None]
    chosen = np.isin(result["band"], part["band"])[:, None] & np.isin(result["mode"], part["mode"])
    split = []
    for band, mode in np.argwhere(result["tonal"].transpose("band", "mode").values & chosen):
        shares = np.nansum(abs(theta[band, mode].reshape(-1, n_runs)) ** 2, axis=1)[
            : last[band] - first[band] + 1
        ]
        peak = first[band] + int(shares.argmax())
        centred = (abs(2 * peak - first - last) <= (last - first) / 2) & chosen.any(axis=1)
        if np.delete(centred, band).any():  # an overlapping band holds it in its middle
            continue
        # A skirt that is cut off with the amplitude a, relative to the tone, makes it ripple by about a.
        for edge, share in ((first[band] - 1, shares[0]), (last[band] + 1, shares[-1])):
            for other in np.flatnonzero((first <= edge) & (edge <= last))[:1]:
                columns = theta[other, :, (edge - first[other]) * n_runs :][:, :n_runs]
                beyond = np.nansum(power[other, :, None] * abs(columns) ** 2) / power[band, mode]
                if abs(edge - peak) <= 8 and min(share, beyond) > 3e-3:
                    split.append((power[band, mode], peak, last[band] - first[band] + 1))
    if split:
        _, peak, size = max(split)
        low, high = (peak - size // 2 - 0.5) * step, (peak + size // 2 + 0.5) * step
        warnings.warn(
            f"The tone near {peak * step:g} lies at the edge of its band, so its time coefficient swings "
            f"even if it is steady. Decompose with a band centred on it: bands=[({low:.6g}, {high:.6g})].",
            stacklevel=3,
        )


def _kernel_arguments(result: xr.Dataset) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], dict[str, Any]]:
    arrays = (
        result["coefficients"].transpose("band", "mode", "bin").values,
        result["bin_frequency"].transpose("band", "bin").values,
        result["eigenvalue"].transpose("band", "mode").values,
    )
    return arrays, {
        "bin_width": bin_width(result),
        "n_runs": int(result.attrs["n_runs"]),
        "window_correlation": bin_correlation(result),
    }


def _welch_spectrum(result: xr.Dataset) -> BinSpectrum:
    """A Welch spectrum is one of bands a single bin wide, each an average over the blocks."""
    eigenvalue = result["eigenvalue"].transpose("band", "mode").values
    return BinSpectrum(
        np.ones((*eigenvalue.shape, 1), complex),
        result["band"].values[:, None],
        eigenvalue,
        bin_width=bin_width(result),
        n_runs=1,
        window_correlation=bin_correlation(result),
        n_averaged=float(result.attrs["effective_columns"]),
    )
