"""Against the outputs of the methods' original implementations, on a measured record."""

import numpy as np
import pytest
from scipy.signal import windows

import bspod_dask as bd
from bspod_dask.cli.main import main
from tests.oracle import alignment

# The tones of the complex record lie between bins, and leak.
pytestmark = pytest.mark.filterwarnings("ignore::bspod_dask.QualityWarning")

CASES = {
    "bspod_cavity": (bd.bspod, {"n_f": 25}),
    "bspod_cavity_weighted": (bd.bspod, {"n_f": 40, "overlap": 0.75, "window": windows.hann(4000)}),
    "bspod_complex": (bd.bspod, {"n_f": 20, "dt": 0.01}),
    "welch_cavity": (bd.welch_spod, {"n_fft": 256, "overlap": 0.5, "window": windows.hamming(256)}),
}


def compute(shared_data, name, precision):
    expected = dict(np.load(shared_data / "expected" / f"{name}.npz"))
    function, options = CASES[name]
    record = expected.get("record")
    if record is None:
        record = bd.open_record(shared_data / "cavity" / "cavityPIV.mat")["u"]
    if "band_index" not in expected:  # every band is there
        expected["band_index"] = np.arange(len(expected["eigenvalue"]))
    return function(record, weights=expected.get("weights"), precision=precision, **options), expected


@pytest.mark.parametrize("name", CASES)
def test_double_precision(shared_data, name):
    whole, expected = compute(shared_data, name, "double")
    result = whole.isel(band=expected["band_index"])
    np.testing.assert_allclose(result.f_low, expected.get("f_low", expected.get("band")), atol=1e-6)
    np.testing.assert_allclose(result.eigenvalue, expected["eigenvalue"], rtol=1e-9)
    for b, m in np.ndindex(result.eigenvalue.shape):
        assert alignment(result.modes.values[b, m], expected["modes"][b, m]) > 1 - 1e-6
    for at, ell in enumerate(expected.get("ell", ())):
        found = whole.spod.attribute(ell).frequency[expected["band_index"]]
        np.testing.assert_allclose(found, expected["frequency"][at], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_single_precision(shared_data, name):
    result, expected = compute(shared_data, name, "single")
    assert result.modes.dtype == np.complex64
    np.testing.assert_allclose(result.eigenvalue[expected["band_index"]], expected["eigenvalue"], rtol=1e-4)


def test_the_command_finds_the_rossiter_tones(shared_data, tmp_path):
    cavity, out = str(shared_data / "cavity" / "cavityPIV.mat"), str(tmp_path / "cavity.zarr")
    assert main(["run", cavity, "-o", out, "--n-f", "25", "--ell", "inf"]) == 0
    leading = bd.open_result(out).isel(mode=0)
    for tone in (938, 1536, 2130):
        near = leading.sel(band=slice(tone - 200, tone + 200))
        assert near.frequency.values[near.eigenvalue.values.argmax()] == pytest.approx(tone)
