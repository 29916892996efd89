"""The table reader on files that are saved another way, ambiguous or damaged."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bspod_dask as bd
from bspod_dask.io.text import table
from tests.io import waves
from tests.io.waves import XX, YY, U, V, rows

HEAD = "x [µm],y [µm],u [m/s],v [m/s]\n"
CLEAN = HEAD + rows(XX, YY, U[0], V[0], delimiter=",")


def read(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return bd.open_record(tmp_path / "a.csv", **options).compute()


def with_commas(text):
    return text.replace(",", ";").replace(".", ",")


ENCODINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: re.sub("\r?\n", "\r\n", text).encode(),
    "CR": lambda text: re.sub("\r?\n", "\r", text).encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n").encode(),
    "title lines": lambda text: f"Jet at x = 2 D, run 7\n2024-05-01 12:00\n\n{text}".encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "upper case": lambda text: text.upper().replace("Μ", "µ").replace("µM", "µm").encode(),
    "D exponents": lambda text: re.sub(r"(\d\.\d{6})(?![\dEe])", r"\1D+00", text).encode(),
}
LAYOUTS = {
    "semicolons and decimal commas": with_commas,
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "blanks and decimal commas": lambda text: with_commas(text).replace(";", "  "),
    "tabs": lambda text: text.replace(",", "\t"),
    "padding": lambda text: text.replace(",", " , ").replace("\n", " \n "),
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "rows of delimiters": lambda text: text.replace("\n", "\n,,,\n"),
    "all quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "comments": lambda text: text + "# end of data\n",
    "row of units": lambda text: text.replace(HEAD, "x,y,u,v\nµm,µm,m/s,m/s\n"),
    "other spellings": lambda text: text.replace(HEAD, "X (µm),y_µm,Vx (m/s),Velocity v [m/s]\n"),
    "components": lambda text: text.replace(HEAD, "X [µm],Y [µm],UB_X [m/s],UB_Y [m/s]\n"),
    "size line": lambda text: "5 4\n" + text,
    "plus signs": lambda text: re.sub(r",(\d)", r",+\1", text),
    "minus signs": lambda text: text.replace("-", "\N{MINUS SIGN}"),
}


@pytest.mark.parametrize("change", [*ENCODINGS, *LAYOUTS])
def test_saved_another_way(change, tmp_path):
    clean = read(tmp_path, CLEAN)
    np.testing.assert_array_equal(clean.v[0], V[0])
    assert clean.x.units == "µm"
    xr.testing.assert_identical(read(tmp_path, (ENCODINGS | LAYOUTS)[change](CLEAN)), clean)


@pytest.mark.parametrize("name", waves.TABLES)
def test_every_dialect_in_every_encoding(name, tmp_path):
    text = waves.TABLES[name](U[0], V[0], 0.5)
    clean = read(tmp_path, text)
    for change in ENCODINGS.values():
        xr.testing.assert_identical(read(tmp_path, change(text)), clean)


def test_comma_that_could_be_either(tmp_path):
    text = "x;y;p\n1;1;1,250\n2;1;2,500\n1;2;12,125\n2;2;7\n"
    with pytest.raises(bd.RecordError, match="1,250.*decimal="):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",").p.values.ravel().tolist() == [1.25, 2.5, 12.125, 7]
    assert read(tmp_path, text, decimal=".").p.values.ravel().tolist() == [1250, 2500, 12125, 7]
    grouped = text.replace("12,125", "1.012,5")
    with pytest.raises(bd.RecordError, match="decimal="):
        read(tmp_path, grouped)
    assert float(read(tmp_path, grouped, decimal=",").p[0, 1, 0]) == 1012.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(".", ","), "names 4 columns.*8 values.*commas"),
        (CLEAN[:-12], "Line 21 .* 3 values|truncated"),
        (CLEAN[:-3], "truncated"),
        ("".join(CLEAN.splitlines(True)[:-2]), "truncated.*18 rows"),
        (CLEAN.replace(f"{U[0, 1, 2]:.6f}", "oops"), "Line 9 .*'oops'"),
        (CLEAN.replace(f"{U[0, 0, 0]:.6f}", "oops"), "Line 2 "),
        (CLEAN.replace("1.250000", "", 1), "Point 1 .* no x"),
        (CLEAN.replace(HEAD, "a,b,c,d\n"), "columns="),
        (rows(XX, YY, 0, U[0], V[0], U[1]), "columns="),
        (rows(XX, YY, U[0], V[0], 1), "columns="),
        (rows(XX, YY, 0, U[0]), "columns="),
        (CLEAN.replace("v [m/s]", "U [m/s]"), "could be u.*columns="),
        (HEAD, "no table"),
        ("", "empty"),
        ('VARIABLES="x","y","u"\nZONE I=2000000000, J=2000000000\n1 2 3\n', "declares 4000000000000000000"),
        ('VARIABLES="x","y","u"\nZONE N=9000000000, E=1, F=FEBLOCK\n1 2 3\n', "9000000000 points"),
        ('VARIABLES="x","u"\nZONE I=2\n1 2\n2 3\nZONE I=2\n1 4\n', "1 rows.*declares 2"),
        ("time,x,u\n0,1,2\n0,2,3\n1,1,4\n1,2,5\n1,2,6\n", "several rows with the same 'x'"),
    ],
    ids=range(18),
)
def test_refusals_name_the_file_and_the_cause(text, message, tmp_path):
    with pytest.raises(bd.RecordError, match=message) as error:
        read(tmp_path, text)
    assert "a.csv" in str(error.value)


def test_columns_and_variables(tmp_path):
    text = rows(XX, YY, U[0], V[0], 1 - waves.BAD, U[1])
    columns = ["x [m]", "y [m]", "u", "v", "isvalid", "vorticity"]
    record = read(tmp_path, text, columns=columns)
    assert list(record.data_vars) == ["u", "v"]
    np.testing.assert_array_equal(record.u[0].isnull(), waves.BAD)
    chosen = read(tmp_path, text, columns=columns, variables=["Vorticity", "isvalid"])
    np.testing.assert_array_equal(chosen.vorticity[0], np.where(waves.BAD, np.nan, U[1]))
    np.testing.assert_array_equal(chosen.isvalid[0], 1 - waves.BAD)
    with pytest.raises(bd.OptionError, match="no variable 'w'.*'vorticity'"):
        read(tmp_path, text, columns=columns, variables="w")
    with pytest.raises(bd.OptionError, match="5 names.*6 columns"):
        read(tmp_path, text, columns=columns[:5])


def test_flag_of_unknown_meaning_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="'flag'.*not applied"):
        read(tmp_path, "x y u v flag\n" + rows(XX, YY, U[0], V[0], waves.BAD))


def test_scattered_and_curvilinear_points(tmp_path):
    x, y = XX + 0.31 * YY, YY - 0.17 * XX
    scattered = read(tmp_path, "x y u\n" + rows(x, y, U[0]))
    assert scattered.u.dims == ("time", "point")
    np.testing.assert_allclose(scattered.x, x.ravel())
    curved = read(tmp_path, "VARIABLES = x, y, u\nZONE I=5, J=4\n" + rows(x, y, U[0]))
    assert curved.x.dims == ("j", "i")
    np.testing.assert_array_equal(curved.u[0], U[0])


def test_later_files_may_be_saved_and_ordered_differently(tmp_path):
    (tmp_path / "b1.txt").write_text(CLEAN, "utf-8")
    other = "v [m/s];u [m/s];y [µm];x [µm]\n" + with_commas(
        rows(V[1], U[1], YY, XX, delimiter=",", order="F")
    )
    (tmp_path / "B2.TXT").write_text(other, "utf-16")
    np.testing.assert_array_equal(bd.open_record(tmp_path).u, U[:2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + rows(XX + 0.1, YY, U[1], V[1], delimiter=","), "grid of .*b2.txt differs"),
        ("".join(CLEAN.splitlines(True)[:-5]), "b2.txt has 15 points"),
        (CLEAN.replace("m/s", "px"), "b2.txt has 'u' in 'px'"),
        (CLEAN.replace("v [", "q ["), "b2.txt has no 'v'"),
        ("", "b2.txt holds no table"),
    ],
    ids=range(5),
)
def test_later_file_that_differs_is_named(text, message, tmp_path):
    for index, content in enumerate([CLEAN, CLEAN, text, CLEAN]):
        (tmp_path / f"b{index}.txt").write_text(content, "utf-8")
    record = bd.open_record(tmp_path)
    with pytest.raises(bd.RecordError, match=message):
        record.compute()


@pytest.mark.parametrize("job", ["bspod", "convert"])
def test_a_run_parses_each_file_once(job, tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.snapshots.series._MOST_PER_TASK", 5)
    record = bd.open_record(waves.write_tables(tmp_path, "plain"), dt=1)
    parsed, parse_table = [], table.parse_table
    monkeypatch.setattr(
        table, "parse_table", lambda rows, *a: parsed.append(rows.path) or parse_table(rows, *a)
    )
    getattr(bd, job)(record, store=tmp_path / "out.zarr")
    assert list(Counter(parsed).values()) == [1] * waves.N_T


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 1.25", "1.2.5"])
@pytest.mark.parametrize("row", [0, 7, 19])
@pytest.mark.parametrize("head", [HEAD, ""])
def test_damaged_row_is_not_taken_for_a_title_or_a_comment(head, row, cell, tmp_path):
    lines = CLEAN.splitlines(True)[1:]
    lines[row] = cell + lines[row][8:]
    with pytest.raises(bd.RecordError, match=f"Line {row + 1 + bool(head)} .*not a number"):
        read(tmp_path, head + "".join(lines), columns=None if head else list("xyuv"))


def test_columns_of_words(tmp_path):
    columns = {"x": XX, "y": YY, "u": U[0], "mask": waves.BAD}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    record = read(tmp_path, frame.assign(image="a b.tif", taken="2024-05-01 12:00").to_csv())
    np.testing.assert_array_equal(record.u[0], np.where(waves.BAD, np.nan, U[0]))
    for column in ({"p": "3 Pa"}, {"status": "bad"}, {"v": "none"}):
        with pytest.raises(bd.RecordError, match="not a plain number"):
            read(tmp_path, frame.assign(**column).to_csv())


@pytest.mark.parametrize("stamp", ["1.25D-03", "0,00125", '"1.25e-3"', ".00125,"])
def test_tecplot_solution_time(stamp, tmp_path):
    text = waves.TABLES["tecplot_block"](U[0], V[0], 7).replace("TIME=7", f"TIME={stamp}")
    assert read(tmp_path, text).time.values.tolist() == [0.00125]


@pytest.mark.parametrize("name", ["tecplot_block", "tecplot_fe"])
def test_tecplot_with_decimal_commas(name, tmp_path):
    text = waves.TABLES[name](U[0], V[0], 0.5)
    xr.testing.assert_identical(read(tmp_path, text.replace(".", ",")), read(tmp_path, text))


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.parametrize("lost", [2, 4])
def test_series_with_a_last_number_cut_short(victim, lost, tmp_path):
    text = "x\tu\n1\t2\n2\t3.5\n3\t1.25\n4\t\n5\t125\n"
    for index in range(2):
        (tmp_path / f"b{index}.txt").write_text(text[:-lost] if index == victim else text)
    with pytest.raises(bd.RecordError, match=f"b{victim}.txt seems truncated"):
        bd.open_record(tmp_path).compute()


def test_free_format_may_end_in_a_short_number(tmp_path):
    assert read(tmp_path, "x u\n1 2.25\n2 3.75\n3 1.25\n4 1.5").u.values[0, -1] == 1.5
