"""What each method asks of the engine: how series become columns, and which bins make a band."""

import hashlib
import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask import options as check
from bspod_dask.engine.plan.problem import Problem
from bspod_dask.engine.run.job import Settings
from bspod_dask.engine.run.pipeline import Inputs
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.stored import files_behind, is_ours, open_result
from bspod_dask.kernels import bands as banding
from bspod_dask.kernels import windows
from bspod_dask.kernels.adaptive import block_bins
from bspod_dask.kernels.attribution import check_ell
from bspod_dask.kernels.bands import Bands
from bspod_dask.kernels.snapshot import Spectrum
from bspod_dask.kernels.transform import Transform
from bspod_dask.labels.fourier import is_fourier, unlabel_fourier
from bspod_dask.labels.record import Labels, as_labelled, unlabel
from bspod_dask.labels.weights import point_weights
from bspod_dask.storage.chunking import Chunking

Options = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Request:
    """A call, checked and ready to be planned or run."""

    problem: Problem
    inputs: Inputs
    settings: Settings
    labels: Labels
    attrs: dict[str, Any]


def fourier_request(o: Options) -> Request:
    record, settings = _open(o)
    return _of_record(record, settings, o, "fourier")


def welch_request(o: Options) -> Request:
    record, settings = _open(o)
    request = _of_record(record, settings, o, "welch")
    spectrum = request.problem.spectrum
    bins = banding.bin_range(spectrum.n_fft, spectrum.two_sided)
    return _with_bands(request, banding.even_bands(bins, 1, 0.0), o, {})


def bspod_request(o: Options) -> Request:
    overlap, ell, n_f = check.check_overlap(o["overlap"]), check_ell(o["ell"]), o["n_f"]
    record, settings = _open(o)
    request = (
        _of_fourier(record, settings, o) if is_fourier(record) else _of_record(record, settings, o, "bspod")
    )
    spectrum = request.problem.spectrum
    n_t = spectrum.n_fft
    if np.ndim(n_f) == 0 and n_f == n_t and o["two_sided"] is None:  # space-only POD
        spectrum = replace(spectrum, two_sided=True)
    bins = banding.bin_range(n_t, spectrum.two_sided)
    adaptive = isinstance(n_f, str) and check.choice("n_f", n_f, ("adaptive",)) == "adaptive"
    if o["bands"] is not None and n_f is not None:
        raise OptionError("Both n_f and bands were given. Give one of them.")
    if overlap and (adaptive or o["bands"] is not None):
        raise OptionError("overlap does not apply to listed or adaptive bands. Leave it out.")
    if o["bands"] is not None:
        bands, n_f = banding.listed_bands(bins, o["bands"], spectrum.bin_width), "bands"
    elif adaptive:
        bands = banding.even_bands(bins, block_bins(n_t, spectrum.columns), 0.0)
    elif callable(n_f):
        bands, n_f = banding.varying_bands(bins, n_f, overlap, spectrum.bin_width), "function"
    else:
        hint = "" if spectrum.two_sided else f", or {n_t} (with two_sided left alone) for space-only POD"
        n_f = banding.default_n_f(n_t) if n_f is None else check.whole_number("n_f", n_f, 1, len(bins), hint)
        bands = banding.even_bands(bins, n_f, overlap)
    request = replace(request, problem=replace(request.problem, spectrum=spectrum, adaptive=adaptive))
    return _with_bands(request, bands, o, {"n_f": n_f, "overlap": overlap, "ell": ell})


def _open(o: Options) -> tuple[Any, Settings]:
    """The record, opened if it is a path, once it is clear that the job will not write over it."""
    record, settings, storage = o["record"], check.settings(o), o["storage_options"]
    paths = record if isinstance(record, list | tuple) else [record]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        check.protect_input(settings, map(os.fspath, paths))
        if is_ours(record, storage):
            record = open_result(record, storage_options=storage)
        else:
            from bspod_dask.io.open import open_record

            record = open_record(record, time_dim=o["time_dim"], dt=o["dt"], storage_options=storage)
            o["time_dim"] = "time"  # as open_record has named it
    record = as_labelled(record)
    parts = [record, *(record.variables.values() if isinstance(record, xr.Dataset) else ())]
    check.protect_input(
        settings, [p.encoding["source"] for p in parts if isinstance(p.encoding.get("source"), str)]
    )
    if isinstance(record, xr.Dataset) and "eigenvalue" in record and "bspod_dask_version" in record.attrs:
        raise RecordError("This is a result, not a record. Give the record, or its fourier_transform.")
    return record, settings


