"""Bodies stay empty, and the flow around them has no gaps, judged by the pixels."""

import numpy as np
import pytest
import xarray as xr

from bspod_dask.io.mesh import shapes
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.mesh.kept import cell_coords
from tests.plotting.pictures import axis, new_axes, pulsing, seen_at


def painted(z, points, **options):
    """Whether each of `points` is coloured, for a uniform mode at the places `z`. Both are complex."""
    dims = ("j", "i") if z.ndim == 2 else "point"
    x, y = xr.DataArray(z.real, dims=dims), xr.DataArray(z.imag, dims=dims)
    ax = pulsing(1 + 0 * x, x=x, y=y).spod.plot_mode(ax=new_axes(), colorbar=False, **options)
    return [seen != "blank" for seen in seen_at(ax, *np.column_stack([np.real(points), np.imag(points)]))]


def lattice(step, width=3):
    line = np.arange(step / 2 - width, width, step)
    return np.add.outer(1j * line, line).ravel()


def outside_square(z, half):
    return z[np.maximum(abs(z.real), abs(z.imag)) > half]


@pytest.mark.parametrize("wall_step", [1e-4, 2e-2])
def test_an_airfoil_among_scattered_boundary_layer_cells_stays_blank(wall_step):
    around = np.exp(2j * np.pi * np.arange(120) / 120)
    circle = -0.08 + 0.05j + 1.09 * np.outer(1 + np.geomspace(wall_step, 7, 40), around)
    inside, outside = [-1.5, 0.1j, 0.5 + 0.12j, 1 + 0.1j], [0.5j, -0.3j, 1 - 0.2j, 2.3, -2.3]
    seen = painted((circle + 1 / circle).ravel(), inside + outside, xlim=(-2.5, 2.5), ylim=(-1, 1))
    assert seen == [False] * 4 + [True] * 5


def test_a_square_among_the_centres_of_a_graded_mesh_keeps_its_corners():
    line = np.sinh(np.arange(-2.95, 3, 0.1))
    z = np.random.default_rng(0).permutation(outside_square(np.add.outer(1j * line, line).ravel(), 0.52))
    corners = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    seen = painted(z, [*(0.48 * corners), *(0.56 * corners)], xlim=(-1, 1), ylim=(-1, 1))
    assert seen == [False] * 4 + [True] * 4


def test_random_or_refined_points_have_holes_only_at_bodies():
    random = np.random.default_rng(0).uniform(-3, 3, (5000, 2)) @ [1, 1j]
    refined = np.concatenate([outside_square(lattice(0.25), 1.5), lattice(0.125, 1.5)])
    probes = lattice(0.13, 2.6)
    for z in (random, refined):
        seen = np.array(painted(z[abs(z) > 0.7], probes))
        assert seen[abs(probes) > 0.95].all() and not seen[abs(probes) < 0.55].any()


@pytest.mark.parametrize("turned", [False, True])
def test_an_o_grid_is_closed_but_a_sector_is_not(turned):
    angles = 2 * np.pi * (np.arange(24) + 0.5) / 24
    for count, closed in ((24, True), (22, False)):
        z = np.outer(np.geomspace(1, 3, 8), np.exp(1j * angles[:count]))
        assert painted(z.T if turned else z, [2, 2j, 0]) == [closed, True, False]


def test_the_cut_of_a_c_grid_is_closed():
    along, outwards = np.linspace(-2.5, 2.5, 60), np.linspace(0.05, 1.5, 15)[:, None]
    z = (along + 1j * (outwards + 0.3 * (1 - (along / 1.5) ** 2).clip(0))) ** 2
    assert painted(z, [4, 5.5, 1, 1 + 1j], xlim=(-2, 6), ylim=(-2, 2)) == [True, True, False, True]


def test_a_pipe_is_drawn_up_to_its_axis():
    r, theta = axis("r", np.arange(0.5, 4)), axis("theta", np.arange(0, 360, 20), units="degree")
    ax = pulsing(1 + 0 * r * theta).spod.plot_mode(ax=new_axes())
    assert seen_at(ax, (0.1, 0.1), (2, -0.3), (3.2, 3.2)) == ["red", "red", "blank"]


def test_the_gap_between_two_fields_of_view_stays_blank():
    x, y = axis("x", np.r_[0:5, 15:20]), axis("y", np.arange(6))
    ax = pulsing(x - 7 + 0 * y).spod.plot_mode(ax=new_axes())
    assert seen_at(ax, (4, 2), (6, 2), (13, 2), (15, 2)) == ["blue", "blank", "blank", "red"]


