"""The public functions. Each takes a record, lays out its bands, plans, runs, and labels what comes back."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import xarray as xr

from bspod_dask.engine.plan import Plan
from bspod_dask.engine.run.job import Settings
from bspod_dask.estimators.band_ensemble import BandEnsemble, BandSize
from bspod_dask.estimators.request import Estimator
from bspod_dask.estimators.series import take_record, whole_transform
from bspod_dask.estimators.welch import Welch
from bspod_dask.io.stored import open_result
from bspod_dask.options import (
    Detrend,
    FrequencyRange,
    Missing,
    ModeOptions,
    Path,
    Precision,
    Rate,
    RecordLike,
    SeriesOptions,
    Step,
    Uneven,
    Weights,
    Window,
    choice,
    job_settings,
)
from bspod_dask.storage.locations import StorageOptions

T = TypeVar("T")


def bspod(
    record: RecordLike,
    n_f: BandSize = None,
    *,
    bands: Sequence[tuple[float, float]] | None = None,
    overlap: float | Callable[[float], float] = 0.0,
    ell: float | Literal["auto"] = "auto",
    n_modes: int | None = 3,
    mode_shapes: bool = True,
    f_range: FrequencyRange = None,
    weights: Weights = None,
    window: Window = None,
    subtract_mean: bool = True,
    detrend: Detrend = None,
    two_sided: bool | None = None,
    time_dim: str | None = None,
    dt: Step = None,
    fs: Rate = None,
    uneven: Uneven = "raise",
    missing: Missing = "raise",
    run_dim: str | None = None,
    by: str | Sequence[str] | None = None,
    precision: Precision | None = None,
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: StorageOptions = None,
    store_options: StorageOptions = None,
    scratch_options: StorageOptions = None,
    max_memory: str | int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Band-ensemble spectral POD.

    The record is transformed once. The Fourier modes of each band of `n_f` neighbouring bins are
    the columns of Q, and ``(N_t dt / n_f) Q* W Q Θ = Θ Λ`` gives the band's modes ``Q Θ / sqrt(Λ)``.
    A mode's frequency is the mean of the bins' frequencies, weighted by ``|Θ| ** ell``.

    Runs on the active `distributed.Client` if there is one, else on Dask's threads.

    Parameters
    ----------
    record : DataArray, Dataset, path, array with time first, or result of `fourier_transform`
        A Dataset's fields are decomposed together.
    n_f : int, function of frequency, or "adaptive", optional
        Fourier bins per band; by default ``sqrt(N_t) / 2``, at most 256. A function is asked at each
        band's edge nearest zero frequency. 1 gives Fourier modes, and ``N_t`` space-only POD.
    bands : list of (f_low, f_high), optional
        Instead of `n_f`: each band holds the bins with ``f_low <= f < f_high``.
    overlap : float or function of frequency
        Fraction of a band shared with the next, from 0 to below 1. A function is asked as `n_f` is.
    ell : float or "auto"
        Attribution exponent, from 0 to ``inf``. "auto" is ``inf`` for tonal modes and 1 for others.
    n_modes : int or None
        Leading modes kept in each band. None keeps all.
    mode_shapes : bool
        False gives spectra only, and skips the last pass.
    f_range : (low, high), optional
        Keep only the bands that reach into this range. Band edges do not move.
    weights : DataArray, array, scalar, or mapping by field, optional
        Of the inner product; not negative. See `bspod_dask.weights`.
    window : name, tuple or array, optional
        Taper for the whole record, as for `scipy.signal.get_window`.
    subtract_mean : bool
        Remove each point's time mean, run by run.
    detrend : "linear", optional
        Remove each point's least-squares straight line, run by run.
    two_sided : bool, optional
        Keep negative frequencies. By default only for complex records.
    time_dim : str, optional
        Found from the record by default.
    dt : float, timedelta or text such as "0.5ms", optional
        The time step. Overrides the time coordinate, and declares the steps even.
    fs : float in Hz, or text such as "2kHz", optional
        Instead of `dt`: the sampling rate.
    uneven : {"raise", "interpolate"}
        Whether to fill in dropped snapshots, and resample truly uneven steps with a cubic spline.
    missing : {"raise", "interpolate", "mean", "mask"}
        What to do with points that have gaps in time. A point that is NaN throughout is always masked,
        and one that lacks over half its values is never filled.
    run_dim : str, optional
        A dimension of independent runs, whose bins are pooled in each band.
    by : str or list of str, optional
        Dimensions whose every index is decomposed on its own, all in one job. The result's variables gain
        them in front, and selecting one index gives an ordinary result.
    precision : {"single", "double"}, optional
        Of the transform and the products; by default the record's.
    store : path or URL, optional
        Zarr store for the result, which is then opened lazily from there.
    overwrite : bool
        Replace an earlier result in `store`, once the new one is complete.
    scratch : path or URL, optional
        Where the job makes its folder for intermediate data: by default beside `store`, or else in
        the temporary folder. A stopped job continues from it when the call is repeated.
    storage_options : dict, optional
        For fsspec, used for each of `record`, `store` and `scratch` that is a URL.
    store_options, scratch_options : dict, optional
        In place of `storage_options`, for `store` alone and for `scratch` alone.
    max_memory : str or int, optional
        The most resident memory that the job may add to any one process, such as ``"2GB"``. By
        default it follows the workers' limit, or the memory free to this process.
    progress : bool, optional
        By default, bars are shown in a terminal or notebook.

    Returns
    -------
    xarray.Dataset
        With ``eigenvalue`` and ``frequency`` by band and mode, ``modes``, ``coefficients`` and more.

    Examples
    --------
    >>> import numpy as np, bspod_dask as bd
    >>> t, x = np.ogrid[:2000, :16]
    >>> result = bd.bspod(np.sin(2 * np.pi * 123 * t / 1000 - x), n_f=50, dt=1e-3, ell=np.inf)
    >>> float(result.frequency.sel(band=123, method="nearest")[0])
    123.0
    """
    estimator = BandEnsemble(n_f, bands, overlap, ell)
    modes = ModeOptions(n_modes, mode_shapes, f_range, weights)
    series = SeriesOptions(
        window, subtract_mean, two_sided, time_dim, dt, uneven, missing, run_dim, precision, fs, detrend, by
    )
    settings = job_settings(
        store, overwrite, scratch, storage_options, max_memory, progress, store_options, scratch_options
    )

    record, series = take_record(record, series, settings)
    request = estimator.request(record, series, modes)
    with request.planned(settings) as job:
        result = request.label(job.run())
        job.publish(result)
    return _delivered(result, settings)


