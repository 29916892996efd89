"""Chu's energy norm for the fluctuations of a compressible ideal gas (Acta Mechanica 1, 215, 1965)."""

import math
import re
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.names import canonical, listing
from bspod_dask.labels.symmetry import wavenumber_coords
from bspod_dask.spelling import did_you_mean
from bspod_dask.weights.moments import Record, fields_in_time, point_moments

Mean = str | float | xr.DataArray | None

_DIRECTION = "[xyzrt123]|th(eta)?|θ|phi|ax(ial)?|rad(ial)?|tan(gential)?|az(imuthal)?|swirl"
_SPELLINGS = {
    "velocity": f"[uvw]|([uv]|vel(ocity)?)[ _-]?({_DIRECTION})|({_DIRECTION})[ _-]?vel(ocity)?",
    "density": "rho|ρ|dens(ity)?",
    "temperature": "t|(static.?)?temp(erature)?",
    "pressure": "p|(static.?)?pres(sure)?",
    "entropy": "s|entropy",
}
_NOT_ABSOLUTE = re.compile(r"(°|deg(rees?)?)?[ _]?(c|f|celsius|fahrenheit)|℃", re.I)


def compressible(
    record: Record,
    *,
    mach: float | None = None,
    gas_constant: float | None = None,
    gamma: float = 1.4,
    density: Mean = None,
    temperature: Mean = None,
    velocities: Sequence[str] = (),
    over: str | Sequence[str] = (),
    time_dim: str | None = None,
    run_dim: str | None = None,
    max_memory: str | int | None = None,
) -> xr.DataArray:
    """Chu's energy norm, from the mean density and temperature. Multiply it by the cells' sizes.

    With the means rho and T, each velocity has the weight ``rho``, the density ``R T / rho``, and the
    temperature ``rho R / ((gamma - 1) T)``. Instead of those two, the record may hold the pressure, with the
    weight ``1 / (gamma rho R T)``, and the entropy, with ``(gamma - 1) rho T / (gamma R)``. The norm is twice
    the fluctuations' energy. Means that are not given are read from the record, in one pass.

    Parameters
    ----------
    record : DataArray or Dataset
        Before any split by `bspod_dask.symmetry`. Fields are known by usual names such as rho, u and T.
    mach : float, optional
        For a record without dimensions: the reference speed over the speed of sound at the reference
        temperature, so that ``R = 1 / (gamma mach**2)``. It is 1 if speeds are in units of that of sound.
    gas_constant : float, optional
        Instead, R in the record's units: 287.05 for air in SI.
    gamma : float
        The ratio of specific heats.
    density, temperature : str, float or DataArray, optional
        The name of the field, if it is unusual, or the mean itself. The temperature is absolute.
    velocities : list of str, optional
        Components of the velocity whose names are unusual.
    over : str or list of str, optional
        Average the means over these dimensions too, as `bspod_dask.symmetry.wavenumbers` needs.
    time_dim, run_dim, max_memory : optional
        As for `bspod`. The means are over all runs.

    Returns
    -------
    DataArray
        By `variable` and the points. 0 where a mean is NaN.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.Dataset({"rho": ("time", [1.9, 2.1]), "u": ("time", [0, 1]), "T": ("time", [1.1, 0.9])})
    >>> bd.weights.compressible(record, gas_constant=0.8).values.round(6)
    array([0.4, 2. , 4. ])
    """
    time, fields = fields_in_time(record, time_dim, "mean flow")
    if wavenumber_coords(record) or any("mirrored" in c.attrs for c in record.coords.values()):
        raise RecordError(
            "The mean flow is taken from the record before it is split. Give that record, with over= for a "
            "periodic dimension: the weights then serve for its parts."
        )
    given = {"density": density, "temperature": temperature}
    roles = _roles(list(fields), given, [velocities] if isinstance(velocities, str) else list(velocities))
    thermal = set(roles.values()) != {"velocity"}
    r = _gas_constant(mach, gas_constant, gamma) if thermal else math.nan
    snapshot = next(iter(fields.values())).isel({time: 0}, drop=True)
    averaged = [*([over] if isinstance(over, str) else over), *([run_dim] if run_dim else [])]
    if unknown := [dim for dim in averaged if dim not in snapshot.dims]:
        raise OptionError(
            f"{unknown[0]!r} is not a dimension to average over. Choose from {listing(snapshot.dims)}."
        )

    needed = given if thermal else {"density": density}
    sources = {role: _source(role, mean, record, fields, roles, snapshot) for role, mean in needed.items()}
    means = _means(sources, time, averaged, max_memory)
    rho, t = means["density"], means.get("temperature", math.nan)
    formulas = {
        "velocity": lambda: rho,
        "density": lambda: r * t / rho,
        "temperature": lambda: rho * r / ((gamma - 1) * t),
        "pressure": lambda: 1 / (gamma * rho * r * t),
        "entropy": lambda: (gamma - 1) * rho * t / (gamma * r),
    }
    sizes = {dim: n for dim, n in snapshot.sizes.items() if any(dim in mean.dims for mean in means.values())}
    values = np.zeros((len(fields), *sizes.values()))
    for index, name in enumerate(fields):
        values[index] = formulas[roles[name]]().fillna(0).set_dims(sizes).values
    coords = {dim: snapshot[dim].variable for dim in sizes if dim in snapshot.coords}
    weights = xr.DataArray(values, coords, ("variable", *sizes), name="weights")
    if isinstance(record, xr.DataArray) and "variable" not in record.dims:
        return weights.squeeze("variable")
    return weights.assign_coords(variable=np.array(list(fields), object))


