"""Mark tones on a spectrum, with labels that follow the axis through any scale or zoom."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator

from bspod_dask.plotting.canvas import FrequencyScale

_NAMED = 12
_LABEL_POINTS = 9


def mark_tones(ax: Axes, tones: xr.Dataset, scale: FrequencyScale) -> None:
    """A line at each tone, and the frequencies of the strongest above the axes."""
    if not tones.sizes["tone"]:
        return
    frequencies, aliased = tones["frequency"].values, tones["aliased"].values
    for name, color, chosen in (("tone", "0.4", ~aliased), ("aliased tone", "C3", aliased)):
        for index, f in enumerate(frequencies[chosen] * scale.factor):
            ax.axvline(f, color=color, ls=":", lw=0.8, zorder=0, label=None if index else name)
    named = frequencies[np.argsort(-tones["power"].values)[:_NAMED]]
    ticks = _Ticks(ax, named * scale.factor, [scale.number(f) for f in named])
    # Not a secondary axis, which forgets its labels when the scale changes.
    top = ax.inset_axes((0, 1, 1, 1e-10), frameon=False, navigate=False)
    top.yaxis.set_visible(False)
    top.xaxis.set(major_locator=ticks, major_formatter=FuncFormatter(ticks.label), ticks_position="top")
    top.tick_params(length=0, labelrotation=90, labelsize="x-small")


class _Ticks(Locator):
    """Where the tones are now, as fractions of the axes. In a crowd, the first two share a label."""

    def __init__(self, ax: Axes, places: np.ndarray, names: list[str]) -> None:
        self.ax, self.places, self.names = ax, places, np.array(names)
        self.labels: dict[float, str] = {}

    def __call__(self) -> Sequence[float]:
        low, high = sorted(self.ax.get_xlim())
        shown = (self.places >= low) & (self.places <= high)
        to_axes = self.ax.get_xaxis_transform() + self.ax.transAxes.inverted()
        at = to_axes.transform(np.column_stack([self.places, 0 * self.places])[shown])[:, 0]
        room = _LABEL_POINTS * self.ax.figure.dpi / 72 / self.ax.bbox.width
        labels: dict[float, list[tuple[float, str]]] = {}
        for place, name in zip(at.tolist(), self.names[shown], strict=True):
            nearest = min(labels, key=lambda other: abs(other - place), default=np.inf)
            labels.setdefault(nearest if abs(nearest - place) < room else place, []).append((place, name))
        self.labels = {at: ", ".join(name for _, name in sorted(own[:2])) for at, own in labels.items()}
        return sorted(self.labels)

    def label(self, place: float, _: int | None) -> str:
        return self.labels.get(place, "")
