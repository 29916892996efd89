"""Options in typed groups, checked before the record is opened, so that a mistake costs no time."""

import datetime
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bspod_dask.engine.run.job import Settings
from bspod_dask.errors import OptionError, StoreError
from bspod_dask.spelling import did_you_mean
from bspod_dask.storage.locations import Location, StorageOptions
from bspod_dask.storage.sizes import parse_size
from bspod_dask.storage.workspace import PARTIAL

T = TypeVar("T")
Path = str | os.PathLike[str]
RecordLike = xr.DataArray | xr.Dataset | Path | Sequence[Path] | ArrayLike
Weights = ArrayLike | Mapping[str, float | xr.DataArray] | None
Window = str | Sequence[str | float] | np.ndarray | None
Step = float | str | datetime.timedelta | np.timedelta64 | None
Rate = float | str | None
Detrend = Literal["linear"] | None
FrequencyRange = tuple[float | None, float | None] | None
Missing = Literal["raise", "interpolate", "mean", "mask"]
Uneven = Literal["raise", "interpolate"]
Precision = Literal["single", "double"]


@dataclass(frozen=True, eq=False)
class SeriesOptions:
    """How a record becomes time series that are ready to transform. See `bspod`."""

    window: Window = None
    subtract_mean: bool | Literal["block"] = True
    two_sided: bool | None = None
    time_dim: str | None = None
    dt: Step = None
    uneven: Uneven = "raise"
    missing: Missing = "raise"
    run_dim: str | None = None
    precision: Precision | None = None
    fs: Rate = None
    detrend: Detrend = None
    by: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        choice("missing", self.missing, get_args(Missing))
        choice("uneven", self.uneven, get_args(Uneven))
        choice("precision", self.precision, (None, *get_args(Precision)))
        choice("detrend", self.detrend, (None, "linear"))
        if not isinstance(self.subtract_mean, str) or self.subtract_mean != "block":
            flag("subtract_mean", self.subtract_mean)
        flag("two_sided", False if self.two_sided is None else self.two_sided)


@dataclass(frozen=True, eq=False)
class ModeOptions:
    """Which modes are wanted, and under what inner product. See `bspod`."""

    n_modes: int | None
    mode_shapes: bool
    f_range: FrequencyRange
    weights: Weights

    def __post_init__(self) -> None:
        whole_number("n_modes", 1 if self.n_modes is None else self.n_modes, 1)
        flag("mode_shapes", self.mode_shapes)


def choice(name: str, value: T, allowed: tuple[str | None, ...]) -> T:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        hint = did_you_mean(str(value), [word for word in allowed if word])
        raise OptionError(
            f"{name}={value!r} is not known.{hint} Choose from {', '.join(map(repr, allowed))}."
        )
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise OptionError(f"{name}={value!r} is not a switch. Give True or False.")
    return bool(value)


def whole_number(name: str, value: Any, low: int, high: float = math.inf, hint: str = "") -> int:
    usable = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    if not usable or not low <= value <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise OptionError(f"{name}={value!r} is out of range. Give a whole number {limits}{hint}.")
    return int(value)


def check_overlap(overlap: float) -> float:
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


def job_settings(
    store: Path | None = None,
    overwrite: bool = False,
    scratch: Path | None = None,
    storage_options: StorageOptions = None,
    max_memory: str | int | None = None,
    progress: bool | None = None,
    store_options: StorageOptions = None,
    scratch_options: StorageOptions = None,
) -> Settings:
    """Where and within what a job runs. See `bspod`."""
    result, work = (
        None if path is None else Location.at(path, storage_options if own is None else own)
        for path, own in ((store, store_options), (scratch, scratch_options))
    )
    if result and work and (result.holds(work) or result.sibling(PARTIAL).holds(work)):
        raise StoreError(f"scratch={work} lies inside the store. Give a folder outside it, or none.")
    if work and os.path.isfile(work.path):
        raise StoreError(f"scratch={work} is a file. Give a folder.")
    memory = None if max_memory is None else parse_size(max_memory)
    progress = None if progress is None else flag("progress", progress)
    return Settings(result, flag("overwrite", overwrite), work, storage_options, memory, progress)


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
