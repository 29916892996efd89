"""The flags and commands for the steps before and after a decomposition, as a user types them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.cli.main import main
from tests.checks import assert_same, noise

COORDS = {"time": np.arange(40) * 0.5, "x": [0.0, 1, 2], "r": [0.5, 1], "theta": np.arange(4) * np.pi / 2}
JET = xr.Dataset(
    {n: (list(COORDS), 5 + noise((40, 3, 2, 4), seed=i)) for i, n in enumerate(["u", "T", "rho"])}, COORDS
)


@pytest.fixture
def bspod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    JET.to_netcdf("jet.nc", engine="h5netcdf")
    return lambda words: main(words.split())


def opened(path):
    return xr.load_dataset(path, engine="zarr" if path.endswith(".zarr") else "h5netcdf")


def test_splits_weights_and_overlap(bspod):
    flags = "--wavenumbers theta --keep 0 1 --reflect x --about 1 --odd u --n-f 8 --overlap 0:0,0.5:0.5"
    assert bspod(f"run jet.nc -o out.zarr {flags} --weights cylindrical compressible --mach 0.9") == 0
    parts = bd.symmetry.wavenumbers(bd.symmetry.reflect(JET, "x", 1, "u"), "theta", [0, 1])
    weights = bd.weights.cylindrical(JET) * bd.weights.compressible(JET, mach=0.9, over="theta")
    by = ["theta_wavenumber", "parity"]
    expected = bd.bspod(parts, 8, by=by, weights=weights, overlap=lambda f: min(abs(f), 0.5))
    assert_same(bd.open_result("out.zarr").eigenvalue, expected.eigenvalue)


def test_from_a_wavenumber_back_to_the_jet(bspod):
    assert bspod("run jet.nc -o out.zarr --wavenumbers theta --n-modes all") == 0
    assert bspod("reconstruct out.zarr --select theta_wavenumber=0 --physical -o ring.zarr") == 0
    assert_same(opened("ring.zarr"), JET.mean("theta").broadcast_like(JET))
    assert bspod("extend out.zarr jet.nc --wavenumbers theta --select theta_wavenumber=1 -o e.zarr") == 0
    modes = bd.open_result("out.zarr").modes.sel(theta_wavenumber=1)
    np.testing.assert_allclose(opened("e.zarr").modes, modes, atol=1e-10)


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_what_is_derived_from_a_result(bspod, suffix):
    assert bspod("run jet.nc -o out.zarr --variables u --method welch --n-fft 8") == 0
    spod, choice = bd.open_result("out.zarr").spod, {"modes": [0, 2], "f_range": (0.2, 0.8)}
    for words, expected in {
        "reconstruct out.zarr --no-add-mean": spod.reconstruct(add_mean=False, **choice),
        "coefficients out.zarr": spod.time_coefficients(**choice).to_dataset(),
        "project out.zarr jet.nc": spod.time_coefficients(**choice).to_dataset(),
        "extend out.zarr jet.nc --variables T": spod.extend(JET[["T"]], **choice),
    }.items():
        assert bspod(f"{words} --modes 0 2 --f-range 0.2 0.8 -o derived{suffix} --overwrite") == 0
        assert_same(opened(f"derived{suffix}"), expected)


def test_align(bspod, capsys):
    assert bspod("run jet.nc -o out.zarr --variables u --n-f 7") == 0
    shape = bd.open_result("out.zarr").modes.isel(band=1, mode=2, variable=0, drop=True)
    xr.Dataset({"u_real": shape.real, "u_imag": shape.imag}).to_netcdf("shape.nc", engine="scipy")
    assert bspod("align out.zarr shape.nc -o table.csv") == 0
    np.testing.assert_allclose(pd.read_csv("table.csv").alignment[3:6], [0, 0, 1], atol=1e-10)
    capsys.readouterr()
    assert bspod("align out.zarr out.zarr") == 0
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()] == ["alignment", *["1"] * 9]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run jet.nc -o a.zarr --keep 1", "Add --wavenumbers"),
        ("run jet.nc -o a.zarr --mach 1", "Add --weights compressible"),
        ("run jet.nc -o a.zarr --reflect x", "about=1"),
        ("reconstruct out.zarr -o a.zarr", "--select parity=symmetric"),
        ("reconstruct out.zarr -o out.zarr --overwrite", "the input"),
        ("coefficients out.zarr -o a.mat", "Zarr or NetCDF"),
        ("project out.zarr jet.nc -o jet.nc --overwrite", "the input"),
    ],
)
def test_refusals(bspod, capsys, words, message):
    if "out.zarr" in words:
        bd.bspod(bd.symmetry.reflect(JET.u, "x", 1), 7, by="parity", store="out.zarr")
    assert bspod(words) == 2
    assert message in capsys.readouterr().err
