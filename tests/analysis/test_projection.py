import dask
import numpy as np
import pytest
import scipy.signal
import xarray as xr

import bspod_dask as bd
from bspod_dask.analysis.projection import extend, project
from tests import oracle
from tests.checks import assert_matches_oracle, assert_same, labelled, noise, stored

pytestmark = pytest.mark.filterwarnings("error", "ignore::bspod_dask.QualityWarning")

U = labelled((90, 3, 4))
WEIGHTS = 1 + 50 * U.x
METHODS = {
    "bspod": lambda r, **o: bd.bspod(r, 7, **o),
    "overlapping": lambda r, **o: bd.bspod(r, 8, overlap=0.5, subtract_mean=False, **o),
    "two-sided": lambda r, **o: bd.bspod(r, 6, two_sided=True, **o),
    "welch": lambda r, **o: bd.welch_spod(r, 16, **o),
    "odd welch": lambda r, **o: bd.welch_spod(r, 15, window=np.hamming(15), two_sided=True, **o),
    "multitaper": lambda r, **o: bd.welch_spod(r, 30, window="dpss", time_bandwidth=2, **o),
}


def fields():
    u = xr.concat([U, labelled((90, 3, 4), seed=1)], xr.DataArray([5, 6], dims="burst", name="burst"))
    u[..., 0, 1] = np.nan
    return xr.Dataset({"u": u, "p": (u**2).assign_attrs(units="Pa")}).transpose("y", "time", "burst", "x")


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        *zip(
            [*METHODS] * 2,
            ["real", "complex", "fields in runs"] * 2 + ["complex", "fields in runs", "real"] * 2,
            strict=True,
        )
    ],
)
def test_the_record_itself_gives_its_coefficients_and_modes(method, kind):
    record = {"real": U, "complex": labelled((90, 3, 4), "complex128"), "fields in runs": fields()}[kind]
    result = METHODS[method](record, weights=WEIGHTS, run_dim="burst" if "burst" in record.dims else None)
    assert_same(project(result, record), result.spod.time_coefficients(), 1e-10)
    assert_same(extend(result, record).modes.drop_vars("chance"), result.modes, 1e-10)


@pytest.mark.parametrize(
    ("method", "record", "options"),
    [
        ("bspod", U + 9 * U.time, {"detrend": "linear"}),
        ("welch", U + 9 * U.time, {"subtract_mean": "block"}),
        ("welch", U.where(U < 4.5), {"missing": "interpolate"}),
        ("bspod", U.where(U < 4.5), {"missing": "mean"}),
        ("welch", U.drop_isel(time=[7, 30]), {"uneven": "interpolate"}),
    ],
)
def test_the_record_is_prepared_as_the_results_was(method, record, options):
    result = METHODS[method](record, **options)
    assert_same(project(result, record), result.spod.time_coefficients(), 1e-10)
    np.testing.assert_allclose(extend(result, record).modes, result.modes, atol=1e-10)


def test_a_result_for_one_field_finds_it_in_the_record():
    record = xr.Dataset({"u": U, "v": U**2})
    result = bd.bspod(record, 7, by="variable").sel(variable="v")
    np.testing.assert_allclose(project(result, record), result.spod.time_coefficients(), atol=1e-10)


@pytest.mark.parametrize("window", [("tukey", 0.3), np.hanning(90)])
def test_extending_applies_the_window_of_the_whole_record(window):
    result = bd.bspod(U, 7, window=window)
    assert_same(extend(result, U).modes.drop_vars("chance"), result.modes, 1e-10)


