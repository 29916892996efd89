"""The `result.spod` accessor.

It is loaded together with xarray, so each method imports what it needs when it is called.
"""

from collections.abc import Sequence
from typing import Any

import xarray as xr


@xr.register_dataset_accessor("spod")
class SpodAccessor:
    """Analysis and plots of a result of `bspod` or `welch_spod`."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def at(self, frequency: float) -> xr.Dataset:
        """The band that holds a frequency. See `bspod_dask.analysis.selection.at`."""
        from bspod_dask.analysis.selection import at

        return at(self._result, frequency)

    def attribute(self, ell: float | str) -> xr.Dataset:
        """A new result with another attribution exponent. See `bspod_dask.analysis.tones.attribute`."""
        from bspod_dask.analysis.tones import attribute

        return attribute(self._result, ell)

    def tones(self) -> xr.Dataset:
        """Frequency, power, band and mode of each tone. See `bspod_dask.analysis.tones.tones`."""
        from bspod_dask.analysis.tones import tones

        return tones(self._result)

    def confidence(self, level: float = 0.95) -> xr.Dataset:
        """Bounds `lower` and `upper` of the eigenvalues. See `bspod_dask.analysis.confidence.confidence`."""
        from bspod_dask.analysis.confidence import confidence

        return confidence(self._result, level)

    def time_coefficients(
        self,
        *,
        modes: int | Sequence[int] | None = None,
        f_range: tuple[float | None, float | None] | None = None,
    ) -> xr.DataArray:
        """Each mode's complex amplitude against time. See `bspod_dask.analysis.time_domain`."""
        from bspod_dask.analysis.time_domain import time_coefficients

        return time_coefficients(self._result, modes=modes, f_range=f_range)

    def reconstruct(
        self,
        *,
        modes: int | Sequence[int] | None = None,
        f_range: tuple[float | None, float | None] | None = None,
        add_mean: bool = True,
    ) -> xr.DataArray | xr.Dataset:
        """A lazy record from chosen modes and frequencies. See `bspod_dask.analysis.time_domain`."""
        from bspod_dask.analysis.time_domain import reconstruct

        return reconstruct(self._result, modes=modes, f_range=f_range, add_mean=add_mean)

    def plot_spectrum(self, *args: Any, **kwargs: Any) -> Any:
        """Plot the eigenvalues. See `bspod_dask.plotting.spectrum.plot_spectrum`."""
        return self._plot("spectrum", "plot_spectrum", args, kwargs)

    def plot_mode(self, *args: Any, **kwargs: Any) -> Any:
        """Plot a mode's shape. See `bspod_dask.plotting.modes.plot_mode`."""
        return self._plot("modes", "plot_mode", args, kwargs)

    def animate_mode(self, *args: Any, **kwargs: Any) -> Any:
        """Animate a mode over one period. See `bspod_dask.plotting.animation.animate_mode`."""
        return self._plot("animation", "animate_mode", args, kwargs)

    def plot_weights(self, *args: Any, **kwargs: Any) -> Any:
        """Plot the frequency weights. See `bspod_dask.plotting.frequency_weights.plot_weights`."""
        return self._plot("frequency_weights", "plot_weights", args, kwargs)

    def _plot(self, module: str, function: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        from importlib import import_module

        return getattr(import_module(f"bspod_dask.plotting.{module}"), function)(
            self._result, *args, **kwargs
        )
