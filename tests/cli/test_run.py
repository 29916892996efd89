"""`bspod run` and `bspod demo`, as a user types them."""

import subprocess
import sys

import numpy as np
import pytest

import bspod_dask as bd
from bspod_dask.cli.main import main
from tests.checks import assert_same, labelled, stored
from tests.io import waves

RECORD = labelled((200, 3, 5)).to_dataset()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(RECORD.u, "in [1].zarr", time=7)
    return lambda flags, source="in [1].zarr": main(["run", source, *flags.split()])


@pytest.mark.parametrize(
    ("flags", "function", "options"),
    [
        ("", bd.bspod, {}),
        ("--n-f 8 --overlap 0.5 --ell inf", bd.bspod, {"n_f": 8, "overlap": 0.5, "ell": np.inf}),
        ("--bands 1 5 5 20 --n-modes all", bd.bspod, {"bands": [(1, 5), (5, 20)], "n_modes": None}),
        ("--two-sided --f-range -20 10", bd.bspod, {"two_sided": True, "f_range": (-20, 10)}),
        ("--window kaiser,8 --dt 2", bd.bspod, {"window": ("kaiser", 8), "dt": 2}),
        ("--no-mode-shapes --no-subtract-mean", bd.bspod, {"mode_shapes": False, "subtract_mean": False}),
        ("--method welch --n-fft 20 --window none", bd.welch_spod, {"n_fft": 20, "window": None}),
        ("--method welch --n-fft 50 --window dpss", bd.welch_spod, {"n_fft": 50, "window": "dpss"}),
    ],
)
def test_flags_are_the_options(run, flags, function, options):
    assert run(f"-o out.zarr {flags}") == 0
    assert_same(bd.open_result("out.zarr"), function(RECORD, **options))


def test_a_stored_transform_is_an_input(run, capsys):
    assert run("-o fourier.zarr --method fourier") == 0
    assert run("-o out.zarr --n-f 10", "fourier.zarr") == 0
    assert_same(bd.open_result("out.zarr"), bd.bspod(RECORD, 10))
    capsys.readouterr()
    assert main(["info", "out.zarr"]) == 0 and "n_f=10" in capsys.readouterr().out


def test_a_dry_run_writes_nothing(run, tmp_path, capsys):
    assert run("-o out.zarr --dry-run --max-memory 1GB") == 0
    assert "peak memory" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["in [1].zarr"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Add -o"),
        ("-o . --overwrite", "contains the input"),
        ("-o out.zarr --overlap 50", "fraction"),
        ("-o out.zarr --n-fft 20", "does not apply"),
        ("-o out.zarr --bands 1 2 3", "pairs"),
        ("-o out.zarr --max-memory lots", "lots"),
        ("-o out.zarr --workers 0", "at least 1"),
        ("-o out.zarr --scheduler-file absent.json", "no scheduler file"),
    ],
)
def test_bad_input_exits_with_a_message(run, flags, message, tmp_path, capsys):
    assert run(flags) == 2 and message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in [1].zarr"]


def test_the_demo_finds_the_tones_without_warnings(tmp_path):
    command = [sys.executable, "-m", "bspod_dask", "demo"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    rows = [line.split()[:4] for line in done.stdout.splitlines() if line.strip()[:1].isdigit()]
    table = np.array(rows, float)
    assert len(table) == 5
    np.testing.assert_allclose(table[:, 2], table[:, 0], atol=0.01)
    np.testing.assert_allclose(table[:, 3], table[:, 1], rtol=0.03)
    assert (tmp_path / "bspod-demo/spectrum.png").read_bytes().startswith(b"\x89PNG")


def test_help_does_not_import_the_scientific_stack():
    code = "import sys, bspod_dask.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", ["openpiv", "davis", "pivlab", "pivlab_bare", "insight", "dantec"])
def test_rejected_piv_vectors_are_filled_and_reported(run, name, tmp_path, capsys, monkeypatch):
    (tmp_path / "piv").mkdir()
    waves.write_tables(tmp_path / "piv", name)
    monkeypatch.setattr(waves, "BAD", np.roll(waves.BAD, 1) | waves.BAD)
    waves.write_tables(tmp_path / "piv", name, count=3)
    assert run("-o out.zarr --dt 5e-4 --missing raise", "piv") == 2
    assert "--missing" in capsys.readouterr().err
    assert run("-o out.zarr --dt 5e-4", "piv") == 0
    assert "12.5% of one series (missing=interpolate)" in capsys.readouterr().out
    assert_same(bd.open_result("out.zarr"), bd.bspod("piv", dt=5e-4, missing="interpolate"))


def test_other_gaps_stop_the_command(run, tmp_path, capsys):
    stored(RECORD.u.where(RECORD.time > 0), "gaps.zarr")
    assert run("-o out.zarr", "gaps.zarr") == 2 and "time index 0" in capsys.readouterr().err


def test_a_warning_is_one_line(run, capsys):
    np.save("wide.npy", RECORD.u.values.T)
    assert run("-o out.zarr --dt 1 --quiet", "wide.npy") == 0
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("bspod: warning: ") and "time_dim" in line
