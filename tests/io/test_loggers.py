"""Tables with a row for each time, long tables, workbooks, sound, and what OpenFOAM logs."""

import bz2
import gzip
import pickle
import sys
import wave

import numpy as np
import pandas as pd
import pytest
import scipy.io.wavfile

import bspod_dask as bd
from tests.io import waves

N = 120
TIME = np.round(np.arange(N) * 0.004, 3)
P = np.round(np.random.default_rng(0).normal(size=(N, 3)), 5)
FRAME = pd.DataFrame({"time [s]": TIME} | {f"p{n + 1} [Pa]": P[:, n] for n in range(3)})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


@pytest.fixture(autouse=True)
def small_spans(monkeypatch):
    """Every table is cut into several spans and tasks."""
    monkeypatch.setattr("bspod_dask.io.text.encoding.SPAN_BYTES", 1500)
    monkeypatch.setattr("bspod_dask.io.loggers.runs._MOST_PER_TASK", 2)
    monkeypatch.setattr("bspod_dask.io.loggers.long_table.CHUNK_BYTES", 2000)


def read(folder, content, name="log.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return bd.open_record(folder / name, **options)


def with_column(name, values, **options):
    return FRAME.assign(**{name: values}).to_csv(index=False, **options)


SAVINGS = {
    "clean": CLEAN,
    "UTF-16 with CR LF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "CR": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-8-sig")),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "blanks": CLEAN.replace(" ", "").replace(",", "  "),
    "title and units": "Rig 4, run 7\n\ntime,p1,p2,p3\n(s),Pa,Pa,Pa\n" + CLEAN.partition("\n")[2],
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "reversed": FRAME.iloc[:, ::-1].to_csv(index=False),
    "index": FRAME.to_csv(),
    "notes": with_column("note", ['a, "b"', "", "max"] * (N // 3)),
    "late note": with_column("event", [""] * (N - 1) + ["valve open"]),
    "empty column": with_column("spare", ""),
    "date": with_column("date", 20240501),
    "time step": with_column("dt", 0.004),
    "positions above": "x,0.1,0.2,0.3\ny,0,0,0\n" + CLEAN,
    "total": CLEAN + "Total,1,2,3\nMean,1,2,3\n",
    "footer": CLEAN + "\nThe file was closed on 1-May-2024.\n",
    "header again": CLEAN.replace("\n0.2,", "\n" + CLEAN.partition("\n")[0] + "\n0.2,"),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_row_for_each_time(saving, tmp_path):
    record = pickle.loads(pickle.dumps(read(tmp_path, SAVINGS[saving])))
    assert list(record.data_vars) == ["p"] and record.p.data.npartitions > 1
    np.testing.assert_array_equal(record.p, P)
    np.testing.assert_array_equal(record.time, TIME)
    assert (record.p.units, record.time.units, record.channel.values.tolist()) == ("Pa", "s", [1, 2, 3])


@pytest.mark.parametrize(
    ("saving", "what"),
    [("notes", "'note'"), ("empty column", "'spare'"), ("date", "'date'"), ("total", "row 'Total'")],
)
def test_what_is_left_out_is_listed(saving, what, tmp_path):
    assert what in read(tmp_path, SAVINGS[saving]).encoding["left_out"]


def test_power_of_a_log_is_its_variance(tmp_path):
    result = bd.bspod(read(tmp_path, with_column("T [K]", P[:, 0] ** 2)), n_f=10)
    power = float((result.all_eigenvalues * result.bandwidth).sum())
    assert power == pytest.approx(P.var(axis=0).sum() + (P[:, 0] ** 2).var())


def test_choosing_columns(tmp_path):
    text = with_column("u", TIME**2)
    assert list(read(tmp_path, text).data_vars) == ["p1", "p2", "p3", "u"]
    np.testing.assert_array_equal(read(tmp_path, text, variables="p").p, P)
    np.testing.assert_array_equal(read(tmp_path, text, variables=["p3", "P1"]).p, P[:, ::2])
    with pytest.raises(bd.OptionError, match="no column of times 'tme'.*'time'"):
        read(tmp_path, text, time_dim="tme")


def test_sensor_that_starts_late_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.text.encoding._HEAD_BYTES", 2500)
    late = np.where(np.arange(N) < 110, np.nan, 1.5)
    np.testing.assert_array_equal(read(tmp_path, with_column("q", late)).q, late)


def test_tables_with_no_names_or_no_times(tmp_path):
    bare = read(tmp_path, CLEAN.partition("\n")[2])
    np.testing.assert_array_equal(bare.signal, P)
    np.testing.assert_array_equal(bare.time, TIME)
    gappy = np.where(np.arange(N)[:, None] == 50, np.nan, P)
    text = pd.DataFrame(gappy, columns=["a", "b", "c"]).to_csv(na_rep="nan")
    np.testing.assert_array_equal(read(tmp_path, text, dt=0.5).to_dataarray().T, gappy)
    with pytest.raises(bd.RecordError, match="dt="):
        read(tmp_path, text)
    np.testing.assert_array_equal(read(tmp_path, "p\n1.5\n2\n-1\n", dt=1).p, [1.5, 2, -1])


def test_axes_of_an_accelerometer_and_positions_as_titles(tmp_path):
    body = CLEAN.partition("\n")[2]
    np.testing.assert_array_equal(read(tmp_path, "t,x,y,z\n" + body).to_dataarray().T, P)
    assert read(tmp_path, "time,-0.5,0,0.5\n" + body).signal.channel.values.tolist() == [-0.5, 0, 0.5]
    assert list(read(tmp_path, "time,mic,probe,tap\n" + body).data_vars) == ["mic", "probe", "tap"]
    assert read(tmp_path, "Time_ms,a,b,c\n" + body).time.units == "ms"


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%Y/%m/%d;%H:%M:%S.%f",
        "%H:%M:%S.%f",
    ],
)
def test_dates_through_midnight(form, tmp_path):
    times = pd.Timestamp("2024-05-01 23:59:50") + pd.to_timedelta(np.arange(N) * 250, "ms")
    head = "Date;Time" if ";" in form else "Timestamp"
    rows = (f"{time:{form}};{value}\n" for time, value in zip(times, P[:, 0], strict=True))
    record = read(tmp_path, f"{head};p\n" + "".join(rows))
    np.testing.assert_array_equal(record.p, P[:, 0])
    np.testing.assert_array_equal(record.time, times if "%d" in form else 86390 + np.arange(N) / 4)


