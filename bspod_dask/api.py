"""The public functions: each checks its options, runs the engine, and labels what comes back."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from bspod_dask.engine.plan import Plan
from bspod_dask.engine.run.job import plan_job, run_job
from bspod_dask.engine.run.pipeline import Outputs
from bspod_dask.errors import RecordError
from bspod_dask.estimators import Request, bspod_request, fourier_request, welch_request
from bspod_dask.io.stored import open_result
from bspod_dask.kernels.gaps import Gap
from bspod_dask.labels.fourier import label_fourier
from bspod_dask.labels.result import label_result
from bspod_dask.options import choice
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.workspace import Workspace
from bspod_dask.storage.zarr_writer import check_storable, write_store

Path = str | os.PathLike[str]
Missing = Literal["raise", "interpolate", "mean", "mask"]
Uneven = Literal["raise", "interpolate"]
Precision = Literal["single", "double"]


def bspod(
    record: Any,
    n_f: int | Callable[[float], float] | Literal["adaptive"] | None = None,
    *,
    bands: Sequence[tuple[float, float]] | None = None,
    overlap: float = 0.0,
    ell: float | Literal["auto"] = "auto",
    n_modes: int | None = 3,
    mode_shapes: bool = True,
    f_range: tuple[float | None, float | None] | None = None,
    weights: Any = None,
    window: Any = None,
    subtract_mean: bool = True,
    two_sided: bool | None = None,
    time_dim: str | None = None,
    dt: Any = None,
    uneven: Uneven = "raise",
    missing: Missing = "raise",
    run_dim: str | None = None,
    precision: Precision | None = None,
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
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
    overlap : float
        Fraction of a band shared with the next, from 0 to below 1.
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
    two_sided : bool, optional
        Keep negative frequencies. By default only for complex records.
    time_dim : str, optional
        Found from the record by default.
    dt : float or timedelta, optional
        The time step. Overrides the time coordinate, and declares the steps even.
    uneven : {"raise", "interpolate"}
        Whether to resample uneven steps with a cubic spline.
    missing : {"raise", "interpolate", "mean", "mask"}
        What to do with points that have gaps in time. A point that is NaN throughout is always masked,
        and one that lacks over half its values is never filled.
    run_dim : str, optional
        A dimension of independent runs, whose bins are pooled in each band.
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
    return _run(bspod_request(locals()))


def welch_spod(
    record: Any,
    n_fft: int | None = None,
    *,
    overlap: float = 0.5,
    window: Any = "hann",
    time_bandwidth: float | None = None,
    n_tapers: int | None = None,
    n_modes: int | None = 3,
    mode_shapes: bool = True,
    f_range: tuple[float | None, float | None] | None = None,
    weights: Any = None,
    subtract_mean: bool = True,
    two_sided: bool | None = None,
    time_dim: str | None = None,
    dt: Any = None,
    uneven: Uneven = "raise",
    missing: Missing = "raise",
    run_dim: str | None = None,
    precision: Precision | None = None,
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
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
        Taper for each block. ``"dpss"`` gives a multitaper estimate.
    time_bandwidth, n_tapers : optional
        For ``"dpss"``: the product NW, 4 by default, and the number of tapers, 2 NW - 1 by default.

    Examples
    --------
    >>> import numpy as np, bspod_dask as bd
    >>> t, x = np.ogrid[:2000, :16]
    >>> result = bd.welch_spod(np.sin(2 * np.pi * 125 * t / 1000 - x), n_fft=200, dt=1e-3)
    >>> float(result.eigenvalue.sel(mode=0).idxmax()), result.attrs["n_blocks"]
    (125.0, 19)
    """
    return _run(welch_request(locals()))


def fourier_transform(
    record: Any,
    *,
    window: Any = None,
    subtract_mean: bool = True,
    two_sided: bool | None = None,
    time_dim: str | None = None,
    dt: Any = None,
    uneven: Uneven = "raise",
    missing: Missing = "raise",
    run_dim: str | None = None,
    precision: Precision | None = None,
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: Mapping[str, Any] | None = None,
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
    return _run(fourier_request(locals()))


def plan(record: Any, n_f: Any = None, *, method: str = "bspod", **options: Any) -> Plan:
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
    methods: dict[str, tuple[Callable[..., Any], Callable[..., Request]]] = {
        "bspod": (bspod, bspod_request),
        "welch": (welch_spod, welch_request),
        "fourier": (fourier_transform, fourier_request),
    }
    function, make_request = methods[choice("method", method, tuple(methods))]
    call = inspect.signature(function).bind(record, **({} if n_f is None else {"n_f": n_f}), **options)
    call.apply_defaults()
    request = make_request(call.arguments)
    return plan_job(request.problem, request.inputs, request.settings)


def _run(request: Request) -> xr.Dataset:
    problem, labels, store = request.problem, request.labels, request.settings.store

    def finish(outputs: Outputs, workspace: Workspace | None) -> xr.Dataset | None:
        bulk = outputs.bulk
        files = bulk if isinstance(bulk, ChunkFiles) else None
        # Values already in the store need only their shape here.
        values = (
            np.broadcast_to(np.zeros((), bulk.dtype), bulk.shape) if isinstance(bulk, ChunkFiles) else bulk
        )
        if outputs.spectra is None:
            assert values is not None
            result = label_fourier(values, outputs.stats, labels, request.attrs)
        else:
            weights = request.inputs.weights
            result = label_result(
                outputs.spectra, values, outputs.stats, weights, problem.spectrum, labels, request.attrs
            )
        if workspace is None:
            return result
        write_store(result, workspace.result, workspace.growing, files)
        return None

    if store:
        check_storable(labels.coords)
    try:
        result = run_job(problem, request.inputs, request.settings, finish)
    except Gap as gap:
        run, time, point = gap.args
        where = f" of {labels.attrs['run_dim']}={run}" if labels.attrs["run_dim"] else ""
        raise RecordError(
            f"The record has NaN or infinity at {labels.describe_point(point)}, first at time index "
            f"{time}{where} ({time * labels.attrs['dt']:g} after the start). Pass missing='interpolate' or "
            "'mean' (--missing) to fill such gaps, or missing='mask' to leave out the points that have any."
        ) from None
    if result is None:
        assert store is not None
        return open_result(store.path, storage_options=store.options)
    return result
