"""Draw modes on a section, in the way that the options of `plot_mode` ask."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.ticker import MaxNLocator

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.positions import role
from bspod_dask.options import check_f_range, choice
from bspod_dask.plotting.canvas import PLAIN, FrequencyScale, Range, axis_label, units_of
from bspod_dask.plotting.picking import Field, Mode, pick_field
from bspod_dask.plotting.section import Section
from bspod_dask.plotting.surfaces import Bounds, Curve, Surface
from bspod_dask.spelling import did_you_mean

Part = Literal["real", "imag", "abs", "phase"]
# For each part: its function, its label and its colour map. The diverging map is grey at 0, not blank.
PARTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str, str]] = {
    "real": (np.real, "Re {}", "coolwarm"),
    "imag": (np.imag, "Im {}", "coolwarm"),
    "abs": (np.abs, "|{}|", "viridis"),
    "phase": (np.angle, "phase of {} [rad]", "twilight_shifted"),
}
# To scale, a domain more slender than this would be a sliver.
_SLENDEREST = 20
Show = Callable[[np.ndarray], None]


@dataclass(frozen=True, eq=False)
class Painter:
    """What all the panels of a figure, or all the frames of an animation, have in common."""

    result: xr.Dataset
    section: Section
    scale: FrequencyScale
    part: Part = "real"
    limit: float | None = None
    cmap: str | Colormap | None = None
    colorbar: bool = True
    mean_contours: bool | str = False
    xlim: Range | None = None
    ylim: Range | None = None

    def __post_init__(self) -> None:
        choice("part", self.part, tuple(PARTS))
        if self.limit is not None and not (isinstance(self.limit, numbers.Real) and 0 < self.limit < np.inf):
            raise OptionError(f"limit={self.limit!r} cannot be used. Pass a positive number.")
        if isinstance(self.cmap, str) and self.cmap not in colormaps:
            hint = did_you_mean(self.cmap, colormaps) or " Give one of matplotlib's, such as 'RdBu_r'."
            raise OptionError(f"cmap={self.cmap!r} is not a colour map.{hint}")
        if self.mean_contours and isinstance(self.section.surface, Curve):
            raise OptionError("The points lie on a line, which has no contours. Leave out mean_contours.")

    @cached_property
    def window(self) -> Bounds:
        """The part of the plane that is shown."""
        surface = self.section.surface
        assert not isinstance(surface, Curve)
        return _within("xlim", self.xlim, surface.bounds[0]), _within("ylim", self.ylim, surface.bounds[1])

    @cached_property
    def aspect(self) -> float | None:
        """The window's height over its width, if it is drawn to scale."""
        if isinstance(self.section.surface, Curve):
            return None
        roles = {role(axis.name) for axis in self.section.axes}
        units = {units_of(axis) for axis in self.section.axes} - {""}
        width, height = np.ptp(self.window, axis=1)
        # Not a length against an angle, or against a length in other units.
        alike = roles == {"lon", "lat"} or ("theta" not in roles and len(units) < 2)
        return height / width if alike and max(width, height) <= _SLENDEREST * min(width, height) else None

    def panel_size(self, width: float, height: float) -> tuple[float, float]:
        """Inches for a panel with its labels, whose picture is at most this large."""
        aspect = self.aspect or min(0.55, height / width)
        width = min(width, height / aspect)
        return max(width + 0.7 + 0.9 * bool(self.colorbar), 3.0), max(width * aspect, 0.8) + 0.85

    def read(self, mode: Mode, field: Field) -> np.ndarray:
        values = self.section.read(self.result["modes"], mode.where | field.where)
        if not np.isfinite(values).any():
            raise OptionError(
                "Every point of this part of the mode is masked. Choose another plane or variable."
            )
        return values

    def draw(self, ax: Axes, mode: Mode, field: Field, shape: np.ndarray) -> Show:
        """Draw what `read` gave. Returns a function that shows other values on the same points."""
        function, label, _ = PARTS[self.part]
        top = self.limit or (np.pi if self.part == "phase" else float(np.nanmax(abs(shape))) or 1.0)
        span, label = (0.0 if self.part == "abs" else -top, top), label.format(field.name)
        ax.set_title(", ".join([mode.title(self.scale), *self.section.notes]), **PLAIN)
        ax.set_xlabel(axis_label(self.section.axes[0]), **PLAIN)
        if isinstance(surface := self.section.surface, Curve):
            return self._curve(ax, surface, shape, span, label)
        show = self._colours(ax, surface, function(shape), span, label)
        if self.mean_contours:
            self._contours(ax, surface, field, shape == 0)
        ax.set_ylabel(axis_label(self.section.axes[1]), **PLAIN)
        ax.set(xlim=self.window[0], ylim=self.window[1], aspect="equal" if self.aspect else "auto")
        ax.yaxis.set_inverted(points_down(self.section.axes[1]))
        return show

    def _curve(
        self, ax: Axes, curve: Curve, shape: np.ndarray, span: tuple[float, float], label: str
    ) -> Show:
        values, envelope = PARTS[self.part][0](shape), abs(shape) * (self.part in ("real", "imag"))
        if curve.x.dtype.kind in "iuf":
            (line,) = ax.plot(curve.x, values, marker="." if len(values) < 40 else "")
            ax.fill_between(curve.x, -envelope, envelope, color=line.get_color(), alpha=0.12, lw=0)
        else:
            # There is nothing between two names.
            x, step = np.arange(len(values)), -(-len(values) // 20)
            (line,) = ax.plot(x, values, "o")
            ax.bar(x, 2 * envelope, bottom=-envelope, color=line.get_color(), alpha=0.12)
            ax.set_xticks(x[::step], [str(name) for name in curve.x[::step]], rotation=90, **PLAIN)
        ax.set_xlim(_within("xlim", self.xlim, ax.get_xlim()))
        ax.set_ylim(_within("ylim", self.ylim, (1.08 * span[0], 1.08 * span[1])))
        ax.set_ylabel(label, **PLAIN)
        return line.set_ydata

    def _colours(
        self, ax: Axes, surface: Surface, values: np.ndarray, span: tuple[float, float], label: str
    ) -> Show:
        artist = surface.paint(ax, values)
        artist.set(cmap=self.cmap or PARTS[self.part][2], clim=span, rasterized=True)
        if self.colorbar:
            extend = "neither" if self.limit is None else "max" if self.part == "abs" else "both"
            slimness = float(np.clip(36 * (self.aspect or 0.55), 6, 24))
            bar = ax.figure.colorbar(artist, ax=ax, extend=extend, aspect=slimness, pad=0.025)
            bar.set_label(label, **PLAIN)
            if self.part == "phase" and self.limit is None:
                bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
        return lambda new: artist.set_array(np.ma.masked_invalid(new))

    def _contours(self, ax: Axes, surface: Surface, field: Field, still: np.ndarray) -> None:
        if isinstance(self.mean_contours, str):
            field = pick_field(self.result, self.mean_contours)
        if "mean" not in self.result or not self.result.attrs.get("subtract_mean", True):
            raise OptionError("This result holds no mean flow. Compute it with subtract_mean=True.")
        mean = self.section.read(self.result["mean"], field.where).real
        # PIV programs fill what they mask with a constant, around which the contours would crowd.
        mean = np.where(still, np.nan, mean) if still.mean() < 0.5 else mean
        low, high = np.nanmin(mean), np.nanmax(mean)
        # Half way between round values: a uniform stream or fluid at rest lies on one, and would scribble.
        ticks = np.asarray(MaxNLocator(8).tick_values(low, high))
        levels = (ticks[1:] + ticks[:-1]) / 2
        if len(levels := levels[(levels > low) & (levels < high)]):
            color = "white" if self.part == "abs" and self.cmap is None else "black"
            surface.contour(ax, mean, levels).set(edgecolor=color, linewidth=0.5, alpha=0.7)


def points_down(axis: xr.DataArray) -> bool:
    """As an image's rows and a depth do, by the CF conventions' attribute."""
    return str(axis.attrs.get("positive", "")).lower() == "down"


def _within(name: str, asked: Range | None, whole: tuple[float, float]) -> tuple[float, float]:
    if asked is None:
        return whole
    try:
        low, high = check_f_range(asked) or whole
    except OptionError:
        low = high = np.nan
    low, high = whole[0] if low == -np.inf else low, whole[1] if high == np.inf else high
    if not (low < high and low < whole[1] and high > whole[0]):
        raise OptionError(
            f"{name}={asked!r} shows nothing. Give (low, high) within {whole[0]:g} to {whole[1]:g}."
        )
    return low, high
