"""The whole engine against plain NumPy, over shapes, types, layouts and budgets."""

import tempfile

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import get_window

import bspod_dask as bd
from tests import oracle
from tests.checks import assert_matches_oracle, least_memory, noise

DT = 0.05


@st.composite
def cases(draw):
    n_t = draw(st.sampled_from([2, 3, 16, 31, 64, 97, 150, 211]))
    space = tuple(draw(st.lists(st.integers(1, 9), max_size=3)))
    dtype = draw(st.sampled_from(["float64", "float32", "complex128", "complex64", "int16", ">f8"]))
    values = noise((n_t, *space), dtype, draw(st.integers(0, 99)))
    dims = [f"d{i}" for i in range(len(space))]
    at = draw(st.integers(0, len(space)))
    data = np.array(np.moveaxis(values, 0, at), order=draw(st.sampled_from("CF")))
    data.flags.writeable = False
    record = xr.DataArray(data, dims=[*dims[:at], "time", *dims[at:]], name="u")
    chunks = {dim: draw(st.integers(1 + n // 12, n)) for dim, n in record.sizes.items()}
    weights = np.random.default_rng(1).uniform(0.5, 2, space) if draw(st.booleans()) else 1.5
    return {
        "values": values,
        "record": record,
        "chunks": chunks,
        "home": draw(st.sampled_from(["memory", "dask", "zarr2", "zarr3"])),
        "slack": draw(st.sampled_from([1, 1, 1.5, 3, 1000])),
        "store": draw(st.booleans()),
        "window": draw(st.sampled_from([None, "hamming"])),
        "options": {
            "weights": weights,
            "overlap": draw(st.sampled_from([0.0, 0.3, 0.5])),
            "subtract_mean": draw(st.booleans()),
        },
        "tolerance": 2e-5 if dtype in ("float32", "complex64", "int16") else 1e-11,
    }


def check(case, function, expected, size, **options):
    with tempfile.TemporaryDirectory() as folder:
        record = case["record"] if case["home"] == "memory" else case["record"].chunk(case["chunks"])
        if case["home"].startswith("zarr"):
            record.to_zarr(f"{folder}/in.zarr", zarr_format=int(case["home"][-1]), consolidated=False)
            record = bd.open_record(f"{folder}/in.zarr")["u"]
        options = options | size | case["options"] | {"dt": DT, "window": case["window"], "scratch": folder}
        options["store"] = f"{folder}/out.zarr" if case["store"] else None
        method = "bspod" if function is bd.bspod else "welch"
        budget = int(case["slack"] * least_memory(record, method=method, **options))
        assert_matches_oracle(function(record, **options, max_memory=budget), expected, case["tolerance"])


@settings(max_examples=120)
@given(cases(), st.data())
def test_bspod(case, data):
    values = case["values"]
    n_t = len(values)
    two_sided = np.iscomplexobj(values) or data.draw(st.booleans())
    n_f = data.draw(st.integers(1 + n_t // 40, n_t if two_sided else n_t // 2 + 1))
    window = case["window"] and get_window(case["window"], n_t)
    expected = oracle.bspod(values, n_f, DT, window=window, two_sided=two_sided, **case["options"])
    check(case, bd.bspod, expected, {"n_f": n_f}, two_sided=two_sided)


@settings(max_examples=60)
@given(cases(), st.data())
def test_welch(case, data):
    n_fft = data.draw(st.integers(2, min(40, len(case["values"]))))
    window = case["window"] and get_window(case["window"], n_fft)
    expected = oracle.welch(case["values"], n_fft, DT, window=window, **case["options"])
    check(case, bd.welch_spod, expected, {"n_fft": n_fft})
