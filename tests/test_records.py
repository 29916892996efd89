"""The kinds of record, and the labels that carry over."""

import shutil
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, GzipCodec, ZstdCodec

import bspod_dask as bd
from tests.checks import assert_same, labelled, least_memory, stored


@pytest.fixture
def fields():
    u, v = labelled(seed=1).assign_attrs(units="m/s"), labelled(seed=2).transpose("x", "time", "y")
    record = xr.Dataset({"u": u, "v": v, "area": u.x * u.y + 1})
    record = record.assign_coords(
        {"r (mm)": np.hypot(u.x, u.y), "case": "a/b", "frequency": 3.0, "ok": u.x > 0}
    )
    record.x.attrs["units"] = "µm"
    return record


def test_fields_become_a_dimension_and_labels_carry_over(fields, tmp_path):
    weights = {"v": 2.0, "u": fields.area}
    result = bd.bspod(fields, 20, weights=weights, ell=np.inf)
    assert result.modes.dims == ("band", "mode", "variable", "y", "x")
    assert list(result["variable"].values) == ["u", "v"] and result.x.attrs["units"] == "µm"
    assert {"r (mm)", "case", "record_frequency", "area"} <= set(result.coords)
    plain = np.stack([fields.u, fields.v.transpose("time", "y", "x")], axis=1)
    plain_weights = np.stack([fields.area.transpose("y", "x"), np.full((6, 10), 2.0)])
    np.testing.assert_allclose(
        result.modes, bd.bspod(plain, 20, dt=0.01, weights=plain_weights).modes, atol=1e-12
    )

    kept = bd.bspod(fields.chunk(time=30), 20, weights=weights, ell=np.inf, store=tmp_path / "a [1].zarr")
    assert_same(kept, result)
    assert kept.attrs == result.attrs and kept.x.attrs == result.x.attrs
    assert_same(xr.open_zarr(tmp_path / "a [1].zarr").set_coords("r (mm)"), result)
    result.drop_vars("r (mm)").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "a.nc", engine="h5netcdf").attrs["ell"] == np.inf


def test_stacked_points_can_be_unstacked(tmp_path):
    record = labelled()
    stacked = record.stack(point=("y", "x"))
    np.testing.assert_allclose(bd.bspod(stacked, 20).modes.unstack(), bd.bspod(record, 20).modes, atol=1e-12)
    assert bd.bspod(stacked, 20, store=tmp_path / "out.zarr").x.dims == ("point",)


def test_weights_align_by_label():
    record = labelled()
    assert_same(bd.bspod(record, 20, weights=record.y[::-1]), bd.bspod(record, 20, weights=record.y))


@pytest.mark.parametrize(
    "options",
    [
        {"compressors": None},
        {"compressors": BloscCodec()},
        {"compressors": GzipCodec()},
        {"compressors": (ZstdCodec(), Crc32cCodec())},
        {"shards": (60, 4, 10)},
        {"shards": {"shape": (120, 8, 10), "index_location": "start"}, "compressors": None},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    ],
)
def test_any_zarr_encoding_gives_the_same(options, tmp_path):
    values = labelled().values
    values[:30] = 7  # chunks that Zarr does not write
    array = zarr.create_array(
        tmp_path, shape=values.shape, chunks=(30, 4, 10), dtype="f8", fill_value=7, **options
    )
    array[:] = values
    assert_same(bd.bspod(array, 20, dt=1), bd.bspod(values, 20, dt=1))


@pytest.mark.parametrize("damage", ["cut", "other size"])
def test_a_damaged_source_chunk_is_named(damage, tmp_path):
    record = stored(labelled(), tmp_path / "in.zarr", time=50)
    stored(labelled(), tmp_path / "other.zarr", time=25)
    chunk = tmp_path / "in.zarr/u/c/3/0/0"
    chunk.write_bytes(
        chunk.read_bytes()[:999] if damage == "cut" else (tmp_path / "other.zarr/u/c/3/0/0").read_bytes()
    )
    with pytest.raises(bd.RecordError, match="3.0.0 is damaged"):
        bd.bspod(record, 20)


