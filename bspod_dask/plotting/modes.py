"""The shape of a mode."""

import numbers
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Colormap
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from bspod_dask.errors import OptionError
from bspod_dask.io.mesh.positions import role
from bspod_dask.options import choice
from bspod_dask.plotting.canvas import PLAIN, axes_or_new, axis_label, units_of
from bspod_dask.plotting.section import Section, section

Part = Literal["real", "imag", "abs", "phase"]
# For each part: its function, its label and its colour map. The diverging map is grey at 0, not blank.
_PARTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str, str]] = {
    "real": (np.real, "Re {}", "coolwarm"),
    "imag": (np.imag, "Im {}", "coolwarm"),
    "abs": (np.abs, "|{}|", "viridis"),
    "phase": (np.angle, "phase of {} [rad]", "twilight_shifted"),
}
# A triangle this many times longer than the edges around its corners spans a hole, such as a body.
_HOLE = 4.0


def plot_mode(
    result: xr.Dataset,
    frequency: float | None = None,
    mode: int | None = None,
    *,
    ax: Axes | None = None,
    variable: str | None = None,
    plane: Mapping[str, float | str] | None = None,
    part: Part = "real",
    limit: float | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
) -> Axes:
    """Plot one mode along a line, or on a rectilinear, curvilinear, polar or scattered set of points.

    Of a stored result, only the chunks that hold that mode are read. Masked points stay blank.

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
    choice("part", part, tuple(_PARTS))
    shape = section(result, "plot_mode", frequency, mode, variable, plane)
    return draw(ax, shape, part, limit, cmap, colorbar)[0]


def draw(
    ax: Axes | None,
    shape: Section,
    part: str,
    limit: float | None,
    cmap: str | Colormap | None,
    colorbar: bool,
) -> tuple[Axes, Callable[[np.ndarray], None]]:
    """Draw a section. Returns the axes, and a function that shows other values on the same points."""
    if limit is not None and not (isinstance(limit, numbers.Real) and 0 < limit < np.inf):
        raise OptionError(f"limit={limit!r} cannot be used. Pass a positive number.")
    if isinstance(cmap, str) and cmap not in colormaps:
        raise OptionError(f"cmap={cmap!r} is not a colour map. Give one of matplotlib's, such as 'RdBu_r'.")
    function, label, default_cmap = _PARTS[part]
    values, label = function(shape.values), label.format(shape.name)
    top = limit or (np.pi if part == "phase" else float(np.nanmax(abs(shape.values))) or 1.0)
    bottom = 0.0 if part == "abs" else -top

    ax = axes_or_new(ax)
    ax.set_title(shape.title, **PLAIN)
    ax.set_xlabel(axis_label(shape.axes[0]), **PLAIN)
    if shape.kind == "line":
        x, envelope = shape.axes[0].values, abs(shape.values)
        (line,) = ax.plot(x, values, marker="." if len(x) < 40 else "")
        if part in ("real", "imag"):
            ax.fill_between(x, -envelope, envelope, color=line.get_color(), alpha=0.12, lw=0)
        ax.set_ylim(1.08 * bottom, 1.08 * top)
        ax.set_ylabel(label, **PLAIN)
        return ax, line.set_ydata

    artist, placed = _colour(ax, shape, values)
    artist.set(cmap=cmap or default_cmap, clim=(bottom, top), rasterized=True)
    ax.set_ylabel(axis_label(shape.axes[1]), **PLAIN)
    if _same_scale(*shape.axes):
        ax.set_aspect("equal")
    if colorbar:
        extend = "neither" if limit is None else "max" if part == "abs" else "both"
        ax.figure.colorbar(artist, ax=ax, extend=extend).set_label(label, **PLAIN)
    return ax, lambda new: artist.set_array(np.ma.masked_invalid(new[placed]))


def _same_scale(a: xr.DataArray, b: xr.DataArray) -> bool:
    """Not a length against an angle, or against a length in other units."""
    roles, units = {role(a.name), role(b.name)}, {units_of(a), units_of(b)} - {""}
    return roles == {"lon", "lat"} or ("theta" not in roles and len(units) < 2)


def _colour(ax: Axes, shape: Section, values: np.ndarray) -> tuple[Collection, np.ndarray | slice]:
    """The coloured artist, and which of the section's values it shows."""
    x, y = (axis.values.astype(float) for axis in shape.axes)
    if shape.kind in ("grid", "curvilinear"):
        shading: Literal["nearest", "gouraud"] = "nearest" if shape.kind == "grid" else "gouraud"
        return ax.pcolormesh(x, y, np.ma.masked_invalid(values), shading=shading), slice(None)
    placed = np.isfinite(x) & np.isfinite(y)
    x, y, values = x[placed], y[placed], values[placed]
    mesh = _triangulate(x, y, np.isnan(values)) if shape.kind == "scattered" else None
    if mesh is None:
        size = float(np.clip(3e4 / len(x), 2, 80))
        return ax.scatter(x, y, size, values, linewidths=0, plotnonfinite=True), placed
    ax.margins(0)
    return ax.tripcolor(mesh, values, shading="gouraud"), placed


def _triangulate(x: np.ndarray, y: np.ndarray, masked: np.ndarray) -> Triangulation | None:
    """Delaunay triangles that touch no masked point and span no hole; None if too few points get one."""
    mesh = Triangulation(x, y)
    ends = mesh.edges
    lengths = np.hypot(*(np.diff(axis[ends])[:, 0] for axis in (x, y)))
    owners, lengths = ends.ravel(), lengths.repeat(2)
    counts = np.bincount(owners, minlength=len(x))
    middle = np.minimum(np.cumsum(counts) - counts + (counts - 1) // 2, len(lengths) - 1)
    usual = lengths[np.lexsort((lengths, owners))][middle]
    # A point on a hole's rim may have mostly long edges, but its neighbours do not.
    used = np.flatnonzero(counts)
    where = np.column_stack([x, y])[used]
    usual[used] = np.median(usual[used][KDTree(where).query(where, k=min(12, len(used)))[1]], axis=1)
    corners = mesh.triangles
    longest = np.hypot(*(axis[corners] - axis[np.roll(corners, 1, axis=1)] for axis in (x, y))).max(axis=1)
    hidden = masked[corners].any(axis=1) | (longest > _HOLE * usual[corners].max(axis=1))
    mesh.set_mask(hidden)
    shown = len(np.unique(corners[~hidden]))
    return mesh if len(x) >= 30 and shown >= 0.9 * np.count_nonzero(~masked & (counts > 0)) else None
