"""Input that cannot be used is refused with its cause and a remedy, and nothing is lost."""

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from tests.checks import labelled, stored

RECORD = labelled((100, 3, 4))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (RECORD.rename(time="a"), "no time dimension.*time_dim="),
        (RECORD.rename(y="t"), "Several.*time_dim="),
        (RECORD.drop_vars("time"), "dt="),
        (RECORD.drop_isel(time=40), "40"),
        (RECORD[::-1], "decreas|increas"),
        (RECORD[:0], "empty"),
        (RECORD[:, :0], "empty"),
        (RECORD[:1], "too short"),
        (xr.Dataset(), "empty"),
        (xr.Dataset({"u": RECORD, "p": RECORD.rename(x="z")}), "different grids"),
        (RECORD.astype(str), "not numbers"),
        (RECORD.rename(x="mode"), "Rename"),
        (RECORD * np.nan, "Every point"),
        (None, "not a record"),
    ],
)
def test_records(record, message):
    with pytest.raises(bd.BspodError, match=message):
        bd.bspod(record)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"n_f": n}, "from 1 to 51") for n in (0, -3, 52, 101, 2.5, np.nan, True, [3])],
        ({"n_f": "auto"}, "adaptive"),
        ({"n_f": lambda f: 0}, "at least 1"),
        ({"n_f": 5, "bands": [(1, 2)]}, "one of them"),
        ({"bands": [(60, 70)]}, "no Fourier bin"),
        ({"bands": [1, 2]}, "pairs"),
        ({"overlap": 50}, "fraction.*0.5 for 50%"),
        ({"overlap": 1}, "fraction"),
        ({"ell": -1}, "ell"),
        ({"n_modes": 0}, "n_modes"),
        ({"n_modes": 10**12}, "n_modes"),
        ({"f_range": (3, 1)}, "low <= high"),
        ({"f_range": (60, 70)}, "No band"),
        ({"weights": -1}, "not negative"),
        ({"weights": RECORD.x.where(RECORD.x > 0)}, r"x=0 \(0.0\) is nan"),
        ({"weights": 0}, "All weights"),
        ({"weights": 1j}, "real"),
        ({"weights": np.ones((4, 3))}, "shape"),
        ({"weights": RECORD.x[:3]}, "dimension 'x'"),
        ({"weights": RECORD}, "dimension 'time'"),
        ({"weights": RECORD.x.assign_coords(x=RECORD.x + 0.005)}, "differs"),
        ({"window": "nonsense"}, "get_window"),
        ({"window": np.ones(7)}, "100 real"),
        ({"dt": -1}, "dt"),
        ({"missing": "fill"}, "interpolate"),
        ({"precision": "half"}, "single"),
        ({"run_dim": "time"}, "Choose"),
        ({"subtract_mean": "no"}, "True or False"),
        ({"max_memory": "lots"}, "2GB"),
        ({"max_memory": "1kB"}, "at least max_memory="),
    ],
)
def test_options(options, message):
    with pytest.raises(bd.BspodError, match=message):
        bd.bspod(RECORD, **options)


@pytest.mark.parametrize(
    "options", [{"n_fft": 101}, {"n_tapers": 3}, {"window": "dpss", "time_bandwidth": 50}]
)
def test_welch_options(options):
    with pytest.raises(bd.OptionError, match=list(options)[-1]):
        bd.welch_spod(RECORD, **options)


def test_modes_that_would_not_fit_need_a_store():
    with pytest.raises(bd.ResourceError, match="store="):
        bd.bspod(labelled((400, 50, 100)), 2, max_memory="10MB")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "store", ["data/in.zarr", "data", "data/in.zarr/out", "link", "notes", "notes/a.txt"]
)
@pytest.mark.parametrize("by_path", [False, True])
def test_other_peoples_files_are_never_overwritten(store, by_path, tmp_path):
    record = stored(RECORD, tmp_path / "data/in.zarr")
    (tmp_path / "link").symlink_to(tmp_path / "data")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(bd.StoreError, match="input|not be overwritten"):
        bd.bspod(tmp_path / "data/in.zarr" if by_path else record, store=tmp_path / store, overwrite=True)
    assert contents(tmp_path) == before


def test_a_transform_is_not_replaced_by_its_own_result(tmp_path):
    fourier = bd.fourier_transform(RECORD, store=tmp_path / "f.zarr")
    with pytest.raises(bd.StoreError, match="input"):
        bd.bspod(fourier.isel(x=[0, 1]), store=tmp_path / "f.zarr", overwrite=True)


def test_a_result_is_replaced_only_on_request_and_only_by_a_complete_one(tmp_path):
    store = tmp_path / "out.zarr"
    bd.bspod(RECORD, 5, store=store)
    before = contents(tmp_path)
    with pytest.raises(bd.StoreError, match="overwrite=True"):
        bd.bspod(RECORD, 10, store=store)
    with pytest.raises(bd.RecordError):
        bd.bspod(RECORD.where(RECORD < 5), 10, store=store, overwrite=True)
    assert contents(tmp_path) == before
    assert bd.bspod(RECORD, 10, store=store, overwrite=True).attrs["n_f"] == 10
    assert list(tmp_path.iterdir()) == [store]


def test_only_the_jobs_own_scratch_is_removed(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    record = labelled().chunk(time=10)
    assert bd.plan(record, max_memory="500kB").n_scratch_files
    bd.bspod(record, scratch=tmp_path, max_memory="500kB")
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]
