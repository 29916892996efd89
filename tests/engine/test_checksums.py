"""A stored chunk is what was written, or an error that names it."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.storage.chunk_files import BLOCK, ChunkFiles
from bspod_dask.storage.locations import Damaged, Location
from tests.checks import assert_same, labelled
from tests.engine.faults import flip

RECORD = xr.Dataset({"u": labelled((60, 8, 30)), "v": labelled((60, 8, 30), seed=1)})
FORMAT_1 = Path(__file__).parents[1] / "stored" / "format-1"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    bd.bspod(RECORD, 10, store=folder / "result.zarr")
    bd.bspod(2 * RECORD, 10, store=folder / "other.zarr")
    bd.fourier_transform(RECORD, store=folder / "fourier.zarr", max_memory="300kB")
    bd.convert(RECORD, folder / "record.zarr")
    return folder


@settings(max_examples=40)
@given(st.integers(1, 30), st.sampled_from([1, 300, BLOCK // 8, 3000]), st.data())
def test_rows_are_checked_without_the_rest(tmp_path_factory, rows, width, data):
    place, values = tmp_path_factory.mktemp("rows"), np.random.default_rng(0).normal(size=(rows, width))
    files = ChunkFiles(Location.at(place), values.shape, values.shape, values.dtype, owner=7)
    files.write(files.grid[0], values)
    first = data.draw(st.integers(0, rows - 1))
    box = (slice(first, data.draw(st.integers(first + 1, rows))), slice(0, width))
    np.testing.assert_array_equal(files.read(box), values[box])
    flip(place / "c.0.0", at := data.draw(st.integers(0, values.nbytes - 1)))
    if first * 8 * width // BLOCK <= at // BLOCK <= (box[0].stop * 8 * width - 1) // BLOCK:
        pytest.raises(Damaged, files.read, box)
    else:
        np.testing.assert_array_equal(files.read(box), values[box])
    pytest.raises(Damaged, files.verify, files.grid[0])


@pytest.mark.parametrize("damage", [flip, Path.unlink])
@pytest.mark.parametrize(
    "file",
    [
        "result.zarr/modes/c*",
        "result.zarr/eigenvalue/c*",
        "result.zarr/variable/c/0",
        "fourier.zarr/fourier/c*",
    ],
)
def test_a_damaged_chunk_is_named(file, damage, made, tmp_path, capsys):
    store = shutil.copytree(made / file.split("/")[0], tmp_path / file.split("/")[0])
    damage(chunk := sorted(tmp_path.glob(file))[0])
    name = chunk.relative_to(store).as_posix()
    with pytest.raises(bd.StoreError, match=name):
        bd.bspod(store, 10) if "fourier" in file else bd.open_result(store).load()
    assert main(["info", str(store), "--verify"]) == 2
    assert "1 of" in (said := capsys.readouterr().err) and name in said
    if damage is flip:
        with pytest.raises(ValueError, match="checksum"):
            xr.open_zarr(store).load()


@pytest.mark.parametrize("damage", [flip, Path.unlink])
def test_a_converted_record_is_checked(damage, made, tmp_path, capsys):
    store = shutil.copytree(made / "record.zarr", tmp_path / "record.zarr")
    damage(store / "v" / "c.0.0.0")
    with pytest.raises(bd.RecordError, match="v/c.0.0.0"):
        bd.bspod(store, 10)
    assert main(["info", str(store), "--verify"]) == 2 and "v/c.0.0.0" in capsys.readouterr().err


def test_sound_stores_are_verified(made, capsys):
    for store in made.iterdir():
        assert main(["info", str(store), "--verify"]) == 0 and "match their" in capsys.readouterr().out
    assert main(["info", str(FORMAT_1 / "result.zarr"), "--verify"]) == 0
    assert "no checksums" in capsys.readouterr().out


def test_sound_chunks_in_the_wrong_place_are_noticed(made, tmp_path):
    store = shutil.copytree(made / "fourier.zarr", tmp_path / "fourier.zarr")
    for kind in ("c", "sums"):
        shutil.copy(*sorted(store.glob(f"fourier/{kind}.*"))[:2])
    pytest.raises(Damaged, bd.bspod, store, 10)
    store = shutil.copytree(made / "result.zarr", tmp_path / "result.zarr")
    shutil.copytree(made / "other.zarr" / "modes", store / "modes", dirs_exist_ok=True)
    pytest.raises(Damaged, bd.open_result(store).load)


@pytest.mark.parametrize("kind", ["format 2", "format 1", "saved by xarray"])
def test_an_open_result_never_gives_its_successors_values(kind, made, tmp_path):
    store = tmp_path / "out.zarr"
    if kind == "saved by xarray":
        bd.open_result(made / "result.zarr").to_zarr(store, consolidated=False)
    else:
        shutil.copytree(made / "result.zarr" if kind == "format 2" else FORMAT_1 / "result.zarr", store)
    earlier = bd.open_result(store)
    bd.bspod(2 * RECORD, 10, store=store, overwrite=True)
    with pytest.raises(bd.StoreError, match="overwritten"):
        earlier.modes.load()


def test_a_store_that_zarr_has_annotated_opens(made, tmp_path):
    store = shutil.copytree(made / "result.zarr", tmp_path / "result.zarr")
    zarr.open_group(store).attrs["note"] = "mine"
    assert_same(bd.open_result(store), bd.open_result(made / "result.zarr"))


def test_metadata_is_strict_json_and_comes_back(tmp_path):
    record, attrs = RECORD.copy(deep=True), {"range": [-math.inf, 1.0], "word": "NaN"}
    record.x.attrs = record.u.attrs = attrs
    options = {"ell": math.inf, "f_range": (None, 20), "max_memory": "50MB"}
    bd.bspod(record, 10, store=tmp_path / "out.zarr", **options)
    converted, result = bd.convert(record, tmp_path / "record.zarr"), bd.open_result(tmp_path / "out.zarr")
    for file in tmp_path.rglob("zarr.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    assert result.attrs == bd.bspod(record, 10, **options).attrs and result.attrs["ell"] == math.inf
    assert result.x.attrs == converted.x.attrs == converted.u.attrs == attrs
    assert result.encoding["max_memory"] == 50_000_000
