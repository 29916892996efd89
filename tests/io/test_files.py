"""Which files make up a record, and in what order."""

import gzip

import pytest

import bspod_dask as bd
from bspod_dask.io.describe import describe_files
from bspod_dask.io.options import ReadOptions


def write(folder, names):
    """Snapshots whose values are their positions in `names`."""
    for index, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"# p POINT_DATA 2\n# x y z p\n0 0 0 {index}\n1 0 0 {index}\n")
    return [folder / name for name in names]


def order(path, **options):
    return bd.open_record(path, **options).p.values[:, 0].tolist()


@pytest.mark.parametrize(
    "names",
    [
        ["b8.txt", "b9.txt", "B10.TXT"],
        ["Run9.T000.L.vec", "Run10.T000.L.vec", "Run11.T000.L.vec"],
        ["case2.9.dat", "case2.10.dat", "case2.11.dat"],
        ["t_5e-05.csv", "t_0.0001.csv", "t_0.00015.csv"],
        ["t=-0.5.csv", "t=0.csv", "t=0.5.csv"],
        ["ms-33.txt", "ms-67.txt", "ms-100.txt"],
        ["field.0998", "field.0999", "field.1000"],
        ["1e-05/p.raw", "0.1/p.raw", "2/p.raw"],
        ["008/p.raw", "009/p.raw", "010/p.raw"],
    ],
)
def test_files_sort_by_their_numbers(names, tmp_path):
    folder = tmp_path / "run [2]"
    paths = write(folder, names)
    pattern = folder / ("*/*.raw" if "/" in names[0] else "*")
    assert order(folder) == order(pattern) == order(sorted(paths)) == [0, 1, 2]
    assert ("time" in bd.open_record(folder).coords) == names[0].startswith("1e-05/")


def test_a_list_of_unlike_names_keeps_its_order(tmp_path):
    assert order(write(tmp_path, ["start.txt", "middle.txt", "end.txt"])) == [0, 1, 2]


def test_unrelated_files_are_passed_over(tmp_path):
    write(tmp_path, ["b1.txt", "b2.txt", "b3.txt", "mean.txt", ".b4.txt", "old/b5.txt"])
    for index in range(5):
        (tmp_path / f"image{index}.tif").write_bytes(b"II*\x00" + bytes(99))
        (tmp_path / f"log{index}.txt").write_text("Started\n1 2\n3 4\n")
    (tmp_path / "README").touch()
    bd.convert(tmp_path, tmp_path / "out.zarr")
    assert order(tmp_path) == order(tmp_path / "*.txt") == [0, 1, 2]


def test_a_log_does_not_stand_in_for_snapshots_that_cannot_be_read(tmp_path):
    (tmp_path / "history.csv").write_text("time,lift\n0,1\n0.5,2\n")
    for index in range(20):
        (tmp_path / f"plot_{index}.pdf").write_bytes(b"%PDF-" + bytes(99))
    assert bd.open_record(tmp_path).lift.values.tolist() == [1, 2]
    for index in range(20):
        (tmp_path / f"flow_{index}.szplt").write_bytes(b"#!SZPLT" + bytes(99))
    with pytest.raises(bd.RecordError, match=r"20 files.*Tecplot SZL.*history\.csv"):
        bd.open_record(tmp_path)


def test_the_largest_of_several_series_is_suggested(tmp_path):
    for path in write(tmp_path, ["surface1.txt", "surface2.txt", "volume1.txt", "volume2.txt"])[2:]:
        path.write_text(path.read_text() + "2 0 0 0\n")
    with pytest.raises(bd.RecordError, match=r"volume\*\.txt"):
        bd.open_record(tmp_path)


def test_a_hole_is_reported(tmp_path):
    paths = write(tmp_path, [f"b{number:04}.txt" for number in (1, 2, 3, 5, 6)])
    for given in (tmp_path, paths, tmp_path / "b*"):
        with pytest.raises(bd.RecordError, match="number 4 is missing.*b0003.txt.*b0005.txt.*holes="):
            bd.open_record(given, dt=1)
    assert order(tmp_path, holes="ignore") == [0, 1, 2, 3, 4]


