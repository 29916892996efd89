"""The weights with which a mode's frequency is attributed, as in von Saldern et al. (2026)."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bspod_dask.analysis.selection import band_edges, choose_modes, is_welch, require
from bspod_dask.analysis.tones import attribute
from bspod_dask.errors import OptionError
from bspod_dask.kernels.tones.attribution import check_ell
from bspod_dask.options import whole_number
from bspod_dask.plotting.canvas import PLAIN, FrequencyScale, Range, axes_or_new
from bspod_dask.plotting.picking import bands_in


def plot_weights(
    result: xr.Dataset,
    *,
    ax: Axes | None = None,
    mode: int = 0,
    ell: float = 1.0,
    f_range: Range | None = None,
    strouhal: tuple[float, float] | None = None,
) -> Axes:
    """Plot each bin's frequency weight, ``|Θ| ** ell`` over its sum in the band.

    Bands alternate in shade. Vertical lines mark the frequencies attributed with `ell` and with infinity,
    and a horizontal one the even weight ``1 / n_f``.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod`.
    ax : matplotlib.axes.Axes, optional
    mode : int
    ell : float
    f_range : (low, high), optional
        Draw only the bands that reach into this range. About twenty bands are legible.
    strouhal : (length, speed), optional
        Draw against the Strouhal number. `f_range` stays in the result's units.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import bspod_dask as bd
    >>> from matplotlib.figure import Figure
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> result.spod.plot_weights(f_range=(50, 150), ax=Figure().subplots()).get_ylabel()
    'frequency weight β of mode 0'
    """
    require(result, "plot_weights", "band", "mode")
    if is_welch(result):
        raise OptionError("A Welch band is a single bin, so it has no frequency weights. Use bspod instead.")
    require(result, "plot_weights", "bin")
    choose_modes(result, whole_number("mode", mode, 0))
    if isinstance(exponent := check_ell(ell), str):
        raise OptionError("The weights are drawn for one exponent. Pass a number as ell, such as 1.")
    result = bands_in(result, f_range).sel(mode=[mode])
    scale = FrequencyScale.of(result, strouhal)
    low, high = np.multiply(band_edges(result), scale.factor)
    bins, weights = _bin_weights(result, exponent)

    ax = axes_or_new(ax, (8.0, 3.5))
    for parity, color in enumerate(("black", "0.5")):
        # A column of NaN parts each band's curve from the next.
        x, y = (np.pad(a[parity::2], ((0, 0), (0, 1)), constant_values=np.nan) for a in (bins, weights))
        ax.plot(x.ravel() * scale.factor, y.ravel(), color=color, linewidth=0.8, marker=".", markersize=2)
    across = ax.get_xaxis_transform()
    shaded = list(zip(low[::2], (high - low)[::2], strict=True))
    ax.broken_barh(shaded, (0, 1), transform=across, color="0.92", linewidth=0, zorder=0)
    ax.hlines(1 / result["n_f"].values, low, high, color="C2", linewidth=1, label="1 / n_f")
    for power, color in {np.inf: "C0", exponent: "C1"}.items():
        frequency = attribute(result, power)["frequency"].values.ravel() * scale.factor
        name = "ℓ = ∞" if power == np.inf else f"ℓ = {power:g}"
        ax.vlines(frequency, 0, 1, transform=across, color=color, linestyle="--", linewidth=0.8, label=name)
    ax.set_xlim(low.min(), high.max())
    ax.set_ylim(0, 1.05 * np.nanmax([*weights.ravel(), 1 / result["n_f"].values.min()]))
    ax.set_xlabel(scale.label, **PLAIN)
    ax.set_ylabel(f"frequency weight β of mode {mode}", **PLAIN)
    ax.legend(fontsize="small", loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False)
    return ax


def _bin_weights(result: xr.Dataset, ell: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights by band and bin, for the result's one mode. A bin pools its runs."""
    n_runs = int(result.attrs["n_runs"])
    theta = result["coefficients"].isel(mode=0).transpose("band", "bin").values
    size = np.linalg.norm(theta.reshape(len(theta), -1, n_runs), axis=-1)
    with np.errstate(under="ignore", invalid="ignore"):
        weights = (size / np.fmax.reduce(size, axis=1, keepdims=True)) ** ell + 0 * size
        weights /= np.nansum(weights, axis=1, keepdims=True)
    return result["bin_frequency"].transpose("band", "bin").values[:, ::n_runs], weights
