import argparse
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.cli import convert, info
from tests.io import waves


def run(command, *words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.run(parser.parse_args(list(map(str, words))))


def test_info_on_a_record(tmp_path, capsys):
    run(info, waves.write_tables(tmp_path, "insight"))
    printed = capsys.readouterr().out
    for part in (
        "TSI Insight, 24 files",
        "u [m/s], v [m/s]",
        "'CHC'",
        "4 (y) x 5 (x)",
        "5% of values",
        "--dt",
    ):
        assert part in printed
    run(info, tmp_path, "--dt", "5e-4")
    printed = capsys.readouterr().out
    assert "0.0005, from the dt option" in printed
    assert "n_f        2 suggested, for bands 166.7 wide" in printed


def test_info_samples_a_large_record(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.describe._SAMPLE_BYTES", 1920)
    monkeypatch.setattr("bspod_dask.io.snapshots.series._MOST_PER_TASK", 2)
    run(info, waves.write_tables(tmp_path, "dantec"))
    assert "5% of values, in a sample of 25% of the record" in capsys.readouterr().out


def test_convert_a_list_of_files(tmp_path, capsys):
    files = sorted(waves.write_tables(tmp_path, "headerless").iterdir())
    store = tmp_path / "out.zarr"
    run(convert, *files, "--columns", "x,y,p,q", "--variables", "q", "--dt", "0.5", "-o", store)
    assert "24 snapshots of q" in capsys.readouterr().out
    stored = xr.open_zarr(store)
    np.testing.assert_array_equal(stored.q, waves.V)
    np.testing.assert_array_equal(stored.time, 0.5 * np.arange(24))
    with pytest.raises(bd.OptionError, match="Zarr only"):
        run(convert, store, "-o", tmp_path / "out.nc")
    with pytest.raises(bd.OptionError, match="JSON") as error:
        run(info, store, "--storage-options", "{secret: hunter2}")
    assert "hunter2" not in str(error.value)


def test_a_result_is_described_and_exported(tmp_path, capsys):
    from bspod_dask.cli.results.summary import describe

    result = bd.bspod(waves.dataset(), n_f=3, store=tmp_path / "result.zarr")
    run(info, tmp_path / "result.zarr")
    assert capsys.readouterr().out == describe(result) + "\n"
    run(convert, tmp_path / "result.zarr", "-o", tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc", engine="h5netcdf") as exported:
        np.testing.assert_array_equal(exported.eigenvalue, result.eigenvalue)


def test_the_commands_import_no_scientific_library():
    code = "import sys, bspod_dask.cli.convert, bspod_dask.cli.info; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
