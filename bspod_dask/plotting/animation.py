"""A mode's motion over one period."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from bspod_dask.errors import OptionError
from bspod_dask.options import whole_number
from bspod_dask.plotting.modes import draw
from bspod_dask.plotting.section import section

_PERIOD_MS = 2000


def animate_mode(
    result: xr.Dataset,
    frequency: float | None = None,
    mode: int | None = None,
    *,
    ax: Axes | None = None,
    frames: int = 25,
    variable: str | None = None,
    plane: Mapping[str, float | str] | None = None,
    limit: float | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
) -> FuncAnimation:
    """Animate ``Re(Φ exp(2πi f t))`` over one period, with time running forwards for either sign of f.

    Options that are not listed here are those of `plot_mode`.

    Parameters
    ----------
    frames : int
        Pictures in the period, which takes two seconds to play and loops without a jump.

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
    frames = whole_number("frames", frames, 3)
    shape = section(result, "animate_mode", frequency, mode, variable, plane)
    if shape.frequency == 0:
        raise OptionError("This mode has the frequency 0, so it does not move. Use plot_mode instead.")
    ax, show = draw(ax, shape, "real", limit, cmap, colorbar)
    figure = ax.figure.figure
    turns = np.exp(2j * np.pi * np.sign(shape.frequency) * np.arange(frames) / frames)
    # The layout settles over the first few draws, which would make the first frames shake.
    for _ in range(2):
        figure.draw_without_rendering()
    return FuncAnimation(
        figure, lambda turn: show((shape.values * turn).real), turns, interval=_PERIOD_MS / frames
    )