def test_dt_does_not_hide_a_missing_time_folder(tmp_path):
    write(tmp_path, [f"{time}/p.raw" for time in (0.1, 0.2, 0.3, 0.5)])
    assert bd.open_record(tmp_path).time.values.tolist() == [0.1, 0.2, 0.3, 0.5]
    with pytest.raises(bd.RecordError, match=r"0\.4 is missing"):
        bd.open_record(tmp_path, dt=0.1)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a1.txt", "a2.txt", "b1.txt", "b2.txt"], r"several records.*a\*\.txt"),
        (["r1_1.txt", "r1_2.txt", "r2_1.txt", "r2_2.txt"], "starts again"),
        (["1/p_a.raw", "1/p_b.raw", "2/p_a.raw", "2/p_b.raw"], "one surface"),
        (["1/p_a.raw", "2/other.log", "3/p_a.raw"], r"2.p_a\.raw is missing"),
        (["inner/a1.txt"], "no snapshots.*'inner'"),
    ],
)
def test_folders_that_are_not_one_series(names, message, tmp_path):
    write(tmp_path, names)
    with pytest.raises(bd.RecordError, match=message):
        bd.open_record(tmp_path)


def test_paths_and_options_that_cannot_be_used(tmp_path):
    for path in (tmp_path / "none", tmp_path / "*.txt", tmp_path, [], "", 3):
        with pytest.raises(bd.BspodError):
            bd.open_record(path)
    write(tmp_path, ["a.txt"])
    for option in ({"dt": 0}, {"holes": "fill"}, {"decimal": ";"}, {"variables": []}, {"variables": 3}):
        with pytest.raises(bd.OptionError, match=next(iter(option))):
            bd.open_record(tmp_path, **option)


@pytest.mark.parametrize(
    "dates",
    [
        ["20200130", "20200131", "20200201", "20200202"],
        ["2019-11", "2019-12", "2020-01", "2020-02"],
        ["2020-12-31T12", "2020-12-31T18", "2021-01-01T00", "2021-01-01T06"],
    ],
)
def test_dates_in_names(dates, tmp_path):
    paths = write(tmp_path, [f"day_{date}.txt" for date in dates])
    assert order(tmp_path) == [0, 1, 2, 3]
    paths[2].unlink()
    with pytest.raises(bd.RecordError, match="holes="):
        bd.open_record(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.h5", b"version https://git-lfs.github.com/spec/v1\n", "LFS pointer.*git lfs pull"),
        ("a.mat", b"# Created by Octave 7.3.0\n# name: u\n 1 2\n", "Octave.*-v7"),
        ("a.nc", b"<!DOCTYPE html>\n<title>Sign in</title>", "web page"),
        ("a.nc.gz", gzip.compress(b"CDF\x01" + bytes(99), mtime=0), "compressed.*Unpack"),
        ("B1.im7", bytes(300), "DaVis image.*Export"),
        ("a.tdms", b"TDSm\x0e\x00\x00\x00", "TDMS.*HDF5"),
        ("a.dat", (535532).to_bytes(4, "little") + bytes(99), "restart file of SU2.*SU2_SOL"),
        ("a.geo", b"C Binary".ljust(400, b"\0"), r"EnSight case.*\.case"),
        ("a.bin", bytes(range(256)), "binary file.*memmap"),
        ("a.txt", b"", "is empty"),
    ],
)
def test_a_file_that_cannot_be_read_is_told_for_what_it_is(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    for path in (tmp_path / name, tmp_path):
        with pytest.raises(bd.RecordError, match=message):
            bd.open_record(path)


def test_a_long_series_is_described_from_its_first_files(tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.describe._MOST_FILES", 40)
    paths = write(tmp_path, [f"b{number}.txt" for number in range(50)])
    paths[40].write_text("never opened")
    text = describe_files(tmp_path, ReadOptions(dt=0.5))
    for part in ("50 files", "only the first 32 files opened", "snapshots  50 "):
        assert part in text
    paths[40].unlink()
    with pytest.raises(bd.RecordError, match="number 40 is missing"):
        describe_files(tmp_path, ReadOptions())
