"""Azimuthal or spanwise wavenumbers: a lazy transform along a periodic dimension, and its inverse."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import scipy.fft
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.mesh.positions import role
from bspod_dask.io.names import listing
from bspod_dask.kernels.bands import bin_range
from bspod_dask.labels.symmetry import WAVENUMBER, uniform_along, wavenumber_coords
from bspod_dask.symmetry.axis import PeriodicAxis, periodic_axis
from bspod_dask.symmetry.fields import Record, fields_of, floating, in_lines, labels_of, plain, with_fields


def wavenumbers(
    record: Record, dim: str, keep: int | Sequence[int] | None = None, *, period: float | None = None
) -> Record:
    """The record's Fourier components along a periodic dimension, lazily.

    They are ``q_m = sum(q * exp(+1j * m * theta)) / sqrt(N)`` over the N distinct points, with ``theta`` the
    angle, or ``2 pi z / period`` for a length. A real record keeps ``m >= 0``, times ``sqrt(2)`` except at 0
    and ``N / 2``. So the power of all wavenumbers sums to the record's. The result is complex and its
    spectrum two-sided: ``cos(m theta - 2 pi f t)`` appears at ``(+m, +f)``, and the wave that turns the other
    way at ``(+m, -f)``. A line that holds a NaN is NaN at every wavenumber.

    Parameters
    ----------
    record : DataArray or Dataset
        About an axis, give velocities in cylindrical components.
    dim : str
        The periodic dimension, or a coordinate along it. Its steps must be even, in any order. An angle, in
        radians or degrees, must fill a turn. A last point that repeats the first is left out.
    keep : int or list of int, optional
        The wavenumbers to keep. By default, all.
    period : float, optional
        In the coordinate's units. Give it for a sector, whose wavenumbers are multiples of the number of
        sectors, and for a length whose last point repeats the first.

    Returns
    -------
    DataArray or Dataset
        With ``{dim}_wavenumber``, indexed by the integer m, in place of the dimension. Pass it as `by=`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, bspod_dask as bd
    >>> t, theta = xr.DataArray(np.arange(200.0), dims="time"), np.arange(8) * np.pi / 4
    >>> record = np.cos(3 * xr.DataArray(theta, {"theta": theta}) - 2 * np.pi * 0.1 * t)
    >>> waves = bd.symmetry.wavenumbers(record, "theta")
    >>> (abs(waves) ** 2).mean("time").values.round(6)
    array([0., 0., 0., 4., 0.])
    """
    fields = fields_of(record, "wavenumbers")
    axis, name = periodic_axis(record, dim, period), f"{dim}{WAVENUMBER}"
    if lacking := [key for key, field in fields.items() if axis.dim not in field.dims]:
        raise RecordError(f"The field {lacking[0]!r} does not vary along {dim!r}. Leave it out.")
    if name in record.coords or name in record.dims:
        raise RecordError(f"The record has {name!r} already. Rename or drop it.")
    one_sided = all(field.dtype.kind != "c" for field in fields.values())
    harmonics = _kept(keep, axis, one_sided)
    factor = _factor(harmonics, len(axis.order), axis.start / axis.period, one_sided)

    def transformed(field: xr.Variable) -> xr.Variable:
        at: int = field.dims.index(axis.dim)
        lines: da.Array = in_lines(field, [axis.dim])
        kernel = _Forward(at, axis, harmonics, factor, one_sided)
        if not axis.certain and not field.chunks:
            kernel(lines.blocks[(0,) * field.ndim].compute(scheduler="synchronous"))
        chunks = (*lines.chunks[:at], (len(harmonics),), *lines.chunks[at + 1 :])
        meta = np.empty((0,) * field.ndim, np.result_type(floating(field.dtype), np.complex64))
        values = lines.map_blocks(kernel, chunks=chunks, meta=meta, token="wavenumbers")
        return xr.Variable([name if own == axis.dim else own for own in field.dims], values, field.attrs)

    about = {"long_name": f"wavenumber along {dim}", "transformed_dim": str(axis.dim)}
    numbers = {"n_points": len(axis.order), "period": axis.period, "start": axis.start}
    optional = {"sectors": axis.sectors, "period_units": axis.units}
    attrs = about | numbers | {"one_sided": int(one_sided)} | {k: v for k, v in optional.items() if v}
    labels = _without(labels_of(record, fields), axis.dim)
    labels = labels.assign_coords({name: (name, harmonics * (axis.sectors or 1), attrs)})
    return with_fields(record, {key: transformed(field) for key, field in fields.items()}, labels)


def from_wavenumbers(record: Record, dim: str | None = None) -> Record:
    """Undo `wavenumbers`, lazily. Wavenumbers that the record lacks count as zero.

    Parameters
    ----------
    record : DataArray or Dataset
        From `wavenumbers`; or a reconstruction or a mode at one wavenumber, or several concatenated.
    dim : str, optional
        As given to `wavenumbers`, if that was applied to more than one. Undo the last first.

    Returns
    -------
    DataArray or Dataset
        On the distinct points of the period, ascending, and real if the first record was.

    Examples
    --------
    >>> import numpy as np, xarray as xr, bspod_dask as bd
    >>> record = xr.DataArray([[3.0, 1.0, -1.0, 1.0]], dims=("time", "theta"))
    >>> first = bd.symmetry.wavenumbers(record, "theta").sel(theta_wavenumber=1)
    >>> bd.symmetry.from_wavenumbers(first).values.round(6) + 0
    array([[ 2.,  0., -2.,  0.]])
    """
    fields, found = fields_of(record, "from_wavenumbers"), wavenumber_coords(record)
    names = [name for name in found if dim in (None, name, str(name).removesuffix(WAVENUMBER))]
    if len(names) != 1:
        raise OptionError(
            "from_wavenumbers needs one coordinate that wavenumbers made, with its attributes, and the "
            f"record has {listing(found) or 'none'}. Select without dropping it, or name it with dim=."
        )
    name, about = names[0], found[names[0]].attrs
    n, one_sided, new = int(about["n_points"]), bool(about["one_sided"]), about["transformed_dim"]
    harmonics = np.atleast_1d(found[name].values) // about.get("sectors", 1)
    if len(set(harmonics.tolist())) < len(harmonics):
        raise RecordError(f"{name!r} holds a wavenumber twice. Give each once.")
    factor = _factor(harmonics, n, about["start"] / about["period"], one_sided)

    def restored(field: xr.Variable) -> xr.Variable:
        field = field if name in field.dims else field.set_dims((*field.dims, name))
        at: int = field.dims.index(name)
        lines: da.Array = in_lines(field, [name], n / len(harmonics))
        dtype = np.result_type(field.dtype, np.complex64)
        meta = np.empty((0,) * field.ndim, np.finfo(dtype).dtype if one_sided else dtype)
        chunks = (*lines.chunks[:at], (n,), *lines.chunks[at + 1 :])
        kernel = _Inverse(at, n, harmonics, factor, one_sided)
        values = lines.map_blocks(kernel, chunks=chunks, meta=meta, token="from-wavenumbers")
        return xr.Variable([new if own == name else own for own in field.dims], values, field.attrs)

    labels = _without(labels_of(record, fields).drop_vars([name]), name)
    units = {"units": about["period_units"]} if "period_units" in about else {}
    positions = (new, about["start"] + about["period"] * np.arange(n) / n, units)
    labels = labels.assign_coords({str(name).removesuffix(WAVENUMBER): positions})
    return with_fields(record, {key: restored(field) for key, field in fields.items()}, labels)


def _kept(keep: int | Sequence[int] | None, axis: PeriodicAxis, one_sided: bool) -> np.ndarray:
    """The wavenumbers to keep, in cycles a period."""
    every, sectors = np.array(bin_range(len(axis.order), not one_sided)), axis.sectors or 1
    if keep is None:
        return every
    wanted = np.atleast_1d(keep)
    usable = wanted.ndim == 1 and wanted.dtype.kind in "iuf" and np.isin(wanted, every * sectors).all()
    if not usable or not 0 < len(wanted) == len(set(wanted.tolist())):
        steps = f" in steps of {sectors}" if sectors > 1 else ""
        mirror = " In a real record, (-m, f) is the same wave as (m, -f)." if one_sided else ""
        raise OptionError(
            f"keep={keep!r} cannot be used. {len(axis.order)} points resolve the wavenumbers from "
            f"{every[0] * sectors} to {every[-1] * sectors}{steps}: list different ones among them.{mirror}"
        )
    return wanted.astype(np.int64) // sectors


def _factor(harmonics: np.ndarray, n: int, start: float, one_sided: bool) -> np.ndarray:
    """What takes a sum that counts angles from the first point to `q_m`. `start` is in periods."""
    doubled = one_sided & (harmonics > 0) & (2 * harmonics < n)
    return np.sqrt(np.where(doubled, 2.0, 1.0) / n) * np.exp(2j * math.pi * (harmonics * start % 1))


def _without(labels: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """The labels that do not depend on `dim`, or only repeat along it, as cell sizes do."""
    along = {name: own for name, own in labels.variables.items() if dim in own.dims}
    kept = labels.drop_vars(list(along))
    for name, variable in along.items():
        if name != dim and (same := uniform_along(variable, dim)) is not None:
            # A position that is nearly uniform may be a fine axis far from its origin.
            if role(name) and not np.allclose(
                (variable - same).values, 0, atol=1e-6 * np.ptp(variable.values)
            ):
                continue
            kept = kept.assign_coords({name: same}) if name in labels.coords else kept.assign({name: same})
    return kept


def _along(values: np.ndarray, at: int, ndim: int) -> np.ndarray:
    return values.reshape(-1, *[1] * (ndim - at - 1))


@dataclass(frozen=True, eq=False)
class _Forward:
    at: int
    axis: PeriodicAxis
    harmonics: np.ndarray
    factor: np.ndarray
    one_sided: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = _taken(plain(values), self.axis.order, self.at)
        if not self.axis.certain:
            self._refuse_a_repeated_end(values.swapaxes(0, self.at))
        if self.one_sided:
            sums = _taken(scipy.fft.rfft(values, axis=self.at), self.harmonics, self.at)
            np.conjugate(sums, out=sums)
        else:
            sums = scipy.fft.ifft(values, axis=self.at, norm="forward").take(self.harmonics, self.at)
        sums *= _along(self.factor.astype(sums.dtype), self.at, sums.ndim)
        return sums

    def _refuse_a_repeated_end(self, lines: np.ndarray) -> None:
        def distance(a: int, b: int) -> float:
            return float(np.nansum(abs(lines[a] - lines[b])))

        # Ends that are equal because the field is its own mirror image say nothing.
        if len(lines) > 3 and distance(0, -1) < 1e-4 * min(distance(0, 1), distance(1, -2)):
            period = self.axis.period
            raise RecordError(
                f"The last point along {self.axis.dim!r} repeats the first, which would shift every "
                f"wavenumber. Give period={period - period / len(lines):.10g} to leave it out, or "
                f"period={period:.10g} if it is a point of its own."
            )


@dataclass(frozen=True, eq=False)
class _Inverse:
    at: int
    n: int
    harmonics: np.ndarray
    factor: np.ndarray
    one_sided: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        shape = list(values.shape)
        shape[self.at] = self.n // 2 + 1 if self.one_sided else self.n
        sums = np.zeros(shape, np.result_type(values.dtype, np.complex64))
        sums.swapaxes(self.at, -1)[..., self.harmonics] = values.swapaxes(self.at, -1) / self.factor
        if self.one_sided:
            return scipy.fft.irfft(np.conjugate(sums, out=sums), self.n, axis=self.at)
        return scipy.fft.fft(sums, axis=self.at, norm="forward", overwrite_x=True)


def _taken(values: np.ndarray, positions: np.ndarray, at: int) -> np.ndarray:
    """Like `take`, but without a copy if that would take all, in order."""
    return values if np.array_equal(positions, np.arange(values.shape[at])) else values.take(positions, at)
