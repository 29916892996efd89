"""Each format carries a travelling wave through to its frequency and direction."""

import pickle
import sys

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.engine.source.origin import origin_of
from tests.io import waves


def assert_is_the_wave(field, dt=None):
    leading = bd.bspod(field, n_f=3, ell=np.inf, n_modes=1, dt=dt).isel(mode=0)
    peak = leading.isel(band=int(leading.eigenvalue.argmax("band")))
    assert float(peak.frequency) == pytest.approx(waves.FREQUENCY, rel=1e-9)
    # The mode evolves as exp(+2πift), so a wave that moves towards +x has a phase that falls with x.
    mode, x = (part.values.ravel() for part in xr.broadcast(peak.modes, peak.x))
    unwound = (mode * np.exp(1j * waves.WAVENUMBER * x))[np.isfinite(mode)]
    np.testing.assert_allclose(np.angle(unwound / unwound[0]), 0, atol=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", waves.WRITERS)
def test_travelling_wave(name, tmp_path):
    folder = tmp_path / "run [1] µ"
    folder.mkdir()
    path = waves.WRITERS[name](folder)
    record = bd.open_record(path)

    assert ("time" in record.coords) == (name in waves.TIMED)
    assert set(record.data_vars) - {"w", "p"} == {"u", "v"}
    assert record.u.data.name == bd.open_record(path).u.data.name != record.v.data.name
    assert all(own.startswith(str(folder)) for own in origin_of(record.u.data).paths)
    values = pickle.loads(pickle.dumps(record)).compute()
    if "point" in values.dims:
        values = values.set_index(point=["y", "x"]).unstack()
    values = values.sortby("y", ascending=False).transpose("time", "y", "x")
    np.testing.assert_allclose(values.x, waves.X, rtol=1e-6)
    np.testing.assert_allclose(values.y, waves.Y, rtol=1e-6)
    for field, expected in ((values.u, waves.U), (values.v, waves.V)):
        np.testing.assert_allclose(
            field, np.where(waves.BAD & (name in waves.FLAGGED), np.nan, expected), 1e-6
        )
    assert_is_the_wave(record.u, None if name in waves.TIMED else waves.DT)


@pytest.mark.parametrize("by_block", [False, True])
def test_npy_series(by_block, tmp_path):
    for index, part in enumerate(np.split(waves.U, 4) if by_block else waves.U):
        np.save(tmp_path / f"u{index}.npy", part)
    if by_block:
        with pytest.raises(bd.RecordError, match="one snapshot or a block.*time_dim"):
            bd.open_record(tmp_path)
        assert bd.open_record(tmp_path, time_dim="files").data.shape == (4, 6, 4, 5)
    record = bd.open_record(tmp_path, dt=waves.DT, time_dim=0 if by_block else None)
    np.testing.assert_array_equal(record.data, waves.U)
    assert_is_the_wave(record.data.assign_coords(x=waves.X))


@pytest.mark.parametrize(
    ("module", "name", "content"),
    [("pyvista", "a.vtk", b"# vtk DataFile Version 2.0\n"), ("lvpyio", "B1.VC7", bytes(300))],
)
def test_missing_extra_gives_its_install_command(module, name, content, tmp_path, monkeypatch):
    (tmp_path / name).write_bytes(content)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(bd.RecordError, match=f"pip install {module}$"):
        bd.open_record(tmp_path)


@pytest.mark.parametrize(
    "name",
    ["vti", "vtk", "pvd", "vc7", "hdf5", "netcdf_snapshots", "pivview", "mat5", "mat73", "case", "raw"],
)
def test_truncated_file_is_named(name, tmp_path):
    path = waves.WRITERS[name](tmp_path)
    victim = sorted(file for file in tmp_path.rglob("*") if file.is_file())[3 if path.is_dir() else 0]
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size * 2 // 3])
    with pytest.raises(bd.RecordError) as error:
        bd.open_record(path).compute()
    assert (victim.parent.name if name == "case" else victim.name) in str(error.value)


def test_absurd_vtk_header_is_refused(tmp_path):
    text = "# vtk DataFile Version 2.0\nt\nASCII\nDATASET POLYDATA\nPOINTS 90000000000 float\n0 0 0\n"
    (tmp_path / "a.vtk").write_text(text)
    with pytest.raises(bd.RecordError, match="far more than the file can hold"):
        bd.open_record(tmp_path / "a.vtk")


def test_probes_cut_short(tmp_path):
    waves.probes(tmp_path)
    first, second = tmp_path / "0" / "U", tmp_path / "0.05" / "U"
    first.write_bytes(first.read_bytes()[:-30])
    np.testing.assert_array_equal(bd.open_record(tmp_path).u, waves.U.reshape(waves.N_T, -1))
    second.write_bytes(second.read_bytes()[:-30])
    with pytest.raises(bd.RecordError, match=r"0\.05.U"):
        bd.open_record(tmp_path).compute()


def test_probes_in_several_blocks_and_outside_the_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.text.encoding.SPAN_BYTES", 40)
    monkeypatch.setattr("bspod_dask.io.loggers.runs._MOST_PER_TASK", 2)
    lines = "".join(f"{step / 10} {step} -1e+300\r\n\r\n" for step in range(20))
    (tmp_path / "p").write_text("# Probe 0 (0 0 0)\n# Probe 1 (9 0 0)  # Not Found\n" + lines, "utf-16")
    pressure = bd.open_record(tmp_path).p
    assert pressure.data.npartitions > 3
    np.testing.assert_array_equal(pressure, np.column_stack([np.arange(20), np.full(20, np.nan)]))


def test_probes_with_a_title_or_a_damaged_first_row(tmp_path):
    text = "2024-05-01, run 7\n# Probe 0 (0 0 0)\n# Time\n0.1 5\n0.2 6\n"
    (tmp_path / "p").write_text(text)
    assert bd.open_record(tmp_path).p.values.ravel().tolist() == [5, 6]
    (tmp_path / "p").write_text(text.replace("0.1", "O.1"))
    with pytest.raises(bd.RecordError, match="Line 4 .*not a number"):
        bd.open_record(tmp_path)


@pytest.mark.parametrize("name", ["probes", "raw", "case", "vti", "paraview", "plain"])
def test_a_vector_is_chosen_by_its_name(name, tmp_path):
    path = waves.WRITERS[name](tmp_path)
    # In the plain table, U is the name of one column.
    components = {"plain": "u", "paraview": "uv"}.get(name, "uvw")
    assert list(bd.open_record(path, variables="U").data_vars) == list(components)
    assert list(bd.open_record(path, variables="u").data_vars) == ["u"]


def test_pivlab_stages(tmp_path):
    unvalidated = waves.PIVLAB | dict.fromkeys(("u_filtered", "v_filtered"), waves.PIVLAB["u_smoothed"])
    record = bd.open_record(waves.save_mat5(tmp_path / "a.mat", unvalidated))
    np.testing.assert_array_equal(record.u[:, 0], waves.U[:, 0] + 1)
    partly = waves.PIVLAB | {"u_filtered": [*waves.U[:-1], np.empty((0, 0))]}
    with pytest.raises(bd.RecordError, match="'u_filtered' is missing .* frame 24"):
        bd.open_record(waves.save_mat5(tmp_path / "b.mat", partly))


def test_probes_with_the_older_header(tmp_path):
    head = "#   x   0.1   0.2\n#   y   0   0\n#   z   -1   -1\n#   Time\n"
    (tmp_path / "p").write_text(head + "".join(f"{step / 10} {step} 2\n" for step in range(9)))
    pressure = bd.open_record(tmp_path).p
    np.testing.assert_array_equal(pressure[:, 0], np.arange(9))
    assert pressure.x.values.tolist() == [0.1, 0.2]
