"""The `result.spod` accessor."""

import pkgutil
from collections.abc import Callable
from types import MethodType

import xarray as xr


class _Method:
    """A function of a result, as a method with the function's own signature and docstring.

    Its module loads on first use, so that importing xarray does not wait for Matplotlib or SciPy.
    """

    def __init__(self, module: str) -> None:
        self.module = module

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, accessor: "SpodAccessor | None", owner: type | None = None) -> Callable[..., object]:
        function = pkgutil.resolve_name(f"bspod_dask.{self.module}:{self.name}")
        return function if accessor is None else MethodType(function, accessor._result)


@xr.register_dataset_accessor("spod")
class SpodAccessor:
    """Analysis and plots of a result of `bspod` or `welch_spod`."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    at = _Method("analysis.selection")
    attribute = _Method("analysis.tones")
    tones = _Method("analysis.tones")
    diagnose = _Method("analysis.diagnosis")
    confidence = _Method("analysis.confidence")
    time_coefficients = _Method("analysis.time_domain")
    reconstruct = _Method("analysis.time_domain")
    project = _Method("analysis.projection")
    extend = _Method("analysis.projection")
    plot_spectrum = _Method("plotting.spectrum")
    plot_mode = _Method("plotting.modes")
    plot_modes = _Method("plotting.modes")
    animate_mode = _Method("plotting.animation")
    plot_weights = _Method("plotting.frequency_weights")
