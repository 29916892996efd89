"""The options of `open_record`, checked once and handed to every reader."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from bspod_dask.errors import OptionError
from bspod_dask.labels.time_axis import parse_step

Step = float | str | datetime.timedelta | np.timedelta64


@dataclass(frozen=True)
class ReadOptions:
    """See `open_record`. The representation goes into Dask's names, so it leaves out credentials."""

    variables: tuple[str, ...] | None = None
    time_dim: str | int | None = None
    dt: Step | None = None
    columns: tuple[str, ...] | None = None
    decimal: str | None = None
    holes: str = "raise"
    region: str | None = None
    storage_options: Mapping[str, object] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.dt is not None:
            parse_step(self.dt)
        if self.decimal not in (None, ".", ","):
            raise OptionError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.holes not in ("raise", "ignore"):
            raise OptionError(f'holes must be "raise" or "ignore", not {self.holes!r}.')
        if not isinstance(self.region, str | None):
            raise OptionError(f"region must be a name, not {self.region!r}.")
        if self.storage_options is not None and not isinstance(self.storage_options, Mapping):
            raise OptionError("storage_options must be a dictionary of options for fsspec.")


def name_tuple(names: str | Iterable[str] | None, option: str) -> tuple[str, ...] | None:
    """One name or several as a tuple."""
    if names is None:
        return None
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not found or not all(isinstance(name, str) for name in found):
        raise OptionError(f"{option} must be a name or a list of names, not {names!r}.")
    return found
