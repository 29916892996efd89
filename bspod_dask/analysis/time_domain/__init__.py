"""Back to time: the modes' amplitudes, and records rebuilt from chosen modes."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bspod_dask.analysis.lazy import Budget, Pieces, lazy, point_box
from bspod_dask.analysis.selection import (
    bin_range,
    choose_modes,
    is_welch,
    mode_shapes,
    positions_of,
    require,
)
from bspod_dask.analysis.time_domain.amplitudes import (
    COPIES,
    Amplitudes,
    bins_within,
    blocks_of,
    require_columns,
)
from bspod_dask.analysis.time_domain.blocks import WELL_COVERED, Blocks
from bspod_dask.analysis.time_domain.labels import RUN, TIME, as_coefficients, as_record, in_time
from bspod_dask.analysis.time_domain.points import PointSeries, Removed
from bspod_dask.analysis.tones import warn_of_split_tones
from bspod_dask.errors import OptionError
from bspod_dask.options import FrequencyRange, flag

_CHUNK_VALUES = 2**21  # at most, however large the budget: 32 MB in complex double precision
_STRIP_BYTES = 2**24


def time_coefficients(
    result: xr.Dataset,
    *,
    modes: int | Sequence[int] | None = None,
    f_range: FrequencyRange = None,
    max_memory: str | int | None = None,
) -> xr.DataArray:
    """Each mode's complex amplitude against time, lazily.

    It is ``a(t) = sqrt(eigenvalue * bandwidth) * sum(conj(theta) * exp(2j pi f t))`` over the band's bins,
    with t counted from the first snapshot. The mean of ``abs(a)**2`` is ``eigenvalue * bandwidth``, and
    ``abs(a)`` over band and time is a frequency-time map. A mode adds ``a * mode`` to a two-sided record, and
    ``sqrt(2) * (a * mode).real`` to a one-sided one (without the root for bin 0 and the Nyquist bin).

    A steady tone near a band's edge loses part of its spectrum to the next band, and its amplitude swings. A
    warning then names a band that is centred on the tone.

    For Welch's method each block gives such a wave. They are added where they overlap, and divided by the sum
    of the windows, or by half its largest value where it is less. After the last block they are NaN.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod` without a window, or from `welch_spod`.
    modes : int or sequence of int, optional
        Mode numbers. By default, all that were kept.
    f_range : (low, high), optional
        Only the bands that reach into this range.
    max_memory : str or int, optional
        The chunks are sized so that writing them adds at most this to a process. By default, the budget of
        the decomposition.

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
    part = result.sel(mode=choose_modes(result, modes)).isel(band=bins_within(result, f_range).any(axis=1))
    warn_of_split_tones(result, part)
    amplitudes, budget = Amplitudes.of(part, np.dtype(complex)), Budget.of(result, max_memory)
    return as_coefficients(amplitudes.in_time(blocks_of(result), budget, _CHUNK_VALUES), part, result)


def reconstruct(
    result: xr.Dataset,
    *,
    modes: int | Sequence[int] | None = None,
    f_range: FrequencyRange = None,
    add_mean: bool = True,
    max_memory: str | int | None = None,
) -> xr.DataArray | xr.Dataset:
    """A lazy record made of chosen modes and frequencies.

    With every mode of every band (``n_modes=None``) it is the record itself, at all points of positive
    weight, but for content below a band's numerical rank: about 1e-7 of its amplitude in double precision.
    Each chunk holds the whole time series of a few points.

    Welch's blocks are added where they overlap, and divided by the sum of their windows. Snapshots that no
    window covers are NaN. If any mode or frequency is left out, so are those where the sum is under half its
    largest value: with the default window, a quarter of a block at each end.

    Parameters
    ----------
    result : xarray.Dataset
        With mode shapes. From `bspod` without a window or overlap, or from `welch_spod`.
    modes : int or sequence of int, optional
        Mode numbers. By default, all that were kept.
    f_range : (low, high), optional
        Only the Fourier bins with ``low <= f <= high``, which may be part of a band. For a real record their
        negative frequencies go with them.
    add_mean : bool
        Add back the mean, and any straight line, that was subtracted.
    max_memory : str or int, optional
        The chunks are sized so that writing them adds at most this to a process. By default, the budget of
        the decomposition.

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
    shapes = mode_shapes(result, "reconstruct").variable.transpose("band", "mode", ...)
    add_mean = flag("add_mean", add_mean) and bool(result.attrs["subtract_mean"])
    if add_mean and result.attrs["subtract_mean"] == "block":
        raise OptionError(
            "reconstruct cannot add back the blocks' own means, which a result does not keep. "
            "Pass add_mean=False, or decompose with subtract_mean=True."
        )
    real, one_sided = not result.attrs["record_is_complex"], not result.attrs["two_sided"]
    within = bins_within(result, f_range, mirrored=real and not one_sided)
    chosen = {"band": np.flatnonzero(within.any(axis=1)), "mode": positions_of(result, modes)}
    part = result.isel(chosen)
    _require_apart(part)
    amplitudes = Amplitudes.of(part, shapes.dtype)
    amplitudes = replace(amplitudes, used=within[chosen["band"], : amplitudes.bins.shape[1]])

    budget, blocks, points = Budget.of(result, max_memory), blocks_of(result), shapes.dims[2:]
    source, removed = Pieces.of(shapes, budget, **chosen), Removed.of(result, points, add_mean, budget)
    # With the mean, the sum is in its precision, which a large mean needs.
    dtype = result["mean"].dtype if add_mean else np.finfo(shapes.dtype).dtype if real else shapes.dtype
    lead = (int(result.attrs["n_runs"]), blocks.n_t)
    n_points, strip = _task_size(source, amplitudes, blocks, lead[0], dtype, budget)
    gain = None if blocks.whole else _gain(part, amplitudes, blocks)
    task = PointSeries(source, removed, amplitudes, blocks, gain, one_sided, dtype, strip)
    chunk = (*lead, *point_box(shapes, len(points), n_points))
    values = lazy("reconstruct", task, (*lead, *shapes.shape[2:]), chunk, dtype)
    series = in_time(xr.Variable((RUN, TIME, *points), values), result)
    return as_record(series.assign_coords(result["mean"].coords), result)


def _require_invertible(result: xr.Dataset, job: str) -> None:
    require(result, job, "band", "mode")
    windowed = result.attrs["window"] != "none" and np.any(
        np.atleast_1d(result.attrs["window_correlation"])[1:]
    )
    if windowed and not is_welch(result):
        raise OptionError(
            f"{job} cannot undo the window, which has faded the record's ends. Decompose with window=None, "
            "or project the record on these modes with result.spod.project(record)."
        )
    require_columns(result, job)


def _require_apart(part: xr.Dataset) -> None:
    first, last = bin_range(part)
    if np.any(np.sort(first)[1:] <= np.sort(last)[:-1]):
        raise OptionError(
            "reconstruct cannot use bands that overlap: their shared bins would count twice. "
            "Decompose with overlap=0, or select bands that do not overlap."
        )


def _task_size(
    shapes: Pieces, amplitudes: Amplitudes, blocks: Blocks, n_runs: int, dtype: np.dtype, budget: Budget
) -> tuple[int, int]:
    """The points of a task, and of each strip in it. A strip takes at most a third of the task's memory."""
    values, n_samples = amplitudes.values, n_runs * blocks.n_t
    kept = COPIES * n_samples * dtype.itemsize + 3 * values[:, :, 0, 0].nbytes
    working = 2 * values[:, 0].nbytes + 3 * n_runs * blocks.n_values * values.itemsize
    held = 3 * values.nbytes + shapes.overhead
    n_points = budget.points_per_task("reconstruct", 1.5 * kept, held, working)
    strip = max(1, min(_STRIP_BYTES, n_points * kept // 2) // working)
    return max(1, min(n_points, _CHUNK_VALUES // n_samples)), strip


def _gain(part: xr.Dataset, amplitudes: Amplitudes, blocks: Blocks) -> np.ndarray:
    """One over the sum of the windows, or 0 where that would magnify an error too much."""
    n_bins = blocks.n_fft if part.attrs["two_sided"] else blocks.n_fft // 2 + 1
    every_mode = (part["eigenvalue"] > 0).sum() == (part["all_eigenvalues"] > 0).sum()
    rounding = float(np.finfo(amplitudes.values.dtype).eps) ** 0.5
    least = rounding if every_mode and amplitudes.used.sum() == n_bins else WELL_COVERED * (1 - 1e-9)
    known = blocks.coverage >= least * blocks.coverage.max()
    inner = np.trim_zeros(known)
    if not inner.all():
        warnings.warn(
            f"The windows leave {np.count_nonzero(~inner)} snapshots between the blocks too faint to "
            "rebuild, and they are NaN. Decompose with a larger overlap, such as 0.5 or 0.75.",
            stacklevel=3,
        )
    return 1 / np.where(known, blocks.coverage, np.inf)
