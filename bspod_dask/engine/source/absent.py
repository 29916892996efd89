"""Zarr reads a chunk that is not there as the fill value, whether it was left out on purpose or lost."""

import warnings

import numpy as np

from bspod_dask.engine.source.record import Source
from bspod_dask.engine.source.zarr_chunks import ZarrChunks


def warn_of_absent_chunks(source: Source) -> None:
    """Chunks that are absent at all times are a body or a mask, and those at the start a fluid at rest."""
    for field in source.fields:
        reader, time = field.reader, field.axes[1]
        # A fill value of NaN is met as a gap, and an absent chunk of a converted record as damage.
        if not isinstance(reader, ZarrChunks) or time is None or np.isnan(reader.fill) or reader.converted:
            continue
        names, there = reader.files()
        lost = names[~there & np.logical_or.accumulate(there, axis=time)]
        if len(lost):
            warnings.warn(
                f"{len(lost):,} of the {names.size:,} chunks of {reader.place} are absent, the first being "
                f"{lost[0]}, and read as {reader.fill:g}. That is right if they held only that value. If "
                "they were lost or never written, copy the record again or select the times that it has.",
                stacklevel=2,
            )
