"""Records of very many files: decompose numbered images within a budget, and describe a long series.

Each figure comes from a fresh process. `bspod info` is timed whole, with the start of Python.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import launch, report, timed
from PIL import Image

PERIOD = 8


def write_images(folder: Path, count: int, side: int, suffix: str) -> None:
    """A travelling wave in noise. The first 1,000 frames repeat as hard links, to save time and space."""
    rng = np.random.default_rng(0)
    for index in range(count):
        path = folder / f"frame_{index:06}.{suffix}"
        if index < 1000:
            wave = 128 + 40 * np.cos(2 * np.pi * index / PERIOD - 0.1 * np.arange(side))
            frame = wave + rng.integers(-30, 31, (side, side))
            Image.fromarray(frame.astype(np.uint8)).save(path, compress_level=1)
        else:
            os.link(folder / f"frame_{index % 1000:06}.{suffix}", path)


def write_small_files(folder: Path, count: int, suffix: str) -> None:
    """`count` snapshots of 4 by 5 points."""
    y, x = np.indices((4, 5))
    for index in range(count):
        path = folder / f"snapshot_{index}.{suffix}"
        if index % 1000:
            os.link(folder / f"snapshot_{index - index % 1000}.{suffix}", path)
        elif suffix == "txt":
            np.savetxt(path, np.reshape([x, y, x + y, x - y], (4, -1)).T, "%g", header="x y u v")
        elif suffix == "npy":
            np.save(path, x + 0.5 * y)
        else:
            Image.fromarray((x + y).astype(np.uint8)).save(path)


def decompose(task: dict) -> None:
    from bspod_dask import bspod

    folder = Path(task["folder"])
    options = {"dt": "1ms", "n_modes": 3, "max_memory": task["budget"], "store": folder / "result.zarr"}
    result, figures = timed(lambda: bspod(folder / "frames", task["n_f"], **options))
    leading = result.isel(mode=0)
    report(figures | {"peak_hz": float(leading.frequency[int(leading.eigenvalue.argmax("band"))])})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few small files, to check the answers only")
    parser.add_argument(
        "--images", type=int, nargs="*", default=[2000, 20_000], help="lengths of the records"
    )
    parser.add_argument("--suffix", choices=["tif", "png", "bmp"], default="tif")
    parser.add_argument("--files", type=int, default=100_000, help="files for bspod info, or 0 to skip it")
    args = parser.parse_args()
    budget = 300 * 10**6
    for count in [64] if args.tiny else args.images:
        with tempfile.TemporaryDirectory(dir=".") as folder:
            (frames := Path(folder, "frames")).mkdir()
            side = 16 if args.tiny else 256
            write_images(frames, count, side, args.suffix)
            found = launch("many_files.py", {"folder": folder, "budget": budget, "n_f": min(count // 8, 50)})
        print(
            f"{count} images, {side} x {side}: {found['seconds']:.1f} s, {found['added'] / 1e6:.0f} MB added"
        )
        assert abs(found["peak_hz"] - 1000 / PERIOD) < 1 and found["added"] <= budget, found
    count = 40 if args.tiny else args.files
    for suffix in (["png"] if args.tiny else ["txt", "npy", "png"]) if count else ():
        with tempfile.TemporaryDirectory(dir=".") as folder:
            write_small_files(Path(folder), count, suffix)
            command = [Path(sys.executable).with_name("bspod"), "info", folder, "--dt", "0.5ms"]
            start, used = time.perf_counter(), sum(os.times()[2:4])
            text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            seconds, used = time.perf_counter() - start, sum(os.times()[2:4]) - used
        print(f"bspod info on {count} .{suffix} files: {seconds:.2f} s, {used:.2f} s of CPU")
        assert f"snapshots  {count} " in text, text


if __name__ == "__main__":
    decompose(json.loads(sys.argv[1])) if sys.argv[1:] and sys.argv[1].startswith("{") else main()
