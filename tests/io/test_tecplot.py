"""Tecplot files with several zones, with values in cells, and in binary."""

import gzip
import pickle
import struct

import numpy as np
import pytest

import bspod_dask as bd
from tests.io.waves import N_T, TIME, XX, YY, U, rows

HEAD = 'TITLE = "wave"\nVARIABLES = "X", "Y", "U"\n'


def block(*arrays):
    return "".join(" ".join(map(str, np.ravel(array))) + "\n" for array in arrays)


def read(folder, content, **options):
    (folder / "a.dat").write_bytes(content.encode() if isinstance(content, str) else content)
    return pickle.loads(pickle.dumps(bd.open_record(folder / "a.dat", **options)))


def halves(u, extra=""):
    zones = [(slice(0, 3), "left"), (slice(2, 5), "right")]
    text = "".join(
        f'ZONE T="{name}" I=3, J=4, F=BLOCK{extra}\n' + block(XX[:, at], YY[:, at], u[:, at])
        for at, name in zones
    )
    return text + f'ZONE T="wall" I=5, F=BLOCK{extra}\n' + block(XX[0], YY[0], u[0])


def point(n):
    return f"ZONE I=5, J=4, SOLUTIONTIME={TIME[n]}\n" + rows(XX, YY, U[n])


def shared(n):
    return f"zone\n i=5 j=4 datapacking=block solutiontime={TIME[n]} varsharelist=([1-2]={n})\n" + block(U[n])


TRANSIENT = {
    "point": HEAD + "".join(map(point, range(N_T))),
    "shared grid": HEAD + point(0) + "".join(map(shared, range(1, N_T))),
    "joined files": "".join(HEAD + point(n) + 'TEXT X=1, Y=2, T="frame"\n' for n in range(N_T)),
    "backwards": HEAD + "".join(map(point, reversed(range(N_T)))),
}
TRANSIENT["UTF-16"] = TRANSIENT["shared grid"].replace("\n", "\r\n").encode("utf-16")
TRANSIENT["gzip"] = gzip.compress(TRANSIENT["point"].encode())


@pytest.mark.parametrize("form", TRANSIENT)
def test_zone_for_each_time(form, tmp_path, monkeypatch):
    monkeypatch.setattr("bspod_dask.io.text.encoding.SPAN_BYTES", 900)
    record = read(tmp_path, TRANSIENT[form])
    np.testing.assert_array_equal(record.u, U)
    np.testing.assert_array_equal(record.time, TIME)


@pytest.mark.parametrize("layout", ["timed", "untimed", "files"])
def test_blocks_of_one_grid(layout, tmp_path):
    texts = [halves(U[n], f", SOLUTIONTIME={TIME[n]}" * (layout != "untimed")) for n in range(4)]
    for n, text in enumerate(texts if layout == "files" else ["".join(texts)]):
        (tmp_path / f"a{n}.dat").write_text(HEAD + text)
    record = bd.open_record(tmp_path)
    np.testing.assert_array_equal(
        record.u, np.hstack([U[:4, :, :3].reshape(4, -1), U[:4, :, 2:].reshape(4, -1)])
    )
    assert ("time" in record.coords) == (layout != "untimed")
    assert "zone 'wall'" in record.encoding["left_out"]
    # The nodes on the seam stand twice, with half of the area each.
    assert float(record.cell_size.sum()) == pytest.approx(np.ptp(XX) * np.ptp(YY))


def test_values_in_cells(tmp_path):
    zone = "ZONE I=5, J=4, DATAPACKING=BLOCK, VARLOCATION=([3]=CELLCENTERED)\n"
    record = read(tmp_path, HEAD + zone + block(XX, YY, U[0, 1:, 1:]))
    np.testing.assert_array_equal(record.u[0], U[0, 1:, 1:])
    np.testing.assert_allclose(record.x, XX[0, 1:] - 0.25)
    np.testing.assert_allclose(record.cell_size, 0.5 * 0.75)