def welch_spod(
    record: RecordLike,
    n_fft: int | None = None,
    *,
    overlap: float = 0.5,
    window: Window = "hann",
    time_bandwidth: float | None = None,
    n_tapers: int | None = None,
    n_modes: int | None = 3,
    mode_shapes: bool = True,
    f_range: FrequencyRange = None,
    weights: Weights = None,
    subtract_mean: bool | Literal["block"] = True,
    detrend: Detrend = None,
    two_sided: bool | None = None,
    time_dim: str | None = None,
    dt: Step = None,
    fs: Rate = None,
    uneven: Uneven = "raise",
    missing: Missing = "raise",
    run_dim: str | None = None,
    by: str | Sequence[str] | None = None,
    precision: Precision | None = None,
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: StorageOptions = None,
    store_options: StorageOptions = None,
    scratch_options: StorageOptions = None,
    max_memory: str | int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Welch-based spectral POD, with the result layout and scaling of `bspod`.

    Each bin of the blocks' transform is a band, whose columns are the blocks. The mean removed is
    that of the whole record. Snapshots after the last whole block are not used. Options that are
    not listed here are those of `bspod`.

    Parameters
    ----------
    n_fft : int, optional
        Snapshots per block; by default the power of two nearest to `bspod`'s default resolution.
    overlap : float
        Fraction of a block shared with the next.
    window : name, tuple, array or None
        Taper for each block. ``"dpss"`` and ``"sine"`` give multitaper estimates.
    time_bandwidth, n_tapers : optional
        For ``"dpss"``: the product NW, 4 by default, and the number of tapers, 2 NW - 1 by default.
        For ``"sine"``: the number of tapers.
    subtract_mean : bool or "block"
        "block" removes each block's own mean.

    Examples
    --------
    >>> import numpy as np, bspod_dask as bd
    >>> t, x = np.ogrid[:2000, :16]
    >>> result = bd.welch_spod(np.sin(2 * np.pi * 125 * t / 1000 - x), n_fft=200, dt=1e-3)
    >>> float(result.eigenvalue.sel(mode=0).idxmax()), result.attrs["n_blocks"]
    (125.0, 19)
    """
    estimator = Welch(n_fft, overlap, time_bandwidth, n_tapers)
    modes = ModeOptions(n_modes, mode_shapes, f_range, weights)
    series = SeriesOptions(
        window, subtract_mean, two_sided, time_dim, dt, uneven, missing, run_dim, precision, fs, detrend, by
    )
    settings = job_settings(
        store, overwrite, scratch, storage_options, max_memory, progress, store_options, scratch_options
    )

    record, series = take_record(record, series, settings)
    request = estimator.request(record, series, modes)
    with request.planned(settings) as job:
        result = request.label(job.run())
        job.publish(result)
    return _delivered(result, settings)


def fourier_transform(
    record: RecordLike,
    *,
    window: Window = None,
    subtract_mean: bool = True,
    detrend: Detrend = None,
    two_sided: bool | None = None,
    time_dim: str | None = None,
    dt: Step = None,
    fs: Rate = None,
    uneven: Uneven = "raise",
    missing: Missing = "raise",
    run_dim: str | None = None,
    precision: Precision | None = None,
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: StorageOptions = None,
    store_options: StorageOptions = None,
    scratch_options: StorageOptions = None,
    max_memory: str | int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Transform a record once, so that `bspod` can try bands and weights without reading it again.

    The options are those of `bspod`.

    Returns
    -------
    xarray.Dataset
        Pass it, or its `store`, to `bspod`. Points may be selected from it first.

    Examples
    --------
    >>> import numpy as np, bspod_dask as bd
    >>> fourier = bd.fourier_transform(np.random.default_rng(0).normal(size=(1000, 8)), dt=1e-3)
    >>> [bd.bspod(fourier, n_f).sizes["band"] for n_f in (10, 50)]
    [50, 10]
    """
    series = SeriesOptions(
        window, subtract_mean, two_sided, time_dim, dt, uneven, missing, run_dim, precision, fs, detrend
    )
    settings = job_settings(
        store, overwrite, scratch, storage_options, max_memory, progress, store_options, scratch_options
    )

    record, series = take_record(record, series, settings)
    request = whole_transform(record, series)
    with request.planned(settings) as job:
        result = request.label(job.run())
        job.publish(result)
    return _delivered(result, settings)


def plan(record: RecordLike, n_f: BandSize = None, *, method: str = "bspod", **options: Any) -> Plan:
    """What a job would do and need, without reading or writing any bulk data.

    Parameters
    ----------
    record, n_f, **options
        As for `bspod`.
    method : {"bspod", "welch", "fourier"}
        Plan `welch_spod` or `fourier_transform` instead, with their options.

    Returns
    -------
    Plan
        Printable, with ``stages``, ``n_tasks``, ``peak_memory``, ``scratch_bytes``,
        ``n_scratch_files`` and ``result_bytes``.

    Examples
    --------
    >>> import dask.array as da, bspod_dask as bd
    >>> record = da.zeros((100_000, 25_000), chunks=(1, -1), dtype="float32")
    >>> bd.plan(record, 100, dt=1e-4, max_memory="1GB", store="out.zarr").peak_memory < 1e9
    True
    """
    function, estimator = _METHODS[choice("method", method, tuple(_METHODS))]
    call = inspect.signature(function).bind(record, **({} if n_f is None else {"n_f": n_f}), **options)
    call.apply_defaults()

    def group(kind: Callable[..., T]) -> T:
        names = inspect.signature(kind).parameters
        return kind(**{name: value for name, value in call.arguments.items() if name in names})

    settings = group(job_settings)
    record, series = take_record(record, group(SeriesOptions), settings)
    if estimator is None:
        return whole_transform(record, series).plan(settings)
    return group(estimator).request(record, series, group(ModeOptions)).plan(settings)


_METHODS: dict[str, tuple[Callable[..., xr.Dataset], Callable[..., Estimator] | None]] = {
    "bspod": (bspod, BandEnsemble),
    "welch": (welch_spod, Welch),
    "fourier": (fourier_transform, None),
}


def _delivered(result: xr.Dataset, settings: Settings) -> xr.Dataset:
    if "eigenvalue" in result:
        from bspod_dask.analysis.diagnosis import warn_if_wrong

        warn_if_wrong(result)
    store = settings.store
    result = open_result(store.path, storage_options=store.options) if store else result
    if settings.max_memory:
        result.encoding["max_memory"] = settings.max_memory  # for what is computed from the result
    return result
