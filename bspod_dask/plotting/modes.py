"""The shapes of modes: one, or a grid of them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from bspod_dask.analysis.selection import band_edges, choose_modes, mode_shapes, require
from bspod_dask.errors import OptionError
from bspod_dask.plotting.canvas import FrequencyScale, Range, axes_or_new
from bspod_dask.plotting.painter import Painter, Part
from bspod_dask.plotting.picking import (
    Field,
    Mode,
    fields_of,
    pick_field,
    pick_mode,
    tones_if_known,
)
from bspod_dask.plotting.section import Plane, section

_MOST_PANELS = 100


def plot_mode(
    result: xr.Dataset,
    frequency: float | None = None,
    mode: int | None = None,
    *,
    ax: Axes | None = None,
    variable: str | None = None,
    plane: Plane | None = None,
    part: Part = "real",
    limit: float | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    mean_contours: bool | str = False,
    strouhal: tuple[float, float] | None = None,
    xlim: Range | None = None,
    ylim: Range | None = None,
) -> Axes:
    """Plot one mode along a line, in a mesh's cells, on a grid or on scattered points.

    Of a stored result, only the chunks that hold that mode are read. Bodies and masked points stay blank.

    Parameters
    ----------
    result : xarray.Dataset
    frequency : float, optional
        Selects the band that holds it. By default, the band in which the mode is strongest.
    mode : int, optional
        The leading one by default.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    variable : str, optional
        Which of several fields to draw; by default the first.
    plane : dict, optional
        Where to cut a volume, such as ``{"z": 0.1}``. By default through the middle. The title names the cut.
    part : {"real", "imag", "abs", "phase"}
    limit : float, optional
        The end of the scale, which is symmetric about 0. By default, the largest magnitude drawn.
    cmap : optional
        A matplotlib colour map.
    colorbar : bool
    mean_contours : bool or str
        Add contours of the time mean: of the field drawn, or of the one named.
    strouhal : (length, speed), optional
        Give the title as a Strouhal number. `frequency` stays in the result's units.
    xlim, ylim : (low, high), optional
        The part to show, across and up the page.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bspod_dask as bd
    >>> from matplotlib.figure import Figure
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> result.spod.plot_mode(75, ax=Figure().subplots()).get_title()
    'mode 0 at 75 Hz'
    """
    chosen, field = pick_mode(result, "plot_mode", frequency, mode), pick_field(result, variable)
    points, scale = section(result, "plot_mode", plane), FrequencyScale.of(result, strouhal)
    painter = Painter(result, points, scale, part, limit, cmap, colorbar, mean_contours, xlim, ylim)
    shape = painter.read(chosen, field)
    ax = axes_or_new(ax, painter.panel_size(6.4, 4.2))
    painter.draw(ax, chosen, field, shape)
    return ax


def plot_modes(
    result: xr.Dataset,
    frequencies: float | Sequence[float] | None = None,
    modes: int | Sequence[int] | None = None,
    variables: str | Sequence[str] | None = None,
    *,
    figure: Figure | None = None,
    plane: Plane | None = None,
    part: Part = "real",
    limit: float | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    mean_contours: bool | str = False,
    strouhal: tuple[float, float] | None = None,
    xlim: Range | None = None,
    ylim: Range | None = None,
) -> Figure:
    """Plot a grid of mode shapes: a row for each frequency, and a column for each mode and field.

    Options that are not listed here are those of `plot_mode`. Each panel has its own scale unless there is a
    `limit`. A mode beyond its band's rank leaves a gap.

    Parameters
    ----------
    frequencies : float or list of float, optional
        By default the six strongest tones or, if there are none, the three strongest bands.
    modes : int or list of int, optional
        By default the leading one; for a default tone, the one that holds it.
    variables : str or list of str, optional
        By default the first four fields, but for any that is zero throughout.
    figure : matplotlib.figure.Figure, optional
        An empty one, which is resized to fit. By default, a new pyplot figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import bspod_dask as bd
    >>> from matplotlib.figure import Figure
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> [ax.get_title() for ax in result.spod.plot_modes([75, 125], figure=Figure()).axes]
    ['mode 0 at 75 Hz', 'mode 0 at 125 Hz']
    """
    require(result, "plot_modes")
    mode_shapes(result, "plot_modes")
    if not isinstance(figure, Figure | None):
        raise OptionError(f"figure is a {type(figure).__name__}. Pass an empty matplotlib Figure, or none.")
    rows = _rows(result, frequencies, modes)
    names = [] if variables is None else np.atleast_1d(variables).tolist()
    fields = fields_of(result)[:4] if variables is None else [pick_field(result, name) for name in names]
    n_columns = len(rows[0]) * len(fields) if rows else 0
    if not 0 < len(rows) * n_columns <= _MOST_PANELS:
        raise OptionError(
            f"That would be {len(rows) * n_columns} panels. "
            f"Choose frequencies, modes and variables that make 1 to {_MOST_PANELS}."
        )
    points, scale = section(result, "plot_modes", plane), FrequencyScale.of(result, strouhal)
    painter = Painter(result, points, scale, part, limit, cmap, colorbar, mean_contours, xlim, ylim)
    shapes = {
        (i, j, k): (mode, field, painter.read(mode, field))
        for i, row in enumerate(rows)
        for j, mode in enumerate(row)
        for k, field in enumerate(fields)
        if mode
    }
    # A plane flow's third velocity is zero throughout, and gets no column unless it is asked for.
    moving = sorted({k for (_, _, k), (_, _, shape) in shapes.items() if names or np.nanmax(abs(shape)) > 0})
    kept = moving or list(range(len(fields)))
    panels = {(i, j * len(kept) + kept.index(k)): panel for (i, j, k), panel in shapes.items() if k in kept}
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    _draw_grid(figure, painter, panels)
    return figure


def _draw_grid(
    figure: Figure, painter: Painter, panels: dict[tuple[int, int], tuple[Mode, Field, np.ndarray]]
) -> None:
    n_rows, n_columns = np.max(list(panels), axis=0) + 1
    planar = len(painter.section.axes) == 2
    width, height = painter.panel_size(4.4 if n_columns == 1 else 3.4, 2.2)
    # Only the outer panels have the labels of the axes, for which a panel's size allows.
    figure.set_size_inches(n_columns * width, n_rows * (height - 0.4) + 0.4)
    figure.set_layout_engine("compressed", wspace=0.04)
    places, first = figure.add_gridspec(n_rows, n_columns), None
    for (i, j), panel in panels.items():
        ax = figure.add_subplot(places[i, j], sharex=first, sharey=first if planar else None)
        painter.draw(ax, *panel)
        first = first or ax
        ax.title.set_fontsize("medium")
        if (i + 1, j) in panels:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        if (i, j - 1) in panels and planar:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)


def _rows(
    result: xr.Dataset, frequencies: float | Sequence[float] | None, modes: int | Sequence[int] | None
) -> list[list[Mode | None]]:
    """The modes of each row; None for a later one that its band lacks."""
    wanted = _notable(result) if frequencies is None else [(f, None) for f in np.ravel(frequencies).tolist()]
    if modes is None:
        return [[pick_mode(result, "plot_modes", f, own)] for f, own in wanted]
    numbers = choose_modes(xr.Dataset(coords={"mode": np.atleast_1d(result["mode"])}), modes)
    rows: list[list[Mode | None]] = []
    # Tones that share a band would give the same row twice.
    firsts = [(f, pick_mode(result, "plot_modes", f, min(numbers))) for f, _ in wanted]
    for f, first in {first.where.get("band"): (f, first) for f, first in firsts}.values():
        power = result["eigenvalue"].isel(band=first.where.get("band", 0), missing_dims="ignore")
        known = np.atleast_1d(result["mode"])[np.atleast_1d(power) > 0]
        rows.append([pick_mode(result, "plot_modes", f, n) if n in known else None for n in numbers])
    return rows


def _notable(result: xr.Dataset) -> list[tuple[float | None, int | None]]:
    """A frequency in the band, and the mode, of the strongest tones or else bands, in ascending order."""
    if "band" not in result.dims:
        return [(None, None)]
    found = tones_if_known(result)
    if found.sizes["tone"]:
        found = found.isel(tone=np.sort(np.argsort(-found["power"].values)[:6]))
        return list(zip(found["band"].values.tolist(), found["mode"].values.tolist(), strict=True))
    leading = result["eigenvalue"].isel(mode=0, missing_dims="ignore").values
    strongest = np.argsort(-leading, kind="stable")[: np.clip(np.count_nonzero(leading > 0), 1, 3)]
    return [(float(f), None) for f in np.sort(np.mean(band_edges(result), axis=0)[strongest])]