def test_zones_of_time_and_dates_in_doubt(tmp_path):
    text = "time p\n2024-03-31 01:59:00+01:00 1\n2024-03-31 03:00:00+02:00 2\n2024-03-30 21:31:00-03:30 3\n"
    np.testing.assert_array_equal(np.diff(read(tmp_path, text).time), np.timedelta64(1, "m"))
    serial = read(tmp_path, "date,p\n45413.5,1\n45413.75,2\n").time
    np.testing.assert_array_equal(serial, np.array(["2024-05-01T12", "2024-05-01T18"], "datetime64[ns]"))
    with pytest.raises(bd.RecordError, match="day or the month first"):
        read(tmp_path, "date,p\n01/01/2024,1\n01/02/2024,2\n01/03/2024,1\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(str(P[100, 1]), "OVER"), "Line 102 .*'OVER'"),
        (CLEAN.replace(str(P[0, 1]), "OVER"), "Line 2 .*'OVER'"),
        (CLEAN + ",1,2,3\n", "has no time"),
        (CLEAN[:-15], "Line 121 .* 3 values"),
        (CLEAN.replace("\n0.2,", "\npaused\n0.2,"), "Line 52 "),
        (gzip.compress(CLEAN.encode())[:-50], "truncated"),
    ],
    ids=range(6),
)
def test_damaged_log_is_refused(text, message, tmp_path):
    with pytest.raises(bd.RecordError, match=message):
        read(tmp_path, text)


def test_logs_in_several_files(tmp_path):
    FRAME[:70].assign(**{"p1 [Pa]": np.r_[P[:60, 0], [9] * 10]}).to_csv(tmp_path / "part1.csv", index=False)
    FRAME.iloc[60:, ::-1].to_csv(tmp_path / "part2.csv", index=False)
    record = bd.open_record(tmp_path)
    np.testing.assert_array_equal(record.p, P)
    assert any("last 10 rows" in what for what in record.encoding["left_out"])
    for stem in ("mic", "run"):
        for n in range(3):
            pd.DataFrame({"time": TIME, "p": P[:, n]}).to_csv(tmp_path / f"{stem}{n}.csv", index=False)
    np.testing.assert_array_equal(bd.open_record(tmp_path / "mic*").p, P)
    with pytest.raises(bd.RecordError, match="start at the same time"):
        bd.open_record(tmp_path / "run*")


