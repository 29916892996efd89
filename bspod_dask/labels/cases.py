"""Results with `by=`: each index is a case of its own, and the cases' variables are stacked."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bspod_dask.engine.stages.spectra import Spectra
from bspod_dask.labels.record import Labels
from bspod_dask.storage.array_files import Arrays

# Labels one case's spectra, modes, statistics and weights.
LabelOne = Callable[[Spectra, np.ndarray | None, Arrays, np.ndarray, Labels], xr.Dataset]


def label_cases(
    label: LabelOne,
    spectra: Sequence[Spectra],
    modes: np.ndarray | None,
    stats: Arrays,
    weights: np.ndarray,
    labels: Labels,
) -> xr.Dataset:
    """`labels.by` are the leading dimensions of the points, and of `modes`."""
    if not labels.by:
        return label(spectra[0], modes, stats, weights, labels)
    k = len(labels.by)
    cases, points = labels.shape[:k], (slice(None),) * (len(labels.dims) - k)
    one = replace(labels, dims=labels.dims[k:], shape=labels.shape[k:], coords=xr.Dataset(), by=())
    stacked: dict[Hashable, xr.Variable] = {}
    for index, own in zip(np.ndindex(cases), spectra, strict=True):
        own_stats = {name: values[(..., *index, *points)] for name, values in stats.items()}
        result = label(own, None if modes is None else modes[index], own_stats, weights[(*index, ...)], one)
        for name, variable in result.data_vars.variables.items():
            if name not in stacked:
                values = modes if name == "modes" else np.empty((*cases, *variable.shape), variable.dtype)
                stacked[name] = xr.Variable((*labels.by, *variable.dims), values, variable.attrs)
            if name != "modes":
                stacked[name].data[index] = variable.values
    return xr.Dataset(stacked, result.coords, result.attrs).assign_coords(labels.loaded_coords())