@pytest.mark.parametrize("at", [10, -10])
def test_a_damaged_shard_is_named(at, tmp_path):
    codecs = {"chunks": (10, 6, 10), "shards": (100, 6, 10), "compressors": Crc32cCodec()}
    array = zarr.create_array(tmp_path, data=labelled().values, **codecs)
    content = bytearray((tmp_path / "c/2/0/0").read_bytes())
    content[at] ^= 1
    (tmp_path / "c/2/0/0").write_bytes(content)
    with pytest.raises(bd.RecordError, match="2.0.0 is damaged"):
        bd.bspod(array, 20, dt=1)


def test_a_store_that_is_gone_does_not_read_as_its_fill_value(tmp_path):
    record = stored(labelled(), tmp_path / "in.zarr", time=50) * 2
    shutil.rmtree(tmp_path / "in.zarr")
    with pytest.raises(bd.BspodError, match="in.zarr"):
        bd.bspod(record, 20)


@pytest.mark.parametrize(
    ("options", "key"),
    [({}, "c/3/1"), ({"zarr_format": 2}, "3.1"), ({"chunks": (5, 4), "shards": (10, 4)}, "c/3/1")],
)
def test_chunks_that_may_have_been_lost_are_named(options, key, tmp_path):
    values = labelled((200, 12)).values
    values[:10], values[:, :4] = 0, 0  # at rest, and a body: Zarr writes neither
    zarr.create_array(tmp_path, data=values, **{"chunks": (10, 4)} | options)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*absent")
        bd.bspod(tmp_path, 10, dt=1, time_dim=0)
        (tmp_path / key).unlink()
        with pytest.raises(UserWarning, match=f"1 of the 60 chunks .* the first being {key}, and read as 0"):
            bd.bspod(tmp_path, 10, dt=1, time_dim=0)


def test_uneven_zarr_chunks(tmp_path):
    if "rectilinear_chunks" not in zarr.config.get("array"):
        pytest.skip("this release of Zarr has no rectilinear chunks")
    values = labelled((64, 7)).values
    with zarr.config.set({"array.rectilinear_chunks": True}):
        array = zarr.create_array(tmp_path, shape=values.shape, chunks=[[10, 30, 24], [7]], dtype="f8")
        array[:] = values
        for record in (array, tmp_path, da.from_zarr(array, chunks=((10, 30, 24), (7,))) * 1):
            np.testing.assert_allclose(
                bd.bspod(record, 8, dt=1).eigenvalue, bd.bspod(values, 8, dt=1).eigenvalue
            )


@pytest.mark.parametrize("chunks", [None, {}])
def test_records_opened_by_xarray(chunks, tmp_path):
    record = labelled()
    stored(record, tmp_path / "in.zarr", time=11)
    opened = xr.open_zarr(tmp_path / "in.zarr", chunks=chunks, consolidated=False).u
    assert "rechunk" in bd.plan(opened, 20, max_memory="500kB").stages
    assert_same(bd.bspod(opened, 20, max_memory="500kB"), bd.bspod(record, 20))
    assert_same(bd.bspod(opened[::2, 1:] * 2, 20), bd.bspod(record[::2, 1:] * 2, 20))


def test_chunks_that_depend_on_the_whole_record_are_computed_once():
    record, calls = labelled(), []

    def count(block):
        calls.append(1)
        return block

    lazy = record.copy(
        data=da.from_array(record.values, (4, -1, -1)).map_blocks(count, meta=np.empty((0, 0, 0)))
    )
    centred = lazy - lazy.mean("time")
    result = bd.bspod(centred, 20, max_memory=2 * least_memory(centred, 20))
    np.testing.assert_allclose(result.eigenvalue, bd.bspod(record, 20).eigenvalue)
    assert len(calls) == 100


def test_planning_computes_nothing(tmp_path):
    record = xr.DataArray(
        dask.array.from_delayed(dask.delayed(pytest.fail)("read"), (100, 9), float), dims=("t", "x")
    )
    plan = bd.plan(record, 10, dt=1, store=tmp_path / "out.zarr")
    assert plan.n_tasks == sum(plan.stages.values()) and "peak memory" in str(plan)
    assert not list(tmp_path.iterdir())
