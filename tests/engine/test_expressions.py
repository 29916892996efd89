"""Any lazy array is a record: the same answer as from memory, within the budget, with little work redone."""

import ast
import os
import subprocess
import sys
import tempfile
import threading
import time
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.engine.source.zarr_chunks import ZarrChunks
from tests.checks import assert_same, labelled, least_memory, stored
from tests.engine import faults

pytestmark = pytest.mark.filterwarnings("ignore::bspod_dask.QualityWarning")


def space(u):
    return [dim for dim in u.dims if dim != "time"][-1]


def rechunked(u, **chunks):
    return u.chunk(chunks) if u.chunks else u


STEPS = {
    "crop": lambda u: u.isel({space(u): slice(1 if u.sizes[space(u)] > 2 else 0, None)}),
    "later": lambda u: u.isel(time=slice(3, None)),
    "thin": lambda u: u.isel(time=slice(None, None, 2 if u.sizes["time"] > 30 else 1)),
    "flip": lambda u: u.isel({space(u): slice(None, None, -1)}),
    "pick": lambda u: u.isel({space(u): [-1, 0, 1] if u.sizes[space(u)] > 2 else [1, 0]}),
    "transpose": lambda u: u.transpose(*u.dims[1:], u.dims[0]),
    "scale": lambda u: 2.5 * u - 1,
    "square": lambda u: u + u * u / 7,
    "profile": lambda u: u * (1 + u[space(u)]),
    "mask": lambda u: u.where(u[space(u)] != u[space(u)][0]),
    "clip": lambda u: u.where(~(u > 4), 4),
    "anomaly": lambda u: u - u.mean("time"),
    "standardise": lambda u: (u - u.mean("time")) / (1 + u.std("time")),
    "less the first": lambda u: u - u.isel(time=0, drop=True),
    "less the largest": lambda u: u - u.max() / 3,
    "less the profile": lambda u: u - u.mean(space(u)) / 2,
    "difference": lambda u: u.diff("time"),
    "sum so far": lambda u: u + u.cumsum("time") / 50,
    "whole series": lambda u: rechunked(u, time=-1, **{space(u): 2}),
    "snapshots": lambda u: rechunked(u, time=2),
}
OPENERS = {
    "open_record": lambda path: bd.open_record(path).u,
    "open_zarr": lambda path: xr.open_zarr(path, consolidated=False).u,
    "lazily indexed": lambda path: xr.open_dataset(path, engine="zarr", consolidated=False, cache=False).u,
    "from memory": lambda path: (u := xr.open_zarr(path, consolidated=False).u).compute().chunk(u.chunksizes),
}


@settings(max_examples=70)
@given(
    st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=4),
    st.fixed_dictionaries({"time": st.integers(2, 64), "y": st.integers(2, 4), "x": st.integers(3, 7)}),
    st.sampled_from(list(OPENERS)),
    st.sampled_from([2, 1000]),
    st.booleans(),
)
def test_any_chain_equals_the_record_in_memory(steps, chunks, opener, slack, two_fields):
    def chain(u):
        for step in steps:
            u = STEPS[step](u)
        return xr.Dataset({"u": u, "v": (u * u.mean("time")).transpose(*u.dims[::-1])}) if two_fields else u

    values = labelled((64, 4, 7))
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        stored(values, f"{folder}/in.zarr", **chunks)
        lazy = chain(OPENERS[opener](f"{folder}/in.zarr"))
        budget = slack * least_memory(lazy, 4)
        result, expected = bd.bspod(lazy, 4, max_memory=budget, scratch=folder), bd.bspod(chain(values), 4)
    scale = float(expected.eigenvalue.max())
    np.testing.assert_allclose(result.all_eigenvalues, expected.all_eigenvalues, rtol=0, atol=1e-11 * scale)
    np.testing.assert_allclose(result["mean"], expected["mean"], rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(result.modes[:, 0], expected.modes[:, 0], atol=1e-6)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """48 MB, in chunks of 0.24 MB."""
    values, path = labelled((2000, 30, 200), "float32"), tmp_path_factory.mktemp("large") / "in.zarr"
    values.chunk(time=10).to_dataset().to_zarr(
        path, consolidated=False, encoding={"u": {"compressors": None}}
    )
    return path, values


@pytest.mark.parametrize(
    ("step", "opener", "passes"),
    [
        ("scale", "open_record", 1),
        ("standardise", "open_record", 3),
        ("anomaly", "open_zarr", 2),
        ("whole series", "open_zarr", 1),
    ],
)
def test_an_expression_is_never_held_whole_nor_read_over_and_over(
    large, step, opener, passes, tmp_path, monkeypatch
):
    path, values = large
    step = (lambda u: rechunked(u, time=-1, y=1)) if step == "whole series" else STEPS[step]
    with dask.config.set({"array.chunk-size": "4MB"}):
        lazy, decoded, decode = step(OPENERS[opener](path)), [], ZarrChunks._decode
    monkeypatch.setattr(ZarrChunks, "_decode", lambda *given: decoded.append(1) or decode(*given))
    tracemalloc.start()
    try:
        result = bd.bspod(lazy, 20, n_modes=1, max_memory="36MB", store=tmp_path / "out.zarr")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 2 and 200 <= len(decoded) <= 200 * passes
    np.testing.assert_allclose(result.eigenvalue, bd.bspod(step(values), 20, n_modes=1).eigenvalue, rtol=1e-4)


@pytest.mark.parametrize("options", [{"n_f": 20}, {"method": "welch", "n_fft": 100}])
def test_the_record_is_written_to_scratch_once(large, options, tmp_path):
    path, values = large
    options = options | {"max_memory": "40MB", "store": tmp_path / "out.zarr", "n_modes": 1}
    plan, function = bd.plan(path, **options), bd.welch_spod if options.pop("method", None) else bd.bspod
    before = psutil.Process().io_counters()
    function(path, **options)
    after = psutil.Process().io_counters()
    read, written = after.read_chars - before.read_chars, after.write_chars - before.write_chars
    assert values.nbytes < written <= 1.15 * values.nbytes and read <= 3.2 * values.nbytes
    assert plan.scratch_bytes + plan.result_bytes == pytest.approx(written, rel=0.03)


def test_chunks_too_large_are_refused_with_chunks_that_fit():
    def record(**chunks):
        lazy = da.zeros((4000, 100_000), chunks=(chunks["time"], chunks["x"]), dtype="f4")
        return xr.DataArray(lazy, dims=("time", "x")) * 2

    options = {"dt": 1, "max_memory": "300MB", "store": "never.zarr"}
    with pytest.raises(bd.ResourceError, match="one chunk of the record") as caught:
        bd.bspod(record(time=2000, x=-1), 50, **options)
    named = ast.literal_eval(str(caught.value).split("chunks=")[1].split("}")[0] + "}")
    assert named["time"] > 10 and bd.plan(record(**named), 50, **options).peak_memory <= 300e6


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_few_of_xarrays_files_stay_open(engine, tmp_path):
    """Each keeps a cache of its chunks, or its mapped pages."""
    record, most = labelled(), []
    for number in range(20):
        record[20 * number :][:20].to_netcdf(tmp_path / f"{number:02}.nc", engine=engine)

    def count(block):
        most.append(len({file.path for file in psutil.Process().open_files() if file.path.endswith(".nc")}))
        return block

    with xr.open_mfdataset(f"{tmp_path}/*.nc", engine=engine) as opened:
        opened.close()
        lazy = opened.u.copy(data=opened.u.data.map_blocks(count, meta=np.empty((0, 0, 0))))
        assert_same(bd.bspod(lazy, 20), bd.bspod(record, 20))
    assert max(most) <= 8


def test_packed_and_lazily_indexed_zarr_is_decoded_as_xarray_does(tmp_path):
    encoding = {"u": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -9999, "chunks": (7, 6, 4)}}
    record = labelled()
    record.where(record.x > 0).to_zarr(tmp_path / "in.zarr", encoding=encoding, consolidated=False)
    expected = xr.open_zarr(tmp_path / "in.zarr", consolidated=False).u.compute()
    for options in ({}, {"chunks": None}, {"mask_and_scale": False}):
        lazy = xr.open_zarr(tmp_path / "in.zarr", consolidated=False, **options).u
        for some in ({}, {"x": slice(None, None, -1)}, {"time": slice(5, None), "y": [0, 4, 1]}):
            assert_same(bd.bspod(lazy.isel(some), 20), bd.bspod(expected.isel(some), 20))


