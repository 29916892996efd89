"""What the commands write, which results they take, and how they meet a mistyped word."""

import shlex

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.cli.results.output import command_line
from bspod_dask.spelling import did_you_mean
from tests.checks import assert_same, labelled, noise

RECORD = labelled((64, 3, 5)).to_dataset()


@pytest.fixture
def bspod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RECORD.to_netcdf("in.nc", engine="h5netcdf")
    return lambda line: main(shlex.split(line))


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.nc", lambda path: xr.load_dataset(path, engine="h5netcdf")),
        ("out.MAT", scipy.io.loadmat),
        ("out.csv", pd.read_csv),
        ("out_0.5", xr.open_zarr),
    ],
)
def test_the_suffix_decides_the_format(bspod, name, read, tmp_path, capsys):
    assert bspod(f"run in.nc --n-f 8 -o {name}") == 0
    np.testing.assert_allclose(np.ravel(read(name)["eigenvalue"]), np.ravel(bd.bspod(RECORD, 8).eigenvalue))
    assert names(tmp_path) == ["in.nc", name] and "unexported" not in capsys.readouterr().out
    assert bspod(f"run in.nc -o {name}") == 2 and "--overwrite" in capsys.readouterr().err
    assert bspod(f"run in.nc -o {name} --overwrite") == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o out.h5", "End it with .nc"),
        ("-o out.nc4", "Did you mean 'nc'?"),
        ("-o absent/out.mat", "no folder"),
        ("-o in.nc --overwrite", "is the input"),
        ("-o out.nc --method fourier", "Zarr only"),
        ("-o out.vtu --no-mode-shapes", "hold mode shapes"),
        ("-o out.nc --mat-version 5", "does not apply"),
        ("-o out.zarr --report page.pdf", ".html"),
        ("-o out.zarr --report page.html --by y", "--select y=VALUE"),
        ("-o out.zarr --select y=0", "--by"),
    ],
)
def test_a_wrong_output_is_refused_before_the_job(bspod, flags, message, tmp_path, capsys):
    assert bspod(f"run in.nc {flags}") == 2 and message in capsys.readouterr().err
    assert names(tmp_path) == ["in.nc"]


def test_a_failed_export_keeps_the_result(bspod, tmp_path, capsys):
    def full(*_, **__):
        raise bd.StoreError("The disk is full.")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bd, "export", full)
        assert bspod("run in.nc --n-f 8 -o out.mat") == 2
    assert "out.mat.unexported.zarr" in capsys.readouterr().err
    assert_same(bd.open_result("out.mat.unexported.zarr"), bd.bspod(RECORD, 8))


def test_the_result_keeps_the_command_that_repeats_it(bspod):
    line = "run in.nc --window tukey,0.2 -o 'a b.zarr' --overwrite"
    assert bspod(line) == 0
    assert bd.open_result("a b.zarr").attrs["command"] == xr.open_zarr("a b.zarr").command == f"bspod {line}"


@pytest.mark.parametrize("flag", ["--storage-options secret", "--storage-options=secret", "--storage secret"])
def test_the_kept_command_has_no_credentials(flag):
    words = ["run", "ftp://me:secret@127.0.0.1/a?.nc?token=secret", *flag.split(), "--store", "out.zarr"]
    assert command_line(words) == "bspod run 'ftp://127.0.0.1/a?.nc' --store out.zarr"


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("rnu in.nc", "run"),
        ("run in.nc --method welsh", "welch"),
        ("run in.nc --nf 8", "--n-f"),
        ("run in.nc --max_memory=1GB", "--max-memory"),
    ],
)
def test_a_mistyped_word_gets_a_suggestion(bspod, line, meant, capsys):
    with pytest.raises(SystemExit, match="2"):
        bspod(line)
    assert f"Did you mean '{meant}'?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("word", "meant"),
    [("tiem", "'time'"), ("vort", "'vorticity_z'"), ("U_x", "'Ux'"), ("Uz", None), ("", None)],
)
def test_only_close_names_are_suggested(word, meant):
    assert did_you_mean(word, ["time", "vorticity_z", "Ux", "Uy", 3]) == (
        f" Did you mean {meant}?" if meant else ""
    )


def test_commands_take_our_netcdf_export(bspod, capsys):
    assert bspod("run in.nc --n-f 8 -o out.zarr") == bspod("convert out.zarr -o out.nc") == 0
    assert_same(bd.open_result("out.nc"), bd.open_result("out.zarr"))
    printed = []
    for name in ("out.zarr", "out.nc"):
        capsys.readouterr()
        assert bspod(f"info {name}") == 0
        printed.append(capsys.readouterr().out.splitlines()[1:])
    assert printed[0] == printed[1]
    assert bspod("convert out.nc -o out.mat --mat-version 7.3 --max-memory 50MB") == 0
    assert scipy.io.matlab.matfile_version("out.mat") == (2, 0)
    assert bspod("convert out.nc -o out.nc --overwrite") == 2 and "is the input" in capsys.readouterr().err
    assert bspod("run out.nc -o again.zarr") == 2 and "is a result" in capsys.readouterr().err


