"""Images, TIFF stacks and video."""

import pickle
import shutil
import sys
from fractions import Fraction

import numpy as np
import pytest
import tifffile
from PIL import Image

import bspod_dask as bd
from tests.io import waves
from tests.io.test_formats import assert_is_the_wave

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DEEP = np.round(9000 * (waves.U + 0.6)).astype(np.uint16)
GREY = (DEEP >> 8).astype(np.uint8)
COLOUR = np.stack([DEEP, DEEP[::-1], DEEP // 3], axis=-1)


def numbered(folder, frames, suffix, write=lambda path, frame: Image.fromarray(frame).save(path)):
    for index, frame in enumerate(frames):
        write(folder / f"frame{index}.{suffix}", frame)
    return folder


def values(path, **options):
    record = pickle.loads(pickle.dumps(bd.open_record(path, **options)))
    return np.moveaxis(record.to_dataarray().values, 0, -1).squeeze()


def netpbm(path, frame):
    head = f"P{5 + (frame.ndim == 3)}\n# camera 1\n{frame.shape[1]} {frame.shape[0]}\n4095\n"
    path.write_bytes(head.encode() + frame.astype(">u2").tobytes())


@pytest.mark.parametrize(
    ("suffix", "frames"),
    [("png", GREY), ("png", DEEP), ("bmp", GREY), ("tif", DEEP), ("png", (COLOUR >> 8).astype("u1"))],
)
def test_numbered_images(suffix, frames, tmp_path):
    np.testing.assert_array_equal(values(numbered(tmp_path, frames, suffix)), frames, strict=True)


def test_depths_that_pillow_would_change(tmp_path):
    for suffix, frames in (("pgm", DEEP >> 4), ("ppm", COLOUR >> 4)):
        np.testing.assert_array_equal(
            values(numbered(tmp_path, frames, suffix, netpbm) / f"*.{suffix}"), frames
        )
    numbered(tmp_path, COLOUR, "png", pytest.importorskip("imagecodecs").imwrite)
    np.testing.assert_array_equal(values(tmp_path / "*.png"), COLOUR)


def test_a_wave_in_a_zip_file_of_frames(tmp_path):
    (tmp_path / "run").mkdir()
    archive = shutil.make_archive(tmp_path / "run", "zip", numbered(tmp_path / "run", DEEP, "png"))
    record = bd.open_record(archive, fs="0.2kHz")
    assert record.y.values.tolist() == [3, 2, 1, 0]
    assert_is_the_wave(record.intensity[:, :1].assign_coords(x=waves.X))


def test_colour_and_grey(tmp_path):
    colour = (COLOUR >> 8).astype("u1")
    colour[0] = 0
    assert list(bd.open_record(numbered(tmp_path, colour, "png"))) == ["red", "green", "blue"]
    np.testing.assert_allclose(
        values(tmp_path, variables="intensity"), colour @ [0.299, 0.587, 0.114], atol=1e-4
    )
    np.testing.assert_array_equal(values(tmp_path, variables="blue"), colour[..., 2])
    record = bd.open_record(numbered(tmp_path, np.stack([GREY] * 4, axis=-1), "png"))
    np.testing.assert_array_equal(record.intensity, GREY)
    assert "the alpha channel" in record.encoding["left_out"]


def test_a_palette_gives_its_colours(tmp_path):
    def write(path, frame):
        image = Image.fromarray(255 - frame).convert("P")
        image.putpalette(np.repeat(np.arange(256, dtype="u1")[::-1], 3).tobytes())
        image.save(path)

    for suffix in ("png", "tif"):
        np.testing.assert_array_equal(values(numbered(tmp_path, GREY, suffix, write) / f"*.{suffix}"), GREY)


@pytest.mark.parametrize("odd", [GREY[0, :3], DEEP[0], (COLOUR[0] >> 8).astype("u1"), None])
def test_an_odd_frame_is_named(odd, tmp_path):
    path = numbered(tmp_path, GREY, "png") / "frame7.png"
    if odd is None:
        path.write_bytes(path.read_bytes()[:50])
    else:
        Image.fromarray(odd).save(path)
    with pytest.raises(bd.RecordError, match="frame7.png"):
        bd.open_record(tmp_path).compute()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bigtiff": True, "byteorder": ">", "compression": "zlib"},
        {"imagej": True, "truncate": True},
        {"ome": True},
    ],
)
def test_tiff_stacks(options, tmp_path):
    for index, block in enumerate(np.split(DEEP, [7])):
        tifffile.imwrite(tmp_path / f"part{index}.tif", block, photometric="minisblack", **options)
    np.testing.assert_array_equal(values(tmp_path), DEEP)
    np.testing.assert_array_equal(bd.open_record(tmp_path).intensity[5:9, 1:], DEEP[5:9, 1:])


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {}])
def test_channels_between_the_frames(options, tmp_path):
    both, about = np.stack([DEEP, DEEP // 2], axis=1), {"axes": "TCYX", "finterval": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", both, photometric="minisblack", metadata=about, **options)
    record = bd.open_record(tmp_path / "a.tif")
    assert record.intensity.dims == ("time", "channel", "y", "x")
    np.testing.assert_array_equal(record.intensity, both)
    if "imagej" in options:
        assert (float(record.time[1]), record.time.units) == (0.5, "s")


def test_double_frames_are_not_even_steps(tmp_path):
    numbered(tmp_path, np.split(DEEP, 12), "tif", tifffile.imwrite)
    with pytest.raises(bd.RecordError, match="two pages"):
        bd.open_record(tmp_path)
    np.testing.assert_array_equal(values(tmp_path, time_dim="files"), DEEP.reshape(12, 2, 4, 5))
    np.testing.assert_array_equal(values(tmp_path, time_dim=0), DEEP)


def test_a_truncated_stack_is_refused(tmp_path):
    first, *rest = map(Image.fromarray, DEEP)
    first.save(path := tmp_path / "a.tif", save_all=True, append_images=rest)
    np.testing.assert_array_equal(values(path), DEEP)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(bd.RecordError, match="a.tif.*truncated"):
        values(path)


def test_frames_or_plots_beside_another_file(tmp_path):
    np.save(tmp_path / "u.npy", waves.U)
    assert list(bd.open_record(numbered(tmp_path, GREY[:3], "png"))) == ["data"]
    np.save(tmp_path / "u.npy", np.ones((2, 2)))
    record = bd.open_record(numbered(tmp_path, np.tile(GREY, (1, 9, 9)), "bmp"))
    assert record.intensity.shape == (24, 36, 45)
    assert "'u.npy'" in record.encoding["left_out"]


def filmed(path, codec, frames, stored, stamps=None, **options):
    av = pytest.importorskip("av")
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, rate=30, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], stored
        for index, own in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(own, "gray16le" if own.dtype == np.uint16 else "gray")
            frame.pts, frame.time_base = stamps[index] if stamps else index, Fraction(1, 30)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def test_lossless_video(tmp_path):
    path = filmed(tmp_path / "a.mkv", "ffv1", DEEP, "gray16le")
    with pytest.warns(UserWarning, match="plays at 30 frames a second.*fs="):
        record = bd.open_record(path)
    np.testing.assert_allclose(record.time, np.arange(24) / 30)
    np.testing.assert_array_equal(values(path, fs=200), DEEP)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(bd.RecordError, match="truncated"):
        values(path, fs=200)


@pytest.mark.parametrize("name", ["a.mp4", "a.avi", "a.ts"])
def test_any_frame_of_compressed_video(name, tmp_path):
    levels = np.arange(10, 250, 6, dtype="u1")
    frames = np.tile(levels[:, None, None], (16, 16))
    path = filmed(tmp_path / name, "mpeg4", frames, "yuv420p", g="8", bf="2", qmax="2")
    with pytest.importorskip("av").open(str(path)) as file:
        played = [own.to_ndarray(format="rgb24")[8, 8, 1] for own in file.decode(video=0)]
    assert len(set(played)) == len(levels)
    assert list(bd.open_record(path, fs=30)) == ["intensity"]
    field = bd.open_record(path, fs=30, variables="green").green
    np.testing.assert_array_equal(field[:, 8, 8], played)
    for index in (33, 2, 17, 18, 39):
        assert field[index, 8, 8] == played[index]


def test_a_dropped_frame_shows_in_the_times(tmp_path):
    stamps = [*range(10), *range(11, 25)]
    with pytest.warns(UserWarning, match="plays at"):
        record = bd.open_record(filmed(tmp_path / "a.mkv", "ffv1", GREY, "gray", stamps))
    np.testing.assert_allclose(record.time, np.array(stamps) / 30, atol=1e-3)


def test_video_without_its_library(tmp_path, monkeypatch):
    (tmp_path / "a.mp4").write_bytes(b"\x00\x00\x00\x18ftypmp42" + bytes(99))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(bd.RecordError, match="pip install av$"):
        bd.open_record(tmp_path / "a.mp4")
