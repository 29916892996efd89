"""The CSV table, MAT-files as Octave reads them, NetCDF opened again, and the memory budget."""

import csv
import json
import shutil
import subprocess
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import bspod_dask as bd
from bspod_dask.io.export import files, netcdf
from tests import oracle
from tests.checks import labelled, noise

UNITS = {"u": "µm/s", "ρ𝑢": "kg/(m² s)"}


@pytest.fixture(scope="module")
def result():
    fields = {name: (("time", "x"), noise((32, 4), seed=len(name)), {"units": UNITS[name]}) for name in UNITS}
    coords = {
        "time": ("time", 0.5 * np.arange(32), {"units": "s"}),
        "x": ("x", [1, 2, 3, 4], {"units": "°"}),
        "end": ("x", ["a", "bc", "", "d"]),
        "serial": ("x", 2**60 + np.arange(4)),
    }
    return bd.bspod(xr.Dataset(fields, coords), 4)


def test_the_table_has_a_row_for_each_band_and_mode(tmp_path):
    record = labelled((64, 6))
    record["time"].attrs["units"] = "s"
    table = pd.read_csv(bd.export(bd.bspod(record, 8, ell=0), tmp_path / "a.csv"))
    bands = oracle.bspod(record.values, 8, 0.01)
    assert list(table)[:6] == ["band", "mode", "frequency", "eigenvalue", "fraction", "tonal"]
    assert list(table["mode"]) == [0, 1, 2] * len(bands) and set(table["frequency_units"]) == {"Hz"}
    np.testing.assert_allclose(table["band"], np.repeat([band["f"].mean() for band in bands], 3))
    np.testing.assert_allclose(table["eigenvalue"], np.ravel([band["values"][:3] for band in bands]))
    np.testing.assert_allclose(
        table["fraction"], np.ravel([b["values"][:3] / b["values"].sum() for b in bands])
    )


def test_the_table_of_a_selection_keeps_every_digit(result, tmp_path):
    one = result.isel(band=1, mode=2)
    [row] = pd.read_csv(bd.export(one, tmp_path / "a.csv"), dtype=str).itertuples()
    assert (float(row.band), row.mode, float(row.eigenvalue), row.n_f) == (one.band, "2", one.eigenvalue, "4")


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "a;=1", 'a,"\n=1', "＝1"])
def test_text_in_the_table_is_no_formula(result, text, tmp_path):
    marked = result.assign_coords({text: text, "shift": -1.5})
    marked["band"].attrs["units"] = text
    with open(bd.export(marked, tmp_path / "a.csv"), encoding="utf-8-sig", newline="") as file:
        names, row, *_ = csv.reader(file)
    assert row.pop(names.index("shift")) == "-1.5"
    assert [cell.replace("'", "") for cell in names + row].count(text) == 3
    parts = [part for cell in names + row for line in cell.splitlines() for part in line.split(";")]
    assert not any(part.strip().startswith(tuple("=+-@＝")) for part in parts)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs octave-cli")
def test_octave_reads_values_units_and_whole_text(result, tmp_path):
    bd.export(result, tmp_path / "a.mat")
    bd.export(result, tmp_path / "b.mat", mat_version="7.3")
    code = """
        r = load("a.mat"); large = load("b.mat");
        texts = [cellstr(r.variable); cellstr(r.variable_units); cellstr(r.end_1); {r.units.x; r.units.band}];
        mode = r.modes(2, 3, 2, :)(:);
        disp(jsonencode({texts, real(mode), imag(mode), class(r.tonal), sprintf("%d", r.serial(2))}));
        disp(isequal(large.modes, r.modes) && isequal(large.eigenvalue, r.eigenvalue));
    """
    command = ["octave-cli", "--norc", "--no-history", "-q", "--eval", code]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.stdout, done.stderr
    (texts, real, imag, kind, serial), same = map(json.loads, done.stdout.splitlines())
    assert texts == [*UNITS, *UNITS.values(), "a", "bc", "", "d", "°", "Hz"]
    np.testing.assert_allclose(np.add(real, np.multiply(1j, imag)), result.modes[1, 2, 1], atol=1e-12)
    assert (kind, int(serial), same) == ("logical", 2**60 + 1, 1)


