"""Band-ensemble and Welch spectral POD of flow records larger than memory.

Examples
--------
>>> import numpy as np
>>> import bspod_dask as bd
>>> t, x = np.ogrid[:1000, :8]
>>> result = bd.bspod(np.cos(2 * np.pi * 0.123 * t - x), n_f=20, dt=1.0)
>>> round(float(result.spod.at(0.12).frequency[0]), 3)
0.123
"""

import importlib
from typing import TYPE_CHECKING

from wrapt import register_post_import_hook

from bspod_dask.errors import BspodError, OptionError, QualityWarning, RecordError, ResourceError, StoreError
from bspod_dask.version import __version__

if TYPE_CHECKING:
    from bspod_dask import datasets, symmetry, weights
    from bspod_dask.analysis.convergence import alignment, convergence
    from bspod_dask.api import bspod, fourier_transform, plan, welch_spod
    from bspod_dask.io.convert import convert
    from bspod_dask.io.export import export
    from bspod_dask.io.open import open_record
    from bspod_dask.io.stored import open_result
    from bspod_dask.reporting import report

__all__ = [
    "BspodError",
    "OptionError",
    "QualityWarning",
    "RecordError",
    "ResourceError",
    "StoreError",
    "__version__",
    "alignment",
    "bspod",
    "convergence",
    "convert",
    "datasets",
    "export",
    "fourier_transform",
    "open_record",
    "open_result",
    "plan",
    "report",
    "symmetry",
    "weights",
    "welch_spod",
]

# Names load on first use, so that `bspod --help` does not wait for the scientific stack.
_HOMES = {
    "alignment": "analysis.convergence",
    "bspod": "api",
    "convergence": "analysis.convergence",
    "convert": "io.convert",
    "export": "io.export",
    "fourier_transform": "api",
    "open_record": "io.open",
    "open_result": "io.stored",
    "plan": "api",
    "report": "reporting",
    "welch_spod": "api",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("datasets", "symmetry", "weights"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


register_post_import_hook(lambda _: importlib.import_module(f"{__name__}.accessor"), "xarray")
