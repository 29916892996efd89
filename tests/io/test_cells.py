"""Cells are measured rightly, and stay with their points."""

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.io.mesh import kept, shapes
from bspod_dask.io.mesh.cells import Cells, offsets_of
from bspod_dask.io.mesh.kept import cell_coords, cells_of
from bspod_dask.io.mesh.vtk_cells import from_pyvista, to_pyvista

L_SHAPE = np.array([[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4]], float)


def l_prism(flipped=()):
    """A concave polyhedron, 2 high, whose mean corner lies outside it."""
    points = np.array([[x, y, z] for z in (0, 2) for x, y in L_SHAPE])
    faces = [face[::-1] if i in flipped else face for i, face in enumerate(shapes.FACES[16])]
    ends = np.zeros(36, bool)
    ends[offsets_of([len(face) for face in faces])[1:] - 1] = True
    return Cells(points, np.uint8([shapes.POLYHEDRON]), np.array([0, 36]), np.concatenate(faces), True, ends)


def strip(in_cells, n=6):
    """A record on a row of ever wider, slanted quadrilaterals of height 1."""
    x = np.arange(n + 1.0) ** 2
    points = np.array([[a + 0.25 * y, y + 0.1 * a] for a in x for y in (0, 1)])
    cells = Cells.uniform(points, shapes.QUAD, 2 * np.arange(n)[:, None] + [0, 2, 3, 1], in_cells=in_cells)
    places = cells.measure()[1] if in_cells else points
    values = np.random.default_rng(0).normal(size=(16, len(places)))
    coords = {"x": ("point", places[:, 0]), "y": ("point", places[:, 1]), "time": np.arange(16.0)}
    record = xr.Dataset({"u": (("time", "point"), values), "v": (("time", "point"), -values)}, coords)
    return record.assign_coords(cell_coords(cells, record.u[0])), cells


def outlines(cells):
    return cells.points[cells.padded()]


def test_a_concave_polyhedron():
    cells = l_prism()
    sizes, centres = cells.measure()
    np.testing.assert_allclose(sizes, 14)
    np.testing.assert_allclose(centres, [[9.5 / 7, 9.5 / 7, 1]])
    np.testing.assert_allclose(cells.polygons().measure()[0], 7)


def test_every_shape_agrees_with_vtk():
    pyvista = pytest.importorskip("pyvista")
    from pyvista.examples import cells as examples

    names = "Line PolyLine Triangle Quadrilateral Pixel Polygon Tetrahedron Voxel Hexahedron Wedge Pyramid"
    names += " PentagonalPrism HexagonalPrism Polyhedron QuadraticTriangle QuadraticHexahedron"
    meshes = [getattr(examples, name)() for name in names.split()]
    for name, mesh in zip(names.split(), meshes, strict=True):
        cells = from_pyvista(mesh, in_cells=False)
        expected = abs(mesh.compute_cell_sizes()[("Length", "Area", "Volume")[cells.dimension - 1]][0])
        np.testing.assert_allclose(cells.sizes(), expected / mesh.n_points, rtol=1e-6, err_msg=name)
    mixed = Cells.join([from_pyvista(mesh, in_cells=True) for mesh in meshes] + [l_prism()]).select(
        np.array([16, 8, 13, 6])
    )
    again = to_pyvista(mixed)
    assert isinstance(again, pyvista.UnstructuredGrid)
    assert [again.get_cell(i).n_faces for i in range(4)] == [8, 6, meshes[13].get_cell(0).n_faces, 4]
    np.testing.assert_allclose(from_pyvista(again, in_cells=True).sizes(), mixed.sizes())


def test_faces_that_turn_either_way():
    cells = l_prism(flipped=(0, 1))
    cells.points[:] = [[np.cos(k * np.pi / 3), np.sin(k * np.pi / 3), z] for z in (0, 2) for k in range(6)]
    np.testing.assert_allclose(cells.sizes(), 3 * np.sqrt(3))


