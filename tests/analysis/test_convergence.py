import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from benchmarks import adaptive_bands
from tests import oracle


@pytest.fixture(scope="module")
def record():
    signal = bd.datasets.broadband_tonal(2000, 24, tones=[], real=True).compute()
    return signal + np.random.default_rng(0).standard_normal(signal.shape)


def test_alignment_pairs_bands_by_frequency(record):
    fine, coarse = bd.bspod(record, 20), bd.bspod(record, 60, n_modes=2, f_range=(0, 200))
    match = bd.alignment(fine, coarse)
    assert match.sizes == {"band": 50, "mode": 2}
    for band in (0, 2, 3, 20):
        expected = oracle.alignment(fine.modes[band, 1], coarse.modes[band // 3, 1])
        assert float(match[band, 1]) == pytest.approx(expected)
    assert match[21:].isnull().all()


def test_alignment_uses_weights_and_skips_masks(record):
    weights = xr.DataArray(np.arange(24.0), dims="x")
    a = bd.bspod(record.where(record.x != record.x[3]), 20, weights=weights)
    b = bd.bspod(record, 20)
    root = np.sqrt(weights.where(record.x != record.x[3], 0).values)
    expected = oracle.alignment(a.modes[9, 0].fillna(0) * root, b.modes[9, 0] * root)
    assert float(bd.alignment(a, b)[9, 0]) == pytest.approx(expected)
    np.testing.assert_allclose(bd.alignment(a, a), 1)


def test_modes_beyond_the_rank_have_no_alignment(record):
    result = bd.bspod(record[:, :2], 20)
    assert bd.alignment(result, result).isnull().all("band").values.tolist() == [False, False, True]


def test_other_grids_are_refused(record):
    result = bd.bspod(record, 20)
    with pytest.raises(bd.RecordError, match="different grids"):
        bd.alignment(result, bd.bspod(record[:, 1:], 20))
    with pytest.raises(bd.RecordError, match="coordinate 'x'"):
        bd.alignment(result, bd.bspod(record[:, ::-1], 20))


def test_convergence_is_the_papers_test(record, tmp_path):
    found = bd.convergence(record, 40, store=tmp_path)
    whole = oracle.bspod(record.values, 40, 1e-3)
    for fraction in (0.25, 0.5, 0.75):
        part = oracle.bspod(record.values[: round(2000 * fraction)], round(40 * fraction), 1e-3)
        expected = [oracle.alignment(a["modes"][0], b["modes"][0]) for a, b in zip(whole, part, strict=True)]
        np.testing.assert_allclose(found.sel(fraction=fraction, mode=0), expected, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"n_f": 25, "overlap": 0.9}, {"n_f": "adaptive"}, {"n_f": 2}, {"method": "welch", "n_fft": 50}],
)
def test_longer_parts_align_better(record, options):
    found = bd.convergence(record.values, dt=1e-3, **options).sel(mode=0, band=slice(50, 150))
    assert np.all(np.diff(found.mean("band")) > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fractions": [25, 50]}, "below 1"),
        ({"method": "pod"}, "'bspod' or 'welch'"),
        ({"method": "welch", "n_f": 10}, "n_fft"),
        ({"method": "welch", "n_fft": 1000}, "shorter than a block"),
        ({"window": np.ones(2000)}, "window's name"),
        ({"mode_shapes": False}, "mode shapes"),
    ],
)
def test_bad_options(record, options, message):
    with pytest.raises(bd.OptionError, match=message):
        bd.convergence(record, **options)


def test_a_transform_cannot_be_shortened(record, tmp_path):
    for fourier in (bd.fourier_transform(record, store=tmp_path / "f.zarr"), tmp_path / "f.zarr"):
        with pytest.raises(bd.RecordError, match="record itself"):
            bd.convergence(fourier, 20)


def test_a_list_of_files_is_shortened_by_snapshots(record, tmp_path):
    paths = [tmp_path / "part1.nc", tmp_path / "part2.nc"]
    for path, times in zip(paths, (slice(700), slice(700, None)), strict=True):
        record.isel(time=times).to_netcdf(path, engine="h5netcdf")
    np.testing.assert_allclose(bd.convergence(paths, 40), bd.convergence(record, 40), atol=1e-8)


@pytest.mark.parametrize("noise", [0.3, 2.0])
def test_adaptive_bands_beat_every_fixed_width(noise):
    values = adaptive_bands.make_record(4000, 32, noise, seed=1)
    fixed = [adaptive_bands.misalignment(bd.bspod(values, n_f, dt=1.0)) for n_f in adaptive_bands.FIXED]
    assert adaptive_bands.misalignment(bd.bspod(values, "adaptive", dt=1.0)) < min(fixed)


@pytest.mark.parametrize("options", [{}, {"window": "hann"}, {"method": "welch"}])
def test_white_noise_scores_chance(options):
    found = bd.convergence(np.random.default_rng(0).normal(size=(2000, 100)), dt=1.0, **options)
    np.testing.assert_allclose(found.sel(mode=0).mean("band"), found.chance, atol=0.1)