def _two_sided(o: Options, is_complex: bool, default: bool) -> bool:
    two_sided = default if o["two_sided"] is None else check.flag("two_sided", o["two_sided"])
    if is_complex and not two_sided:
        raise OptionError(
            "A complex record has no one-sided spectrum. For positive frequencies, give f_range=(0, None)."
        )
    return two_sided


def _of_record(labelled: Any, settings: Settings, o: Options, method: str) -> Request:
    if is_fourier(labelled):
        raise RecordError("This is a Fourier transform, which only bspod can use. Give the record itself.")
    missing = check.choice("missing", o["missing"], ("raise", "interpolate", "mean", "mask"))
    uneven = check.choice("uneven", o["uneven"], ("raise", "interpolate"))
    precision = check.choice("precision", o["precision"], (None, "single", "double"))
    subtract_mean = check.flag("subtract_mean", o["subtract_mean"])
    record = unlabel(labelled, time_dim=o["time_dim"], run_dim=o["run_dim"], dt=o["dt"], uneven=uneven)
    source, (n_runs, n_t, *points) = record.source, record.source.shape
    origins = {field.origin.paths for field in source.fields if field.origin}
    check.protect_input(settings, (path for paths in origins for path in paths))

    is_complex = source.dtype.kind == "c"
    real = (
        np.dtype({"single": "f4", "double": "f8"}[precision]) if precision else np.finfo(source.dtype).dtype
    )
    two_sided = _two_sided(o, is_complex, is_complex)
    if method == "welch":
        n_fft, step, tapers, attrs = _welch_blocks(o, n_t, n_runs)
    else:
        n_fft, step, tapers = n_t, n_t, windows.make_window(o["window"], n_t)
        attrs = {"window_correlation": windows.bin_correlation(tapers).tolist()}
    bins = banding.bin_range(n_fft, is_complex)
    transform = Transform(
        n_t,
        n_runs,
        n_fft,
        step,
        tapers,
        is_complex,
        real,
        bins,
        subtract_mean,
        missing,
        record.time.uneven_times,
    )
    spectrum = Spectrum(n_fft, record.time.dt, transform.columns, bins.start, is_complex, two_sided, real)
    problem = Problem(
        tuple(points),
        transform,
        spectrum,
        None,
        source.grid(),
        source.dtype,
        *source.overhead(),
        record.labels.lazy_bytes,
    )
    attrs |= {
        "method": method,
        **_window_attrs(o["window"], tapers),
        "subtract_mean": subtract_mean,
        "two_sided": two_sided,
        "uneven": uneven,
        "missing": missing,
        "precision": "single" if real == np.float32 else "double",
    }
    return Request(problem, Inputs(source, np.ones(())), settings, record.labels, attrs)


def _window_attrs(window: Any, tapers: np.ndarray | None) -> dict[str, Any]:
    if tapers is None:
        return {"window": "none"}
    if windows.is_named(window):
        return {"window": window if isinstance(window, str) else " ".join(map(str, window))}
    return {"window": "array", "window_digest": hashlib.sha256(tapers.tobytes()).hexdigest()[:16]}


def _welch_blocks(o: Options, n_t: int, n_runs: int) -> tuple[int, int, np.ndarray | None, dict[str, Any]]:
    overlap = check.check_overlap(o["overlap"])
    if o["n_fft"] is None:
        n_fft = min(n_t, 2 ** round(math.log2(n_t / banding.default_n_f(n_t))))
    else:
        n_fft = check.whole_number("n_fft", o["n_fft"], 1, n_t, ", the record's length")
    multitaper = isinstance(o["window"], str) and o["window"] == "dpss"
    time_bandwidth = 4.0 if multitaper and o["time_bandwidth"] is None else o["time_bandwidth"]
    tapers: np.ndarray | None
    if multitaper:
        tapers = windows.slepian_tapers(n_fft, time_bandwidth, o["n_tapers"])
    elif time_bandwidth is not None or o["n_tapers"] is not None:
        raise OptionError("time_bandwidth and n_tapers belong to multitaper estimates. Add window='dpss'.")
    else:
        tapers = windows.make_window(o["window"], n_fft)
    step = banding.hop(n_fft, overlap)
    n_blocks = (n_t - n_fft) // step + 1
    attrs = {
        "n_fft": n_fft,
        "overlap": overlap,
        "n_blocks": n_blocks,
        "n_tapers": 1 if tapers is None else len(tapers),
        "time_bandwidth": float(time_bandwidth) if multitaper else None,
        "effective_columns": n_runs * windows.effective_columns(tapers, n_fft, step, n_blocks),
        "window_correlation": windows.bin_correlation(tapers).tolist(),
    }
    return n_fft, step, tapers, attrs


