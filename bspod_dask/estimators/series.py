"""From a record to the request to transform it."""

import hashlib
import math
import os
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from bspod_dask import options as check
from bspod_dask.engine.plan.problem import Problem
from bspod_dask.engine.run.job import Settings
from bspod_dask.engine.run.pipeline import Inputs
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.estimators.request import Request
from bspod_dask.io.stored import files_behind, is_ours, open_result
from bspod_dask.kernels import windows
from bspod_dask.kernels.bands import bin_range
from bspod_dask.kernels.gaps import resampling_limits
from bspod_dask.kernels.series import Transform
from bspod_dask.kernels.snapshot import Spectrum
from bspod_dask.labels.fourier import is_fourier, unlabel_fourier
from bspod_dask.labels.record import Attrs, Labelled, Record, as_labelled, unlabel
from bspod_dask.labels.runs import on_one_clock
from bspod_dask.labels.time_axis import parse_step, step_from
from bspod_dask.options import RecordLike, SeriesOptions, Window
from bspod_dask.storage.chunking import Chunking

_NO_BLOCKS = (
    'subtract_mean="block" belongs to welch_spod: this method transforms each run whole. '
    'To take out a slow drift, give detrend="linear".'
)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The pieces of a run that are transformed, and what the result says of them."""

    n_fft: int
    step: int
    tapers: np.ndarray | None
    attrs: Attrs = field(default_factory=dict)


def take_record(
    record: RecordLike, series: SeriesOptions, settings: Settings
) -> tuple[Labelled, SeriesOptions]:
    """The record, opened if it is a path, once it is clear that the job will not write over it."""
    storage = settings.storage_options
    series = replace(series, dt=step_from(series.dt, series.fs), fs=None)
    given = list(record) if isinstance(record, list | tuple) else [record]
    paths = [os.fspath(path) for path in given if isinstance(path, str | os.PathLike)]
    if paths and len(paths) == len(given):
        check.protect_input(settings, paths)
        if is_ours(record, storage):
            record = open_result(paths[0], storage_options=storage)
        else:
            from bspod_dask.io.open import open_record

            path = paths if isinstance(record, list | tuple) else paths[0]
            record = open_record(path, time_dim=series.time_dim, dt=series.dt, storage_options=storage)
            series = replace(series, time_dim="time")  # as open_record has named it
    record = as_labelled(record)
    parts = [record, *(record.variables.values() if isinstance(record, xr.Dataset) else ())]
    check.protect_input(
        settings, [p.encoding["source"] for p in parts if isinstance(p.encoding.get("source"), str)]
    )
    if isinstance(record, xr.Dataset) and "eigenvalue" in record and "bspod_dask_version" in record.attrs:
        raise RecordError("This is a result, not a record. Give the record, or its fourier_transform.")
    return record, series


def series_of(record: Labelled, series: SeriesOptions) -> Record:
    if is_fourier(record):
        raise RecordError("This is a Fourier transform, which only bspod can use. Give the record itself.")
    found = unlabel(on_one_clock(record, series), series)
    time, n_t = found.time, found.source.shape[1]
    attrs: Attrs = {"n_t": n_t}
    if time.rows is not None:
        attrs = {"n_t": int(time.rows[-1]) + 1, "n_dropped": int(time.rows[-1]) + 1 - n_t}
    if time.uneven_times is not None:
        attrs |= dict(zip(("damped_above", "void_above"), resampling_limits(time.uneven_times), strict=True))
    return replace(found, labels=replace(found.labels, attrs=found.labels.attrs | attrs))


def whole_transform(labelled: Labelled, series: SeriesOptions, method: str = "fourier") -> Request:
    """The request to transform each run in one piece."""
    record = series_of(labelled, series)
    n_t = record.labels.attrs["n_t"]
    return transform_request(
        record, series, Blocks(n_t, n_t, windows.make_window(series.window, n_t)), method
    )


def transform_request(record: Record, series: SeriesOptions, blocks: Blocks, method: str) -> Request:
    source, (n_runs, _, *points) = record.source, record.source.shape
    by_block = series.subtract_mean == "block"
    if by_block and method != "welch":
        raise OptionError(_NO_BLOCKS)
    is_complex = source.dtype.kind == "c"
    real = np.dtype(series.precision or np.finfo(source.dtype).dtype)
    two_sided, bins = _two_sided(series, is_complex, is_complex), bin_range(blocks.n_fft, is_complex)
    transform = Transform(
        record.labels.attrs["n_t"],
        n_runs,
        blocks.n_fft,
        blocks.step,
        blocks.tapers,
        is_complex,
        real,
        bins,
        bool(series.subtract_mean or series.detrend),
        series.missing,
        record.time.uneven_times,
        record.time.rows,
        series.detrend is not None,
        by_block,
    )
    spectrum = Spectrum(
        blocks.n_fft, record.time.dt, transform.columns, bins.start, is_complex, two_sided, real
    )
    reading = (source.chunking(), source.dtype, *source.overhead())
    problem = Problem(tuple(points), transform, spectrum, None, *reading, record.labels.lazy_bytes)
    gains = windows.noise_gains(
        blocks.tapers, blocks.n_fft, blocks.step, transform.n_blocks, method == "welch"
    )
    attrs = {
        **blocks.attrs,
        "window_correlation": windows.bin_correlation(blocks.tapers).tolist(),
        "noise_gains": gains.tolist(),
        "window_sidelobes": None if blocks.tapers is None else windows.sidelobes(blocks.tapers).tolist(),
        "method": method,
        **_window_attrs(series.window, blocks.tapers),
        "subtract_mean": "block" if by_block else transform.subtract_mean,
        "detrend": series.detrend,
        "two_sided": two_sided,
        "uneven": series.uneven,
        "missing": series.missing,
        "precision": "single" if real == np.float32 else "double",
    }
    return Request(problem, Inputs(source, np.ones(())), record.labels, attrs)


def _two_sided(series: SeriesOptions, is_complex: bool, default: bool) -> bool:
    two_sided = default if series.two_sided is None else bool(series.two_sided)
    if is_complex and not two_sided:
        raise OptionError(
            "A complex record has no one-sided spectrum. For positive frequencies, give f_range=(0, None)."
        )
    return two_sided


def _window_attrs(window: Window, tapers: np.ndarray | None) -> Attrs:
    if tapers is None or window is None:
        return {"window": "none"}
    if windows.is_named(window):
        return {"window": window if isinstance(window, str) else " ".join(map(str, window))}
    digest = hashlib.sha256(tapers.tobytes()).hexdigest()[:16]
    values = tapers[0].tolist() if tapers.size <= 2**13 else None
    return {"window": "array", "window_digest": digest, "window_values": values}


# What a transform has already decided. An option's default means "as it was made".
_SETTLED = (
    *("subtract_mean", "missing", "uneven", "precision", "dt", "time_dim", "run_dim"),
    *("detrend", "window", "window_digest"),
)
# What it has found out.
_CARRIED = ("window_values", "window_sidelobes", "noise_gains", "n_dropped", "damped_above", "void_above")


def stored_transform(dataset: xr.Dataset, series: SeriesOptions) -> Request:
    """The request that starts from the output of `fourier_transform`."""
    made, n_t = dataset.attrs, int(dataset.attrs["n_t"])
    asked = {name: getattr(series, name, None) for name in _SETTLED}
    if series.window is not None:
        asked |= _window_attrs(series.window, windows.make_window(series.window, n_t))
    if series.dt is not None and math.isclose(parse_step(series.dt)[0], made["dt"], rel_tol=1e-9):
        asked["dt"] = None
    if series.subtract_mean == "block":
        raise OptionError(_NO_BLOCKS)
    for name in _SETTLED:
        value = asked[name]
        if value not in (getattr(SeriesOptions, name, None), made.get(name)):
            raise OptionError(
                f"The transform was made with another {name.removesuffix('_digest')} ({made.get(name)!r}), "
                "which cannot change now. Give the option to fourier_transform instead."
            )
    files = files_behind(dataset["fourier"].data if dataset["fourier"].chunks else None)
    fourier, is_complex = unlabel_fourier(dataset, files, series.by), bool(made["record_is_complex"])
    files, source, two_sided = (
        fourier.files,
        fourier.source,
        _two_sided(series, is_complex, bool(made["two_sided"])),
    )
    first_bin = bin_range(n_t, is_complex).start
    spectrum = Spectrum(
        n_t, float(made["dt"]), source.shape[1], first_bin, is_complex, two_sided, source.dtype, divided=True
    )
    chunks = Chunking.regular(files.shape, files.chunk) if files else source.chunking()
    reading = (files.chunk_bytes, 0) if files else source.overhead()
    problem = Problem(
        source.shape[3:], None, spectrum, None, chunks, source.dtype, *reading, fourier.labels.lazy_bytes
    )
    attrs = {name: made.get(name) for name in (*_SETTLED, *_CARRIED)} | {"method": "bspod"}
    attrs["window_correlation"] = np.atleast_1d(made["window_correlation"]).tolist()
    return Request(problem, Inputs(source, np.ones(()), fourier.stats, files), fourier.labels, attrs)
