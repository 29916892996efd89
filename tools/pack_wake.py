"""Write the data of `bd.datasets.wake()` from a case that `make-wake` has run: pack_wake.py CASE."""

import sys
from pathlib import Path

import numpy as np

import bspod_dask as bd
from bspod_dask.datasets import cylinder
from bspod_dask.io.mesh.kept import cells_of

record = bd.open_record(sys.argv[1], variables=["u", "v"]).isel(time=slice(-250, None))
x, y = (np.unique(axis.round(6)) for axis in cells_of(record).points[:, :2].astype(float).T)
steps = np.rint(record.to_dataarray().values.astype(float) / cylinder.RESOLUTION).astype(np.int16)
steps[:, cylinder.LAG :] -= steps[:, : -cylinder.LAG].copy()
path = Path(cylinder.__file__).with_suffix(".npz")
np.savez_compressed(
    path,
    time=record["time"].values,
    x=x,
    y=y,
    column=np.searchsorted(x, record["x"].values).astype(np.int16) - 1,
    row=np.searchsorted(y, record["y"].values).astype(np.int16) - 1,
    steps=np.diff(steps, prepend=np.int16(0)),
)
print(f"Wrote {path}: {path.stat().st_size:,} bytes")
