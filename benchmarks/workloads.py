"""Seeded records for the benchmarks: Gaussian noise plus three travelling tones."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr

W1 = (16_000, 2, 54, 154)
DT = 6.25e-5
TONES = (940.0, 1540.0, 2130.0)


def snapshots(first, stop, space, dtype="float32"):
    n = math.prod(space)
    values = np.random.default_rng(first).standard_normal((stop - first, n), dtype=np.float32)
    in_time = 2 * np.pi * np.outer(np.arange(first, stop) * DT, TONES)
    in_space = 2 * np.pi * np.outer((3, 5, 7), np.arange(n) / n)
    for wave in (np.cos, np.sin):
        values += wave(in_time).astype("f4") @ wave(in_space).astype("f4")
    return values.reshape(-1, *space).astype(dtype)


def blocks(shape, chunk=1):
    """The record is made in the same blocks whatever its chunks, as long as they divide 100."""
    step = max(chunk, 100 if math.prod(shape[1:]) < 10**6 else 1)
    return [(first, min(first + step, shape[0])) for first in range(0, shape[0], step)]


def _joined(block, shape, dtype="float32"):
    own = [part for part in blocks(shape) if block[0] <= part[0] < block[1]]
    return np.concatenate([snapshots(*part, shape[1:], dtype) for part in own])


def write_zarr(path: Path, shape, chunk, dtype="float32", shard=None):
    """With Zarr's default compression, `chunk` snapshots to a chunk. Kept if it is there already."""
    if not path.exists():
        group = zarr.create_group(path.with_suffix(".tmp"), overwrite=True)
        dims = ("time", *("component", "y", "x")[4 - len(shape) :])
        u = group.create_array(
            "u",
            shape=shape,
            chunks=(chunk, *shape[1:]),
            dtype=dtype,
            dimension_names=dims,
            shards=shard and (shard, *shape[1:]),
        )

        def write(block):
            u[slice(*block)] = _joined(block, shape, dtype)

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write, blocks(shape, shard or chunk)))
        path.with_suffix(".tmp").rename(path)
    return path


def write_netcdf_series(path: Path, shape, chunk):
    """Files of 400 snapshots, chunked but not compressed."""
    import xarray as xr

    if not path.exists():
        (partial := path.with_suffix(".tmp")).mkdir(exist_ok=True)
        for first, stop in blocks(shape, 400):
            u = (("time", "component", "y", "x"), _joined((first, stop), shape))
            xr.Dataset({"u": u}, {"time": np.arange(first, stop) * DT}).to_netcdf(
                partial / f"{first:06}.nc", encoding={"u": {"chunksizes": (chunk, *shape[1:])}}
            )
        partial.rename(path)
    return path


def write_npy(path: Path, shape):
    """As (time, y, x, component), the order that PySPOD wants."""
    if not path.exists():
        partial = path.with_suffix(".tmp")
        values = np.lib.format.open_memmap(partial, "w+", "float32", (shape[0], *shape[2:], shape[1]))
        for block in blocks(shape):
            values[slice(*block)] = np.moveaxis(snapshots(*block, shape[1:]), 1, -1)
        values.flush()
        partial.rename(path)
    return path