def test_fluent_report_and_labview(tmp_path):
    head = '"cl-rfile"\n"Time Step" "cl etc.."\n("Time Step" "cl" "flow-time")\n'
    report = read(tmp_path, head + "".join(f"{n} {P[n, 0]} {TIME[n]}\n" for n in range(N)))
    assert list(report.data_vars) == ["cl"] and report.time.units == "s"
    np.testing.assert_array_equal(report.time, TIME)
    head = (
        "Date\t2013/02/19\nTime\t09:51:39,19\n***End_of_Header***\t\nX_Dimension\tTime\tTime\t\n"
        "X0\t0,0E+0\t0,0E+0\t\nDelta_X\t4,0E-3\t4,0E-3\t\n***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
    )
    labview = read(tmp_path, head + "".join(f"\t{a}\t{b}\n" for a, b, _ in P).replace(".", ","))
    np.testing.assert_array_equal(labview.to_dataarray().T, P[:, :2])
    np.testing.assert_allclose(labview.time, TIME)


LONG = waves.dataset().to_dataframe().reset_index()[["time", "x", "y", "u", "v"]]


@pytest.mark.parametrize("order", [["time", "y", "x"], ["x", "y", "time"], ["y", "time", "x"], ["u"]])
def test_long_table_in_any_order(order, tmp_path):
    record = pickle.loads(pickle.dumps(read(tmp_path, LONG.sort_values(order).to_csv(index=False))))
    assert record.u.dims == ("time", "y", "x") and record.u.data.npartitions > 1
    np.testing.assert_array_equal(record.time, waves.TIME)
    np.testing.assert_array_equal(record.v.sel(y=waves.Y, x=waves.X), waves.V)


@pytest.mark.parametrize(
    ("title", "keys"), [("sensor", list("abc")), ("id", [7, 8, 9]), ("s", [0.1, 0.2, 0.4])]
)
def test_long_table_of_sensors(title, keys, tmp_path):
    frame = pd.DataFrame({"t": TIME.repeat(3), title: keys * N, "value": P.ravel()})
    record = read(tmp_path, frame.to_csv(index=False))
    np.testing.assert_array_equal(record.value, P)
    assert record[title].values.tolist() == keys


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.0,top", "#DIV/0!,top", "Line 2 .*#DIV"),
        ("0.0,top", ",top", "no time"),
        ("0.004,top", "0.004,Top.", "both"),
    ],
)
def test_long_table_with_one_bad_cell(old, new, message, tmp_path):
    frame = pd.DataFrame({"time": TIME.repeat(3), "sensor": ["top", "left", "right"] * N, "value": P.ravel()})
    with pytest.raises(bd.RecordError, match=message):
        read(tmp_path, frame.to_csv(index=False).replace(old, new, 1))


def test_long_table_with_rows_missing_or_points_that_move(tmp_path):
    record = read(tmp_path, LONG.drop(index=27).to_csv(index=False))
    assert np.flatnonzero(record.u.isnull()).tolist() == [27]
    with pytest.raises(bd.RecordError, match="points move"):
        read(tmp_path, LONG.assign(x=LONG.x + LONG.time).to_csv(index=False))


