"""Records to try the package on."""

from bspod_dask.datasets.artificial import broadband_tonal, broadband_tonal_truth
from bspod_dask.datasets.cylinder import wake

__all__ = ["broadband_tonal", "broadband_tonal_truth", "wake"]
