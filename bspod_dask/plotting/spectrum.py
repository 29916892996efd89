"""The eigenvalue spectrum."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bspod_dask.analysis.confidence import confidence as confidence_bounds
from bspod_dask.analysis.selection import band_edges, choose_modes, is_welch, require
from bspod_dask.analysis.tones import tones as find_tones
from bspod_dask.errors import OptionError
from bspod_dask.plotting.canvas import PLAIN, axes_or_new, axis_label, units_of
from bspod_dask.plotting.section import bands_in

_MARKERS = "o^sDv"
_NAMED_TONES = 12


def plot_spectrum(
    result: xr.Dataset,
    *,
    ax: Axes | None = None,
    modes: int | Sequence[int] | None = None,
    f_range: tuple[float | None, float | None] | None = None,
    tones: bool = True,
    confidence: float | None = 0.95,
    welch: xr.Dataset | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Plot the eigenvalues at their attributed frequencies, on a logarithmic axis.

    Parameters
    ----------
    result : xarray.Dataset
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    modes : int or list of int, optional
        By default, all that were kept.
    f_range : (low, high), optional
        Draw only the bands that reach into this range.
    tones : bool
        Mark the frequencies of ``result.spod.tones()``.
    confidence : float or None
        Level of the interval shaded around the first mode drawn.
    welch : xarray.Dataset, optional
        A result of `welch_spod` for the same record and weights, drawn underneath.
    color, label : optional
        To tell several results on the same axes apart.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bspod_dask as bd
    >>> from matplotlib.figure import Figure
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> result.spod.plot_spectrum(ax=Figure().subplots()).get_xlabel()
    'frequency [Hz]'
    """
    require(result, "plot_spectrum", "band")
    chosen = choose_modes(_with_mode_dim(result), modes)
    if welch is not None:
        require(welch, "welch=", "band", "mode")
        if len(units := {units_of(each["band"]) for each in (result, welch)} - {""}) > 1:
            raise OptionError(f"The results have frequencies in {sorted(units)}. Compute them with one dt.")
    # Tones are found among the leading modes, which a selection may have dropped.
    complete = np.array_equal(result["mode"], np.arange(result.sizes.get("mode", -1)))
    found = find_tones(result)["frequency"].values if tones and complete else np.empty(0)
    result = _with_mode_dim(bands_in(result, f_range))
    low, high = band_edges(result)
    found = found[(found >= low.min()) & (found <= high.max())]
    welch = None if welch is None else bands_in(welch, f_range)
    bounds = None if confidence is None else confidence_bounds(result, confidence)

    ax = axes_or_new(ax)
    if color is None:
        color = "C0" if is_welch(result) and welch is None else "C1"
    if welch is not None:
        _draw_modes(ax, welch, [mode for mode in chosen if mode in welch["mode"].values], "C0", None)
    _draw_modes(ax, result, chosen, color, label)
    if bounds is not None:
        frequency, lower, upper = _sorted(result, chosen[0], bounds["lower"], bounds["upper"])
        name = f"{100 * bounds.attrs['level']:g}% interval"
        ax.fill_between(frequency, lower, upper, color=color, alpha=0.2, linewidth=0, label=name)
    _mark_tones(ax, found)
    if (result["eigenvalue"] > 0).any():
        ax.set_yscale("log")
    ax.margins(x=0.01)
    ax.set_xlabel(axis_label(result["band"]), **PLAIN)
    ax.set_ylabel(_density_label(result), **PLAIN)
    for text in ax.legend(fontsize="small", loc="best").get_texts():
        text.set(**PLAIN)
    return ax


def _with_mode_dim(result: xr.Dataset) -> xr.Dataset:
    if "mode" in result.dims:
        return result
    return result[["eigenvalue", "frequency"]].expand_dims("mode").assign(weights=result["weights"])


def _sorted(result: xr.Dataset, mode: int, *values: xr.DataArray) -> list[np.ndarray]:
    """A mode's frequencies in ascending order, and values to match. Modes beyond the rank leave a gap."""
    own = result["frequency"].sel(mode=mode).values
    frequency = np.where(np.isnan(own), result["band"].values, own)
    order = np.argsort(frequency, kind="stable")
    columns = [np.where(np.isnan(own), np.nan, value.sel(mode=mode).values) for value in values]
    return [column[order] for column in (frequency, *columns)]


def _draw_modes(ax: Axes, result: xr.Dataset, modes: list[int], color: ColorType, name: str | None) -> None:
    name = name or ("Welch" if is_welch(result) else "bSPOD")
    size = float(np.clip(40 / np.sqrt(result.sizes["band"]), 1.5, 4))
    for rank, mode in enumerate(modes):
        named = rank < len(_MARKERS)
        # A label that starts with an underscore would be left out of the legend.
        text = f"{' ' * name.startswith('_')}{name}, mode {mode}"
        ax.plot(
            *_sorted(result, mode, result["eigenvalue"]),
            color=color,
            alpha=max(0.65**rank, 0.25),
            linewidth=0.8,
            marker=_MARKERS[rank] if named else ".",
            markersize=size,
            markeredgewidth=0,
            label=text if named else None,
        )


def _mark_tones(ax: Axes, frequencies: np.ndarray) -> None:
    for index, frequency in enumerate(frequencies):
        ax.axvline(frequency, color="0.4", ls=":", lw=0.8, zorder=0, label=None if index else "tone")
    if not 0 < len(frequencies) <= _NAMED_TONES:
        return
    # Tones too close for a label each share one.
    room = 0.025 * np.ptp(ax.dataLim.intervalx)
    groups = np.split(frequencies, np.flatnonzero(np.diff(frequencies) > room) + 1)
    labels = [", ".join(f"{f:.4g}" if abs(f) < 1e3 else f"{f:.0f}" for f in group) for group in groups]
    top = ax.secondary_xaxis("top")
    top.set_ticks([group.mean() for group in groups], labels, rotation=90, fontsize="x-small")
    top.tick_params(length=0)


def _density_label(result: xr.Dataset) -> str:
    """With units only where they are known: all fields have the same, and the weights add none."""
    names = result.get("variable_units", result.attrs.get("record_units", ""))
    units, per = set(np.atleast_1d(names).tolist()), units_of(result["band"])
    if len(units) == 1 and all(units) and per and bool((result["weights"] == 1).all()):
        return f"power spectral density [({units.pop()})²/{per if per.isalpha() else f'({per})'}]"
    return "power spectral density"
