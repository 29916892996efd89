"""Compare a result with other data: project a record on its modes, extend them, or align them with shapes."""

from bspod_dask.analysis.projection.amplitudes import project
from bspod_dask.analysis.projection.extension import extend
from bspod_dask.analysis.projection.shapes import alignment_with_shapes

__all__ = ["alignment_with_shapes", "extend", "project"]