@pytest.mark.parametrize("in_cells", [True, False])
def test_cells_survive_every_route(in_cells, tmp_path):
    record, cells = strip(in_cells)
    converted = bd.convert(record, tmp_path / "record.zarr")
    bd.bspod(converted["u"], 4, store=tmp_path / "result.zarr")
    stored = bd.open_result(tmp_path / "result.zarr")
    exported = xr.load_dataset(bd.export(stored, tmp_path / "result.nc"), engine="h5netcdf")
    for holder in (record["u"] * 2, converted, stored.modes[0, 0], exported):
        np.testing.assert_allclose(outlines(cells_of(holder)), outlines(cells), rtol=1e-6)
        np.testing.assert_allclose(holder.cell_size.sum(), 36 * 0.975)


def test_cells_follow_a_selection():
    record, cells = strip(in_cells=True)
    chosen = cells_of(record.isel(point=[4, 0, 2]))
    np.testing.assert_allclose(outlines(chosen), outlines(cells)[[4, 0, 2]], rtol=1e-6)
    record, cells = strip(in_cells=False)
    chosen = cells_of(record.isel(point=[9, 3, 2, 4, 5, 0]))
    np.testing.assert_allclose(outlines(chosen), outlines(cells)[[1]], rtol=1e-6)


@pytest.mark.parametrize("in_cells", [True, False])
def test_cells_that_no_longer_fit_are_dropped(in_cells):
    record, _ = strip(in_cells)
    moved = record.assign_coords(x=record.x + 3)
    bare = record.assign_coords(mesh_index=record.mesh_index.drop_attrs())
    for other in (moved, bare, xr.concat([record, moved], "point"), record.isel(point=0)):
        assert cells_of(other) is None


def test_a_huge_mesh_keeps_only_its_sizes(monkeypatch):
    monkeypatch.setattr(kept, "MOST_PACKED", 10)
    record, _ = strip(in_cells=True)
    assert cells_of(record) is None
    np.testing.assert_allclose(bd.weights.cell_sizes(record), 0.975 * np.arange(1, 12, 2))


@pytest.mark.parametrize("in_cells", [True, False])
@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.pvd"])
def test_modes_are_exported_on_their_cells(name, in_cells, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    record, cells = strip(in_cells)
    result = bd.bspod(record, 4).isel(band=[1], point=slice(None, 1, -1))
    mesh = pyvista.read(bd.export(result, tmp_path / name))
    mesh = mesh[0] if name == "a.pvd" else mesh
    places = mesh.cell_centers().points if in_cells else mesh.points
    np.testing.assert_allclose(places[:, 0], result.x, rtol=1e-6)
    np.testing.assert_allclose(mesh.area, cells.measure()[0][1 + in_cells :].sum(), rtol=1e-6)
    data = mesh.cell_data if in_cells else mesh.point_data
    np.testing.assert_array_equal(data["v_mode0_imag"], result.modes[0, 0, 1].imag)


def test_polyhedra_are_exported_beside_other_cells(tmp_path):
    pyvista = pytest.importorskip("pyvista")
    corner = Cells.uniform(np.eye(4, 3) - 2, shapes.TETRAHEDRON, np.array([[3, 0, 1, 2]]), in_cells=True)
    cells = Cells.join([corner, l_prism(), corner])
    coords = {name: ("point", axis) for name, axis in zip("xyz", cells.measure()[1].T, strict=True)}
    record = xr.DataArray(np.random.default_rng(0).normal(size=(8, 3)), coords, ("time", "point"))
    result = bd.bspod(record.assign_coords(cell_coords(cells, record[0])), 2, dt=1)
    mesh = pyvista.read(bd.export(result, tmp_path / "a.vtu"))
    assert [(cell.n_points, cell.n_faces) for cell in map(mesh.get_cell, range(3))] == [
        (4, 4),
        (12, 8),
        (4, 4),
    ]
    np.testing.assert_allclose(from_pyvista(mesh, in_cells=True).sizes(), [1 / 6, 14, 1 / 6])


def test_fields_whose_names_collide_stay_apart(tmp_path):
    pyvista = pytest.importorskip("pyvista")
    record, _ = strip(in_cells=True)
    result = bd.bspod(xr.Dataset({"u<": record.u, "u>": record.v, "u_2": 3 * record.u}), 4).isel(band=0)
    mesh = pyvista.read(bd.export(result, tmp_path / "a.vtu"))
    for name, expected in zip(("u_", "u_3", "u_2"), result.modes[0], strict=True):
        np.testing.assert_array_equal(mesh[f"{name}_mode0_real"], expected.real)
