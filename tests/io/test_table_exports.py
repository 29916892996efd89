"""Snapshots as Fluent, CFD-Post, PIVlab, OpenFOAM and spreadsheets export them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import bspod_dask as bd
from tests.io import waves
from tests.io.test_tables import CLEAN, read
from tests.io.waves import BAD, XX, YY, U, V, rows

FRAME = pd.DataFrame({"x": XX.ravel(), "y": YY.ravel(), "p": U[0].ravel()})
TAPS = [f"tap {n}" for n in range(20)]


@pytest.mark.parametrize(
    "word",
    ["1.#IND", "-1.#IND00e+000", "1.#QNAN0", "-1.#J", "-nan(ind)", "nan(snan)", "NaNQ", "null", "#N/A"],
)
@pytest.mark.parametrize("at", [(0, 0), (1, 2)])
def test_spellings_of_nan(word, at, tmp_path):
    expected = U[0].copy()
    expected[at] = np.nan
    np.testing.assert_array_equal(read(tmp_path, CLEAN.replace(f"{U[0][at]:.6f}", word)).u[0], expected)


def test_infinity_and_three_digit_exponents(tmp_path):
    assert read(tmp_path, "x u\n1 2\n2 -1.#INF00\n3 0.15-100\n").u.values.tolist() == [[2, -np.inf, 1.5e-101]]


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("name", ["21 C, 63 mm, no 53", *TAPS[1:]]),
        ("name", [f"#{n}" for n in range(20)]),
        ("name", ["12", *TAPS[1:]]),
        ("site", ["two\nlines", '5" pipe', *TAPS[2:]]),
        ("site", ["", "", *TAPS[2:]]),
        ("site", ""),
        ("label", range(20)),
        ("Node Number", range(20)),
        ("date", 20240501),
    ],
)
def test_labels_and_totals_are_not_data(title, cells, tmp_path):
    text = FRAME.assign(**{title: cells})[[title, "x", "y", "p"]].to_csv(index=False)
    record = read(tmp_path, text + "Total,45,47.5,60\n")
    assert list(record.data_vars) == ["p"]
    np.testing.assert_array_equal(record.p[0], U[0])
    assert set(record.encoding["left_out"]) == {repr(title), "row 'Total'"}


def test_sum_of_the_rows_under_any_label(tmp_path):
    text = FRAME.assign(name=TAPS).to_csv(index=False) + f"45,47.5,{U[0].sum():.4f},all taps\n"
    record = read(tmp_path, text)
    np.testing.assert_array_equal(record.p[0], U[0])
    assert "row 'all taps'" in record.encoding["left_out"]


def test_repeated_columns(tmp_path):
    head = "cellnumber, x-coordinate, y-coordinate, x-velocity, x-coordinate, x-velocity\n"
    record = read(tmp_path, head + rows(1, XX, YY, U[0], XX + 0.01, U[0], delimiter=","))
    assert list(record.data_vars) == ["u"]
    np.testing.assert_array_equal(record.x, waves.X)
    with pytest.raises(bd.RecordError, match="two different columns could be x"):
        read(tmp_path, "x y u x\n" + rows(XX, YY, U[0], YY))
    twice = read(tmp_path, "x y c c\n" + rows(XX, YY, U[0], V[0]))
    np.testing.assert_array_equal(twice.to_dataarray()[:, 0], [U[0], V[0]])


def test_cfd_post_with_two_locations(tmp_path):
    lines = rows(XX, YY, U[0], delimiter=", ").splitlines(True)
    head = "X [ m ], Y [ m ], Velocity u [ m s^-1 ]"
    text = "".join(
        f"\n[Name]\nPlane {n}\n\n[Data]\n{head}\n{''.join(own)}\n[Faces]\n0, 1, 6\n"
        for n, own in enumerate((lines[:10], lines[10:]))
    )
    record = read(tmp_path, text)
    np.testing.assert_array_equal(record.u[0], U[0])
    assert "section [Faces]" in record.encoding["left_out"]


@pytest.mark.parametrize("stereo", [False, True])
def test_pivlab_with_no_header_and_mostly_masked(stereo, tmp_path):
    kinds = np.where(XX > 1.5, 0, np.where(YY > 3, 3, 1))
    extra = [V[1], kinds, *[U[1]] * 9] if stereo else [kinds]
    record = read(tmp_path, rows(XX, YY, U[0], V[0], *extra, order="F", delimiter=","))
    assert list(record.data_vars) == list("uvw"[: 2 + stereo])
    np.testing.assert_array_equal(record.u[0], np.where(kinds, U[0], np.nan))


@pytest.mark.parametrize(("head", "dims"), [("x r", {"x", "r"}), ("Radius Theta", {"r", "theta"})])
def test_cylindrical_positions_and_components(head, dims, tmp_path):
    record = read(tmp_path, f"{head} ux ur utheta\n" + rows(XX, YY, U[0], V[0], U[1]))
    assert set(record.dims) == {"time", *dims}
    assert float(record.to_dataarray().sum()) == pytest.approx((U[0] + V[0] + U[1]).sum())


@pytest.mark.parametrize("title", ["t", "flow-time", "Timestamp"])
def test_column_of_one_time_is_no_field(title, tmp_path):
    for n in range(3):
        time = f"2024-05-01 12:00:0{n}.5" if title == "Timestamp" else n + 0.5
        text = FRAME.assign(**{title: time}).to_csv(index=False)
        (tmp_path / f"a{n}.csv.gz").write_bytes(gzip.compress(text.encode()))
    record = bd.open_record(tmp_path).compute()
    assert list(record.data_vars) == ["p"]
    np.testing.assert_array_equal(record.time % 10, [0.5, 1.5, 2.5])


def test_scans_with_a_time_for_each_point_are_no_log_of_one_probe(tmp_path):
    for n in range(2):
        FRAME.assign(timestamp=n + np.arange(20) / 20).to_csv(tmp_path / f"a{n}.csv", index=False)
    with pytest.raises(bd.RecordError, match="several times in its column 'timestamp'"):
        bd.open_record(tmp_path)


def test_temperature_called_t_is_a_field(tmp_path):
    for n in range(3):
        FRAME.assign(t=300 + n * BAD.ravel()).to_csv(tmp_path / f"a{n}.csv", index=False)
    np.testing.assert_array_equal(bd.open_record(tmp_path).t[2], 300 + 2 * BAD)
    np.testing.assert_array_equal(bd.open_record(tmp_path / "a2.csv").t[0], 300 + 2 * BAD)


@pytest.mark.parametrize(
    ("name", "head", "fields"),
    [
        ("my_line_U.xy", "", ["u", "v", "w"]),
        ("line_p_rgh_T_nut.xy", "", ["p_rgh", "T", "nut"]),
        ("line_U.csv", "distance U_0 U_1 U_2\n", ["u", "v", "w"]),
        ("f_wall.raw", "# mag(U)  FACE_DATA 20\n# x  mag(U) total(p)_coeff grad(p)_x\n", None),
    ],
)
def test_openfoam_samples(name, head, fields, tmp_path):
    for n, time in enumerate(("0.5", "0.75", "1")):
        (folder := tmp_path / "postProcessing" / "sample" / time).mkdir(parents=True)
        (folder / name).write_text(head + rows(np.arange(20).reshape(4, 5), U[n], V[n], 1))
    record = bd.open_record(folder.parent)
    assert list(record.data_vars) == (fields or ["mag(U)", "total(p)_coeff", "grad(p)_x"])
    assert record.time.values.tolist() == [0.5, 0.75, 1]
    np.testing.assert_array_equal(record.to_dataarray()[1], V[:3].reshape(3, -1))