# What a transform has already decided, with the defaults that mean "as it was made".
_SETTLED = {
    "subtract_mean": True,
    "missing": "raise",
    "uneven": "raise",
    **dict.fromkeys(("precision", "dt", "time_dim", "run_dim", "window", "window_digest")),
}


def _of_fourier(dataset: xr.Dataset, settings: Settings, o: Options) -> Request:
    made, n_t = dataset.attrs, int(dataset.attrs["n_t"])
    asked = {**o, "window_digest": None}
    if o["window"] is not None:
        asked |= _window_attrs(o["window"], windows.make_window(o["window"], n_t))
    for name, default in _SETTLED.items():
        same = name == "dt" and isinstance(o["dt"], float) and math.isclose(o["dt"], made["dt"], rel_tol=1e-9)
        if not same and asked[name] not in (default, made.get(name)):
            raise OptionError(
                f"The transform was made with another {name.removesuffix('_digest')} ({made.get(name)!r}), "
                "which cannot change now. Give the option to fourier_transform instead."
            )
    fourier = unlabel_fourier(
        dataset, files_behind(dataset["fourier"].data if dataset["fourier"].chunks else None)
    )
    source, files, is_complex = fourier.source, fourier.files, bool(made["record_is_complex"])
    two_sided = _two_sided(o, is_complex, bool(made["two_sided"]))
    first_bin = banding.bin_range(n_t, is_complex).start
    spectrum = Spectrum(
        n_t, float(made["dt"]), source.shape[1], first_bin, is_complex, two_sided, source.dtype
    )
    chunks = Chunking.regular(files.shape, files.chunk) if files else source.grid()
    reading = (files.chunk_bytes, 0) if files else source.overhead()
    problem = Problem(
        source.shape[3:], None, spectrum, None, chunks, source.dtype, *reading, fourier.labels.lazy_bytes
    )
    inputs = Inputs(source, np.ones(()), fourier.stats, files)
    attrs = {name: made.get(name) for name in (*_SETTLED, "window_correlation")} | {"method": "bspod"}
    attrs["window_correlation"] = np.atleast_1d(made["window_correlation"]).tolist()
    return Request(problem, inputs, settings, fourier.labels, attrs)


def _with_bands(request: Request, bands: Bands, o: Options, attrs: dict[str, Any]) -> Request:
    """Add the options that every decomposition shares."""
    problem, spectrum = request.problem, request.problem.spectrum
    f_range, in_bins = check.check_f_range(o["f_range"]), None
    if f_range:
        in_bins = (f_range[0] / spectrum.bin_width, f_range[1] / spectrum.bin_width)
        if not (kept := bands.reach_into(*in_bins)).any():
            span = np.array([bands.start.min(), bands.stop.max() - 1]) * spectrum.bin_width
            raise OptionError(
                f"No band reaches into f_range={o['f_range']!r}. The bins run from {span[0]:g} to "
                f"{span[1]:g} in steps of {spectrum.bin_width:g}: widen the range, and check dt."
            )
        bands = bands[kept]
    if problem.transform:
        low, high = spectrum.stored_bins(bands.start, bands.stop)
        transform = replace(problem.transform, bins=range(int(low.min()), int(high.max())))
        problem = replace(
            problem, transform=transform, spectrum=replace(spectrum, first_bin=transform.bins.start)
        )
    problem = replace(problem, bands=bands)
    n_modes = problem.most_columns if o["n_modes"] is None else check.whole_number("n_modes", o["n_modes"], 1)
    mode_shapes = check.flag("mode_shapes", o["mode_shapes"])
    weights = point_weights(o["weights"], request.labels)
    problem = replace(
        problem,
        n_modes=n_modes,
        mode_shapes=mode_shapes,
        weighted=any(weights.strides) and bool(weights.min() != weights.max()),
    )
    attrs = (
        request.attrs
        | attrs
        | {
            "two_sided": spectrum.two_sided,
            "n_modes": "all" if o["n_modes"] is None else n_modes,
            "mode_shapes": mode_shapes,
            "f_range": f_range and list(f_range),
        }
    )
    inputs = replace(request.inputs, weights=weights, bin_range=in_bins)
    return Request(problem, inputs, request.settings, request.labels, attrs)
