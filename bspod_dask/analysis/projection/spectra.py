"""Another record's Fourier coefficients, taken as a result's own were.

The engine transforms the whole record, which also puts each point's series in one place. Welch's blocks are
cut from the inverse of that, a few points at a time.
"""

import contextlib
import math
import os
import tempfile
import uuid
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.fft
import xarray as xr

from bspod_dask.analysis.lazy import Budget, Pieces
from bspod_dask.analysis.time_domain.blocks import Blocks, doubling, inverse
from bspod_dask.errors import RecordError
from bspod_dask.estimators.series import series_of, whole_transform
from bspod_dask.io.stored import open_result
from bspod_dask.kernels.series import Transform
from bspod_dask.labels.fourier import AXES
from bspod_dask.labels.record import Labelled, Labels
from bspod_dask.labels.time_axis import find_time_dim, time_coordinate
from bspod_dask.options import Missing, Path, SeriesOptions, Step, job_settings
from bspod_dask.storage.chunking import Box
from bspod_dask.storage.locations import Location, StorageOptions


def series_options(
    record: Labelled, result: xr.Dataset, dt: Step, missing: Missing | None, run_dim: str | None
) -> SeriesOptions:
    """What the result did to its record, for this one. One that only numbers its snapshots takes its step."""
    made = result.attrs
    time_dim = find_time_dim(record, made["time_dim"] if made["time_dim"] in record.dims else None)
    return SeriesOptions(
        subtract_mean=bool(made["subtract_mean"]),
        time_dim=time_dim,
        dt=float(made["dt"]) if dt is None and not has_clock(record, time_dim) else dt,
        uneven=made["uneven"],
        missing=missing or made["missing"],
        run_dim=run_dim or (made.get("run_dim") if made.get("run_dim") in record.dims else None),
        precision="double" if made["precision"] == "double" else None,
        detrend=made.get("detrend"),
    )


def has_clock(record: Labelled, time_dim: str) -> bool:
    if (name := time_coordinate(record, time_dim)) is None:
        return False
    times = record[name]
    return times.dtype.kind not in "iu" or "units" in times.attrs or bool(np.any(np.diff(times) != 1))


def labels_under(record: Labelled, series: SeriesOptions, result: xr.Dataset) -> Labels:
    """The labels that the record's transform will have, without reading it."""
    labels = series_of(record, series).labels
    if labels.attrs["record_is_complex"] and not result.attrs["two_sided"]:
        raise RecordError(
            "The record is complex, and the result is one-sided. Decompose with two_sided=True, "
            "or give the record's real and imaginary parts one at a time."
        )
    return labels


def same_step(dt: float, result: xr.Dataset) -> bool:
    """Whether the clocks part by under a hundredth of a step, or by rounding, in the length of the record."""
    return math.isclose(dt, result.attrs["dt"], rel_tol=max(1e-6, min(1e-4, 1e-2 / result.attrs["n_t"])))


@dataclass(frozen=True)
class Where:
    """See `bspod`."""

    scratch: Path | None
    storage_options: StorageOptions
    progress: bool | None
    beside: str | None  # a store whose folder the workers of a cluster can see too

    def folder(self) -> Location:
        name = f"bspod-{uuid.uuid4().hex[:8]}.transform"
        if self.scratch is not None:
            return Location.at(self.scratch, self.storage_options) / name
        if self.beside and "://" not in self.beside and os.access(os.path.dirname(self.beside), os.W_OK):
            return Location.at(os.path.dirname(self.beside)) / name
        return Location.at(tempfile.gettempdir()) / name


@dataclass(frozen=True, eq=False)
class _ForBlocks(Transform):
    """A transform of the whole record that corrects for gaps as a transform of its blocks would."""

    blocks: Blocks | None = None

    def exposure(self) -> np.ndarray:
        cut = self.blocks
        return Transform.exposure(
            replace(self, n_fft=cut.n_fft, step=cut.step, tapers=cut.tapers) if cut else self
        )


