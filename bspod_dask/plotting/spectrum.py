"""The eigenvalue spectrum."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.typing import ColorType

from bspod_dask.analysis.confidence import confidence as confidence_bounds
from bspod_dask.analysis.selection import band_edges, choose_modes, is_welch, require
from bspod_dask.errors import OptionError
from bspod_dask.options import choice
from bspod_dask.plotting.canvas import PLAIN, FrequencyScale, Range, axes_or_new, units_of
from bspod_dask.plotting.picking import bands_in, tones_if_known
from bspod_dask.plotting.tone_marks import mark_tones

Kind = Literal["density", "premultiplied", "fraction"]
Scale = Literal["linear", "log"]
# Each kind's default scales, across and up. Premultiplied, equal areas are then equal powers.
SCALES: dict[str, tuple[Scale, Scale]] = {
    "density": ("linear", "log"),
    "premultiplied": ("log", "linear"),
    "fraction": ("linear", "linear"),
}
_MARKERS = "o^sDv"


def plot_spectrum(
    result: xr.Dataset,
    *,
    ax: Axes | None = None,
    kind: Kind = "density",
    strouhal: tuple[float, float] | None = None,
    xscale: Scale | None = None,
    yscale: Scale | None = None,
    modes: int | Sequence[int] | None = None,
    f_range: Range | None = None,
    tones: bool = True,
    confidence: float | None = 0.95,
    welch: xr.Dataset | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Plot the eigenvalues at their attributed frequencies.

    Parameters
    ----------
    result : xarray.Dataset
    ax : matplotlib.axes.Axes, optional
        By default, those of a new pyplot figure.
    kind : {"density", "premultiplied", "fraction"}
        The eigenvalue; that times its frequency; or its share of the sum of all its band's eigenvalues.
    strouhal : (length, speed), optional
        Draw against ``St = f length / speed``. A density is then per unit St, so that areas stay the same.
    xscale, yscale : {"linear", "log"}, optional
        By default a density has a logarithmic y, and a premultiplied spectrum a logarithmic x. A logarithmic
        x leaves out the frequency 0, and shows negative ones mirrored to its left.
    modes : int or list of int, optional
        By default, all that were kept.
    f_range : (low, high), optional
        Draw only the bands that reach into this range, which is in the result's units.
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
    usual = SCALES[choice("kind", kind, tuple(SCALES))]
    xscale = choice("xscale", xscale, (None, "linear", "log")) or usual[0]
    yscale = choice("yscale", yscale, (None, "linear", "log")) or usual[1]
    if color is not None and not is_color_like(color):
        raise OptionError(f"color={color!r} is not a colour. Give one of matplotlib's, such as 'C2'.")
    scale = FrequencyScale.of(result, strouhal)
    shown = bands_in(result, f_range)
    ours = curves(shown, kind, scale, confidence)
    chosen = choose_modes(ours, modes)
    layers = [
        (ours, color or ("C0" if is_welch(result) and welch is None else "C1"), label or method(result))
    ]
    if welch is not None:
        require(welch, "welch=", "band", "mode")
        if len(units := {units_of(each["band"]) for each in (result, welch)} - {""}) > 1:
            raise OptionError(f"The results have frequencies in {sorted(units)}. Compute them with one dt.")
        layers.insert(0, (curves(bands_in(welch, f_range), kind, scale, None), "C0", method(welch)))

    ax = axes_or_new(ax)
    for layer, its_color, name in layers:
        if xscale == "log":
            layer = layer.assign(y=layer["y"].where(layer["x"] != 0))
        _draw_modes(ax, layer, [mode for mode in chosen if mode in layer["mode"].values], its_color, name)
    _set_scales(ax, ours, xscale, yscale)
    if confidence is not None:
        _draw_interval(ax, ours.sel(mode=chosen[0]), layers[-1][1], f"{100 * confidence:g}% interval")
    if tones:
        found, (low, high) = tones_if_known(result), band_edges(shown)
        inside = (found["frequency"] >= low.min()) & (found["frequency"] <= high.max())
        mark_tones(ax, found.isel(tone=inside), scale)
    ax.margins(x=0.01)
    if kind == "fraction" and yscale == "linear":
        ax.set_ylim(0, 1.03)
    ax.set_xlabel(scale.label, **PLAIN)
    ax.set_ylabel(value_label(result, kind, scale), **PLAIN)
    _add_legend(ax)
    return ax


def curves(result: xr.Dataset, kind: str, scale: FrequencyScale, level: float | None) -> xr.Dataset:
    """What a spectrum shows, by band and mode: `x` and `y`, and for a level what `confidence` gives.

    A mode beyond its band's rank has NaN for all but `x`.
    """
    plain = _by_band_and_mode(result)
    eigenvalue, frequency = plain["eigenvalue"], plain["frequency"]
    values = xr.Dataset({"y": eigenvalue})
    if level is not None:
        bounds = _by_band_and_mode(confidence_bounds(result, level))
        values = values.assign({name: bounds[name] for name in ("lower", "upper", "estimate")})
    if kind == "fraction":
        if "order" not in result.dims:
            raise OptionError("A fraction needs all_eigenvalues, which a selection has dropped. Keep them.")
        # The bounds are those of the mode, with the rest of its band as it is.
        values = values / (values + (plain["all_eigenvalues"].sum("order") - eigenvalue).clip(min=0))
    else:
        values = values * abs(frequency) if kind == "premultiplied" else values / scale.factor
    values = values.where(frequency.notnull()).assign(x=frequency.fillna(plain["band"]) * scale.factor)
    return (
        (values if "mode" in values.dims else values.expand_dims("mode")).transpose("band", "mode").compute()
    )


def _by_band_and_mode(dataset: xr.Dataset) -> xr.Dataset:
    """Without other coordinates: a record that was cut to a line leaves an `x` or `y` of its own."""
    return dataset.drop_vars([name for name in dataset.coords if name not in ("band", "mode")])


def method(result: xr.Dataset) -> str:
    return "Welch" if is_welch(result) else "bSPOD"


def value_label(result: xr.Dataset, kind: str, scale: FrequencyScale) -> str:
    """With units only where they are known: all fields have the same, and the weights add none."""
    if kind == "fraction":
        return "fraction of the band's power"
    names = result.get("variable_units", result.attrs.get("record_units", ""))
    units = set(np.atleast_1d(names).tolist())
    known = len(units) == 1 and all(units) and "weights" in result and bool((result["weights"] == 1).all())
    squared = f"{_bracketed(units.pop())}²" if known else ""
    if kind == "premultiplied":
        name, unit = "premultiplied density f λ", squared
    elif scale.symbol == "St":
        name, unit = "power per unit St", squared
    else:
        name, unit = (
            "power spectral density",
            squared and scale.units and f"{squared}/{_bracketed(scale.units)}",
        )
    return f"{name} [{unit}]" if unit else name


def _bracketed(units: str) -> str:
    return units if units.isalpha() else f"({units})"


def _draw_modes(ax: Axes, values: xr.Dataset, modes: list[int], color: ColorType, name: str) -> None:
    size = float(np.clip(40 / np.sqrt(values.sizes["band"]), 1.5, 4))
    for rank, mode in enumerate(modes):
        named, curve = rank < len(_MARKERS), values.sel(mode=mode).sortby("x")
        # A label that starts with an underscore would be left out of the legend.
        text = f"{' ' * name.startswith('_')}{name}, mode {mode}"
        ax.plot(
            curve["x"].values,
            curve["y"].values,
            color=color,
            alpha=max(0.65**rank, 0.25),
            linewidth=0.8,
            marker=_MARKERS[rank] if named else ".",
            markersize=size,
            markeredgewidth=0,
            label=text if named else None,
        )


def _set_scales(ax: Axes, values: xr.Dataset, xscale: Scale, yscale: Scale) -> None:
    x = values["x"].values
    if xscale == "log" and x.any():
        if (x < 0).any():
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(abs(x[x != 0]).min())), linscale=0.5)
        else:
            ax.set_xscale("log", nonpositive="mask")
    if yscale == "log" and (values["y"] > 0).any():
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)


def _draw_interval(ax: Axes, curve: xr.Dataset, color: ColorType, name: str) -> None:
    curve = curve.sortby("x")
    x, lower, upper = (curve[key].values for key in ("x", "lower", "upper"))
    drawn = (x != 0) | (ax.get_xscale() == "linear")
    estimate, floor = np.where(drawn, curve["estimate"], np.nan), ax.dataLim.y0 / 4
    ax.fill_between(x, lower, upper, drawn, color=color, alpha=0.2, linewidth=0, label=name)
    if (curve["y"] > upper).any():
        ax.plot(x, estimate, color=color, linestyle="--", linewidth=0.8, label="less the noise")
    if ax.get_yscale() == "log":
        # A mode lost in the noise may be as small as 0, which must not set the range.
        ax.dataLim.intervaly = max(ax.dataLim.y0, floor), ax.dataLim.y1


def _add_legend(ax: Axes) -> None:
    """Beside the axes, where it hides nothing, if they are alone in a figure that will make room."""
    figure = ax.figure.figure
    if len(figure.axes) == 1 and figure.get_layout_engine() is not None:
        legend = ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    else:
        legend = ax.legend(fontsize="small", loc="best")
    for text in legend.get_texts():
        text.set(**PLAIN)