def test_a_lock_and_a_getter_given_to_dask_are_used():
    values, busy = labelled((400, 6, 300)).values, threading.Lock()

    class OneAtATime:
        shape, dtype, ndim = values.shape, values.dtype, 3

        def __getitem__(self, key):
            assert busy.acquire(blocking=False)
            time.sleep(0.002)
            busy.release()
            return values[key]

    locked = da.from_array(OneAtATime(), (20, -1, -1), lock=True, name=False, meta=values[:0, :0, :0])
    scaled = da.from_array(zarr.array(values / 4), (50, -1, -1), name=False, getitem=lambda a, i: 4 * a[i])
    with dask.config.set(num_workers=2):
        for lazy in (locked, scaled):
            assert_same(bd.bspod(lazy, 20, dt=1), bd.bspod(values, 20, dt=1))


def test_a_netcdf4_variable_keeps_its_mask_and_scale(tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    values = np.ma.masked_greater(labelled((64, 7)).values, 5)
    with netcdf.Dataset(tmp_path / "in.nc", "w") as file:
        dims = [file.createDimension(*dim).name for dim in (("time", 64), ("x", 7))]
        variable = file.createVariable("u", "i2", dims, fill_value=-9999)
        variable.scale_factor = 1e-3
        variable[:] = values
        expected = variable[:].filled(np.nan)
        assert_same(bd.bspod(variable, 8, dt=1, missing="mean"), bd.bspod(expected, 8, dt=1, missing="mean"))


def test_a_chunk_of_another_shape_than_declared_is_refused():
    lazy = da.from_array(labelled().values, (50, -1, -1)).map_blocks(lambda block: block[:, :, :1])
    with pytest.raises(bd.RecordError, match="declares"):
        bd.bspod(lazy, 20, dt=1)


def test_a_record_that_changes_between_the_passes_is_refused(monkeypatch):
    values = labelled((400, 30, 40)).values
    action = faults.after(0, "modes", lambda: values.__setitem__(5, 0))
    monkeypatch.setattr(faults.stages.Recorded, "__call__", faults.watch(action))
    with pytest.raises(bd.RecordError, match="changed"):
        bd.bspod(values, 10, dt=1, n_modes=1, max_memory="2MB")


def test_arrays_of_dasks_query_planner(tmp_path):
    stored(labelled(), tmp_path / "in.zarr", time=30)
    code = f"""if True:
        import dask.array as da, numpy as np, bspod_dask as bd
        from tests.checks import labelled
        values = labelled().values
        expected, lazy = bd.bspod(values, 20, dt=0.01).eigenvalue, da.from_array(values, chunks=(30, 6, 5))
        for record in ({str(tmp_path / "in.zarr")!r}, (lazy * 2)[:, ::-1] / 2, lazy - lazy.mean(axis=0)):
            np.testing.assert_allclose(bd.bspod(record, 20, dt=0.01).eigenvalue, expected)
    """
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, cwd=Path(__file__).parents[2])
