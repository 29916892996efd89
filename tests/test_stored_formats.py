"""What an earlier release stored must open, whole. The stores in tests/stored/ are never rewritten."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.storage.chunk_files import ChunkFiles
from tests import oracle
from tests.checks import assert_matches_oracle, assert_same

STORED = Path(__file__).parent / "stored" / "format-1"
# The record that they were made from: (time, variable, x), with dt = 0.5 s and weights of 2.
RECORD = np.sin(np.arange(24 * 2 * 3).reshape(24, 2, 3) ** 2.0)


@pytest.mark.parametrize("open_store", [bd.open_result, xr.open_zarr])
def test_a_format_1_result_opens(open_store):
    result = open_store(STORED / "result.zarr")
    assert_matches_oracle(result, oracle.bspod(RECORD, 4, 0.5, weights=2.0), 1e-12)
    assert list(result["variable"].values) == ["u", "v"] and result.x.attrs == {"units": "µm"}
    np.testing.assert_allclose(result["mean"], RECORD.mean(axis=0))
    np.testing.assert_allclose(
        result.spod.reconstruct().to_dataarray().transpose("time", ...), RECORD, atol=1e-12
    )


def test_a_format_1_transform_can_be_decomposed():
    result = bd.bspod(STORED / "fourier.zarr", 4, weights=2, n_modes=None, ell=1)
    assert_same(result, bd.open_result(STORED / "result.zarr"))


def test_a_result_saved_again_by_xarray_opens(tmp_path):
    result = bd.open_result(STORED / "result.zarr")
    result.to_zarr(tmp_path / "again.zarr", consolidated=False)
    assert_same(bd.open_result(tmp_path / "again.zarr"), result)


@pytest.mark.parametrize("name", ["result.zarr", "fourier.zarr"])
def test_a_newer_format_is_refused(name, tmp_path):
    root = shutil.copytree(STORED / name, tmp_path / name) / "zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["format_version"] += 1000
    root.write_text(json.dumps(metadata))
    for function in (bd.open_result, bd.bspod):
        with pytest.raises(bd.StoreError, match="format version 1001.*Upgrade"):
            function(tmp_path / name)


@pytest.mark.parametrize(
    "index",
    [1, -1, np.s_[::-2, 0], np.s_[[2, 0], :, 1:], np.s_[1, [0, 2]], np.s_[None, 1:, ..., None], np.s_[2:1]],
    ids=str,
)
def test_stored_modes_index_like_an_array(index):
    whole = xr.open_zarr(STORED / "result.zarr").modes.values
    np.testing.assert_array_equal(bd.open_result(STORED / "result.zarr").modes.data[index], whole[index])


def test_one_band_is_read_without_its_neighbours(tmp_path, monkeypatch):
    result, boxes = bd.bspod(RECORD, 4, dt=1, store=tmp_path / "out.zarr"), []
    read = ChunkFiles.read
    monkeypatch.setattr(ChunkFiles, "read", lambda self, box: boxes.append(box) or read(self, box))
    result.modes.isel(band=1, mode=0).load()
    assert result.modes.chunks[0][0] > 1 and [box[0] for box in boxes] == [slice(1, 2)]