def _roles(names: list[Hashable], given: dict[str, Mean], velocities: list[str]) -> dict[Hashable, str]:
    """What each field is."""
    if unknown := [name for name in velocities if name not in names]:
        raise OptionError(f"velocities={unknown[0]!r} is not a field. Choose from {listing(names)}.")
    named: dict[Hashable, str] = dict.fromkeys(velocities, "velocity")
    named |= {name: role for role, name in given.items() if isinstance(name, str)}
    roles = {}
    for name in names:
        usual = [role for role, own in _SPELLINGS.items() if re.fullmatch(own, canonical(str(name)), re.I)]
        if not (found := [named[name]] if name in named else usual):
            raise RecordError(
                f"The field {name!r} has no part in Chu's norm. Leave it out, with variables= (--variables), "
                "or say what it is with density=, temperature= or velocities=."
            )
        roles[name] = found[0]
    state = [name for name in names if roles[name] != "velocity"]
    held = [roles[name] for name in state]
    if len(set(held)) < len(held) or not (set(held) <= set(given) or set(held).isdisjoint(given)):
        raise RecordError(
            f"The fields {listing(state)} would count the same energy twice. Keep the density and the "
            "temperature, or else the pressure and the entropy, with variables= (--variables)."
        )
    return roles


def _gas_constant(mach: float | None, gas_constant: float | None, gamma: float) -> float:
    if (mach is None) == (gas_constant is None):
        raise OptionError(
            "Chu's norm needs one of mach= (--mach), for a record without dimensions, and gas_constant= "
            "(--gas-constant), which is 287.05 for air in SI units."
        )
    for name, value, least in (("mach", mach, 0), ("gas_constant", gas_constant, 0), ("gamma", gamma, 1)):
        usable = isinstance(value, Real) and least < float(value) < math.inf
        if not usable and (value is not None or name == "gamma"):
            raise OptionError(f"{name}={value!r} is out of range. Give a number above {least}.")
    return 1 / (gamma * mach**2) if mach else float(gas_constant or 0)


def _source(
    role: str,
    given: Mean,
    record: Record,
    fields: dict[Hashable, xr.DataArray],
    roles: dict[Hashable, str],
    snapshot: xr.DataArray,
) -> xr.Variable:
    """The mean, or the field to take it from."""
    known = record.variables if isinstance(record, xr.Dataset) else record.coords
    name = given if isinstance(given, str) else next((key for key in fields if roles[key] == role), None)
    if given is None or isinstance(given, str):
        if name not in fields and name not in known:
            hint = did_you_mean(given, map(str, known)) if given else ""
            raise RecordError(
                f"The record has no {role}{f' called {given!r}' if given else ''}.{hint} "
                f"Give its mean, or the name of its field, as {role}= (--mean-{role})."
            )
        source = fields[name] if name in fields else record[name]
    else:
        try:
            source = xr.align(xr.DataArray(given), snapshot, join="exact", copy=False)[0]
            source.variable.set_dims(dict(snapshot.sizes))
        except ValueError:
            raise OptionError(
                f"The mean {role} is not a number or a DataArray on the record's grid. Build it from that."
            ) from None
    if source.dtype.kind not in "iuf":
        raise RecordError(f"The {role} holds {source.dtype}. Give its mean in real numbers, as {role}=.")
    if role == "temperature" and _NOT_ABSOLUTE.fullmatch(units := str(source.attrs.get("units", ""))):
        raise RecordError(f"The temperature is in {units!r}, and the norm needs an absolute one. Convert it.")
    return source.variable


def _means(
    sources: dict[str, xr.Variable], time: str, averaged: list[str], max_memory: str | int | None
) -> dict[str, xr.Variable]:
    means = {role: source.compute() for role, source in sources.items() if time not in source.dims}
    if moving := {role: source for role, source in sources.items() if role not in means}:
        means |= {role: xr.Variable(own.dims[1:], np.empty(own.shape[1:])) for role, own in moving.items()}
        for box, moments in point_moments(list(moving.values()), max_memory):
            for role, (count, own, squares) in zip(moving, moments, strict=True):
                # A mean far below the scatter is what rounding leaves of a mean that was subtracted.
                own = np.where(count * own**2 < 1e-4 * squares, 0, own)
                means[role].values[box] = np.where(count > 0, own, np.nan)
    for role, mean in means.items():
        if (mean <= 0).any() or np.isinf(mean).any():
            raise RecordError(
                f"The mean {role} runs from {float(mean.min()):g} to {float(mean.max()):g}, and must be "
                f"positive. If the record holds only fluctuations, give the mean as {role}=. "
                "Mask walls with NaN."
            )
    return {role: mean.mean([dim for dim in averaged if dim in mean.dims]) for role, mean in means.items()}
