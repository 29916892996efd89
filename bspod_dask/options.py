"""Check the options that do not depend on the record, so that a mistake costs no time."""

import math
import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from bspod_dask.engine.run.job import Settings
from bspod_dask.errors import OptionError, StoreError
from bspod_dask.storage.locations import Location
from bspod_dask.storage.sizes import parse_size
from bspod_dask.storage.workspace import PARTIAL


def choice(name: str, value: Any, allowed: tuple[Any, ...]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise OptionError(f"{name}={value!r} is not known. Choose from {', '.join(map(repr, allowed))}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise OptionError(f"{name}={value!r} is not a switch. Give True or False.")
    return bool(value)


def whole_number(name: str, value: Any, low: int, high: float = math.inf, hint: str = "") -> int:
    usable = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    if not usable or not low <= value <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise OptionError(f"{name}={value!r} is out of range. Give a whole number {limits}{hint}.")
    return int(value)


def check_overlap(overlap: Any) -> float:
    if not isinstance(overlap, Real) or not 0 <= float(overlap) < 1:
        percent = isinstance(overlap, Real) and 1 < float(overlap) < 100
        example = f"{float(overlap) / 100:g} for {overlap}%" if percent else "0.5 for half"
        raise OptionError(
            f"overlap={overlap!r} is out of range. It is a fraction from 0 to below 1: give {example}."
        )
    return float(overlap)


def check_f_range(f_range: Any) -> tuple[float, float] | None:
    if f_range is None:
        return None
    try:
        low, high = f_range
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise OptionError(f"f_range={f_range!r} is not a range. Give (low, high), with low <= high.")
    return low, high


def settings(options: Mapping[str, Any]) -> Settings:
    store, scratch = (
        None if options[name] is None else Location.at(options[name], options["storage_options"])
        for name in ("store", "scratch")
    )
    if store and scratch and (store.holds(scratch) or store.sibling(PARTIAL).holds(scratch)):
        raise StoreError(f"scratch={scratch} lies inside the store. Give a folder outside it, or none.")
    if scratch and os.path.isfile(scratch.path):
        raise StoreError(f"scratch={scratch} is a file. Give a folder.")
    memory = None if options["max_memory"] is None else parse_size(options["max_memory"])
    progress = None if options["progress"] is None else flag("progress", options["progress"])
    return Settings(store, flag("overwrite", options["overwrite"]), scratch, memory, progress)


def protect_input(settings: Settings, paths: Iterable[str]) -> None:
    """Refuse a store that would replace the input, and any writing inside an input store."""
    for path in set(paths) if settings.store or settings.scratch else ():
        given = Location.at(path)
        if (store := settings.store) and (store.holds(given) or store.sibling(PARTIAL).holds(given)):
            raise StoreError(f"The store {store} is or contains the input {given}. Choose another store.")
        for place in (settings.store, settings.scratch):
            if (
                place
                and given.holds(place)
                and (given.remote or {"zarr.json", ".zgroup", ".zarray"} & set(given.names()))
            ):
                raise StoreError(f"{place} lies inside the input {given}. Choose a place outside it.")
