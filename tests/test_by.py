"""`by=` against a loop over the indices in plain NumPy."""

import itertools

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.engine import stages
from tests import oracle
from tests.checks import assert_matches_oracle, assert_same, least_memory, noise, stored
from tests.engine import faults

DIMS = ("time", "case", "m", "x")


def record(dtype="float64", n_x=5):
    coords = {
        "time": np.arange(48) * 0.5,
        "case": np.array(["a", "b"], object),
        "m": [3, -1, 0],
        "x": np.arange(n_x) * 1.0,
    }
    return xr.DataArray(noise((48, 2, 3, n_x), dtype), coords, name="u")


def indices(by, source):
    by = [by] if isinstance(by, str) else by
    return [dict(zip(by, at, strict=True)) for at in itertools.product(*(source[dim].values for dim in by))]


@settings(max_examples=16)
@given(
    st.booleans(),
    st.sampled_from(["m", ["case"], ["m", "case"], ["case", "m", "x"]]),
    st.sampled_from(["float64", "complex128"]),
    st.permutations(DIMS),
    st.none()
    | st.fixed_dictionaries({"time": st.integers(12, 48)} | {d: st.integers(1, 4) for d in DIMS[1:]}),
)
def test_by_is_a_loop_over_the_indices(welch, by, dtype, order, chunks):
    source = record(dtype).transpose(*order)
    weights = (1 + source.x) * (2 + source.m)
    given_record = source.chunk(chunks) if chunks else source
    result = (bd.welch_spod if welch else bd.bspod)(given_record, 8, by=by, weights=weights)
    assert result.eigenvalue.dims == (*np.atleast_1d(by), "band", "mode")
    for at in indices(by, source)[:4]:
        part = source.sel(at).transpose("time", ...)
        own = weights.broadcast_like(source).sel(at).transpose(*part.dims).values[0]
        if welch:
            bands = oracle.welch(part.values, 8, 0.5, weights=own, window=scipy.signal.get_window("hann", 8))
        else:
            bands = oracle.bspod(part.values, 8, 0.5, weights=own)
        assert_matches_oracle(result.sel(at), bands, 1e-10)


@pytest.mark.parametrize("method", [bd.bspod, bd.welch_spod])
def test_one_index_is_an_ordinary_result(method):
    u = record() * xr.DataArray([1, 1e-9, 1e9], dims="m")
    u[:, :, 1, 2] = np.nan
    fields = xr.Dataset({"u": u, "v": u.roll(time=5) * 2})
    result = method(fields, 8, by="m", run_dim="case")
    for m in (-1, 0):
        one, alone = result.sel(m=m), method(fields.sel(m=m), 8, run_dim="case")
        size = float(abs(fields.u.sel(m=m)).max())
        xr.testing.assert_allclose(one, alone, rtol=1e-8, atol=1e-12 * min(1, size**2))
        assert_same(one.spod.reconstruct() / size, alone.spod.reconstruct() / size)
        assert_same(one.spod.project(fields) / size, alone.spod.time_coefficients() / size)
        np.testing.assert_allclose(one.spod.extend(fields).modes, alone.modes, atol=1e-10)


def test_by_out_of_core(tmp_path):
    source = record(n_x=300)
    lazy, store = stored(source, tmp_path / "u.zarr", time=10, m=2), tmp_path / "result.zarr"
    budget = 2 * least_memory(lazy, 8, by=["m", "case"], store=store)
    bd.bspod(lazy, 8, by=["m", "case"], store=store, max_memory=budget)
    result = bd.open_result(store)
    for at in indices(["m", "case"], source):
        assert_matches_oracle(result.sel(at), oracle.bspod(source.sel(at).values, 8, 0.5), 1e-10)


def test_by_reads_the_record_once():
    reads = []
    source = record().chunk(time=12)
    counted = source.copy(data=source.data.map_blocks(lambda x: reads.append(x.size) or x, meta=np.empty(0)))
    bd.bspod(counted, 8, by=["m", "case"])
    assert sum(reads) == source.size


@pytest.mark.parametrize("job", ["tones", "confidence", "reconstruct", "time_coefficients", "plot_spectrum"])
def test_what_needs_one_index_says_what_to_select(job):
    result = bd.bspod(record(), 8, by=["m", "case"]).sel(m=0)
    with pytest.raises(bd.OptionError, match=r"result.sel\(case='a'\), or --select case=a"):
        getattr(result.spod, job)()


def test_a_job_by_wavenumber_plans_and_resumes(tmp_path, monkeypatch):
    source = record(n_x=300).rename(m="theta").drop_vars("theta")
    waves = bd.symmetry.wavenumbers(stored(source, tmp_path / "u.zarr", time=10), "theta")
    options = {"n_f": 8, "by": "theta_wavenumber", "store": tmp_path / "result.zarr"}
    options["max_memory"] = least_memory(waves, **options)
    assert bd.plan(waves, **options).peak_memory <= options["max_memory"]

    def stop():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stages.Recorded, "__call__", faults.watch(faults.after(0, "modes", stop)))
        bd.bspod(waves, **options)
    ran = set()
    monkeypatch.setattr(stages.Recorded, "__call__", faults.watch(lambda stage, number: ran.add(stage)))
    result = bd.bspod(waves, **options)
    assert ran == {"modes"}
    first = np.sqrt(6) * np.fft.ifft(source, axis=2)[:, :, 1]
    assert_matches_oracle(result.sel(theta_wavenumber=1), oracle.bspod(first, 8, 0.5), 1e-10)
