"""The tables of SU2, ParaView and Code_Saturne: only signals are fields, and only times are rows."""

import numpy as np
import pytest

import bspod_dask as bd

TIME = np.arange(1, 9) / 4
A, B = np.round(np.random.default_rng(0).normal(size=(2, 8)), 5)


def table(path, columns, above=""):
    rows = np.column_stack(np.broadcast_arrays(*columns.values()))
    header = above + ",".join(f'"{title}"' for title in columns)
    np.savetxt(path, rows, "%g", ",", header=header, comments="")
    return path


def history(inner=1):
    steps = np.repeat(np.arange(8), inner)
    counters = {"Time_Iter": steps, "Outer_Iter": 0, "Inner_Iter": np.arange(8 * inner) % 3}
    others = {"Time_Step": 0.25, "rms[P]": -B[steps], "rms[U]": -3, "RefForce": 0.5}
    return counters | {"Cur_Time": TIME[steps]} | others | {"CD": A[steps], "CL": B[steps]}


@pytest.mark.parametrize("above", ["", "VARIABLES = \\\n"])
def test_su2_history_gives_the_coefficients_alone(above, tmp_path):
    record = bd.open_record(path := table(tmp_path / "history.csv", history(), above))
    assert list(record) == ["CD", "CL"]
    np.testing.assert_array_equal([record.time, record.CD, record.CL], [TIME, A, B])
    np.testing.assert_array_equal(bd.open_record(path, variables="rms[P]")["rms[P]"], -B)


@pytest.mark.parametrize("without", ["", "Cur_Time"])
def test_inner_iterations_are_neither_times_nor_points(without, tmp_path):
    columns = {title: values for title, values in history(inner=3).items() if title != without}
    with pytest.raises(bd.RecordError, match="HISTORY_WRT_FREQ_INNER"):
        bd.open_record(table(tmp_path / "history.csv", columns), dt=0.25)


def test_paraviews_statistics_give_the_averages(tmp_path):
    arrays = {"U (0)": A, "U (1)": B, "U (Magnitude)": np.hypot(A, B), "X": 3, "vtkOriginalCellIds": 7}
    arrays["p"] = -A
    statistics = {f"{kind}({name})": own for kind in ("avg", "max", "q1") for name, own in arrays.items()}
    columns = {"N": 1, "Time": TIME} | statistics | {"vtkValidPointMask": 1}
    record = bd.open_record(table(tmp_path / "a.csv", columns))
    np.testing.assert_array_equal(record.to_dataarray(), [A, B, -A])


def test_a_spreadsheet_may_drop_the_quotes(tmp_path):
    path = table(tmp_path / "a.csv", history())
    path.write_text(path.read_text().replace('"', ""))
    assert list(bd.open_record(path)) == ["CD", "CL"]
    table(path, {"U:0": A, "U:1": B}).write_text(path.read_text().replace('"', ""))
    with pytest.raises(bd.RecordError, match="Cell Centers"):
        bd.open_record(path, dt=0.25)


def test_paraviews_points_over_time(tmp_path):
    one = {"Point Coordinates:0": 3, "Point Coordinates:1": 1, "Time": TIME, "p": A}
    record = bd.open_record(table(tmp_path / "a.csv", one | {"vtkValidPointMask": TIME < 2}))
    np.testing.assert_array_equal(record.to_dataarray(), [[*A[:-1], np.nan]])
    two = {"Point Coordinates:0": np.repeat([3, 4], 8), "Time": np.tile(TIME, 2), "p": np.r_[A, B]}
    record = bd.open_record(table(tmp_path / "a.csv", one | two))
    np.testing.assert_array_equal(record.p.T, [A, B])
    assert record.x.values.tolist() == [3, 4]


@pytest.mark.parametrize("times", [{}, {"Time": np.tile(TIME[:4], 2)}, {"Time": np.repeat(TIME[:4], 2)}])
def test_paraviews_cells_do_not_pass_for_times(times, tmp_path):
    path = table(tmp_path / "a.csv", times | {"U:0": A, "U:1": B, "Cell Type": 12})
    with pytest.raises(bd.RecordError, match="Cell Centers"):
        bd.open_record(path, dt=0.25)


def test_files_of_one_time_each_are_joined_only_on_request(tmp_path):
    for number, time in enumerate(TIME):
        table(tmp_path / f"a_{number}.csv", {"Time": time, "p": A})
    with pytest.raises(bd.RecordError, match="with its positions.*rows"):
        bd.open_record(tmp_path, dt=0.25)
    np.testing.assert_array_equal(bd.open_record(tmp_path, dt=0.25, time_dim="rows").p, np.tile(A, 8))


def test_code_saturnes_probes_keep_their_numbers(tmp_path):
    header = "# Time varying values for: Pressure\n#\n#COLUMN_TITLES:  t | 1 | 2\n#COLUMN_UNITS:  s - -\n#"
    np.savetxt(tmp_path / "wake_Pressure.dat", np.c_[TIME, A, B], header=header, comments="")
    record = bd.open_record(tmp_path / "wake_Pressure.dat")
    np.testing.assert_array_equal(record.signal.sel(channel=2), B)
    assert record.time.units == "s"


@pytest.mark.parametrize("count", [1, 3])
def test_code_saturnes_folder_of_probes_is_one_record(count, tmp_path):
    def save(name, header, rows):
        np.savetxt(tmp_path / f"probes_{name}.csv", rows, "%14.7e", ", ", header=header, comments="")

    values, places = np.c_[A, B, A - B][:, :count], np.arange(9.0).reshape(3, 3)[:count]
    header = "t, 1, 2, 3"[: 1 + 3 * count]
    for scale, name in enumerate(["Velocity[X]", "Velocity[Y]", "Pressure", "CFL"], start=1):
        save(name, header, np.c_[TIME, scale * values])
    save("coords", "x, y, z", places)
    record = bd.open_record(tmp_path)
    assert list(record) == ["u", "v", "Pressure"]
    np.testing.assert_allclose(record.to_dataarray(), [values, 2 * values, 3 * values])
    np.testing.assert_array_equal(record.time, TIME)
    np.testing.assert_array_equal(record.y, places[:, 1])
    assert list(bd.open_record(tmp_path, variables=["Velocity", "CFL"])) == ["u", "v", "CFL"]
    save("Pressure", header, np.c_[TIME + 1, values])
    with pytest.raises(bd.RecordError, match="probes_Pressure.csv has other times"):
        bd.open_record(tmp_path)
