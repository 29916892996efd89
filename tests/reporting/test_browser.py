"""The report in a real Chromium, opened as a file."""

import shutil

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import sync_playwright

import bspod_dask as bd

HOSTILE = "</script><img src=x onerror=window.hit=1><b>{{7*7}} %{x} $a$ &amp; '\"<!--"
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report. Afterwards, checks that the page had no errors and asked for nothing."""
    path, trouble = tmp_path / "report.html", []
    page = browser.new_page(viewport={"width": 1200, "height": 900}, offline=True)
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("request", lambda r: r.url == path.as_uri() or r.url.startswith("data:") or trouble.append(r.url))

    def open_report(result, **options):
        page.goto(bd.report(result, path, **options).as_uri())
        page.wait_for_selector("#spectrum .scatterlayer .trace", state="attached")
        return page

    yield open_report
    page.close()
    assert trouble == []


def drawn(page, key="z"):
    """The values in the first panel."""
    script = f"document.querySelector('#panels .js-plotly-plot').data.at(-1).{key}"
    return np.array(page.evaluate(script), float)


def assert_shows(values, expected):
    np.testing.assert_allclose(values, expected, atol=0.015 * np.nanmax(abs(expected)))


def test_clicks_choose_the_mode_the_slider_turns_it_and_names_stay_text(show):
    t, y, x = np.ogrid[0:4:0.01, :5, :8]
    waves = np.cos(20 * np.pi * t - x) + 2 * np.cos(54 * np.pi * t + y)
    u = waves + np.random.default_rng(0).normal(0, 0.1, waves.shape)
    u[:, 1, 2] = np.nan
    about = {"units": HOSTILE}
    record = xr.Dataset(
        {HOSTILE: (("time", "y", "x"), u, about), "v": (("time", "y", "x"), u * x, about)},
        {"time": ("time", t.ravel(), about), "x": ("x", x.ravel(), about)},
    )
    result = bd.bspod(record, n_f=10).assign_attrs(command=HOSTILE, note=HOSTILE)
    page = show(result, title=HOSTILE)
    assert_shows(drawn(page), result.spod.at(27).modes[0, 0].real)

    page.click("#tones tbody tr")
    assert_shows(drawn(page), result.spod.at(10).modes[0, 0].real)
    page.locator("#spectrum .trace").nth(2).locator(".point").nth(16).click(force=True)
    page.wait_for_function("document.getElementById('band').selectedIndex == 16")
    assert_shows(drawn(page), result.modes[16, 0, 0].real)
    page.select_option("#field", "v")
    page.fill("#phase", "90")
    assert_shows(drawn(page), (1j * result.modes[16, 0, 1]).real)

    page.select_option("#field", index=0)
    assert page.title() == page.inner_text("h1") == page.inner_text("#command") == HOSTILE
    assert page.text_content("#panels .xtitle") == f"x [{HOSTILE}]"
    assert page.text_content("#panels .cbtitle") == f"Re {HOSTILE}"
    assert HOSTILE in page.text_content("#spectrum .ytitle")
    assert page.evaluate("[window.hit, document.querySelectorAll('img, b').length]") == [None, 0]

    page.select_option("#kind", "fraction")
    shares = page.evaluate("document.getElementById('spectrum').data[2].y")
    np.testing.assert_allclose(shares, result.eigenvalue[:, 0] / result.all_eigenvalues.sum("order"), 1e-3)


def test_a_mesh_keeps_its_body_and_zoom_and_the_findings_are_listed(show):
    record = bd.datasets.wake()
    result = bd.bspod(record, n_f=4, window="hann", weights=record.cell_size)
    page = show(result, variables="v")
    x, y, z = (drawn(page, key) for key in "xyz")
    row, column = np.searchsorted(y, result.y) - 1, np.searchsorted(x, result.x) - 1
    assert_shows(z[row, column], result.spod.at(0.16).modes.sel(variable="v", mode=0).real)
    rows, columns = np.nonzero(np.isnan(z))
    np.testing.assert_allclose([x[columns.min()], y[rows.max() + 1], len(rows)], [-0.5, 0.5, 144])

    box = page.locator("#panels .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 50, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 200, box["y"] + 150, steps=2)
    page.mouse.up()
    script = "document.querySelector('#panels .js-plotly-plot').layout.xaxis.range"
    page.wait_for_function(f"{script}[1] < 10")
    zoomed = page.evaluate(script)
    page.select_option("#band", index=2)
    np.testing.assert_allclose(page.evaluate(script), zoomed, atol=0.05)

    messages = [finding.message for finding in result.spod.diagnose()]
    assert messages and all(message in page.text_content("#findings") for message in messages)


def test_a_line_of_a_complex_record_moves_forwards_in_time(show):
    t, x = np.ogrid[:64, :12]
    result = bd.bspod(np.exp(1j * (x - np.pi * t / 4)), n_f=4, dt=1)
    page = show(result)
    page.fill("#phase", "90")
    assert_shows(drawn(page, "y"), (-1j * result.spod.at(-0.125).modes[0]).real)


def test_a_spectrum_alone_makes_a_report(show):
    page = show(bd.welch_spod(np.random.default_rng(0).normal(size=(200, 3)), 20, dt=1, mode_shapes=False))
    assert "no mode shapes" in page.inner_text("#modes") and "No tones" in page.inner_text("#tones")
