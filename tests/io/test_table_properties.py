"""Whatever the table, the reader gives the right numbers or a `BspodError`."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bspod_dask as bd
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.text import table
from tests.io import waves


@st.composite
def tables(draw):
    """The bytes of a table on a grid, and its rows as they were printed."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = draw(st.lists(st.integers(2, 5), min_size=2, max_size=3))
    axes = [rng.uniform(-9, 9) + rng.choice([-1, 1]) * np.cumsum(rng.uniform(0.2, 2, n)) for n in shape]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    points += draw(st.sampled_from([0, 1e-6, 1e-4])) * rng.uniform(-1, 1, points.shape)
    values = np.column_stack([points, rng.normal(0, 10.0 ** draw(st.integers(-2, 4)), (len(points), 2))])
    if draw(st.booleans()):
        values = rng.permutation(values)
    names = [*draw(st.permutations("xyz"[: len(shape)])), "u", "v"]
    order = draw(st.permutations(range(len(names))))
    form = draw(st.sampled_from(["{:.6f}", "{:.5e}", "{:.7g}", "{:14.6E}"]))
    cells = [[form.format(row[index]) for index in order] for row in values]
    delimiter, mark = draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]))
    body = [delimiter.join(row).replace(".", mark) for row in cells]
    if draw(st.booleans()):
        body = [line.replace("E", "D") for line in body]
    titles = [draw(st.sampled_from(["{}", "{}[µm]", "{} (m)"])).format(names[index]) for index in order]
    lines = [
        *draw(st.sampled_from([[], ["Run 12", ""], ["# x is downstream"]])),
        delimiter.join(titles),
        *body,
    ]
    ending = draw(st.sampled_from(["\n", "\r\n", "\n\n", delimiter + "\n"]))
    content = "".join(line + ending for line in lines).encode(
        draw(st.sampled_from(["utf-8", "utf-16", "cp1252"]))
    )
    return content, dict(zip([names[index] for index in order], np.array(cells, float).T, strict=True))


@contextlib.contextmanager
def saved(*contents):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"t{index}.txt") for index in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content)
        yield paths


def assert_holds(snapshot, printed):
    positions = {name: xr.DataArray(values, dims="row") for name, values in printed.items() if name in "xyz"}
    assert set(snapshot.dims) == set(positions)
    assert snapshot.u.size == len(printed["u"])
    picked = snapshot.sel(positions, method="nearest", tolerance=1e-3)
    for name in "uv":
        np.testing.assert_array_equal(picked[name], printed[name])


@settings(max_examples=120)
@given(tables())
def test_whole_tables_are_read_exactly(case):
    content, printed = case
    with saved(content) as paths:
        assert_holds(bd.open_record(paths[0]).compute().isel(time=0), printed)


@settings(max_examples=120)
@given(tables(), st.one_of(st.integers(1, 16), st.integers(1, 600)))
def test_truncation_is_never_misread(case, lost):
    content, printed = case
    with saved(content, content[:-lost]) as paths, contextlib.suppress(bd.BspodError):
        assert_holds(bd.open_record(paths).compute().isel(time=1), printed)


@settings(max_examples=400)
@given(st.sampled_from(sorted(waves.TABLES)), st.integers(0, 2000), st.integers(0, 12), st.data())
def test_damage_gives_no_other_exception(name, start, length, data):
    content = waves.TABLES[name](waves.U[0], waves.V[0], 0.5).encode()
    start %= min(len(content), data.draw(st.sampled_from([200, 2000])))
    junk = data.draw(
        st.one_of(st.binary(max_size=4), st.text(' \t\n,;"#=.-e019[]()', max_size=4).map(str.encode))
    )
    with (
        saved(content[:start] + junk + content[start + length :]) as paths,
        contextlib.suppress(bd.BspodError),
    ):
        snapshot = table.read(str(paths[0]), ReadOptions())
        assert len({len(values) for values in (snapshot.positions | snapshot.columns).values()}) == 1
