"""Weights of the inner product, built from a record's coordinates and values.

Each function returns a DataArray that broadcasts by name, so weights combine by multiplication.
"""

from bspod_dask.weights.energy import compressible
from bspod_dask.weights.geometry import cell_sizes, cylindrical, latitude, trapezoidal
from bspod_dask.weights.variance import inverse_variance

__all__ = ["cell_sizes", "compressible", "cylindrical", "inverse_variance", "latitude", "trapezoidal"]