@pytest.mark.parametrize(("n_t", "dt"), [(90, None), (53, None), (200, None), (120, 0.004)])
def test_projection_of_another_record(n_t, dt):
    result, other = bd.bspod(U, 7, weights=WEIGHTS), noise((n_t, 3, 4), seed=3)
    amplitudes = project(result, other, modes=[0, 2], dt=dt)
    f = np.fft.rfftfreq(n_t, dt or 0.01)
    spectrum = np.fft.rfft(other - other.mean(axis=0), axis=0) / n_t
    spectrum[1 : (n_t + 1) // 2] *= np.sqrt(2)
    np.testing.assert_allclose(amplitudes.time, np.arange(n_t) * (dt or 0.01))
    for b in range(result.sizes["band"]):
        band = result.isel(band=b, mode=[0, 2])
        inside = (f >= float(band.f_low) - 0.5 / 0.9 - 1e-9) & (f < float(band.f_high) + 0.5 / 0.9 - 1e-9)
        waves = np.exp(2j * np.pi * np.outer(f[inside], amplitudes.time))
        expected = np.einsum("myx,x,kyx,kt->mt", band.modes.values.conj(), WEIGHTS, spectrum[inside], waves)
        np.testing.assert_allclose(amplitudes[b], expected, atol=1e-10)


def test_a_band_without_a_bin_of_the_record_is_nan():
    amplitudes = project(bd.bspod(U, 3), U[:10], modes=0, f_range=(0, 12))
    assert amplitudes.isnull().all(["mode", "time"]).values.tolist() == [False, True, True, False]


def test_the_coherence_of_one_probe_is_scipys():
    probe = U.isel(x=0, y=0)
    other = probe.roll(time=1, roll_coords=False) + xr.DataArray(
        noise((90, 5), seed=4), dims=("time", "sensor")
    )
    result = bd.welch_spod(probe, 16, n_modes=1, mode_shapes=False)
    extended = extend(result, other).sel(mode=0)
    x, y = ((r - r.mean("time")).values.T for r in (probe, other))
    options = {"fs": 100, "nperseg": 16, "detrend": False}
    coherence = scipy.signal.coherence(x, y, **options)[1].T
    np.testing.assert_allclose(extended.coherence, coherence, atol=1e-10)
    density = abs(extended.modes) ** 2 * extended.eigenvalue
    np.testing.assert_allclose(density, coherence * scipy.signal.welch(y, **options)[1].T, atol=1e-10)


@pytest.mark.parametrize("method", ["bspod", "welch"])
def test_unrelated_points_score_chance(method):
    extended = extend(METHODS[method](labelled((800, 3, 4))), noise((800, 200), seed=9)).isel(
        band=slice(1, -1)
    )
    assert float((extended.coherence / extended.chance).mean()) == pytest.approx(1, abs=0.07)


def test_a_record_saved_another_way():
    record = xr.Dataset({"u": U, "v": U**2})
    result = bd.bspod(record, 7)
    other = record[["v", "u"]].isel(y=slice(None, None, -1), x=[2, 0, 3, 1]).transpose("x", "time", "y")
    other = other.assign_coords(x=other.x.astype("f4"), time=np.arange(90)).chunk(time=20)
    np.testing.assert_allclose(project(result, other), result.spod.time_coefficients(), atol=1e-10)


@pytest.mark.parametrize(("method", "on_cluster"), [("bspod", False), ("welch", True)])
def test_out_of_core(tmp_path, method, on_cluster, request):
    record = stored(labelled((400, 20, 30)), tmp_path / "u.zarr", time=50)
    result = METHODS[method](record, store=tmp_path / "result.zarr", max_memory="20MB")
    expected = result.spod.time_coefficients(modes=0).compute(), result.spod.reconstruct().compute()
    scheduler = request.getfixturevalue("client") if on_cluster else "threads"
    with dask.config.set(scheduler=scheduler):
        assert_same(project(result, tmp_path / "u.zarr", modes=0, max_memory="20MB"), expected[0], 1e-10)
        extended = extend(result, record, store=tmp_path / "extended.zarr", max_memory="20MB")
        assert_same(result.spod.reconstruct(max_memory="20MB"), expected[1], 1e-10)
        assert float(bd.alignment(result, extended).min()) == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(extended.modes, result.modes, atol=1e-10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["extended.zarr", "result.zarr", "u.zarr"]


def test_wavenumbers_in_one_job_on_a_cluster(tmp_path, client):
    values = labelled((90, 3, 4)).rename(x="theta").drop_vars("theta")
    waves = bd.symmetry.wavenumbers(stored(values, tmp_path / "u.zarr", time=30, theta=2), "theta")
    with dask.config.set(scheduler=client):
        result = bd.bspod(waves, 7, by="theta_wavenumber", store=tmp_path / "result.zarr")
    first = np.sqrt(8) * np.fft.ifft(values)[..., 1]
    assert_matches_oracle(result.sel(theta_wavenumber=1), oracle.bspod(first, 7, 0.01), 1e-10)


def test_extend_replaces_only_its_own_store(tmp_path):
    result = bd.bspod(U, 7, store=tmp_path / "result.zarr")
    extend(result, U, store=tmp_path / "e.zarr")
    with pytest.raises(bd.StoreError, match="overwrite=True"):
        extend(result, U, store=tmp_path / "e.zarr")
    assert extend(result, U, modes=0, store=tmp_path / "e.zarr", overwrite=True).sizes["mode"] == 1
    with pytest.raises(bd.StoreError, match="will not be overwritten"):
        extend(result, U, store=tmp_path / "result.zarr", overwrite=True)


@pytest.mark.parametrize(
    ("job", "other", "message"),
    [
        (project, U.isel(x=slice(3)), "grids differ in 'x'"),
        (project, U.rename(x="z"), "grids differ in 'x', 'z'"),
        (project, U.assign_coords(y=U.y + 0.002), "coordinate 'y'"),
        (project, U.rename("v"), "modes are of 'u', and the record has 'v'"),
        (project, xr.Dataset({"u": U, "v": U}), "the record has 'u', 'v'"),
        (project, U.assign_attrs(units="mm/s"), "'m/s' in the result and 'mm/s'"),
        (project, U.assign_coords(time=U.time * 2), "steps differ.*0.01.*0.02"),
        (project, U * 1j, "complex"),
        (extend, U[:80], "number of snapshots.*90.*80"),
        (extend, U.assign_coords(time=U.time * 2), "their step.*0.01.*0.02"),
        (extend, U.assign_coords(time=U.time + 0.01), "their start.*dt=0.01"),
    ],
)
def test_what_does_not_match_is_named(job, other, message):
    with pytest.raises(bd.RecordError, match=message):
        job(bd.bspod(U.assign_attrs(units="m/s"), 7), other)


def test_points_that_only_the_other_record_masks_are_reported():
    with pytest.warns(UserWarning, match="no values at 3 of the modes' 12 points"):
        project(bd.bspod(U, 7), U.where(U.x > 0))


def by_numpy(modes, shape):
    def inner(a, b):
        return np.einsum("...yx,x,...yx->...", a.conj(), WEIGHTS.values, b)

    return abs(inner(modes, shape)) / np.sqrt(inner(modes, modes).real * inner(shape, shape).real)


def test_alignment_with_one_shape_or_several():
    result = bd.bspod(U, 7, weights=WEIGHTS)
    shapes = labelled((2, 3, 4), "complex128", seed=5).rename(time="case")
    expected = by_numpy(result.modes.values[:, :, None], shapes.values)
    np.testing.assert_allclose(bd.alignment(result, shapes.transpose()), expected, atol=1e-10)
    flipped = shapes[1].isel(y=slice(None, None, -1))
    np.testing.assert_allclose(bd.alignment(result, flipped), expected[..., 1], atol=1e-10)
    np.testing.assert_allclose(bd.alignment(result.isel(band=2), flipped), expected[2, :, 1], atol=1e-10)


def test_alignment_with_shapes_by_frequency_and_mode():
    result = bd.bspod(U, 7, weights=WEIGHTS)
    values = noise((3, 2, 3, 4), "complex128", seed=5)
    shapes = xr.DataArray(values, {"band": [20.0, 8.0, 11.0], "mode": [1, 0], "y": U.y, "x": U.x})
    expected = np.full((result.sizes["band"], 2), np.nan)
    expected[1:3] = by_numpy(result.modes.values[1:3, :2], values[[2, 0], ::-1])
    np.testing.assert_allclose(bd.alignment(result, shapes), expected, atol=1e-10)
    with pytest.raises(bd.RecordError, match="No band holds"):
        bd.alignment(result, shapes.assign_coords(band=shapes.band * 100))
    with pytest.raises(bd.RecordError, match="coordinate 'x'"):
        bd.alignment(result, shapes.assign_coords(x=U.x * 2))


def test_alignment_with_fields_and_masks():
    result = bd.bspod(fields(), 7, run_dim="burst")
    shapes = result.modes.isel(band=2, mode=1).fillna(7).to_dataset("variable").drop_vars("variable_units")
    np.testing.assert_allclose(bd.alignment(result, shapes[["p", "u"]])[2], [0, 1, 0], atol=1e-10)
    with pytest.raises(bd.RecordError, match="'variable'"):
        bd.alignment(result, shapes.u)


def aligned_with_joint_modes(joint, own, other, frequencies):
    """How the extension from `own` points to the `other` ones aligns with the joint modes there."""
    extended = extend(bd.bspod(joint.isel(own), 25, mode_shapes=False), joint.isel(other), modes=0)
    match = bd.alignment(bd.bspod(joint, 25).isel(other), extended)
    at_tones = match.sel(band=frequencies, method="nearest").sel(mode=0)
    print("alignment", at_tones.values.round(4))
    return at_tones


def test_the_cavitys_modes_extend_downstream(shared_data):
    u = bd.open_record(shared_data / "cavity" / "cavityPIV.mat")["u"].load()
    assert (
        aligned_with_joint_modes(u, {"x": slice(13, None)}, {"x": slice(13)}, [940, 1540, 2130]).min() > 0.99
    )


def test_the_wakes_modes_extend_from_u_to_v(shared_data):
    wake = bd.open_record(shared_data / "wake" / "record.nc").sel(time=slice(70, None)).to_dataarray().load()
    assert aligned_with_joint_modes(wake, {"variable": 0}, {"variable": 1}, [0.16, 0.32]).min() > 0.999