@contextlib.contextmanager
def transformed(
    record: Labelled, series: SeriesOptions, blocks: Blocks, budget: Budget, where: Where
) -> Iterator[xr.Dataset]:
    """The record's `fourier_transform`: in memory if it is small, and else in scratch until the end."""
    request = whole_transform(record, series)
    if not blocks.whole and (whole := request.problem.transform):
        transform = _ForBlocks(**{own.name: getattr(whole, own.name) for own in fields(whole)}, blocks=blocks)
        request = replace(request, problem=replace(request.problem, transform=transform))
    folder, storage = where.folder(), where.storage_options
    store = (
        None if 16 * record.nbytes < budget.room and budget.processes == 1 else (folder / "fourier.zarr").path
    )
    try:
        with request.planned(job_settings(store, False, None, storage, budget.memory, where.progress)) as job:
            fourier = request.label(job.run())
            job.publish(fourier)
        yield open_result(store, storage_options=storage) if store else fourier
    finally:
        if store:
            folder.remove()


@dataclass(frozen=True, eq=False)
class Spectra:
    """Gives the coefficients of each band's bins, scaled as `Amplitudes` are."""

    rows: Pieces  # (frequency, run, part, *points)
    is_complex: bool
    blocks: Blocks
    block_means: bool
    one_sided: bool
    bins: np.ndarray  # (band, slot)
    used: np.ndarray

    @classmethod
    def of(
        cls,
        fourier: xr.Dataset,
        points: tuple[Hashable, ...],
        result: xr.Dataset,
        blocks: Blocks,
        bands: tuple[np.ndarray, np.ndarray],
        budget: Budget,
    ) -> "Spectra":
        rows = Pieces.of(fourier["fourier"].variable.transpose(*AXES, *points), budget)
        is_complex, block_means = (
            bool(fourier.attrs["record_is_complex"]),
            result.attrs["subtract_mean"] == "block",
        )
        bins, used = bands
        one_sided = not result.attrs["two_sided"]
        return cls(rows, is_complex, blocks, block_means, one_sided, np.where(used, bins, 0), used)

    @property
    def n_columns(self) -> int:
        return self.rows.variable.shape[1] * math.prod(self.blocks.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.rows.variable.dtype, np.complex64)

    @property
    def held(self) -> int:
        """Bytes in each process."""
        return self.rows.overhead + (0 if self.rows.variable.chunks else self.rows.variable.nbytes)

    @property
    def read_bytes(self) -> int:
        """For each point of a box."""
        return 2 * math.prod(self.rows.variable.shape[:3]) * self.rows.variable.dtype.itemsize

    @property
    def strip_bytes(self) -> int:
        """For each point of a strip."""
        values = 4 * self.rows.variable.shape[1] * self.blocks.n_values + 3 * self.bins.size * self.n_columns
        return values * self.dtype.itemsize

    def strips(self, box: Box, width: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the box's points, each with its coefficients by (band, slot and column, point)."""
        rows = self.rows.read(box)
        rows = rows.reshape(*rows.shape[:3], -1)
        n_fft = self.blocks.n_fft
        factor = (self.used * doubling(self.bins, n_fft, self.one_sided)).astype(rows.dtype)
        for first in range(0, rows.shape[3], width):
            strip = slice(first, first + width)
            spectrum = self._by_bin(rows[..., strip])
            columns = spectrum[self.bins if self.is_complex else np.abs(self.bins)]
            if not self.is_complex and not self.one_sided:
                columns.imag *= np.where(self.bins < 0, -1, 1)[..., None, None]
            columns *= factor[..., None, None]
            yield strip, columns.reshape(len(columns), -1, columns.shape[-1])

    def _by_bin(self, rows: np.ndarray) -> np.ndarray:
        """The blocks' DFT over its length by (bin, column, point), in the FFT's order."""
        spectrum = np.empty((*rows.shape[:2], rows.shape[3]), self.dtype)
        spectrum.real, spectrum.imag = rows[:, :, 0], rows[:, :, 1]
        spectrum = scipy.fft.ifftshift(spectrum, axes=0) if self.is_complex else spectrum
        if self.blocks.whole and not self.block_means:
            return spectrum
        pieces = self.blocks.cut(inverse(spectrum.T, self.blocks.n_t, not self.is_complex), self.block_means)
        spectrum = (scipy.fft.fft if self.is_complex else scipy.fft.rfft)(pieces, norm="forward")
        return spectrum.reshape(len(spectrum), -1, spectrum.shape[-1]).T
