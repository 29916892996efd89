"""Axes to draw on, and labels in which users' names and units stay plain text."""

from typing import TypedDict

import xarray as xr
from matplotlib.axes import Axes

from bspod_dask.errors import OptionError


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
    return str(coordinate.attrs.get("units", ""))


def axis_label(coordinate: xr.DataArray) -> str:
    """Such as ``x [mm]``."""
    name, units = coordinate.attrs.get("long_name", coordinate.name), units_of(coordinate)
    return f"{name} [{units}]" if units else str(name)


def quantity(value: float, coordinate: xr.DataArray) -> str:
    """Such as ``940 Hz``."""
    return f"{value:.5g} {units_of(coordinate)}".rstrip()
