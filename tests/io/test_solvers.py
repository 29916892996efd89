"""Whatever VTK reads, and Nek5000: each form of one record gives its values, times and cells."""

import json
import pickle
import re

import h5py
import numpy as np
import pytest

import bspod_dask as bd
from bspod_dask.io.mesh.kept import cells_of

pyvista = pytest.importorskip("pyvista")

XINCLUDE = "https://www.w3.org/2001/XInclude"
TIME = np.arange(1, 7) / 10
J, I = np.mgrid[:3, :4]  # noqa: E741
POINTS = np.column_stack([(I**2 + 0.25 * J).ravel(), (J + 0.125 * I**2).ravel(), np.zeros(12)])
QUADS = (4 * J + I)[:-1, :-1].reshape(-1, 1) + [0, 1, 5, 4]
AREA = 18 * (1 - 0.25 * 0.125)
P = 1 + np.random.default_rng(0).random((6, 12))


def surface(step):
    mesh = pyvista.UnstructuredGrid({pyvista.CellType.QUAD: QUADS}, POINTS)
    mesh["p"] = P[step]
    return mesh


def series(folder):
    for step in range(6):
        edge = pyvista.Line()
        edge["p"] = [0.0, 0.0]
        blocks = {"internal": surface(step), "boundary": pyvista.MultiBlock({"wall": edge})}
        pyvista.MultiBlock(blocks).save(folder / f"run_{step}.vtm")
    files = [{"name": f"run_{step}.vtm", "time": time} for step, time in enumerate(TIME)]
    (folder / "run.vtm.series").write_text(json.dumps({"file-series-version": "1.0", "files": files}))


def sampled(folder):
    for step, time in enumerate(TIME):
        (folder / f"{time:g}").mkdir()
        surface(step).save(folder / f"{time:g}" / "cut.vtk", binary=False)


def ensight(folder, steps=range(6)):
    def lines(values):
        return "".join(f"{value:12.5e}\n" for value in values)

    geometry = f"a\nb\nnode id off\nelement id off\npart\n{1:10}\ncut\ncoordinates\n{12:10}\n"
    geometry += lines(POINTS.T.ravel()) + f"quad4\n{6:10}\n"
    (folder / "geometry").write_text(geometry + "".join("%10d%10d%10d%10d\n" % (*q,) for q in QUADS + 1))  # noqa: UP031
    for step in steps:
        (folder / f"cut.{step:03}.p").write_text(f"p\npart\n{1:10}\ncoordinates\n{lines(P[step])}")
    (folder / "cut.case").write_text(
        "FORMAT\ntype: ensight gold\n\nGEOMETRY\nmodel: geometry\n\nVARIABLE\nscalar per node: 1 p cut.***.p"
        f"\n\nTIME\ntime set: 1\nnumber of steps: {len(steps)}\nfilename start number: {steps[0]}\n"
        f"filename increment: 1\ntime values:\n{lines(TIME[steps])}"
    )


def ensight_by_time(folder):
    for step, time in enumerate(TIME):
        (own := folder / f"{time:g}" / "p").mkdir(parents=True)
        ensight(own, [step])


def xdmf(folder):
    with h5py.File(folder / "run.h5", "w") as file:
        file.update({"points": POINTS, "quads": QUADS, **{f"p{step}": P[step] for step in range(6)}})
    grids = "".join(
        '<Grid GridType="Uniform"><Topology TopologyType="Quadrilateral" NumberOfElements="6">'
        '<DataItem Dimensions="6 4" NumberType="UInt" Format="HDF">run.h5:/quads</DataItem></Topology>'
        '<Geometry GeometryType="XYZ"><DataItem Dimensions="12 3" Format="HDF">run.h5:points</DataItem>'
        f'</Geometry><Time Value="{time}"/><Attribute Name="p" Center="Node">'
        f'<DataItem Dimensions="12" Format="HDF">run.h5:/p{step}</DataItem></Attribute></Grid>'
        for step, time in enumerate(TIME)
    )
    grids = f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'
    (folder / "run.xdmf").write_text(
        f'<?xml version="1.0"?><Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>'
    )


