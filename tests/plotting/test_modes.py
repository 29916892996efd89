import io
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.animation import AbstractMovieWriter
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


def annulus(kind):
    """x and y on a ring from radius 1 to 3."""
    r, theta = axis("r", np.linspace(1, 3, 12)), axis("theta", np.arange(60) * np.pi / 30)
    x, y = r * np.cos(theta), r * np.sin(theta)
    if kind == "polar":
        return x, y, {}
    if kind == "rectilinear":
        x, y = xr.broadcast(axis("x", np.sinh(np.linspace(1.8, -1.8, 30))), axis("y", np.linspace(3, -3, 25)))
        return x.where(np.hypot(x, y) > 1), y, {}
    dims, shape = (("j", "i"), x.shape) if kind == "curvilinear" else ("point", -1)
    x, y = (xr.DataArray(a.values.reshape(shape), dims=dims) for a in (x, y))
    return x, y, {"x": x, "y": y}


@pytest.mark.parametrize("kind", ["rectilinear", "curvilinear", "polar", "scattered"])
def test_values_appear_at_their_points_and_holes_and_masks_stay_blank(kind):
    x, y, coords = annulus(kind)
    shape = (x + 0.3 * y + 0.5).where((x > -0.5) | (y > -0.5))
    ax = pulsing(shape, **coords).spod.plot_mode(ax=new_axes())
    points = [(2, 0.7), (-2, 0.7), (0.7, -2), (0.1, 0.2), (-1.5, -1.5)]
    assert seen_at(ax, *points) == ["red", "blue", "red", "blank", "blank"]
    low, high = ax.collections[0].get_clim()
    assert low == -high and ax.get_aspect() == 1


def test_a_line_is_sorted_and_shows_each_part():
    x = axis("x", np.array([2.0, 0.0, 1.0]), units="mm")
    result = bd.bspod(np.cos(8 * np.pi * TIME - x), n_f=4)
    mode = result.spod.at(4).modes[0].sortby("x")
    for part, function in {"real": np.real, "imag": np.imag, "abs": np.abs, "phase": np.angle}.items():
        ax = result.spod.plot_mode(4, part=part, ax=new_axes())
        np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[0, 1, 2], function(mode.values)])
    assert (ax.get_xlabel(), ax.get_title()) == ("x [mm]", "mode 0 at 4 Hz")


def test_probes_on_a_line_or_few_in_a_plane_are_drawn():
    along = xr.DataArray(np.arange(5.0), dims="point")
    assert pulsing(along + 1, x=along, y=3 * along).spod.plot_mode(ax=new_axes()).get_xlabel() == "y"
    ax = pulsing(along - 1.5, x=along, y=along**2).spod.plot_mode(ax=new_axes())
    assert seen_at(ax, (0, 0), (4, 16), (2, 6)) == ["blue", "red", "blank"]


def test_a_volume_is_cut_where_the_title_says():
    x, y, z = axis("x", np.arange(6.0)), axis("y", np.arange(5.0)), axis("z", np.arange(3.0), units="m")
    result = pulsing(1 + x + 10 * y + 100 * z)
    mode = result.spod.at(4).modes[0].real
    ax = result.spod.plot_mode(ax=new_axes())
    assert ax.get_title().endswith("z = 1 m")
    np.testing.assert_allclose(ax.collections[0].get_array(), mode.sel(z=1).transpose("y", "x"))
    ax = result.spod.plot_mode(plane={"y": 2.8}, ax=new_axes())
    assert (ax.get_title()[-5:], ax.get_xlabel(), ax.get_ylabel()) == ("y = 3", "x", "z [m]")
    np.testing.assert_allclose(ax.collections[0].get_array(), mode.sel(y=3).transpose("z", "x"))


@pytest.mark.parametrize("dims", [("point",), ("k", "j", "i")])
def test_an_irregular_volume_shows_the_points_next_to_the_plane(dims):
    grids = np.mgrid[:5, :5, :5] + np.random.default_rng(0).uniform(-0.05, 0.05, (3, 5, 5, 5))
    x, y, z = (xr.DataArray(g.reshape(-1) if len(dims) == 1 else g, dims=dims) for g in grids)
    ax = pulsing(np.round(z) + 1, x=x, y=y, z=z).spod.plot_mode(plane={"z": 3}, ax=new_axes())
    values = np.asarray(ax.collections[0].get_array())
    np.testing.assert_allclose(values, [4 / np.sqrt(25 * 55)] * 25)


