"""The times of a record in files of arrays, or else the step that a file states."""

import contextlib
import re
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.layout.roles import is_time_name, parsed_times
from bspod_dask.io.arrays.sources import InMemory
from bspod_dask.io.assemble import Times
from bspod_dask.io.names import leaf
from bspod_dask.io.paths import shown

# These are matched against names in lower case without underscores.
_RATE = re.compile(
    r"fs|fps|fsamp(le|ling)?|(sampl(e|ing)|acq(uisition)?|frame|rep(etition)?)(rate|freq(uency)?)"
)
_SAVING = "save|out(put)?|write|dump|snap(shot)?|plot|print|hist(ory)?|sampl(e|ing)|stor(e|age)"
_STRIDE = re.compile(
    rf"(n|i|dt|dn|n?steps?(per)?)({_SAVING})s?|({_SAVING})s?(every|interval|freq(uency)?|stride|steps?|period|dt)"
    r"|n?skip|stride|every|decimation|subsampl(e|ing)"
)
_COUNTER = re.compile(r"i?(time)?steps?|it(er(ation)?s?)?|cycles?|frames?|frame(no|numbers?)")
_NOT_SAMPLING = re.compile(r"pulse|laser|straddl|inter-?frame|solver|integrat|model time ?step", re.I)


def decoded(entry: Entry, dims: tuple[str, ...]) -> xr.Variable:
    """The values of a small entry, with CF dates and durations decoded."""
    variable = xr.Variable(
        dims, entry.read().reshape(entry.shape if len(dims) != 1 else -1), dict(entry.attrs)
    )
    variable.attrs.pop("bounds", None)
    variable.attrs.pop("coordinates", None)
    is_duration = str(variable.attrs.get("dtype")).startswith("timedelta64")
    units = str(variable.attrs.get("units"))
    if is_duration or " since " in units:
        # Times that no calendar can decode stay as numbers with their unit.
        with warnings.catch_warnings(), contextlib.suppress(ValueError, OverflowError):
            warnings.simplefilter("ignore", xr.SerializationWarning)
            if variable.dtype == np.float32 and units.startswith("second"):
                return variable  # only as float32 do they show how coarsely they are rounded
            dated = xr.decode_cf(xr.Dataset({"values": variable}), decode_timedelta=is_duration)
            return xr.Variable(dims, dated["values"].values, dated["values"].attrs)
    return variable


def file_times(catalogue: Catalogue, clock: str | None, field: str, is_snapshot: bool) -> xr.Variable | None:
    """The times of one file: in the entry `clock`, in the steps of `field`, or in a snapshot's attribute."""
    if clock is not None and clock in catalogue.entries:
        return decoded(catalogue.entries[clock], ("time",))
    entry = catalogue.entries[field]
    if entry.steps and entry.steps.times:
        return decoded(entry.steps.times, ("time",))
    for key, value in (catalogue.attrs_above(field) | dict(entry.attrs)).items() if is_snapshot else ():
        if is_time_name(key) and np.ndim(value) == 0:
            stamp = parsed_times(np.array([value])) if isinstance(value, str) else np.array([value])
            return None if stamp is None else xr.Variable("time", stamp)
    return None


def joined_times(clocks: list[xr.Variable | None], paths: Sequence[str], name: str | None) -> Times | None:
    """The times of a series, from those of its files."""
    first = clocks[0]
    if first is None:
        return None
    known = [clock for clock in clocks if clock is not None]
    if len(known) < len(clocks):
        return Times(first, "", lacking=paths[[clock is None for clock in clocks].index(True)])
    for clock, path in zip(known, paths, strict=False):
        if clock.attrs.get("units") != first.attrs.get("units"):
            raise RecordError(
                f"{shown(path)} gives time in {clock.attrs.get('units')!r}, but {shown(paths[0])} in "
                f"{first.attrs.get('units')!r}. Make them agree, or pass dt=."
            )
    values = np.concatenate([clock.values for clock in known]) if len(known) > 1 else first.values
    return Times(xr.Variable("time", values, first.attrs), f"{leaf(name or 'time')!r} in the file")


def stated_step(catalogue: Catalogue, field: str, count: int) -> tuple[Times | None, dict[str, str]]:
    """The step in a scalar such as ``dt`` or ``fs``, and why any other such scalar is not it.

    A solver's step and the delay between laser pulses are called ``dt`` too. So it counts only if nothing
    in the file suggests either.
    """
    scalars = _scalars(catalogue)
    step = next((name for name in scalars if _plain(name) == "dt"), None)
    rate = next((name for name in scalars if _RATE.fullmatch(_plain(name))), None)
    doubt = step and _doubt(catalogue, scalars, step, field, count)
    if step and rate and not doubt and not np.isclose(scalars[step][0] * scalars[rate][0], 1, rtol=1e-3):
        doubt = f"it disagrees with {rate!r}"
    left_out = {step: f"not taken as the time between snapshots: {doubt}"} if step and doubt else {}
    if step and not doubt:
        value, units = scalars[step]
        return Times(xr.Variable((), value, {"units": units} if units else {}), f"{step!r} in the file"), {}
    if rate and not any(_STRIDE.fullmatch(_plain(name)) and own[0] != 1 for name, own in scalars.items()):
        value, units = scalars[rate]
        unit = {"hz": "s", "1/s": "s", "fps": "s", "khz": "ms"}.get(units.lower())
        return Times(
            xr.Variable((), 1 / value, {"units": unit} if unit else {}), f"{rate!r} in the file"
        ), left_out
    return None, left_out


def _plain(name: str) -> str:
    return re.sub("[_ ]", "", name.lower())


def _scalars(catalogue: Catalogue) -> dict[str, tuple[float, str]]:
    """The positive numbers that could bear on the step, with their units. Arrays win over attributes."""
    attrs = catalogue.attrs
    found = {
        key: Entry(InMemory(np.asarray(value)), attrs={"units": attrs.get(f"{key}_units", "")})
        for key, value in attrs.items()
        if not isinstance(value, list)
    }
    found |= {leaf(name): entry for name, entry in catalogue.entries.items()}
    values = {
        name: (float(str(entry.read().ravel()[0])), str(entry.attrs.get("units", "")))
        for name, entry in reversed(found.items())
        if entry.source.dtype.kind in "iuf" and not entry.squeezed
        if _plain(name) == "dt" or _RATE.fullmatch(_plain(name)) or _STRIDE.fullmatch(_plain(name))
    }
    return {name: own for name, own in values.items() if 0 < own[0] < np.inf}


def _doubt(
    catalogue: Catalogue, scalars: dict[str, tuple[float, str]], step: str, field: str, count: int
) -> str:
    for name, (value, _) in scalars.items():
        if _STRIDE.fullmatch(_plain(name)) and value not in (1, scalars[step][0]):
            return f"{name!r} is {value:g}"
    steps = catalogue.entries[field].steps
    if steps and np.any(np.diff(steps.numbers) != 1):
        return "the snapshots' numbers skip steps"
    for name, entry in catalogue.entries.items():
        if leaf(name) == step and any(_NOT_SAMPLING.search(str(text)) for text in entry.attrs.values()):
            return "its attributes call it something else"
        is_counter = (
            _COUNTER.fullmatch(_plain(leaf(name))) and entry.is_numeric and entry.squeezed == (count,)
        )
        if is_counter and np.any(np.diff(entry.read().ravel()) != 1):
            return f"{name!r} skips steps"
    # WRF and its kin note the solver's step beside their grid spacing.
    return (
        "it is the model's own step" if {"DT", "DX", "DY"} <= catalogue.attrs.keys() and step == "DT" else ""
    )