def test_elements_that_later_zones_share(tmp_path):
    zone = "ZONE N=4, E=2, ZONETYPE=FETRIANGLE, DATAPACKING=BLOCK, VARLOCATION=([3]=CELLCENTERED)"
    first = f"{zone}\n0 3 3 0\n2*0 3 6\n7 8\n1 2 3\n1 3 4\n"
    record = read(tmp_path, f"{HEAD}{first}{zone}\nVARSHARELIST=([1,2]), CONNECTIVITYSHAREZONE=1\n9 10\n")
    assert record.u.values.tolist() == [[7, 8], [9, 10]]
    np.testing.assert_allclose([record.x, record.y, record.cell_size], [[2, 1], [1, 3], [4.5, 9]])
    with pytest.raises(bd.RecordError, match="node outside 1 to 4"):
        read(tmp_path, HEAD + first.replace("1 3 4", "1 3 5"))


def test_zones_that_do_not_fit(tmp_path):
    with pytest.raises(bd.RecordError, match="grid .* differs"):
        read(tmp_path, HEAD + point(0) + point(1).replace("1.250000", "1.000000")).compute()
    with pytest.raises(bd.RecordError, match="other variables"):
        read(tmp_path, HEAD + point(0) + HEAD.replace('"U"', '"P"') + point(1)).compute()


def test_pivlab_marks_its_zeros(tmp_path):
    text = 'VARIABLES = "x", "y", "u", "isNaN"\nZONE I=5, J=4, K=1, F=POINT\n' + rows(XX, YY, U[0], XX > 3)
    np.testing.assert_array_equal(read(tmp_path, text).u[0], np.where(XX > 3, np.nan, U[0]))


def plt_file(count):
    """Version 112 of the Data Format Guide, with a zone for each time. The later ones share the grid."""

    def ints(*values):
        return struct.pack(f"<{len(values)}i", *values)

    def text(word):
        return ints(*word.encode(), 0)

    marker = struct.pack("<f", 299)
    parts = [b"#!TDV112", ints(1, 0), text("wave"), ints(3), *map(text, "XYU")]
    for time in TIME[:count]:
        parts += [
            marker,
            text("zone"),
            ints(-1, 0),
            struct.pack("<d", time),
            ints(-1, 0, 0, 0, 0, 5, 4, 1, 0),
        ]
    parts.append(struct.pack("<f", 357))
    for n in range(count):
        own = [U[n]] if n else [XX, YY, U[n]]
        parts += [marker, ints(2, 2, 2, 0), ints(1, 0, 0, -1) if n else ints(0), ints(-1)]
        parts += [struct.pack("<2d", array.min(), array.max()) for array in own]
        parts += [array.tobytes() for array in own]
    return b"".join(parts)


@pytest.mark.filterwarnings("ignore:tecio.libtecio")
def test_binary(tmp_path):
    pytest.importorskip("tecio")
    record = read(tmp_path, plt_file(6))
    np.testing.assert_array_equal(record.u, U[:6])
    np.testing.assert_array_equal(record.time, TIME[:6])
    with pytest.raises(bd.RecordError, match="truncated"):
        read(tmp_path, plt_file(6)[:-20]).compute()


def test_a_triangle_written_as_a_quadrilateral_counts_each_corner_once(tmp_path):
    def zone(extra, values):
        head = f"ZONE NODES=5, ELEMENTS=2, DATAPACKING=BLOCK, ZONETYPE=FEQUADRILATERAL{extra}\n"
        return HEAD + head + block([0, 2, 2, 0, 5], [0, 0, 2, 2, 0.5], values, [1, 2, 3, 4], [2, 5, 3, 3])

    record = read(tmp_path, zone("", range(5)))
    np.testing.assert_allclose(record.cell_size, [1, 2, 2, 1, 1])
    record = read(tmp_path, zone(", VARLOCATION=([3]=CELLCENTERED)", range(2)))
    np.testing.assert_allclose([record.x, record.y], [[1, 3], [1, 2.5 / 3]])
