"""Back to time: the modes' amplitudes, and records rebuilt from chosen modes."""

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from bspod_dask.analysis.selection import bin_range, bin_width, choose_modes, is_welch, mode_shapes, require
from bspod_dask.errors import OptionError
from bspod_dask.labels.result import has_its_runs
from bspod_dask.options import check_f_range

_CHUNK_VALUES = 2**21  # 32 MB in complex double precision
_RUN = "_run"  # stands for the run dimension, which the result may or may not have


def time_coefficients(
    result: xr.Dataset,
    *,
    modes: int | Sequence[int] | None = None,
    f_range: tuple[float | None, float | None] | None = None,
) -> xr.DataArray:
    """Each mode's complex amplitude against time, lazily.

    It is ``a(t) = sqrt(eigenvalue * bandwidth) * sum(conj(theta) * exp(2j pi f t))`` over the band's bins,
    with t counted from the first snapshot. The mean of ``abs(a)**2`` is ``eigenvalue * bandwidth``, and
    ``abs(a)`` over band and time is a frequency-time map. A mode adds ``a * mode`` to a two-sided record, and
    ``sqrt(2) * (a * mode).real`` to a one-sided one (without the root for bin 0 and the Nyquist bin).

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod`, without a window.
    modes : int or sequence of int, optional
        Mode numbers. By default, all that were kept.
    f_range : (low, high), optional
        Only the bands that reach into this range.

    Returns
    -------
    xarray.DataArray
        By (band, mode, time), with the run dimension before time if runs were pooled.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> result.spod.time_coefficients(modes=0, f_range=(70, 89)).shape
    (2, 1, 2000)
    """
    _require_invertible(result, "time_coefficients")
    part = result.sel(mode=choose_modes(result, modes))
    part = part.isel(band=_bins_within(part, f_range).any("bin").values)
    n_t = int(result.attrs["n_t"])
    amplitude, bins = _amplitudes(part)
    series = max(1, _CHUNK_VALUES // (n_t * amplitude.sizes[_RUN]))
    chunks = {"band": max(1, series // part.sizes["mode"]), "mode": series}
    out = xr.apply_ufunc(
        _amplitude_series,
        amplitude.chunk(chunks),
        bins.chunk(band=chunks["band"]),
        kwargs={"n_t": n_t},
        input_core_dims=[[_RUN, "bin"], ["bin"]],
        output_core_dims=[[_RUN, result.attrs["time_dim"]]],
        dask="parallelized",
        output_dtypes=[complex],
        dask_gufunc_kwargs={"output_sizes": {result.attrs["time_dim"]: n_t}},
    )
    out = _label(out, result).assign_coords(part["eigenvalue"].coords)
    return out.rename("time_coefficient").assign_attrs(long_name="amplitude of the mode")


def reconstruct(
    result: xr.Dataset,
    *,
    modes: int | Sequence[int] | None = None,
    f_range: tuple[float | None, float | None] | None = None,
    add_mean: bool = True,
) -> xr.DataArray | xr.Dataset:
    """A lazy record made of chosen modes and frequencies.

    With every mode of every band (``n_modes=None``) it is the record itself, at all points of positive
    weight, but for content below a band's numerical rank: about 1e-7 of its amplitude in double precision.
    Each chunk holds the whole time series of a few points.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod`, with mode shapes, and without a window or overlap.
    modes : int or sequence of int, optional
        Mode numbers. By default, all that were kept.
    f_range : (low, high), optional
        Only the Fourier bins with ``low <= f <= high``, which may be part of a band. For a real record their
        negative frequencies go with them.
    add_mean : bool
        Add back the mean that was subtracted.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Labelled like the record, and real if it was. Masked points are NaN.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(1000, 8, real=True)
    >>> tone = bd.bspod(record, n_f=20).spod.reconstruct(modes=0, f_range=(74, 76), add_mean=False)
    >>> tone.dims, tone.shape
    (('time', 'x'), (1000, 8))
    """
    _require_invertible(result, "reconstruct")
    mode_shapes(result, "reconstruct")
    real = not result.attrs["record_is_complex"]
    part = result.sel(mode=choose_modes(result, modes))
    within = _bins_within(part, f_range, mirrored=real)
    reached = within.any("bin").values
    part, within = part.isel(band=reached), within.isel(band=reached)
    first, last = bin_range(part)
    if np.any(np.sort(first)[1:] <= np.sort(last)[:-1]):
        raise OptionError(
            "reconstruct cannot use bands that overlap: their shared bins would count twice. "
            "Decompose with overlap=0, or select bands that do not overlap."
        )

    n_t = int(result.attrs["n_t"])
    amplitude, bins = _amplitudes(part)
    shapes = part["modes"].reset_coords(drop=True)
    dtype = shapes.real.dtype if real else shapes.dtype
    per_point = max(n_t * amplitude.sizes[_RUN], part.sizes["band"] * part.sizes["mode"])
    out = xr.apply_ufunc(
        _point_series,
        _tiled(shapes, max(1, _CHUNK_VALUES // per_point)),
        amplitude.chunk(-1),
        bins.where(within.values).chunk(-1),
        kwargs={"n_t": n_t, "one_sided": not result.attrs["two_sided"], "dtype": dtype},
        input_core_dims=[["band", "mode"], ["band", "mode", _RUN, "bin"], ["band", "bin"]],
        output_core_dims=[[_RUN, result.attrs["time_dim"]]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {result.attrs["time_dim"]: n_t}, "meta": np.empty(0, dtype)},
    )
    out = _label(out, result)
    mean = result["run_mean" if "run_mean" in result else "mean"].reset_coords(drop=True)
    mean = mean.chunk({dim: out.chunksizes[dim] for dim in mean.dims})
    # The sum is in the mean's precision, which a large mean needs.
    out = out + mean if add_mean and result.attrs["subtract_mean"] else out.where(mean.notnull())
    return _as_record(out.assign_coords(result["mean"].coords), result)


def _require_invertible(result: xr.Dataset, job: str) -> None:
    require(result, job, "band", "mode")
    if is_welch(result):
        raise OptionError(
            f"{job} needs one transform of the whole record, and Welch's method transforms blocks. Use bspod."
        )
    if result.attrs["window"] != "none" and np.any(np.atleast_1d(result.attrs["window_correlation"])[1:]):
        raise OptionError(
            f"{job} cannot undo the window, which has faded the record's ends. Decompose with window=None."
        )
    require(result, job, "bin")
    if not has_its_runs(result):
        raise OptionError(
            f"{job} needs every run, in order, and a selection has changed them. "
            "Call it on the whole result, and select afterwards."
        )


def _bins_within(
    result: xr.Dataset, f_range: tuple[float | None, float | None] | None, mirrored: bool = False
) -> xr.DataArray:
    """Which (band, bin) lie in the range, with one entry for all the runs of a bin."""
    frequency = result["bin_frequency"].transpose("band", "bin").values[:, :: int(result.attrs["n_runs"])]
    low, high = check_f_range(f_range) or (-np.inf, np.inf)
    low, high = low - 1e-6 * bin_width(result), high + 1e-6 * bin_width(result)
    within = (frequency >= low) & (frequency <= high)
    if mirrored and result.attrs["two_sided"]:
        within |= (-frequency >= low) & (-frequency <= high)
    if not within.any():
        raise OptionError(
            f"f_range={f_range!r} holds no Fourier bin of this result. Pass (low, high) between "
            f"{np.nanmin(frequency):g} and {np.nanmax(frequency):g}, at least {bin_width(result):g} apart."
        )
    return xr.DataArray(within, dims=("band", "bin"))


def _amplitudes(result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Each mode's Fourier amplitudes by (band, mode, run, bin), and the bins' numbers, NaN for padding."""
    n_runs = int(result.attrs["n_runs"])
    theta = result["coefficients"].transpose("band", "mode", "bin").values
    power = (result["eigenvalue"] * result["bandwidth"]).transpose("band", "mode").values * n_runs
    amplitude = np.nan_to_num(theta.conj() * np.sqrt(power)[..., None], copy=False)
    amplitude = amplitude.reshape(*power.shape, -1, n_runs).swapaxes(-1, -2)
    bins = np.rint(result["bin_frequency"].transpose("band", "bin").values[:, ::n_runs] / bin_width(result))
    return xr.DataArray(amplitude, dims=("band", "mode", _RUN, "bin")), xr.DataArray(
        bins, dims=("band", "bin")
    )


def _amplitude_series(amplitude: np.ndarray, bins: np.ndarray, n_t: int) -> np.ndarray:
    spectrum = np.zeros((*amplitude.shape[:-1], n_t), complex)
    for band, numbers in enumerate(bins.reshape(len(amplitude), -1)):
        used = ~np.isnan(numbers)
        spectrum[band][..., numbers[used].astype(int)] = amplitude[band][..., used]
    return scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True)


def _point_series(
    shapes: np.ndarray, amplitude: np.ndarray, bins: np.ndarray, n_t: int, one_sided: bool, dtype: np.dtype
) -> np.ndarray:
    """Series by (points..., run, time) from shapes by (points..., band, mode)."""
    (n_bands, n_modes), n_runs = shapes.shape[-2:], amplitude.shape[-2]
    amplitude, bins = amplitude.reshape(n_bands, n_modes, n_runs, -1), bins.reshape(n_bands, -1)
    points = shapes.reshape(-1, n_bands, n_modes)
    spectrum = np.zeros((len(points), n_runs, n_t // 2 + 1 if one_sided else n_t), complex)
    for band, numbers in enumerate(bins):
        used = ~np.isnan(numbers)
        columns = np.tensordot(np.nan_to_num(points[:, band]), amplitude[band][..., used], axes=1)
        spectrum[..., numbers[used].astype(int)] = columns
    if one_sided:
        spectrum[..., 1 : (n_t + 1) // 2] /= np.sqrt(2)  # these bins' power was doubled
        series = scipy.fft.irfft(spectrum, n_t, norm="forward")
    else:
        series = scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True)
    series = series if dtype.kind == "c" else series.real
    return series.astype(dtype, copy=False).reshape(*shapes.shape[:-2], n_runs, n_t)


def _tiled(shapes: xr.DataArray, n_points: int) -> xr.DataArray:
    """Even chunks, as Zarr needs, of all bands and modes and at most `n_points` points or a stored tile."""
    shapes = shapes if shapes.chunks else shapes.chunk(-1)
    chunks: dict[Hashable, int] = {}
    for dim in reversed([d for d in shapes.dims if d not in ("band", "mode")]):
        chunks[dim] = min(n_points, max(shapes.chunksizes[dim]))
        n_points = max(1, n_points // chunks[dim])
    return shapes.chunk(chunks).chunk(band=-1, mode=-1)


def _label(series: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """Give the run and time dimensions their names and coordinates."""
    attrs = result.attrs
    run_dim, time_dim = attrs.get("run_dim"), attrs["time_dim"]
    series = series.rename({_RUN: run_dim}) if run_dim else series.squeeze(_RUN)
    if run_dim in result.coords:
        series = series.assign_coords({run_dim: result[run_dim].variable})
    return series.drop_attrs(deep=False).assign_coords({time_dim: _times(attrs)})


def _times(attrs: dict[Any, Any]) -> xr.Variable:
    time_dim, elapsed = attrs["time_dim"], np.arange(attrs["n_t"]) * attrs["dt"]
    if "time_calendar" in attrs:
        import cftime

        since = f"seconds since {attrs['time_start_iso']}"
        return xr.Variable(time_dim, cftime.num2date(elapsed, since, attrs["time_calendar"]))
    if "time_start_iso" in attrs:
        return xr.Variable(
            time_dim, np.datetime64(attrs["time_start_iso"]) + np.rint(elapsed * 1e9).astype("m8[ns]")
        )
    units = {"units": attrs["time_units"]} if attrs.get("time_units") else {}
    return xr.Variable(time_dim, attrs.get("time_start", 0.0) + elapsed, units)


def _as_record(series: xr.DataArray, result: xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Restore the record's order of dimensions, its name or names, and its units."""
    dims = json.loads(result.attrs["record_dims"])
    series = series.drop_attrs(deep=False).transpose(..., *[dim for dim in dims if dim in series.dims])
    if "variable" in dims or "variable" not in series.dims:
        units = result.attrs.get("record_units")
        series.name = result.attrs.get("record_name")
        return series.assign_attrs({"units": units} if units else {})
    names = series["variable"].values.tolist()
    all_units = result["variable_units"].values.tolist() if "variable_units" in result else [""] * len(names)
    fields = (series.isel(variable=i, drop=True) for i in range(len(names)))
    return xr.Dataset(
        {
            name: field.assign_attrs({"units": units} if units else {})
            for name, field, units in zip(names, fields, all_units, strict=True)
        }
    )
