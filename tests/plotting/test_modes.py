import io
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.animation import AbstractMovieWriter
from matplotlib.figure import Figure

import bspod_dask as bd
from tests.plotting.pictures import TIME, axis, new_axes, pulsing, seen_at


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


def test_values_without_positions_are_drawn_by_name():
    wave = np.cos(8 * np.pi * TIME)
    forces = bd.bspod(xr.Dataset({"Cd": 4 * wave, "$Cl": -3 * wave}), n_f=4)
    sensors = pulsing(xr.DataArray([4, -3], dims="point"), sensor=("point", ["Cd", "$Cl"]))
    for result in (forces, sensors):
        ax = result.spod.plot_mode(ax=new_axes())
        assert [label.get_text() for label in ax.get_xticklabels()] == ["Cd", "$Cl"]
        np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.8, -0.6])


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
        ({"variable": "P"}, "Did you mean 'p'"),
        ({"xlim": (7, 9)}, "within -0.5 to 3.5"),
        ({"ylim": 2}, "shows nothing"),
        ({"strouhal": (1, 0)}, "both positive"),
        ({"mean_contours": "w"}, "no variable"),
    ],
)
def test_bad_options_name_the_choices(options, message):
    result = pulsing(axis("x", np.arange(4.0)) + axis("y", np.arange(3.0)))
    with pytest.raises(bd.OptionError, match=message):
        result.spod.plot_mode(ax=new_axes(), **options)


def test_an_animation_has_a_limited_number_of_frames_and_no_wide_margins():
    result = pulsing(axis("x", np.arange(4.0)) + axis("y", np.arange(12.0)))
    with pytest.raises(bd.OptionError, match="from 3 to 1000"):
        result.spod.animate_mode(frames=10**6)
    writer = Lines()
    writer.grab_frame = lambda **_: writer.curves.append(writer.fig.get_tightbbox().frozen())
    result.spod.animate_mode(frames=3).save("unused", writer=writer)
    pyplot.close(writer.fig)
    size = writer.fig.get_size_inches()
    for drawn in writer.curves:
        assert (drawn.min >= 0).all() and (drawn.max <= size).all() and (drawn.size > 0.85 * size).all()


@pytest.fixture(scope="module")
def two_tones():
    """In noise, with a mean u that grows with y."""
    t, x, y = np.arange(400.0), axis("x", np.arange(8.0)), axis("y", np.arange(5.0))
    t = xr.DataArray(t, {"time": ("time", t / 100, {"units": "s"})}) / 100
    waves = np.cos(20 * np.pi * t - x) + 2 * np.cos(54 * np.pi * t + y)
    noise = np.random.default_rng(0).normal(0, 0.1, (2, *waves.shape))
    return bd.bspod(xr.Dataset({"u": waves + noise[0] + 3 * y, "v": waves * x / 8 + noise[1]}), n_f=10)


def panels(figure):
    return {
        (ax.get_subplotspec().rowspan.start, ax.get_subplotspec().colspan.start): ax
        for ax in figure.axes
        if ax.get_title()
    }


def test_the_grid_has_a_row_for_each_tone_and_a_column_for_each_field(two_tones):
    found = panels(two_tones.spod.plot_modes(figure=Figure()))
    assert list(found) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    for (row, column), ax in found.items():
        assert ax.get_title() == f"mode 0 at {(10, 27)[row]} Hz"
        mode = two_tones.spod.at((10, 27)[row]).modes[0, column]
        np.testing.assert_array_equal(ax.collections[0].get_array(), mode.real.transpose("y", "x"))
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("x" * row, "y" * (1 - column))


def test_the_grid_takes_frequencies_modes_and_fields(two_tones):
    found = panels(two_tones.spod.plot_modes(27, [0, 2], "v", strouhal=(0.5, 10), figure=Figure()))
    assert found[0, 0].get_title() == "mode 0 at St = 1.35"
    mode = two_tones.spod.at(27).modes.sel(mode=2, variable="v")
    np.testing.assert_array_equal(found[0, 1].collections[0].get_array(), mode.real.transpose("y", "x"))
    with pytest.raises(bd.OptionError, match="120 panels"):
        two_tones.spod.plot_modes(two_tones.band, [0, 1, 2], figure=Figure())


def test_a_field_that_is_zero_has_a_column_only_on_request():
    u = np.cos(8 * np.pi * TIME) * axis("x", np.arange(4.0))
    spod = bd.bspod(xr.Dataset({"w": 0 * u, "u": u}), n_f=4).spod
    for variables, labels in ((None, ["Re u"]), (["w", "u"], ["Re w", "Re u"])):
        assert [ax.get_ylabel() for ax in spod.plot_modes(4, 0, variables, figure=Figure()).axes] == labels


def test_without_tones_the_grid_has_the_strongest_bands_and_skips_modes_beyond_the_rank():
    result = bd.bspod(np.random.default_rng(1).normal(size=(200, 2)), n_f=10, dt=1, ell=0)
    found = panels(result.spod.plot_modes(modes=[0, 2], figure=Figure()))
    strongest = np.sort(result.band.values[np.argsort(result.eigenvalue.values[:, 0])[-3:]])
    assert list(found) == [(0, 0), (1, 0), (2, 0)]
    np.testing.assert_allclose([float(ax.get_title().split()[-1]) for ax in found.values()], strongest, 1e-3)


def test_contours_follow_the_mean_of_the_field_named(two_tones):
    ax = two_tones.spod.plot_mode(variable="v", mean_contours="u", xlim=(1, None), ax=new_axes())
    contours = ax.collections[1]
    assert len(contours.levels) > 3 and ax.get_xlim() == (1, 7.5)
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(3 * path.vertices[:, 1], level, atol=0.03)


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
