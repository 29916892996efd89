"""Records whose modes are known, and what a rendered figure shows."""

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import bspod_dask as bd

TIME = xr.DataArray(np.arange(32) / 32, dims="time").pipe(lambda t: t.assign_coords(time=t))
TIME.time.attrs["units"] = "s"


def axis(name, values, **attrs):
    return xr.DataArray(values, dims=name, coords={name: (name, values, attrs)})


def pulsing(shape, **coords):
    """The result whose mode at 4 Hz is a positive multiple of `shape`."""
    return bd.bspod((np.cos(8 * np.pi * TIME) * shape).assign_coords(coords).rename("p"), n_f=4)


def new_axes():
    return Figure((4, 3), dpi=60).subplots()


def seen_at(ax, *points):
    """What the rendered picture shows at each point."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba()).astype(int)[::-1]
    colours = [pixels[int(row), int(column), :3] for column, row in ax.transData.transform(points)]
    return ["blank" if min(c) == 255 else "red" if c[0] > c[2] else "blue" for c in colours]
