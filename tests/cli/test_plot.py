import numpy as np
import pytest
import xarray as xr
from PIL import Image, ImageSequence

import bspod_dask as bd
from bspod_dask.cli.main import main


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Of a wave at 4 Hz that travels towards larger x, one wavelength long."""
    folder = tmp_path_factory.mktemp("stores")
    t, y, x = np.ogrid[0 : 2 : 1 / 32, 0:0.4:0.1, 0 : 1 : 1 / 40]
    wave = np.cos(2 * np.pi * (x - 4 * t)) + 0.01 * np.random.default_rng(0).normal(size=(64, 4, 40))
    record = xr.DataArray(wave, {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()}, name="u")
    bd.bspod(record, n_f=4, store=folder / "wave.zarr")
    bd.welch_spod(record, n_fft=16, store=folder / "welch.zarr")
    bd.fourier_transform(record, store=folder / "fourier.zarr")
    return folder


@pytest.fixture
def plot(stores, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        words = [str(stores / word) if word.endswith(".zarr") else word for word in line.split()]
        return main(["plot", "--dpi", "40", *words])

    return run


@pytest.mark.parametrize(
    ("flags", "name", "start"),
    [
        ("--welch welch.zarr --confidence 0", "wave_spectrum.png", b"\x89PNG"),
        ("--frequency 4 --plane y=0.2 --part abs", "wave_mode.png", b"\x89PNG"),
        ("--kind weights --f-range 2 8 -o a.pdf", "a.pdf", b"%PDF"),
        ("--kind premultiplied --strouhal 1 4 --modes 0", "wave_premultiplied.png", b"\x89PNG"),
        ("--frequencies 4 8 --modes 0 1 --mean-contours --xlim 0 0.5", "wave_modes.png", b"\x89PNG"),
    ],
)
def test_each_kind_is_written(plot, tmp_path, capsys, flags, name, start):
    assert plot(f"wave.zarr {flags}") == 0
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name).read_bytes().startswith(start) and name in capsys.readouterr().out


def test_the_wave_in_the_gif_moves_to_the_right(plot):
    assert plot("wave.zarr -o wave.gif --frames 4") == 0
    with Image.open("wave.gif") as gif:
        frames = np.array([np.asarray(frame.convert("RGB"), float) for frame in ImageSequence.Iterator(gif)])
    redness = (frames[..., 0] - frames[..., 2])[:, frames.shape[1] // 2]
    moving = redness[:, np.ptp(redness, axis=0) > 50]
    phase = -np.angle(np.fft.rfft(moving)[:, 1])
    np.testing.assert_allclose(np.diff(np.unwrap(phase)), [np.pi / 2] * 3, atol=0.15)


def test_a_file_is_replaced_only_on_request(plot, tmp_path):
    (tmp_path / "a.png").write_text("mine")
    assert plot("wave.zarr -o a.png") == 2 and (tmp_path / "a.png").read_text() == "mine"
    assert plot("wave.zarr -o a.png --overwrite") == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wave.zarr --frequency 99", "No band holds"),
        ("wave.zarr -o a.docx", ".png"),
        ("wave.zarr --kind spectrum --part abs", "--part does not apply"),
        ("wave.zarr -o a.gif --dpi 2000", "lower --dpi"),
        ("wave.zarr -o a.gif --dpi 200 --frames 1000", "or --frames"),
        ("wave.zarr --plane y", "z=0.1"),
        ("wave.zarr -o absent/a.png", "no folder"),
        ("fourier.zarr", "Decompose it first"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(plot, tmp_path, capsys, line, message):
    assert plot(line) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