def test_fields_are_chosen_by_name_and_names_stay_text():
    x, y = axis("x", np.arange(4.0), units=r"$\mu$m_%^$"), axis("y", np.arange(3.0), long_name=r"$\bad{$")
    wave = np.cos(8 * np.pi * TIME) * (1 + x + y)
    result = bd.bspod(xr.Dataset({"u": wave, "$c_p_x$ %": -0.5 * wave}), n_f=4)
    ax = result.spod.plot_mode(variable="$c_p_x$ %", ax=new_axes())
    assert ax.collections[0].get_array().max() < 0
    assert ax.collections[0].colorbar.ax.get_ylabel() == "Re $c_p_x$ %"
    ax.figure.savefig(io.BytesIO())


def test_only_the_drawn_mode_is_read(tmp_path):
    values = np.random.default_rng(0).normal(size=(64, 6, 7))
    result = bd.bspod(values, n_f=4, dt=1, store=tmp_path / "a.zarr")
    read = []

    def noted(block, block_id=None):
        read.append(block_id[:2])
        return block

    modes = result.modes.data.rechunk((1, 1, -1, -1))
    watched = result.assign(
        modes=result.modes.copy(data=modes.map_blocks(noted, meta=np.empty((0,) * 4, complex)))
    )
    ax = watched.spod.plot_mode(0.2, 1, ax=new_axes())
    assert read == [(3, 1)]
    np.testing.assert_array_equal(ax.collections[0].get_array(), result.spod.at(0.2).modes[1].real)


class Lines(AbstractMovieWriter):
    """Keeps the curve of each frame."""

    def setup(self, fig, outfile, dpi=None):
        self.fig, self.curves = fig, []

    def grab_frame(self, **options):
        self.curves.append(self.fig.axes[0].lines[0].get_ydata().copy())

    def finish(self):
        pass


@pytest.mark.parametrize("speed", [1, -1])
@pytest.mark.parametrize("wave", [np.cos, lambda a: np.exp(1j * a), lambda a: np.exp(-1j * a)])
def test_an_animated_wave_travels_the_way_the_record_does(wave, speed):
    x = axis("x", np.arange(12)[::-1] / 12)
    result = bd.bspod(wave(2 * np.pi * (x - speed * 4 * TIME)), n_f=4)
    writer = Lines()
    result.spod.animate_mode(frames=4, ax=new_axes()).save("unused", writer=writer)
    # A quarter of a period moves the wave by a quarter of its length: three points.
    for frame, curve in enumerate(writer.curves):
        np.testing.assert_allclose(curve, np.roll(writer.curves[0], 3 * speed * frame), atol=1e-12)
    assert len(writer.curves) == 4 and np.ptp(writer.curves[0]) > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency": 99}, "No band holds"),
        ({"frequency": 4, "mode": 1}, "beyond the rank"),
        ({"mode": 7}, "n_modes"),
        ({"variable": "w"}, "Choose from 'p'"),
        ({"plane": {"z": 0}}, "Choose from 'x', 'y'"),
        ({"plane": {"x": 9}}, "from 0 to 3"),
        ({"part": "norm"}, "'real'"),
        ({"cmap": "sunny"}, "colour map"),
        ({"limit": 0}, "positive"),
    ],
)
def test_bad_options_name_the_choices(options, message):
    result = pulsing(axis("x", np.arange(4.0)) + axis("y", np.arange(3.0)))
    with pytest.raises(bd.OptionError, match=message):
        result.spod.plot_mode(ax=new_axes(), **options)


def test_pyplot_is_needed_only_without_axes():
    code = """if True:
        import sys, matplotlib.figure, bspod_dask as bd
        matplotlib.use("agg")
        spod = bd.bspod(bd.datasets.broadband_tonal(500, 8), n_f=10).spod
        for plot in (spod.plot_spectrum, spod.plot_weights, spod.plot_mode, spod.animate_mode):
            plot(ax=matplotlib.figure.Figure().subplots())
        assert "matplotlib.pyplot" not in sys.modules
        assert spod.plot_mode().figure is sys.modules["matplotlib.pyplot"].gcf()
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