def xdmf_with_shared_mesh(folder):
    """As DOLFINx and meshio write it: a bare mesh, and a series for each field that refers to it."""
    xdmf(folder)
    text = (folder / "run.xdmf").read_text()
    mesh = re.search("<Topology.*?</Geometry>", text)[0]
    link = """<xi:include xpointer="xpointer(//Grid[@Name='mesh']/*[self::Topology or self::Geometry])"/>"""
    grids = re.search("<Domain>(.*)</Domain>", text)[1].replace(mesh, link)
    bare = f'<Grid Name="mesh" GridType="Uniform">{mesh}</Grid>'
    domain = f"""<Domain>{bare}{grids.replace('Name="p"', 'Name="T"')}{grids}</Domain>"""
    (folder / "run.xdmf").write_text(f'<Xdmf Version="3.0" xmlns:xi="{XINCLUDE}">{domain}</Xdmf>')


def xdmf_of_paraview(folder, depth=0):
    """The fields have no type, and the number of cells is the length of their list."""
    cells = np.column_stack([np.full(6, 5), QUADS]).ravel()
    with h5py.File(folder / "run.h5", "w") as file:
        file.update({"points": POINTS, "cells": cells, **{f"p{n}": P[n] for n in range(6)}})
        file.update({f"U{n}": P[n, :, None] * [1, 2, 3] for n in range(6)})

    def item(name, shape, kind="Float"):
        about = f'DataType="{kind}" Dimensions="{shape}" Format="HDF" Precision="8"'
        return f"\n<DataItem {about}>run.h5:{name}</DataItem>"

    grids = "".join(
        '<Grid CollectionType="None" GridType="Collection" Name="Collection">\n'
        * depth
        + f'<Grid Name="Grid">\n<Time Value="{time}"/><Geometry Type="XYZ">{item("points", "12 3")}'
        f'</Geometry><Topology Dimensions="30" Type="Mixed">{item("cells", "30", "Int")}</Topology>'
        f'<Attribute Center="Node" ItemType="" Name="U" Type="Scalar">{item(f"U{n}", "12 3")}</Attribute>'
        f'<Attribute Center="Node" ItemType="" Name="p" Type="None">{item(f"p{n}", "12")}</Attribute>'
        + "</Grid>"
        * (depth + 1)
        for n, time in enumerate(TIME)
    )
    grids = f'<Grid CollectionType="Temporal" GridType="Collection">{grids}</Grid>'
    (folder / "run.xmf").write_text(f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>')


def xdmf_of_groups(folder):
    xdmf_of_paraview(folder, depth=2)


def vtkhdf(folder):
    with h5py.File(folder / "run.vtkhdf", "w") as file:
        root, zeros = file.create_group("VTKHDF"), np.zeros(6, int)
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        root.update(NumberOfPoints=[12], NumberOfCells=[6], NumberOfConnectivityIds=[24], Points=POINTS)
        root.update(Connectivity=QUADS.ravel(), Offsets=4 * np.arange(7), Types=np.full(6, 9, np.uint8))
        root.update({"PointData/p": P.ravel(), "Steps/PointDataOffsets/p": 12 * np.arange(6)})
        root["Steps"].attrs["NSteps"] = 6
        root["Steps"].update(Values=TIME, NumberOfParts=zeros + 1, PartOffsets=zeros, PointOffsets=zeros)
        root["Steps"].update(CellOffsets=zeros[:, None], ConnectivityIdOffsets=zeros[:, None])


def vtkhdf_of_blocks(folder):
    vtkhdf(folder)
    with h5py.File(folder / "run.vtkhdf", "r+") as file:
        file.move("VTKHDF", "block")
        root = file.create_group("VTKHDF", track_order=True)
        root.attrs.update(Version=[2, 2], Type=np.bytes_("MultiBlockDataSet"))
        file.move("block", "VTKHDF/block")
        root.create_group("Assembly", track_order=True)["fluid"] = h5py.SoftLink("/VTKHDF/block")


def cgns(folder):
    def node(parent, name, label, values=None):
        values = np.frombuffer(values.encode(), "i1") if isinstance(values, str) else values
        kind = (
            "MT" if values is None else {"i1": "C1", "i4": "I4", "f4": "R4", "f8": "R8"}[values.dtype.str[1:]]
        )
        group = parent.create_group(name, track_order=True) if name else parent
        for key, text in (("name", name or "HDF5 MotherNode"), ("label", label), ("type", kind)):
            group.attrs.create(key, text.encode(), dtype="S3" if key == "type" else "S33")
        if values is not None:
            group[" data"] = values
        return group

    with h5py.File(folder / "run.cgns", "w", track_order=True) as file:
        node(file, "", "Root Node of HDF5 File")[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.3]))
        base = node(file, "Base", "CGNSBase_t", np.int32([2, 2]))
        node(node(base, "Steps", "BaseIterativeData_t", np.int32([6])), "TimeValues", "DataArray_t", TIME)
        zone = node(base, "Zone", "Zone_t", np.int32([[4, 3], [3, 2], [0, 0]]))
        node(zone, "ZoneType", "ZoneType_t", "Structured")
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for name, values in zip("XY", POINTS.T, strict=False):
            node(grid, f"Coordinate{name}", "DataArray_t", values.reshape(3, 4))
        for step in range(6):
            node(node(zone, f"Flow{step}", "FlowSolution_t"), "p", "DataArray_t", P[step].reshape(3, 4))
        names = np.frombuffer("".join(f"Flow{step}".ljust(32) for step in range(6)).encode(), "i1")
        steps = node(zone, "Steps", "ZoneIterativeData_t")
        node(steps, "FlowSolutionPointers", "DataArray_t", names.reshape(6, 32))


