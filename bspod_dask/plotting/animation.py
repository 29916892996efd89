"""A mode's motion over one period."""

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from bspod_dask.errors import OptionError
from bspod_dask.options import whole_number
from bspod_dask.plotting.canvas import FrequencyScale, Range, axes_or_new
from bspod_dask.plotting.painter import Painter
from bspod_dask.plotting.picking import pick_field, pick_mode
from bspod_dask.plotting.section import Plane, section

_PERIOD_MS = 2000
# Browsers slow a GIF with shorter frames down to ten a second.
_SHORTEST_MS = 20
_MOST_FRAMES = 1000


def animate_mode(
    result: xr.Dataset,
    frequency: float | None = None,
    mode: int | None = None,
    *,
    ax: Axes | None = None,
    frames: int = 25,
    variable: str | None = None,
    plane: Plane | None = None,
    limit: float | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    mean_contours: bool | str = False,
    strouhal: tuple[float, float] | None = None,
    xlim: Range | None = None,
    ylim: Range | None = None,
) -> FuncAnimation:
    """Animate ``Re(Φ exp(2πi f t))`` over one period, with time running forwards for either sign of f.

    Options that are not listed here are those of `plot_mode`.

    Parameters
    ----------
    frames : int
        Pictures in the period, from 3 to 1000. It loops without a jump, and takes two seconds to play, or
        longer beyond 100 pictures.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        Write it with ``.save("mode.gif", writer="pillow")``, or show ``.to_jshtml()`` in a notebook.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> from matplotlib.figure import Figure
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> animation = result.spod.animate_mode(75, frames=3, ax=Figure((3, 2)).subplots())
    >>> animation.to_jshtml().count("data:image/png")
    3
    """
    frames = whole_number("frames", frames, 3, _MOST_FRAMES)
    chosen, field = pick_mode(result, "animate_mode", frequency, mode), pick_field(result, variable)
    if chosen.frequency == 0:
        raise OptionError("This mode has the frequency 0, so it does not move. Use plot_mode instead.")
    points, scale = section(result, "animate_mode", plane), FrequencyScale.of(result, strouhal)
    painter = Painter(result, points, scale, "real", limit, cmap, colorbar, mean_contours, xlim, ylim)
    shape, own = painter.read(chosen, field), ax is None
    ax = axes_or_new(ax)
    show = painter.draw(ax, chosen, field, shape)
    figure = ax.figure.figure
    if own:
        trim(figure)
    else:
        _settle(figure)
    turns = np.exp(2j * np.pi * np.sign(chosen.frequency) * np.arange(frames) / frames)
    interval = max(_PERIOD_MS / frames, _SHORTEST_MS)
    return FuncAnimation(figure, lambda turn: show((shape * turn).real), turns, interval=interval)


def trim(figure: Figure) -> None:
    """Shrink a figure to what is drawn on it, which a film's writer cannot do, and keep that layout."""
    _settle(figure)
    figure.set_size_inches(*np.minimum(figure.get_tightbbox().padded(0.075).size, figure.get_size_inches()))
    _settle(figure)
    figure.set_layout_engine("none")


def _settle(figure: Figure) -> None:
    """The layout changes over the first few draws, which would make the first frames shake."""
    for _ in range(2):
        figure.draw_without_rendering()