def test_a_mat_file_has_units_for_every_array_even_if_empty(tmp_path):
    mat = scipy.io.loadmat(bd.export(bd.bspod(noise((32, 4)), 4, dt=1), tmp_path / "a.mat"))
    assert mat["units"].dtype.names == mat["dims"].dtype.names and not mat["units"]["band"].item().size


@pytest.mark.parametrize("chunks", [None, (1, 3, 2, 4), (3, 2, 1, 3)])
@pytest.mark.parametrize("piece", [16, 16 * 7, 16 * 30])
def test_a_mat_file_is_the_same_from_any_pieces(result, chunks, piece, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_PIECE_BYTES", piece)
    cut = (
        result.assign(modes=result.modes.chunk(dict(zip(result.modes.dims, chunks, strict=True))))
        if chunks
        else result
    )
    mat = scipy.io.loadmat(bd.export(cut, tmp_path / "a.mat"), simplify_cells=True)
    for name in ("modes", "coefficients", "mean", "tonal", "serial"):
        np.testing.assert_array_equal(mat[name], result[name])
    assert list(mat["variable_units"]) == list(UNITS.values())


@pytest.mark.parametrize("small", [0, 2**20])
def test_a_netcdf_export_opens_as_the_result_it_was(result, small, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "_SMALL", small)
    dated = result.assign_coords(day=np.datetime64("2020-02-29", "ns"), age=((), 2.0, {"units": "days"}))
    dated = dated.assign_attrs(one=[0.5], none=[], nested=[[1, 2], [3]])
    back = netcdf.open_export(bd.export(dated, tmp_path / "a.nc"))
    assert back.modes.chunks and back.tonal.dtype == bool
    xr.testing.assert_identical(back, dated)
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "a.nc", engine="h5netcdf").drop_vars("age"), dated.drop_vars("age")
    )
    xr.testing.assert_allclose(back.spod.reconstruct(), dated.spod.reconstruct())


def test_only_our_own_netcdf_files_are_taken_for_results(result, tmp_path):
    labelled().to_netcdf(tmp_path / "record.nc", engine="h5netcdf")
    assert not any(map(netcdf.is_export, [tmp_path / "record.nc", tmp_path, tmp_path / "absent.nc", None]))
    with pytest.raises(bd.StoreError, match="Upgrade"):
        netcdf.open_export(bd.export(result.assign_attrs(format_version=1001), tmp_path / "a.nc"))


@pytest.fixture(scope="module")
def large():
    """Modes of 64 MB, in chunks of 1.6 MB."""
    small = (
        bd.bspod(noise((16, 1)), 4, dt=1, n_modes=1)
        .isel(band=[0] * 40)
        .drop_vars(["modes", "mean", "weights"])
    )
    modes = da.map_blocks(lambda: np.full((1, 1, 10**5), 1j), chunks=((1,) * 40, 1, 10**5), dtype=complex)
    return small.assign(modes=(("band", "mode", "point"), modes))


@pytest.mark.parametrize(("name", "version"), [("a.nc", None), ("a.mat", "5"), ("a.mat", "7.3")])
@pytest.mark.parametrize("given", [True, False], ids=["given", "of the job"])
def test_the_budget_holds(large, name, version, given, tmp_path):
    large = large.copy()
    large.encoding["max_memory"] = 10**10 if given else 32_000_000
    tracemalloc.start()
    try:
        bd.export(large, tmp_path / name, mat_version=version, max_memory="32MB" if given else None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 16e6  # the other half is for what tracemalloc does not see


def test_a_budget_that_cannot_hold_is_refused_with_one_that_can(large, result, tmp_path):
    with pytest.raises(bd.ResourceError, match="max_memory='32MB'"):
        bd.export(large, tmp_path / "a.nc", max_memory="10MB")
    with pytest.raises(bd.ResourceError, match="max_memory='144MB'"):
        bd.export(large.chunk(-1), tmp_path / "a.nc", max_memory="100MB")
    assert not list(tmp_path.iterdir())
    assert bd.export(large, tmp_path / "a.csv", max_memory="10MB").exists()
    assert bd.export(result, tmp_path / "a.nc", max_memory="10MB").exists()
