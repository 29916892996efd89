import html
import json
import re
import shlex

import numpy as np
import pytest
import xarray as xr
from matplotlib.path import Path

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.plotting.joining import join_curvilinear
from bspod_dask.reporting import shapes
from bspod_dask.reporting.pictures import picture


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t, x = np.ogrid[:200, :6]
    u = np.cos(0.4 * np.pi * t - x) + np.random.default_rng(0).normal(0, 0.2, (200, 6))
    xr.DataArray(u, {"time": t.ravel() / 10, "x": x.ravel()}, name="u").to_netcdf("it's $a.nc")
    return bd.open_record("it's $a.nc")


def part(path, name):
    return re.search(rf'id="{name}">(.*?)</', path.read_text("utf-8"), re.DOTALL)[1]


def assert_repeats(page, result):
    words = shlex.split(html.unescape(part(page, "command")))
    assert main(["it's $a.nc" if word == "INPUT" else word for word in words[1:]]) == 0
    again = bd.open_result("again.zarr")
    for name in ("band", "eigenvalue", "frequency"):
        np.testing.assert_allclose(again[name], result[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (
            bd.bspod,
            {"n_f": 10, "overlap": 0.5, "window": ("tukey", 0.2), "ell": np.inf, "f_range": (None, 3)},
        ),
        (bd.bspod, {"n_f": lambda f: 8 + 2 * f, "weights": np.arange(1.0, 7), "subtract_mean": False}),
        (bd.bspod, {"bands": [(-3, -1), (1.5, 2.5)], "two_sided": True, "n_modes": None}),
        (bd.welch_spod, {"n_fft": 40, "window": "dpss", "time_bandwidth": 2, "mode_shapes": False}),
    ],
)
def test_the_command_repeats_a_run_made_in_python(record, method, options):
    result = method(record, **options)
    result.weights.to_netcdf("weights.nc")
    assert_repeats(bd.report(result, "a.html"), result)


def test_both_commands_write_a_report_with_the_command_as_it_was_typed(record, tmp_path):
    words = [
        "run",
        "it's $a.nc",
        "--n-f",
        "10",
        "--weights",
        "trapezoidal",
        "-o",
        "a.nc",
        "--report",
        "b.html",
    ]
    assert main(words) == 0 and main(["report", "a.nc", "--strouhal", "1", "4"]) == 0
    for name, tone in (("b.html", 2.0), ("a.html", 0.5)):
        assert shlex.split(html.unescape(part(tmp_path / name, "command"))) == ["bspod", *words]
        (found,) = json.loads(part(tmp_path / name, "data"))["spectrum"]["tones"]
        assert found["x"] == pytest.approx(tone, rel=1e-3)


def test_a_large_result_is_thinned_to_fit_and_only_what_is_shown_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(shapes, "BYTES", 150_000)
    values = np.random.default_rng(0).normal(size=(60, 90, 100)).astype("f4")
    values += np.cos(0.4 * np.pi * np.arange(60))[:, None, None]
    result, read = bd.bspod(values, n_f=3, dt=1), []

    def noted(block, block_id=None):
        read.append(f"{block_id[0]},{block_id[1]}")
        return block

    modes = result.modes.chunk(band=1, mode=1).data.map_blocks(noted, meta=np.empty((0,) * 4, "c8"))
    page = bd.report(result.assign(modes=result.modes.copy(data=modes)), tmp_path / "a.html")
    shown = json.loads(part(page, "data"))["shapes"]
    assert sorted(read) == sorted(shown["packed"]) and shown["left_out"] > 0
    assert len(json.dumps(shown)) < 1.35 * 150_000
    assert all(f"{band},0" in read for band in range(result.sizes["band"]))
    assert shown["thinned"] == [False, True] and shown["packed"]["4,0"]["picture"] == 0


def test_each_patch_of_a_curved_grid_shows_a_point_beside_it():
    z = np.outer(np.geomspace(1, 4, 20), np.exp(2j * np.pi * np.arange(50) / 50))
    made = picture(join_curvilinear(np.arange(z.size).reshape(z.shape), z.real, z.imag), 10**4)
    middles = np.add.outer(1j * (made.y[1:] + made.y[:-1]), made.x[1:] + made.x[:-1]).ravel() / 2
    inner, outer = (
        Path(ring[:, None].view(float)).contains_points(middles[:, None].view(float)) for ring in z[[0, -1]]
    )
    filled = made.patches.ravel() >= 0
    np.testing.assert_array_equal(filled, outer & ~inner)
    owner = z.ravel()[made.keep[made.patches.ravel()[filled]]]
    assert (abs(owner - middles[filled]) < 0.08 * abs(owner)).all()


def test_what_cannot_be_reported_is_refused_and_nothing_is_lost(record, tmp_path):
    result = bd.bspod(record, n_f=10)
    (tmp_path / "mine.html").write_text("mine")
    for given, path, message in (
        (result, "mine.html", "overwrite"),
        (result, "a.pdf", "End the name with .html"),
        (record, "a.html", "needs a result"),
        (bd.bspod(record, n_f=10, by="x"), "a.html", "--select x="),
    ):
        with pytest.raises(bd.BspodError, match=message):
            bd.report(given, path)
    assert [path.read_text() for path in tmp_path.glob("*.html")] == ["mine"]
