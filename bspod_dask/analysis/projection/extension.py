"""Extended modes: the part of another record, taken at the same times, that goes with each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bspod_dask.analysis.confidence import confidence
from bspod_dask.analysis.derived import check_derived, write_derived
from bspod_dask.analysis.lazy import Budget, Pieces, lazy, point_box
from bspod_dask.analysis.projection import matching
from bspod_dask.analysis.projection.spectra import (
    Spectra,
    Where,
    has_clock,
    labels_under,
    same_step,
    series_options,
    transformed,
)
from bspod_dask.analysis.selection import is_welch, positions_of
from bspod_dask.analysis.time_domain.amplitudes import (
    COPIES,
    Amplitudes,
    bins_within,
    blocks_of,
    require_columns,
)
from bspod_dask.errors import RecordError, ResourceError
from bspod_dask.kernels.windows import tapers_of
from bspod_dask.labels.record import Attrs
from bspod_dask.options import FrequencyRange, Missing, Path, RecordLike, Step, flag
from bspod_dask.storage.chunking import Box, shape_of
from bspod_dask.storage.locations import Location, StorageOptions
from bspod_dask.storage.sizes import format_size

_SECOND = np.timedelta64(1, "s")


def extend(
    result: xr.Dataset,
    other: RecordLike,
    *,
    modes: int | Sequence[int] | None = None,
    f_range: FrequencyRange = None,
    dt: Step = None,
    missing: Missing | None = None,
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: StorageOptions = None,
    max_memory: str | int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The part of another record that goes with each mode, such as the pressure of a mode of velocity.

    The other record is transformed as the result's was. With Q its columns in a band, the extended modes are
    ``Q Θ / sqrt(Λ)``. So ``abs(modes)**2 * eigenvalue`` is a power spectral density in the other's units,
    phases are relative to the result's modes, and extending to the result's own record gives them back.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod` or `welch_spod`. It needs no mode shapes.
    other : DataArray, Dataset, path or array with time first
        Any fields on any grid, at the times and in the runs of the result's record.
    modes : int or sequence of int, optional
        Mode numbers. By default, all that were kept.
    f_range : (low, high), optional
        Only the bands that reach into this range.
    dt : float, timedelta or text, optional
        Overrides the other's times, and declares that it starts with the result's record.
    missing : optional
        As for `bspod`. By default, the result's.
    store : path or URL, optional
        A Zarr store for what is returned, if that is too large for memory. `xarray.open_zarr` opens it.
    overwrite, scratch, storage_options, max_memory, progress : optional
        As for `bspod`. The budget is by default that of the decomposition.

    Returns
    -------
    xarray.Dataset
        `modes` by band, mode and the other's points. `coherence` likewise: the share of each point's power
        in the band that goes with the mode. Its coordinate `chance` is what an unrelated point scores on
        average. `eigenvalue` and `frequency` are the result's.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(2000, 20)
    >>> extended = bd.bspod(record[:, :10], n_f=20).spod.extend(record[:, 10:])
    >>> extended.modes.shape, float(extended.chance[3])
    ((100, 3, 10), 0.05)
    """
    require_columns(result, "extend")
    chosen = {
        "band": np.flatnonzero(bins_within(result, f_range).any(axis=1)),
        "mode": positions_of(result, modes),
    }
    part, budget = result.isel(chosen), Budget.of(result, max_memory)
    place = None if store is None else Location.at(store, storage_options)
    if place:
        check_derived(place, flag("overwrite", overwrite))

    labelled = matching.opened(other, result, dt, storage_options, same_fields=False)
    series = series_options(labelled, result, dt, missing, None)
    labels = labels_under(labelled, series, result)
    _require_same_times(labels.attrs, result, dt is None and has_clock(labelled, str(series.time_dim)))
    if series.run_dim:
        runs = result["run_number"].reset_coords(drop=True)
        labelled = matching.on_grid(
            labelled, runs, "other record", [d for d in labelled.dims if d not in runs.dims]
        )
    if not is_welch(result) and (window := tapers_of(result.attrs, int(result.attrs["n_t"]))) is not None:
        series = replace(series, window=window[0])
    shape = (part.sizes["band"], part.sizes["mode"], *labels.shape)
    size = 0 if place else int(np.prod(shape)) * (12 if result.attrs["precision"] == "single" else 24)
    if 3 * size > max(budget.room, 2**24):
        raise ResourceError(
            f"A memory budget of {format_size(budget.memory)} cannot hold the extended modes "
            f"({format_size(size)}). Pass store= (-o) to write them to disk, or choose modes= or f_range=."
        )

    where = Where(scratch, storage_options, progress, place.path if place else result.encoding.get("source"))
    with transformed(labelled, series, blocks_of(result), budget, where) as fourier:
        extended = _labelled(_extended(part, fourier, labels.dims, 2 * size, budget), part, fourier)
        return write_derived(extended, place, "extension", overwrite) if place else extended.compute()


