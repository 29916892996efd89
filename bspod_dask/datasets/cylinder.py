"""A solver's record that is small enough to come with the package."""

from importlib.resources import files

import numpy as np
import xarray as xr

from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.mesh.kept import cell_coords
from bspod_dask.io.mesh.shapes import QUAD

# So that it deflates well, the file holds whole multiples of RESOLUTION, as differences from the previous
# cell and from the snapshot LAG earlier, which is very nearly two periods. tools/pack_wake.py writes it.
RESOLUTION, LAG = 1e-4, 25


def wake() -> xr.Dataset:
    """The laminar wake of a square cylinder at Re = 150, computed with OpenFOAM's icoFoam on 4,080 cells.

    The 250 snapshots are 0.5 apart and start at t = 75.5, once the shedding is periodic. Lengths are in
    sides D and speeds in that of the stream, U, so frequencies are Strouhal numbers. The shedding has
    St = 0.160; its harmonics from the seventh on are aliased. Velocities are rounded to 0.0001.

    Returns
    -------
    xarray.Dataset
        `u` and `v` by (time, point), in memory, with the cells' centres, their areas and the mesh.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.wake()
    >>> result = bd.bspod(record, n_f=4, window="hann", weights=bd.weights.cell_sizes(record))
    >>> round(float(result.spod.tones().frequency[0]), 3)
    0.16
    """
    with files(__package__).joinpath("cylinder.npz").open("rb") as file, np.load(file) as data:
        time, x, y, column, row, steps = (data[name] for name in ("time", "x", "y", "column", "row", "steps"))
    levels = np.cumsum(steps, axis=-1, dtype=np.int16)
    for start in range(LAG, len(time), LAG):
        levels[:, start : start + LAG] += levels[:, start - LAG : start]
    u, v = (levels * RESOLUTION).astype(np.float32)
    record = xr.Dataset(
        {"u": (("time", "point"), u, {"units": "U"}), "v": (("time", "point"), v, {"units": "U"})},
        {
            "time": ("time", time, {"units": "D/U"}),
            "x": ("point", (x[column] + x[column + 1]) / 2, {"units": "D"}),
            "y": ("point", (y[row] + y[row + 1]) / 2, {"units": "D"}),
        },
    )
    vertices = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    corners = np.add.outer(row.astype(int) * len(x) + column, [0, 1, len(x) + 1, len(x)])
    cells = Cells.uniform(vertices, QUAD, corners, in_cells=True)
    return record.assign_coords(cell_coords(cells, record["u"].isel(time=0, drop=True)))