def test_the_summary_names_harmonics(bspod, capsys):
    t, x = np.ogrid[:2000, :8]
    waves = sum(np.cos(n * (2 * np.pi * 0.153 * t - x)) / n for n in (1, 2, 3, 4))
    np.save("cycle.npy", waves + 0.01 * noise(waves.shape))
    assert bspod("run cycle.npy --dt 1 --n-f 20 -o out.zarr") == 0
    rows = {line.split()[0][:5]: line for line in capsys.readouterr().out.splitlines() if " x 0.153" in line}
    assert list(rows) == ["0.306", "0.388", "0.459"]
    assert "2 x" in rows["0.306"] and "4 x" in rows["0.388"] and rows["0.388"].endswith("aliased")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("in.nc --subtract-mean block", {"subtract_mean": "block"}),
        ("--subtract-mean=block in.nc", {"subtract_mean": "block"}),
        ("--subtract-mean in.nc", {}),
        ("in.nc --subtract-mean block --no-subtract-mean", {"subtract_mean": False}),
        ("in.nc --window sine --n-tapers 3 --quiet", {"window": "sine", "n_tapers": 3}),
        ("in.nc --detrend linear", {"detrend": "linear"}),
    ],
)
def test_flags_of_the_mean_and_the_tapers(bspod, flags, options):
    assert bspod(f"run {flags} --method welch --n-fft 16 -o out.zarr") == 0
    assert_same(bd.open_result("out.zarr"), bd.welch_spod(RECORD, 16, **options))


def test_the_summary_prints_findings_if_there_are_any(bspod, capsys):
    np.save("steep.npy", noise((2000, 2)).cumsum(axis=0).cumsum(axis=0))
    assert bspod("run steep.npy --dt 1 -o out.nc") == 0
    printed = capsys.readouterr()
    findings = bd.open_result("out.nc").spod.diagnose()
    assert findings and all(str(finding) in " ".join(printed.out.split()) for finding in findings)
    assert "diagnose" not in printed.err
    assert bspod("info out.nc") == 0 and "leakage:" in capsys.readouterr().out
    assert bspod("run in.nc -o out.zarr") == 0
    assert "Findings" not in capsys.readouterr().out


def test_snapshots_cuts_the_record(bspod, capsys):
    assert bspod("run in.nc --snapshots 10:-4 -o out.zarr") == 0
    assert_same(bd.open_result("out.zarr"), bd.bspod(RECORD.isel(time=slice(10, -4))))
    for span in ("10", "1.5:", "30:20", ":65"):
        assert bspod(f"run in.nc --snapshots {span} -o bad.zarr") == 2 and span in capsys.readouterr().err


def test_a_result_made_with_by_is_described_selected_and_exported(bspod, capsys):
    one = bd.bspod(RECORD.isel(y=1), 8)
    assert bspod("run in.nc --by y --n-f 8 -o all.nc") == 0
    printed = capsys.readouterr().out
    assert all(line in printed.splitlines() for line in ("by      y: 3", "y=0", "y=0.01", "y=0.02"))
    assert bspod("info all.nc --select y=1e-2") == 0 and "y=0.02" not in capsys.readouterr().out

    assert bspod("convert all.nc -o all.csv") == bspod("convert all.nc -o all.mat") == 0
    table = pd.read_csv("all.csv")
    assert list(table)[:3] == ["y", "band", "mode"]
    np.testing.assert_allclose(table.query("y == 0.01")["eigenvalue"], one.eigenvalue.values.ravel())
    np.testing.assert_allclose(scipy.io.loadmat("all.mat")["modes"][1], one.modes, atol=1e-9)
    assert bspod("convert all.nc --select y=0.01 -o one.nc") == 0
    np.testing.assert_allclose(bd.open_result("one.nc").modes, one.modes, atol=1e-9)

    for flags, message in [
        ("-o a.html", "Add --select y=0 (y is 0, 0.01, 0.02)"),
        ("-o a.csv --select Y=0", "Did you mean 'y'?"),
        ("-o a.csv --select y=0.015", "Choose from 0, 0.01, 0.02"),
        ("-o a.csv --select y", "has no value"),
    ]:
        assert bspod(f"convert all.nc {flags}") == 2 and message in capsys.readouterr().err
