"""OpenFOAM cases as they are left: in any format, decomposed, half reconstructed, or killed."""

import pickle
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.io.mesh import shapes
from bspod_dask.io.mesh.kept import cells_of
from bspod_dask.io.snapshots import series
from tests.io.foam import EDGES, TIME, Case, P, U


def assert_is_the_case(record, steps=slice(None), dtype=np.float64):
    np.testing.assert_array_equal(record.time, TIME[steps])
    np.testing.assert_array_equal(record.p, P[steps].astype(dtype))
    np.testing.assert_array_equal(record.v, U[steps, :, 1].astype(dtype))
    np.testing.assert_allclose(record.x, (EDGES[1:] + EDGES[:-1]) / 2)
    np.testing.assert_allclose(record.cell_size, 2 * np.diff(EDGES))
    assert (record.p.dtype, record.p.units, record.v.units) == (dtype, "Pa", "m/s")
    cells = cells_of(record)
    assert set(cells.types) == {shapes.HEXAHEDRON} and len(cells.points) == 28


@pytest.mark.parametrize("form", ["ascii", "gzip", "binary", "bare", "single"])
@pytest.mark.parametrize("layout", [Case.whole, Case.decomposed, Case.collated])
def test_every_form_gives_the_same_record_without_vtk(layout, form, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    layout(Case(tmp_path, form))
    assert_is_the_case(bd.open_record(tmp_path), dtype=np.float32 if form == "single" else np.float64)


@pytest.mark.parametrize("has_addresses", [True, False])
def test_each_time_comes_from_where_it_is_whole(has_addresses, tmp_path, monkeypatch):
    case = Case(tmp_path).whole(range(3)).decomposed(range(2, 6)).collated(range(6, 8))
    case.fields(".", [4], names=["U"])
    for path in () if has_addresses else list(tmp_path.rglob("cellProcAddressing")):
        path.unlink()
    record = bd.open_record(tmp_path)
    assert "3 times reconstructed, 5 decomposed" in record.encoding["source_format"]
    # As on a worker, which is not sent the grid of a large mesh.
    monkeypatch.setattr(series, "_MOST_SENT", 0)
    assert_is_the_case(pickle.loads(pickle.dumps(record)))


def test_a_killed_job_loses_only_its_last_time(tmp_path):
    Case(tmp_path).decomposed()
    (tmp_path / "processor1/0.08/p").unlink()
    with pytest.warns(UserWarning, match=r"processor1.0\.08"):
        record = bd.open_record(tmp_path)
    assert_is_the_case(record, slice(7))
    assert "unfinished" in record.encoding["left_out"]["time 0.08"]
    shutil.rmtree(tmp_path / "processor0/0.03")
    with pytest.raises(bd.RecordError, match=r"processor0.0\.03.U is missing"):
        bd.open_record(tmp_path)


def test_a_missing_processor_is_named(tmp_path):
    Case(tmp_path).decomposed()
    shutil.rmtree(tmp_path / "processor1")
    with pytest.raises(bd.RecordError, match="borders on processor1"):
        bd.open_record(tmp_path)


def test_regions(tmp_path):
    case = Case(tmp_path).mesh("constant/fluid").mesh("constant/solid", shift=36)
    case.fields(".", region="fluid").fields(".", region="solid", names=["T"])
    with pytest.raises(bd.RecordError, match="regions 'fluid', 'solid'.*--region"):
        bd.open_record(tmp_path)
    assert_is_the_case(bd.open_record(tmp_path, region="fluid"))
    solid = bd.open_record(tmp_path, variables="T")
    assert solid.x[0] == 36.5 and "region 'fluid'" in solid.encoding["left_out"]
    with pytest.raises(bd.OptionError, match="no region 'air'"):
        bd.open_record(tmp_path, region="air")


@pytest.mark.parametrize("moved", [["0.05"], ["0.03", "0.04"]])
def test_a_mesh_that_moves_is_refused(moved, tmp_path):
    case = Case(tmp_path).whole()
    case.mesh("0.02")
    assert_is_the_case(bd.open_record(tmp_path))
    for name, shift in zip(moved, (1e-3, 0), strict=False):
        case.mesh(name, shift=shift)
    with pytest.raises(bd.RecordError, match="mesh moves or changes"):
        bd.open_record(tmp_path).compute()


def test_uniform_fields_and_names_that_clash(tmp_path):
    case = Case(tmp_path).whole()
    for time in TIME:
        case.put(f"{time:g}/V", "volScalarField", [b"internalField uniform 7;"])
        case.put(f"{time:g}/Ub", "volVectorField", [b"internalField nonuniform List<vector> 6{(1 2 3)};"])
        case.put(f"{time:g}/phi", "surfaceScalarField", [b"internalField uniform 0;"])
    record = bd.open_record(tmp_path)
    assert_is_the_case(record)
    assert (
        list(record) == ["u", "v", "w", "p"] and "surfaceScalarField" in record.encoding["left_out"]["'phi'"]
    )
    others = bd.open_record(tmp_path, variables=["V", "Ub_y"])
    assert (others.V == 7).all() and (others.Ub_y == 2).all()


@pytest.mark.parametrize("form", ["ascii", "gzip", "binary"])
@pytest.mark.parametrize("name", ["0.04/U", "constant/polyMesh/faces"])
def test_a_truncated_file_is_named(name, form, tmp_path):
    Case(tmp_path, form).collated()
    (victim,) = tmp_path.glob(f"processors2/{name}*")
    victim.write_bytes(victim.read_bytes()[:-40])
    with pytest.raises(bd.RecordError, match=name.replace("/", ".")):
        bd.open_record(tmp_path).compute()


@pytest.mark.parametrize("form", ["case", "decomposed_only", "case/VTK", "case/EnSight"])
def test_the_real_wake(form, shared_data):
    if "/" in form:
        pytest.importorskip("pyvista")
    record = bd.open_record(shared_data / "wake" / form)
    expected = xr.load_dataset(shared_data / "wake" / "record.nc", engine="h5netcdf").isel(
        time=slice(-3, None)
    )
    for name in ("u", "v", "x", "y", "time"):
        np.testing.assert_allclose(record[name], expected[name], atol=1e-6)
    np.testing.assert_allclose(bd.weights.cell_sizes(record), expected.cell_volume, rtol=1e-5)
    np.testing.assert_allclose(cells_of(record).polygons().sizes(), expected.cell_volume, rtol=1e-5)
