"""Put labels on what the engine computed."""

from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.engine.stages.spectra import Spectra
from bspod_dask.kernels.gaps import gap_lengths
from bspod_dask.kernels.snapshot import Spectrum
from bspod_dask.kernels.tones.attribution import attribute
from bspod_dask.labels.record import Labels
from bspod_dask.storage.array_files import Arrays
from bspod_dask.version import FORMAT_VERSION, __version__


def dataset(
    variables: dict[str, Any], coords: dict[str, Any], labels: Labels, attrs: dict[str, Any]
) -> xr.Dataset:
    """A Dataset with the record's coordinates, and attributes that Zarr and NetCDF both accept."""
    attrs = {**attrs, **labels.attrs, "format_version": FORMAT_VERSION, "bspod_dask_version": __version__}
    attrs = {
        name: int(value) if isinstance(value, bool) else value
        for name, value in attrs.items()
        if value is not None
    }
    result = xr.Dataset(variables, coords, attrs).assign_coords(labels.loaded_coords())
    if run_dim := attrs.get("run_dim"):
        result.coords["run_number"] = (run_dim, np.arange(attrs["n_runs"]), _about("order of the run"))
    return result


def has_its_runs(result: xr.Dataset) -> bool:
    """Whether the runs are all there and in the order of the columns, which a selection does not follow."""
    every = np.arange(result.attrs["n_runs"])
    return "run_mean" not in result or np.array_equal(result.get("run_number", ()), every)


def point_variables(stats: Arrays, labels: Labels, missing: str) -> dict[str, Any]:
    """The mean and the trend that were removed, and how much of each series was filled in."""
    mean, run_dim = stats["mean"], labels.attrs.get("run_dim")
    about = _about("time mean that was removed", labels.attrs.get("record_units"))
    variables: dict[str, Any] = {"mean": (labels.dims, mean.mean(axis=0) if run_dim else mean[0], about)}
    if run_dim:
        variables["run_mean"] = ((run_dim, *labels.dims), mean, about)
    if "trend" in stats:
        slope = stats["trend"] / labels.attrs["dt"]
        about = _about("slope of the line that was removed")
        variables["trend"] = (
            ((run_dim, *labels.dims), slope, about) if run_dim else (labels.dims, slope[0], about)
        )
    if "gap_share" in stats:
        variables["gap"] = ("gap", gap_lengths(labels.attrs["n_t"]), _about("length of a gap, in snapshots"))
        variables["gap_share"] = (
            ("gap", *labels.dims),
            stats["gap_share"],
            _about("share lying in such gaps"),
        )
    if missing != "raise":
        variables["filled"] = (labels.dims, stats["filled"], _about("share of the series that was filled in"))
    return variables


def point_statistics(fourier: xr.Dataset, dims: tuple[str, ...]) -> Arrays:
    """The statistics behind a transform's `point_variables`, by the points' `dims`."""
    run_dim = fourier.attrs.get("run_dim")

    def by_run(name: str) -> np.ndarray:
        return (
            fourier[name].transpose(run_dim, *dims).values
            if run_dim
            else fourier[name].transpose(*dims).values[None]
        )

    stats = {
        "mean": by_run("run_mean" if run_dim else "mean").copy(),
        "power": fourier["power"].transpose(*dims).values,
    }
    if "trend" in fourier:
        stats["trend"] = by_run("trend") * fourier.attrs["dt"]
    for name in {"filled", "gap_share"} & set(fourier):
        stats[name] = fourier[name].transpose(..., *dims).values.copy()
    return stats


def _mean_gap_share(stats: Arrays, weights: np.ndarray) -> tuple[str, np.ndarray, dict[str, str]]:
    """The points' `gap_share`, averaged as the points count in the eigenvalues."""
    power = (weights * stats["power"]).ravel()
    shares = stats["gap_share"].reshape(-1, len(power))
    mean = np.array([share @ power for share in shares]) / (power.sum() or 1.0)
    return "gap", mean, _about("share of the power lying in such gaps")


def label_result(
    spectra: Spectra,
    modes: np.ndarray | None,
    stats: Arrays,
    weights: np.ndarray,
    spectrum: Spectrum,
    labels: Labels,
    attrs: dict[str, Any],
) -> xr.Dataset:
    bands, duration, hz = spectra.bands, spectrum.n_fft * spectrum.dt, labels.frequency_units
    centre = (bands.start + bands.stop - 1) / 2 / duration
    bins = np.add.outer(bands.start.astype(float), np.arange(spectra.theta.shape[2]) // spectrum.columns)
    bins[bins >= bands.stop[:, None]] = np.nan
    bins /= duration
    if attrs["method"] == "welch":
        frequency = np.where(spectra.leading > 0, centre[:, None], np.nan)
        tonal = np.zeros(frequency.shape, bool)
    else:
        frequency, tonal = attribute(
            spectra.theta,
            bins,
            spectra.leading,
            attrs["ell"],
            bin_width=spectrum.bin_width,
            two_sided=spectrum.two_sided,
            n_runs=spectrum.columns,
            window_correlation=np.asarray(attrs["window_correlation"]),
        )
    coords = {
        "band": ("band", centre, _about("frequency", hz)),
        "mode": ("mode", np.arange(spectra.n_modes)),
        "f_low": ("band", bands.start / duration, _about("frequency of the first bin", hz)),
        "f_high": ("band", (bands.stop - 1) / duration, _about("frequency of the last bin", hz)),
        "n_f": ("band", bands.size, _about("Fourier bins in the band")),
        "bandwidth": ("band", bands.size / duration, _about("width of the band", hz)),
        "spacing": ("band", bands.own_bins() / duration, _about("width to integrate with", hz)),
        "bin_frequency": (("band", "bin"), bins, _about("frequency of the bin", hz)),
    }
    variables = {
        "eigenvalue": (("band", "mode"), spectra.leading, _about("power spectral density")),
        "frequency": (("band", "mode"), frequency, _about("attributed frequency", hz)),
        "tonal": (("band", "mode"), tonal, _about("whether the mode is a tone")),
        "coefficients": (("band", "mode", "bin"), spectra.theta, _about("expansion coefficients")),
        "all_eigenvalues": (("band", "order"), spectra.values, _about("power spectral density")),
        **point_variables(stats, labels, attrs["missing"]),
        "weights": (labels.dims, weights.copy(), _about("weights of the inner product")),
    }
    if "gap_share" in stats:
        variables["mean_gap_share"] = _mean_gap_share(stats, weights)
    if modes is not None:
        variables["modes"] = (("band", "mode", *labels.dims), modes, _about("mode shape"))
    return dataset(variables, coords, labels, attrs)


def _about(long_name: str, units: str | None = None) -> dict[str, str]:
    return {"long_name": long_name} | ({"units": units} if units else {})
