"""Axes to draw on, and labels in which users' names and units stay plain text."""

import math
import re
from dataclasses import dataclass
from typing import TypedDict

import xarray as xr
from matplotlib.axes import Axes

from bspod_dask.errors import OptionError

Range = tuple[float | None, float | None]


class _Markup(TypedDict):
    parse_math: bool
    usetex: bool


# Text properties under which `$`, `_` and `%` are not markup.
PLAIN = _Markup(parse_math=False, usetex=False)


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (8.0, 4.5)) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise OptionError(f"ax is a {type(ax).__name__}. Pass one matplotlib Axes, or none.")
    return ax


def units_of(coordinate: xr.DataArray) -> str:
    """Its units as one would print them: none for CF's 1, and U/D for 1/(D/U)."""
    units = str(coordinate.attrs.get("units", "")).strip()
    return "" if units in ("1", "-") else re.sub(r"^1/\((\w+)/(\w+)\)$", r"\2/\1", units)


def axis_label(coordinate: xr.DataArray) -> str:
    """Such as ``x [mm]``."""
    name, units = coordinate.attrs.get("long_name", coordinate.name), units_of(coordinate)
    return f"{name} [{units}]" if units else str(name)


def quantity(value: float, coordinate: xr.DataArray) -> str:
    """Such as ``0.1 m``."""
    return f"{value + 0:.5g} {units_of(coordinate)}".rstrip()


@dataclass(frozen=True)
class FrequencyScale:
    """How frequencies are shown: as they are, or as Strouhal numbers."""

    factor: float
    label: str
    symbol: str
    units: str

    @classmethod
    def of(cls, result: xr.Dataset, strouhal: tuple[float, float] | None) -> "FrequencyScale":
        if strouhal is None:
            return cls(1.0, axis_label(result["band"]), "f", units_of(result["band"]))
        try:
            length, speed = map(float, () if isinstance(strouhal, str) else strouhal)
        except (TypeError, ValueError):
            length = speed = math.nan
        if not (0 < length < math.inf and 0 < speed < math.inf):
            raise OptionError(f"strouhal={strouhal!r} cannot be used. Pass (length, speed), both positive.")
        return cls(length / speed, "Strouhal number St", "St", "")

    def number(self, frequency: float) -> str:
        """Four digits, or the whole number if that has more."""
        value = frequency * self.factor
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"

    def text(self, frequency: float) -> str:
        """Such as ``940 Hz`` or ``St = 0.16``."""
        number = self.number(frequency)
        if self.units.startswith("1/"):
            return number + self.units[1:]
        return f"{number} {self.units}" if self.units else f"{self.symbol} = {number}"