@pytest.mark.parametrize("names", [("x", "y"), ("x/D", "y/D"), ("xc", "zc"), ("lon", "lat")])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("as_arrays", [False, True])
def test_axes_follow_the_coordinates_in_any_order_of_dimensions(names, order, as_arrays):
    across, up = axis(names[0], np.arange(6.0)[::-1]), axis(names[1], np.arange(4.0))
    shape, coords = (across - 1.5 + 0 * up).transpose(*names[::order]), {}
    if as_arrays:
        coords = {name: (("a", "b"), shape[name].broadcast_like(shape).values) for name in names}
        shape = xr.DataArray(shape.values, dims=("a", "b"))
    ax = pulsing(shape, **coords).spod.plot_mode(ax=new_axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == names
    assert seen_at(ax, (0, 3), (5, 0)) == ["blue", "red"]


def test_rows_that_count_downwards_are_drawn_so():
    ax = pulsing(axis("x", np.arange(6)) + axis("y", np.arange(4), positive="down")).spod.plot_mode(
        ax=new_axes()
    )
    assert ax.get_ylim() == (3.5, -0.5)


def on_mesh(cells, function):
    """The result with the mode `function(x, y, z)` in the cells or at the vertices."""
    places = cells.measure()[1] if cells.in_cells else cells.points
    shape = xr.DataArray(
        function(*places.T), {k: ("point", v) for k, v in zip("xyz", places.T, strict=True)}, "point"
    )
    return pulsing(shape.assign_coords(cell_coords(cells, shape)))


def blocks(layers, *, in_cells):
    """Unit cubes, sheared along x, three by three but for those in the middle."""
    z, y, x = np.mgrid[: layers + 1, :4, :4].reshape(3, -1).astype(float)
    first = [16 * k + 4 * j + i for k, j, i in np.ndindex(layers, 3, 3) if (i, j) != (1, 1)]
    corners = np.add.outer(first, [0, 1, 5, 4, 16, 17, 21, 20])
    return Cells.uniform(np.column_stack([x + 0.1 * y, y, z]), shapes.HEXAHEDRON, corners, in_cells=in_cells)


def test_a_mesh_is_drawn_from_its_cells_also_after_a_selection():
    result = on_mesh(blocks(1, in_cells=True), lambda x, y, z: x - 1)
    points = (0.08, 0.05), (3.2, 2.95), (1.2, 1.08), (2.1, 1.92)
    assert seen_at(result.spod.plot_mode(ax=new_axes()), *points) == ["blue", "red", "blank", "blank"]
    ax = result.isel(point=[7, 5, 2, 0, 3]).spod.plot_mode(ax=new_axes())
    assert seen_at(ax, *points[:2], (1.5, 0.5)) == ["blue", "red", "blank"]


def test_a_line_across_a_mesh_is_broken_at_the_body():
    result = on_mesh(blocks(1, in_cells=True), lambda x, y, z: x)
    x, values = result.spod.plot_mode(plane={"y": 1.2}, ax=new_axes()).lines[0].get_xydata().T
    np.testing.assert_allclose(x[[0, 2]], [0.65, 2.65])
    np.testing.assert_allclose(values / values[0], [1, np.nan, 2.65 / 0.65])


def test_a_volume_of_cells_is_sliced():
    result = on_mesh(blocks(2, in_cells=True), lambda x, y, z: 1.2 - z)
    ax = result.spod.plot_mode(plane={"y": 1.9}, ax=new_axes())
    assert (ax.get_title(), ax.get_ylabel()) == ("mode 0 at 4 Hz, y = 1.9", "z")
    np.testing.assert_allclose(ax.get_xlim(), (0.19, 3.19), rtol=1e-6)
    assert seen_at(ax, (0.3, 0.1), (3.1, 1.9), (1.7, 1)) == ["red", "blue", "blank"]
    for plane, colour in (({"z": 0}, "red"), (None, "blue"), ({"z": 2}, "blue")):
        assert seen_at(result.spod.plot_mode(plane=plane, ax=new_axes()), (0.5, 0.5)) == [colour]


def test_a_slice_between_vertices_is_interpolated():
    result = on_mesh(blocks(2, in_cells=False), lambda x, y, z: 1 + z)
    ax = result.spod.plot_mode(plane={"z": 1.25}, ax=new_axes())
    np.testing.assert_allclose(ax.collections[0].get_array(), 2.25 / np.sqrt(16 * (1 + 4 + 9)))
    assert seen_at(ax, (0.5, 0.5), (1.6, 1.5)) == ["red", "blank"]