def _require_same_times(theirs: Attrs, result: xr.Dataset, has_start: bool) -> None:
    ours, dt = result.attrs, result.attrs["dt"]

    def refuse(what: str, own: object, other: object, remedy: str) -> RecordError:
        return RecordError(
            f"The times differ in {what}: the result has {own} and the other record {other}. {remedy}."
        )

    declare = f"If they were taken together, on different clocks, pass dt={dt:.10g}"
    if theirs["n_runs"] != ours["n_runs"]:
        remedy = f"Give the same runs, along {ours.get('run_dim')!r}"
        raise refuse("the number of runs", ours["n_runs"], theirs["n_runs"], remedy)
    if not same_step(theirs["dt"], result):
        raise refuse(
            "their step", f"{dt:.8g}", f"{theirs['dt']:.8g}", f"Resample the other record. {declare}"
        )
    if theirs["n_t"] != ours["n_t"]:
        raise refuse("the number of snapshots", ours["n_t"], theirs["n_t"], "Select the same times from both")
    own, other = (attrs.get("time_start_iso", attrs.get("time_start", 0.0)) for attrs in (ours, theirs))
    if has_start and not _simultaneous(own, other, dt):
        raise refuse("their start", own, other, f"Select the same times from both. {declare}")


def _simultaneous(a: str | float, b: str | float, dt: float) -> bool:
    if not isinstance(a, str) and not isinstance(b, str):
        return abs(a - b) <= max(1e-2 * dt, min(0.45 * dt, 1e-7 * abs(a)))
    try:
        return a == b or bool(abs(np.datetime64(str(a)) - np.datetime64(str(b))) / _SECOND <= 1e-2 * dt)
    except ValueError:  # a number beside a date, or a date of a model's calendar
        return False


def _extended(
    part: xr.Dataset, fourier: xr.Dataset, points: tuple[str, ...], held: int, budget: Budget
) -> xr.Variable:
    """Lazily, the modes and then their coherence, which one task computes together."""
    amplitudes = Amplitudes.of(part, np.dtype(complex))
    spectra = Spectra.of(fourier, points, part, blocks_of(part), (amplitudes.bins, amplitudes.used), budget)
    theta = amplitudes.values.reshape(*amplitudes.values.shape[:2], -1)
    norm = np.linalg.norm(theta, axis=2, keepdims=True)
    norm[norm == 0] = np.nan
    with np.errstate(invalid="ignore"):
        theta = (theta.conj() / norm).astype(spectra.dtype)

    lead, mean = (2, *theta.shape[:2]), fourier["mean"].variable.transpose(*points)
    per_point = spectra.read_bytes + COPIES * int(np.prod(lead)) * theta.itemsize
    held += spectra.held + 3 * theta.nbytes
    n_points = budget.points_per_task("extend", 1.5 * per_point, held, spectra.strip_bytes)
    width = max(1, min(2**25, n_points * per_point // 2) // spectra.strip_bytes)
    box = point_box(spectra.rows.variable, len(points), min(n_points, 2**27 // per_point + 1))
    task = _Extension(spectra, Pieces.of(mean, budget), theta, norm, width)
    values = lazy("extend", task, (*lead, *mean.shape), (*lead, *box), spectra.dtype)
    return xr.Variable(("_kind", "band", "mode", *points), values)


@dataclass(frozen=True, eq=False)
class _Extension:
    spectra: Spectra
    mean: Pieces  # NaN where masked
    theta: np.ndarray  # (band, mode, slot and column), of unit length
    norm: np.ndarray  # of each mode's amplitudes, which is the root of its eigenvalue on their scale
    width: int

    def __call__(self, box: Box) -> np.ndarray:
        masked = np.isnan(self.mean.read(box[3:])).ravel()
        out = np.empty((2, *self.theta.shape[:2], len(masked)), self.theta.dtype)
        for strip, columns in self.spectra.strips(box[3:], self.width):
            parts = self.theta @ columns
            power = np.square(abs(columns), dtype=float).sum(axis=1, keepdims=True)
            with np.errstate(invalid="ignore"):
                out[0, ..., strip] = parts / self.norm
                out[1, ..., strip] = np.minimum(np.square(abs(parts), dtype=float) / power, 1)
        out[..., masked] = complex(np.nan, np.nan)
        return out[box[:3]].reshape(shape_of(box))


def _labelled(both: xr.Variable, part: xr.Dataset, fourier: xr.Dataset) -> xr.Dataset:
    about = {
        "modes": "extended mode",
        "coherence": "share of the point's power that goes with the mode",
        "chance": "mean coherence of an unrelated point",
    }
    out = xr.Dataset({"modes": both[0], "coherence": both[1].real}, fourier["mean"].coords)
    out = out.assign_coords(
        part["eigenvalue"]
        .drop_vars([name for name in out.coords if name in part["eigenvalue"].coords])
        .coords
    )
    out = out.assign_coords(chance=2 / confidence(part)["dof"].variable)
    for name, text in about.items():
        out[name].attrs = {"long_name": text}
    attrs = {name: value for name, value in fourier.attrs.items() if name in ("record_name", "record_units")}
    return out.assign({name: part[name].variable for name in ("eigenvalue", "frequency")}).assign_attrs(attrs)
