import dask
import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.symmetry import reflect
from tests.checks import noise

pytestmark = pytest.mark.filterwarnings("error")


def wake():
    coords = {"time": np.arange(6.0), "y": 1 + np.array([-3, -1, 0, 1, 3.0]), "x": [0, 0.1, 0.5]}
    return xr.Dataset({name: (list(coords), noise((6, 5, 3), seed=i)) for i, name in enumerate("uv")}, coords)


def as_cloud(record):
    return record.stack(point=["y", "x"]).reset_index("point").isel(point=np.argsort(noise((15,))))


def as_meshgrid(record):
    y, x = (c.values for c in xr.broadcast(record.y, record.x))
    bare = record.drop_vars(["y", "x"]).rename(y="j", x="i")
    return bare.assign_coords(y=(("j", "i"), y), x=(("j", "i"), x + (y - 1) ** 2))


SAVED = {
    "a grid": lambda r: r,
    "chunked": lambda r: r.chunk(time=4, y=2, x=1),
    "descending": lambda r: r.isel(y=slice(None, None, -1)).transpose(..., "time"),
    "rounded": lambda r: r.assign_coords(y=r.y + [0, 1e-3, 0, 0, -1e-3]),
    "a cloud": as_cloud,
    "a chunked cloud": lambda r: as_cloud(r).chunk(point=4),
    "a curved grid": as_meshgrid,
    "components": lambda r: r.to_dataarray("component").chunk(component=1),
}


@pytest.mark.parametrize("how", SAVED)
def test_the_parts_and_their_power(how):
    record = wake()
    mirrored = record.copy(data={"u": record.u.values[:, ::-1], "v": -record.v.values[:, ::-1]})
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        parts = reflect(SAVED[how](record), "y", about=1, odd="v")
    for parity, expected in (("symmetric", record + mirrored), ("antisymmetric", record - mirrored)):
        xr.testing.assert_allclose(parts.sel(parity=parity, drop=True), SAVED[how](expected / 2), atol=1e-12)
    xr.testing.assert_allclose((parts**2).sum(), (SAVED[how](record) ** 2).sum(), rtol=1e-12)


def test_an_angle_is_mirrored_around_its_circle():
    theta = xr.DataArray(np.linspace(0, 2 * np.pi, 9), dims="theta")
    record = (np.cos(theta) + np.sin(2 * theta)).assign_coords(theta=theta)
    np.testing.assert_allclose(reflect(record, "theta"), [np.cos(theta), np.sin(2 * theta)], atol=1e-12)


def test_the_two_sides_of_a_thin_plate_change_places():
    coords = {"x": ("point", [0.0, 0, 1, 1]), "y": ("point", [0.0, 0, -1, 1])}
    parts = reflect(xr.DataArray([1, 3, 10, 20], coords, "point"), "y")
    assert parts.values.tolist() == [[2, 2, 15, 15], [-1, 1, -5, 5]]


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (wake(), {"about": 0}, "not symmetric about y=0.*about=1"),
        (wake(), {"coordinate": "x", "about": 0.25}, "first at x=0.1.*interpolate"),
        (as_cloud(wake()).isel(point=slice(1, None)), {}, "1 of 14 points"),
        (wake(), {"coordinate": "Y"}, "Did you mean 'y'"),
        (wake(), {"odd": ["w"]}, "Choose from 'u', 'v'"),
        (wake(), {"about": "middle"}, "not a position"),
        (reflect(wake(), "y", 1), {}, "rename"),
    ],
)
def test_refusals(record, options, message):
    with pytest.raises(bd.BspodError, match=message):
        reflect(record, **{"coordinate": "y", "about": 1, **options})
