"""The amplitudes of a result's modes in any record on its grid."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.analysis.lazy import Budget, Pieces, lazy, point_box
from bspod_dask.analysis.projection import matching
from bspod_dask.analysis.projection.spectra import (
    Spectra,
    Where,
    labels_under,
    same_step,
    series_options,
    transformed,
)
from bspod_dask.analysis.selection import band_edges, bin_range, is_welch, mode_shapes, positions_of, require
from bspod_dask.analysis.time_domain.amplitudes import Amplitudes, band_bins, bins_within, blocks_of
from bspod_dask.analysis.time_domain.labels import as_coefficients
from bspod_dask.errors import RecordError
from bspod_dask.kernels import bands as banding
from bspod_dask.labels.record import Attrs
from bspod_dask.options import FrequencyRange, Missing, Path, RecordLike, Step
from bspod_dask.storage.chunking import Box, Chunking
from bspod_dask.storage.locations import StorageOptions


def project(
    result: xr.Dataset,
    record: RecordLike,
    *,
    modes: int | Sequence[int] | None = None,
    f_range: FrequencyRange = None,
    dt: Step = None,
    missing: Missing | None = None,
    run_dim: str | None = None,
    scratch: Path | None = None,
    storage_options: StorageOptions = None,
    max_memory: str | int | None = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """The complex amplitude of each mode in a record, against time.

    The record's content in each band is projected on that band's modes, under the result's weights. For the
    result's own record this is `time_coefficients`. The record is read now, and the amplitudes are lazy.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod` or `welch_spod`, with mode shapes. Welch's blocks and windows are applied to the record,
        and a window of `bspod` is not.
    record : DataArray, Dataset, path or array with time first
        Of any length, with the result's grid and fields. Its own mean is removed, if the result's was.
    modes : int or sequence of int, optional
        Mode numbers. By default, all that were kept.
    f_range : (low, high), optional
        Only the bands that reach into this range.
    dt : float, timedelta or text, optional
        The record's time step. Give it if it is not the result's, which only bands of `bspod` allow.
    missing, run_dim : optional
        As for `bspod`. By default, the result's.
    scratch : path or URL, optional
        For the record's transform, if it is large. By default it goes beside a stored result, or else in
        the temporary folder.
    storage_options, max_memory, progress : optional
        As for `bspod`. The budget is by default that of the decomposition.

    Returns
    -------
    xarray.DataArray
        By (band, mode, time), with any runs before time. NaN for a band that holds no bin of the record.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(2000, 20)
    >>> result = bd.bspod(record, n_f=20)
    >>> result.spod.project(record[1000:], modes=0, f_range=(70, 89)).shape
    (2, 1, 1000)
    """
    require(result, "project", "band", "mode")
    shapes = mode_shapes(result, "project").variable.transpose("band", "mode", ...)
    chosen = {
        "band": np.flatnonzero(bins_within(result, f_range).any(axis=1)),
        "mode": positions_of(result, modes),
    }
    part, points, budget = result.isel(chosen), shapes.dims[2:], Budget.of(result, max_memory)

    labelled = matching.opened(record, result, dt, storage_options, same_fields=True)
    series = series_options(labelled, result, dt, missing, run_dim)
    labelled = matching.with_same_fields(labelled, result, str(series.time_dim))
    labelled = matching.on_grid(labelled, result["weights"], "record", (series.time_dim, series.run_dim))
    attrs = labels_under(labelled, series, result).attrs
    bands, blocks = _bins_of(part, attrs, dt is not None), blocks_of(result, attrs["n_t"])

    where = Where(scratch, storage_options, progress, result.encoding.get("source"))
    with transformed(labelled, series, blocks, budget, where) as fourier:
        _warn_of_masked_points(fourier, result)
        spectra = Spectra.of(fourier, points, result, blocks, bands, budget)
        weights = Pieces.of(result["weights"].variable.transpose(*points), budget)
        values = _inner_products(spectra, Pieces.of(shapes, budget, **chosen), weights, budget)
    amplitudes = Amplitudes(values.reshape(*values.shape[:2], -1, spectra.n_columns), *bands)
    out = as_coefficients(amplitudes.in_time(blocks, budget, 2**21), part, fourier)
    filled = xr.Variable("band", bands[1].any(axis=1))
    return out if filled.all() else out.where(filled)


def _bins_of(part: xr.Dataset, attrs: Attrs, step_given: bool) -> tuple[np.ndarray, np.ndarray]:
    """`band_bins` for a record with these attributes."""
    n_t, dt = attrs["n_t"], attrs["dt"]
    if not same_step(dt, part) and (is_welch(part) or not step_given):
        remedy = "Resample the record" if is_welch(part) else f"If that is so, confirm it with dt={dt:.10g}"
        raise RecordError(
            f"The time steps differ: the result has {part.attrs['dt']:g} and the record {dt:g}. {remedy}. "
            f"If the record's times are wrong, pass dt={part.attrs['dt']:.10g}."
        )
    if is_welch(part):
        if n_t < part.attrs["n_fft"]:
            raise RecordError(
                f"The record has {n_t} snapshots, and the result's blocks {part.attrs['n_fft']}. "
                "Give a longer one."
            )
        return band_bins(*bin_range(part))
    duration = n_t * (part.attrs["dt"] if same_step(dt, part) else dt)
    every = banding.bin_range(n_t, bool(part.attrs["two_sided"]))
    first, stop = (
        np.ceil(edge * duration - 1e-9).astype(int).clip(every.start, every.stop) for edge in band_edges(part)
    )
    if not np.any(stop > first):
        raise RecordError(
            f"No band holds a Fourier bin of the record, which has them every {1 / duration:g} up to "
            f"{every[-1] / duration:g}. Give a longer record, or choose other bands."
        )
    return band_bins(first, stop - 1)


def _warn_of_masked_points(fourier: xr.Dataset, result: xr.Dataset) -> None:
    counted = (result["weights"].variable > 0) & result["mean"].variable.notnull()
    if lost := int((counted & fourier["mean"].variable.isnull()).sum()):
        warnings.warn(
            f"The record has no values at {lost} of the modes' {int(counted.sum())} points. They count as "
            "zero, which lowers the amplitudes. Decompose with those points masked too.",
            stacklevel=3,
        )


def _inner_products(spectra: Spectra, shapes: Pieces, weights: Pieces, budget: Budget) -> np.ndarray:
    """``Φ* W Q`` by (band, mode, slot and column). Each thread keeps one running sum."""
    lead = tuple(len(shapes.chosen[dim]) for dim in ("band", "mode"))
    shape = (*lead, spectra.bins.shape[1] * spectra.n_columns)
    sum_bytes, n_dims = 16 * int(np.prod(shape)), weights.variable.ndim
    per_point = spectra.read_bytes + 3 * lead[0] * lead[1] * shapes.variable.dtype.itemsize
    held = spectra.held + shapes.overhead + 2 * sum_bytes
    n_points = budget.points_per_task("project", 1.5 * per_point, held, 2 * sum_bytes + spectra.strip_bytes)
    width = max(1, min(2**25, n_points * per_point // 2) // spectra.strip_bytes)
    box = point_box(spectra.rows.variable, n_dims, min(n_points, 2**26 // per_point + 1))
    boxes = Chunking.regular(weights.variable.shape, box)
    lanes = min(len(boxes), budget.threads * budget.processes)
    task = _Lane(spectra, shapes, weights, boxes, lanes, width, shape)
    return (
        lazy("project", task, (lanes, *shape), (1, *shape), np.dtype(complex)).sum(0, split_every=2).compute()
    )


@dataclass(frozen=True, eq=False)
class _Lane:
    """Sums over every `lanes`-th box of points."""

    spectra: Spectra
    shapes: Pieces
    weights: Pieces
    boxes: Chunking
    lanes: int
    width: int
    shape: tuple[int, ...]

    def __call__(self, lane: Box) -> np.ndarray:
        total = np.zeros(self.shape, complex)
        for number in range(lane[0].start, len(self.boxes), self.lanes):
            box = self.boxes[number]
            shapes, weights = (
                self.shapes.read(box).reshape(*self.shape[:2], -1),
                self.weights.read(box).ravel(),
            )
            for strip, columns in self.spectra.strips(box, self.width):
                left = np.nan_to_num(shapes[..., strip].conj() * weights[strip], copy=False)
                total += left.astype(columns.dtype, copy=False) @ columns.swapaxes(1, 2)
        return total[None]