def test_long_table_with_numbers_of_frames(tmp_path):
    text = LONG.assign(time=np.arange(len(LONG)) // 20).rename(columns={"time": "frame"}).to_csv(index=False)
    assert "time" not in read(tmp_path, text).coords
    record = read(tmp_path, text, dt=0.5)
    np.testing.assert_array_equal(record.u, waves.U)
    assert float(record.time[1]) == 0.5


@pytest.mark.parametrize("clock", ["1900", "1904", "of day"])
def test_workbook(clock, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["Operator", "A"])
    sheet = book.create_sheet("data")
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(np.arange(N) * 4, "ms")
    if clock == "1904":
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    stamps = times.time if clock == "of day" else times.to_pydatetime()
    rows = ([None, stamp, *values] for stamp, values in zip(stamps, P, strict=True))
    for row in (["Rig 4"], [], [None, "Time", "p1", "p2", "p3", "note"], *rows, [None, "Total", 1, 2, 3]):
        sheet.append(row)
    sheet["C9"].number_format = '[Red]0.0 "days"'
    book.save(tmp_path / "a.xlsx")
    record = bd.open_record(tmp_path)
    np.testing.assert_array_equal(record.p, P)
    np.testing.assert_array_equal(record.time, TIME if clock == "of day" else times)
    assert {"sheet 'Sheet'", "row 'Total'", "'note'"} == set(record.encoding["left_out"])


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_of_whole_numbers(width, tmp_path):
    if width == 3:
        pytest.importorskip("soundfile")
    scale = 2 ** (8 * width - 1)
    counts = np.rint(P / 5 * scale).astype("<i8")
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((3, width, 250, N, "NONE", ""))
        file.writeframes((counts + 128 * (width == 1)).view("u1").reshape(-1, 8)[:, :width].tobytes())
    record = pickle.loads(pickle.dumps(bd.open_record(tmp_path / "a.wav")))
    np.testing.assert_array_equal(record.signal, counts / scale)
    np.testing.assert_array_equal(record.signal[7:20, 1], counts[7:20, 1] / scale)
    np.testing.assert_allclose(record.time, TIME)
    with pytest.raises(bd.RecordError, match="truncated"):
        read(tmp_path, (tmp_path / "a.wav").read_bytes()[:-30], "a.wav")


def test_wav_in_several_files(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    for stem in ("mic", "take"):
        for n in range(3):
            scipy.io.wavfile.write(tmp_path / f"{stem}{n}.wav", 250, P[:, n].copy())
    np.testing.assert_array_equal(bd.open_record(tmp_path / "mic*").signal, P)
    with pytest.raises(bd.RecordError, match="microphones"):
        bd.open_record(tmp_path / "take*")
    np.testing.assert_array_equal(
        bd.open_record(tmp_path / "take*", time_dim="rows").signal[:, 0], P.T.ravel()
    )


def vector(values):
    return " ".join(map(str, values))


SHARES = "total_x total_y total_z", "pressure_x pressure_y pressure_z", "viscous_x viscous_y viscous_z"
FORCES = {
    "bare": ("\t".join(SHARES), lambda f: f"{vector(f)} {vector(f - 1)} 1 1 1"),
    "parentheses": (
        "\t".join(f"({s})" for s in SHARES),
        lambda f: f"({vector(f)})\t({vector(f - 1)})\t(1 1 1)",
    ),
    "no total": (
        "forces(pressure viscous)\tmoments(pressure viscous)",
        lambda f: f"(({vector(f - 1)}) (1 1 1)) ((5 5 5) (6 6 6))",
    ),
}


@pytest.mark.parametrize("form", FORCES)
def test_forces_with_a_restart(form, tmp_path):
    titles, row = FORCES[form]
    for name, steps in (
        ("0/force.dat", range(90)),
        ("0.2/force.dat", range(50, 55)),
        ("0.2/force_0.2.dat", range(50, N)),
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        wrong = 0 if "_" in name else 9
        body = "".join(f"{TIME[n]}   \t{row(P[n] + wrong * (n >= 50))}\n" for n in steps)
        (tmp_path / name).write_text(f"# Force\n# CofR : (0 0 0)\n#\n# Time        \t{titles}\n{body}")
    record = bd.open_record(tmp_path)
    assert list(record.data_vars) == ["force_x", "force_y", "force_z"]
    np.testing.assert_allclose(record.to_dataarray().T, P, atol=1e-14)
    np.testing.assert_array_equal(bd.open_record(tmp_path, variables="force_viscous").to_dataarray(), 1)


def test_force_coefficients(tmp_path):
    body = "".join(f"{time}\t{vector(row)}\n" for time, row in zip(TIME, P, strict=True))
    record = read(
        tmp_path, "# Force coefficients\n# Time      \tCd   \tCl   \tCl(f)   \n" + body, "coefficient.dat"
    )
    np.testing.assert_array_equal(record.to_dataarray().T, P[:, :2])
    assert "'Cl(f)'" in record.encoding["left_out"]
