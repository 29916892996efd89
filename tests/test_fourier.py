"""Paying for the transform once."""

import shutil

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from tests.checks import assert_same, labelled, least_memory, stored


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("store", [False, True])
def test_new_bands_and_weights_need_no_record(dtype, store, tmp_path):
    record = labelled((301, 7, 9), dtype)
    record[:, 2, 2] = np.nan
    lazy = stored(record, tmp_path / "in.zarr", time=10)
    options = {"window": "hann", "store": tmp_path / "f.zarr" if store else None}
    budget = int(1.2 * least_memory(lazy, method="fourier", **options))
    fourier = bd.fourier_transform(lazy, max_memory=budget, **options)
    shutil.rmtree(tmp_path / "in.zarr")
    for options in ({"n_f": 10, "weights": record.x}, {"n_f": 80, "overlap": 0.5, "f_range": (20, 30)}):
        expected = bd.bspod(record, window="hann", **options)
        result = bd.bspod(tmp_path / "f.zarr" if store else fourier, **options)
        assert_same(result, expected)
        assert result.attrs == expected.attrs
        assert_same(bd.bspod(fourier, **options, max_memory=least_memory(fourier, **options)), expected)
    some = {"x": slice(7, 1, -2), "y": 3}
    assert_same(bd.bspod(fourier.isel(some), 10), bd.bspod(record.isel(some), 10, window="hann"))


@pytest.mark.parametrize("store", [False, True])
def test_points_of_a_transform_can_be_masked(store, tmp_path):
    record = labelled()
    fourier, keep = (
        bd.fourier_transform(record, store=tmp_path / "f.zarr" if store else None),
        record.x > 0.025,
    )
    assert_same(bd.bspod(fourier.where(keep), 10), bd.bspod(record.where(keep), 10))


def test_it_holds_the_dft_divided_by_its_length(tmp_path):
    record = labelled((100, 4))
    bd.fourier_transform(record, subtract_mean=False, store=tmp_path / "f.zarr")
    parts = xr.open_zarr(tmp_path / "f.zarr").fourier.values[:, 0]
    np.testing.assert_allclose(parts[:, 0] + 1j * parts[:, 1], np.fft.rfft(record, axis=0) / 100, atol=1e-14)


def test_runs_and_fields_pass_through(tmp_path):
    record = xr.Dataset({"u": labelled(), "v": labelled(seed=1)})
    fourier = bd.fourier_transform(record, run_dim="y", store=tmp_path / "f.zarr")
    assert_same(bd.bspod(fourier, 5), bd.bspod(record, 5, run_dim="y"))


def test_reordered_runs_are_refused(tmp_path):
    record, backwards = labelled((50, 3, 4)), {"y": slice(None, None, -1)}
    fourier = bd.fourier_transform(record, run_dim="y")
    with pytest.raises(bd.RecordError, match="runs"):
        bd.bspod(fourier.isel(backwards), 5)
    result = bd.bspod(fourier, 5, n_modes=None, store=tmp_path / "out.zarr")
    np.testing.assert_allclose(result.spod.reconstruct().transpose(*record.dims), record, atol=1e-12)
    for method in (result.isel(backwards).spod.reconstruct, result.isel(backwards).spod.time_coefficients):
        with pytest.raises(bd.OptionError, match="in order"):
            method()


@pytest.mark.parametrize(
    "option",
    [{"window": "hann"}, {"dt": 2.0}, {"precision": "single"}, {"subtract_mean": False}, {"run_dim": "x"}],
)
def test_what_the_transform_settled_cannot_change(option):
    with pytest.raises(bd.OptionError, match="fourier_transform"):
        bd.bspod(bd.fourier_transform(labelled()), 10, **option)


def test_misuse_is_refused():
    fourier = bd.fourier_transform(labelled())
    with pytest.raises(bd.RecordError, match="f_range"):
        bd.bspod(fourier.sel(frequency=slice(10, 20)), 10)
    with pytest.raises(bd.RecordError, match="only bspod"):
        bd.welch_spod(fourier)
    with pytest.raises(bd.RecordError, match="is a result"):
        bd.bspod(bd.bspod(fourier))