def plot3d(folder):
    np.savetxt(folder / "wing.xyz", POINTS.T, header="4 3 1", comments="")
    for step, time in enumerate(TIME):
        np.savetxt(folder / f"q.{step + 1:04}", [P[step]] * 5, header=f"4 3 1\n0.3 0 1e6 {time}", comments="")


def nek5000(folder):
    """Six elements of 2 x 2 nodes, in another order in each file. Only the first has the mesh."""
    for step, time in enumerate(TIME):
        order = np.roll(np.arange(6), step)
        nodes = QUADS[order][:, [0, 1, 3, 2]]
        head = f"#std 8  2  2  1 6 6 {time:.13E} {step} 0 1 {'P' if step else 'XP'} 0.0000000E+00 F".ljust(
            132
        )
        parts = [np.float32(6.54321), np.int32(order + 1), P[step, nodes]]
        parts[2:2] = [] if step else [POINTS[nodes, :2].transpose(0, 2, 1)]
        (folder / f"jet0.f{step + 1:05}").write_bytes(head.encode() + b"".join(p.tobytes() for p in parts))


FORMS = [
    series,
    sampled,
    ensight,
    ensight_by_time,
    xdmf,
    xdmf_with_shared_mesh,
    xdmf_of_paraview,
    xdmf_of_groups,
    vtkhdf,
    vtkhdf_of_blocks,
    cgns,
    plot3d,
    nek5000,
]


@pytest.mark.parametrize("write", FORMS)
def test_every_form_gives_the_values_times_and_cells(write, tmp_path):
    write(tmp_path)
    record = pickle.loads(pickle.dumps(bd.open_record(tmp_path)))
    field = record["Density" if write is plot3d else "p"]
    nodes = QUADS[:, [0, 1, 3, 2]].ravel() if write is nek5000 else np.arange(12)
    rtol = 1e-5 if write in (ensight, ensight_by_time) else 1e-10
    np.testing.assert_allclose(field.values.reshape(6, -1), P[:, nodes], rtol=rtol)
    np.testing.assert_array_equal(record.x.values.ravel(), POINTS[nodes, 0])
    np.testing.assert_array_equal(record.time, TIME)
    np.testing.assert_allclose(bd.weights.cell_sizes(field).sum(), AREA)
    assert len(cells_of(field)) == 6


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (sampled, "0.3/cut.vtk"),
        (ensight, "cut.002.p"),
        (ensight, "geometry"),
        (ensight_by_time, "0.3/p/cut.002.p"),
        (plot3d, "q.0003"),
        (nek5000, "jet0.f00003"),
    ],
)
def test_a_truncated_file_is_named(write, name, tmp_path):
    write(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-60])
    with pytest.raises(bd.RecordError, match=name.replace("/", ".")):
        bd.open_record(tmp_path).compute()


@pytest.mark.parametrize(("write", "name"), [(series, "run_2/*.vtu"), (ensight, "*2.p"), (xdmf, "run.h5")])
def test_the_files_behind_a_list_count(write, name, tmp_path):
    write(tmp_path)
    (part,) = tmp_path.glob(name)
    before = bd.open_record(tmp_path).p.data.name
    part.write_bytes(part.read_bytes() + b"\n")
    assert bd.open_record(tmp_path).p.data.name != before
    part.unlink()
    with pytest.raises(bd.RecordError, match=part.name):
        bd.open_record(tmp_path)


