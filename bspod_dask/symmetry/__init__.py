"""Split a record by a symmetry of the flow, lazily, so that each part is decomposed on its own with `by=`.

Both splits conserve power, and weights built for the record serve for its parts.
"""

from bspod_dask.symmetry.mirror import reflect
from bspod_dask.symmetry.periodic import from_wavenumbers, wavenumbers

__all__ = ["from_wavenumbers", "reflect", "wavenumbers"]
