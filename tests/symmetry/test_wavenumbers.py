import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.symmetry import from_wavenumbers, wavenumbers
from tests.checks import noise

pytestmark = pytest.mark.filterwarnings("error")


def jet(n=8, dtype="float64", start=0.0, n_t=12):
    coords = {"time": np.arange(n_t) * 0.1, "theta": start + np.arange(n) * 2 * np.pi / n, "r": [0.5, 1, 2]}
    return xr.DataArray(noise((n_t, n, 3), dtype), coords, name="u", attrs={"units": "m/s"})


def by_the_sum(record):
    n = record.sizes["theta"]
    real = record.dtype.kind != "c"
    m = np.arange(n // 2 + 1) if real else np.arange(-(n // 2), (n + 1) // 2)
    matrix = np.exp(1j * np.outer(m, record.theta)) / np.sqrt(n)
    if real:
        matrix[(m > 0) & (2 * m < n)] *= np.sqrt(2)
    return m, np.einsum("mj,tjr->tmr", matrix, record.values)


@settings(max_examples=15)
@given(
    st.integers(2, 9),
    st.sampled_from(["float64", "complex128", "int32"]),
    st.sampled_from([0.0, -np.pi, 0.3]),
    st.permutations(["time", "theta", "r"]),
    st.none() | st.fixed_dictionaries({dim: st.integers(1, 9) for dim in ("time", "theta", "r")}),
)
def test_the_sum_its_power_and_its_inverse(n, dtype, start, order, chunks):
    record = jet(n, dtype, start)
    given_record = record.transpose(*order).chunk(chunks) if chunks else record.transpose(*order)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        waves = wavenumbers(given_record, "theta")
        back = from_wavenumbers(waves)
    m, expected = by_the_sum(record)
    assert waves.theta_wavenumber.values.tolist() == m.tolist()
    assert (waves.name, waves.attrs) == ("u", {"units": "m/s"})
    waves = waves.transpose("time", ..., "r").compute()
    np.testing.assert_allclose(waves, expected, atol=1e-10)
    np.testing.assert_allclose(
        (abs(waves) ** 2).sum(axis=1), (abs(record * 1.0) ** 2).sum("theta"), rtol=1e-12
    )
    xr.testing.assert_allclose(back, record.transpose(*order), rtol=0, atol=1e-10)


def closed(record, end=2 * np.pi):
    return xr.concat([record, record.isel(theta=[0]).assign_coords(theta=[end])], "theta")


SAVED = {
    "a repeated end": closed,
    "an end wrapped to 0": lambda r: closed(r, 0.0),
    "descending": lambda r: closed(r).isel(theta=slice(None, None, -1)),
    "shuffled": lambda r: r.isel(theta=[3, 0, 7, 1, 2, 6, 5, 4]),
    "from -pi": lambda r: r.assign_coords(theta=(r.theta + np.pi) % (2 * np.pi) - np.pi),
    "degrees": lambda r: closed(r).assign_coords(theta=("theta", np.arange(9) * 45, {"units": "degree"})),
    "bare degrees": lambda r: closed(r).assign_coords(theta=np.arange(9) * 45.0),
    "three digits": lambda r: closed(r).assign_coords(theta=closed(r).theta.round(3)),
    "single precision": lambda r: closed(r).assign_coords(theta=closed(r).theta.astype("f4")),
    "no coordinate": lambda r: r.drop_vars("theta"),
    "numbered": lambda r: r.assign_coords(theta=np.arange(1, 9)),
    "on another dimension": lambda r: (
        r.rename(theta="j").drop_vars("j").assign_coords(theta=("j", r.theta.data))
    ),
}


@pytest.mark.parametrize("how", SAVED)
def test_an_axis_saved_another_way(how):
    waves = wavenumbers(SAVED[how](jet()), "theta")
    np.testing.assert_allclose(waves, by_the_sum(jet())[1], atol=1e-10)


def test_a_sector_has_multiples_of_its_count():
    sector = jet(4)
    whole = xr.concat([sector] * 3, "theta").assign_coords(theta=jet(12).theta)
    waves = wavenumbers(whole.isel(theta=slice(5)), "theta", period=2 * np.pi / 3)
    assert waves.theta_wavenumber.values.tolist() == [0, 3, 6]
    np.testing.assert_allclose(waves * np.sqrt(3), wavenumbers(whole, "theta", keep=[0, 3, 6]), atol=1e-10)
    np.testing.assert_allclose(from_wavenumbers(waves), sector, atol=1e-10)


def test_a_span_needs_its_period_only_if_its_end_repeats():
    span = closed(jet()).assign_coords(theta=np.arange(9) * 0.5).rename(theta="z")
    expected = by_the_sum(jet())[1]
    np.testing.assert_allclose(wavenumbers(span.isel(z=slice(-1)), "z"), expected, atol=1e-10)
    np.testing.assert_allclose(wavenumbers(span, "z", period=4), expected, atol=1e-10)
    with pytest.raises(bd.RecordError, match="repeats the first"):
        wavenumbers(span, "z")
    with pytest.raises(bd.RecordError, match="repeats the first"):
        wavenumbers(span.chunk(time=5), "z").compute()


def test_fields_labels_and_masks():
    u = jet().astype("f4")
    u[:, 2, 0] = np.nan
    record = xr.Dataset({"u": u, "p": jet()}).assign_coords(
        y=u.r * np.cos(u.theta), cell_size=u.r * xr.ones_like(u.theta)
    )
    waves = wavenumbers(record, "theta", keep=[2, 0])
    assert (waves.u.dtype, waves.p.dtype) == (np.complex64, np.complex128)
    assert set(waves.coords) == {"time", "r", "cell_size", "theta_wavenumber"}
    assert waves.cell_size.dims == ("r",)
    assert waves.u.isnull().all(["time", "theta_wavenumber"]).values.tolist() == [True, False, False]
    np.testing.assert_allclose(waves.p, by_the_sum(jet())[1][:, [2, 0]], atol=1e-10)


@pytest.mark.parametrize("chunks", [(1, -1, -1), (1, 1, -1), (-1, 1, -1), (-1, -1, 10), (100, 4, -1)])
def test_chunks_stay_small(chunks):
    values = dask.array.zeros((200, 32, 2000), chunks=chunks, dtype="f4")
    waves = wavenumbers(xr.DataArray(values, dims=("time", "theta", "x")), "theta")
    assert 2e6 < np.prod(waves.data.chunksize) * 8 < 9.5e6


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (jet(), {"dim": "thet"}, "Did you mean 'theta'"),
        (jet(), {"dim": "time"}, "not a dimension of space"),
        (jet(), {"dim": "r"}, "'r' are uneven"),
        (jet().drop_isel(theta=3), {}, "'theta' are uneven"),
        (jet().isel(theta=slice(5)), {}, "does not fill a turn"),
        (jet(), {"period": 5}, "does not fill the period"),
        (jet(), {"period": -1}, "positive"),
        (jet(), {"keep": [5]}, "from 0 to 4"),
        (jet(), {"keep": -1}, r"\(m, -f\)"),
        (jet(), {"keep": [1, 1]}, "different"),
        (jet(), {"keep": []}, "keep"),
        (jet().values, {}, "DataArray or Dataset"),
    ],
)
def test_refusals(record, options, message):
    with pytest.raises(bd.BspodError, match=message):
        wavenumbers(record, **{"dim": "theta", **options})