def test_paraviews_xdmf_keeps_its_vectors_or_is_refused(tmp_path):
    xdmf_of_paraview(tmp_path)
    np.testing.assert_array_equal(bd.open_record(tmp_path).v, 2 * P)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["cells"][5] = 16
    with pytest.raises(bd.RecordError, match=r"polyhedra.*\.pvd"):
        bd.open_record(tmp_path)
    (folder := tmp_path / "Strömung").mkdir()
    xdmf_of_groups(folder)
    with pytest.raises(bd.RecordError, match=r"no time of their own.*\.pvd"):
        bd.open_record(folder)


def test_a_block_is_chosen_by_region(tmp_path):
    series(tmp_path)
    assert "region=" in bd.open_record(tmp_path).encoding["left_out"]["blocks 'boundary/wall'"]
    np.testing.assert_array_equal(bd.open_record(tmp_path, region="wall").cell_size, [0.5, 0.5])
    with pytest.raises(bd.OptionError, match="'internal', 'boundary/wall'"):
        bd.open_record(tmp_path, region="inlet")


def test_parts_are_joined_without_their_ghosts_and_bare_initial_conditions(tmp_path):
    items = ""
    for step in range(6):
        mesh = surface(step)
        mesh.clear_data()
        mesh.cell_data["p" if step else "k"] = P[step, :6]
        for part, (cells, ghosts) in enumerate((([0, 1, 2, 3], [0, 0, 0, 1]), ([2, 3, 4, 5], [1, 0, 0, 0]))):
            own = mesh.extract_cells(cells)
            own.cell_data["vtkGhostType"] = np.uint8(ghosts)
            own.save(tmp_path / f"{part}_{step}.vtu")
            items += f'<DataSet timestep="{step}" part="{part}" file="{part}_{step}.vtu"/>'
    (tmp_path / "a.pvd").write_text(f'<VTKFile type="Collection"><Collection>{items}</Collection></VTKFile>')
    record = bd.open_record(tmp_path / "a.pvd")
    np.testing.assert_array_equal(record.p, P[1:, :6])
    np.testing.assert_allclose(record.cell_size.sum(), AREA)
    assert "lack 'p'" in record.encoding["left_out"]["time 0"]


def test_a_surface_that_moves_a_little_is_refused(tmp_path):
    sampled(tmp_path)
    moved = surface(3)
    moved.points = POINTS + [0, 2e-4, 0]
    moved.save(tmp_path / "0.4" / "cut.vtk")
    with pytest.raises(bd.RecordError, match=r"mesh moves or changes.*0\.4"):
        bd.open_record(tmp_path).compute()


def test_times_that_ensight_rounds_together_are_refused(tmp_path):
    ensight(tmp_path)
    case = tmp_path / "cut.case"
    case.write_text(case.read_text().replace("3.00000e-01", "2.00000e-01"))
    with pytest.raises(bd.RecordError, match="6 steps, but only 5 different times"):
        bd.open_record(tmp_path)


def test_ensight_variables_at_other_times_are_refused(tmp_path):
    ensight(tmp_path)
    case = tmp_path / "cut.case"
    text = case.read_text().replace("VARIABLE\n", "VARIABLE\nscalar per node: 2 T cut.***.p\n")
    case.write_text(text + "time set: 2\nnumber of steps: 2\nfilename numbers: 0 5\ntime values: 0.1 0.6\n")
    with pytest.raises(bd.RecordError, match="at different times"):
        bd.open_record(tmp_path)


def test_workers_are_not_sent_the_mesh(tmp_path):
    mesh = pyvista.ImageData(dimensions=(200, 100, 1)).cast_to_unstructured_grid()
    mesh.points = np.asarray(mesh.points)[:, [1, 0, 2]]
    for step in range(2):
        mesh["p"] = step + mesh.points[:, 0]
        mesh.save(tmp_path / f"a{step}.vtu")
    record = bd.open_record(tmp_path)
    assert len(sent := pickle.dumps(record.p.data)) < 10_000
    np.testing.assert_array_equal(pickle.loads(sent)[1].compute(), np.tile(1 + record.x, (200, 1)))
