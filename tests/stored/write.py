"""Write one tiny store of each kind. Run it once for each release: ``python write.py release-VERSION``."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import bspod_dask as bd


def record():
    u, v = np.sin(np.arange(2 * 24 * 2 * 3).reshape(2, 24, 2, 3) ** 2.0)
    dims = ("time", "y", "x")
    coords = {
        "time": ("time", 0.5 * np.arange(24), {"units": "s"}),
        "y": [1.0, 0.0],
        "x": ("x", [0.0, 1.0, 3.0], {"units": "µm"}),
    }
    return xr.Dataset({"u": (dims, u, {"units": "m/s"}), "v": (dims, v, {"units": "m/s"})}, coords)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    bd.convert(record(), folder / "record.zarr")
    bd.fourier_transform(record(), store=folder / "fourier.zarr")
    bd.bspod(record(), 4, weights=2, n_modes=None, store=folder / "bspod.zarr")
    bd.welch_spod(record()["u"], 8, weights=2, n_modes=None, store=folder / "welch.zarr")
