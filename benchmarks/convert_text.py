"""Convert a folder of text snapshots to Zarr, against a loop over `pandas.read_csv`.

The loop only reads the files into an array. `convert` also finds the grid, checks every file against
it and writes the store.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bspod_dask as bd


def write_snapshots(folder: Path, count: int, shape: tuple[int, int], delimiter: str) -> None:
    """Noise on a grid, as x, y, u and v. Twenty different snapshots repeat, to save writing time."""
    rng = np.random.default_rng(0)
    y, x = 0.2245 * np.indices(shape).reshape(2, -1)
    header = delimiter.join(["x[mm]", "y[mm]", "U[m/s]", "V[m/s]"])
    for index in range(count):
        path = folder / f"snapshot_{index}.txt"
        if index < 20:
            table = np.column_stack([x, y, *rng.normal([[20], [0]], 8, (2, x.size))])
            np.savetxt(path, table, "%.4f", delimiter, header=header, comments="")
        else:
            shutil.copyfile(folder / f"snapshot_{index % 20}.txt", path)


def pandas_loop(folder: Path, count: int, shape: tuple[int, int], delimiter: str) -> np.ndarray:
    values = np.empty((count, 2, *shape))
    for index in range(count):
        table = pd.read_csv(folder / f"snapshot_{index}.txt", sep=delimiter)
        values[index] = table.to_numpy()[:, 2:].T.reshape(2, *shape)
    return values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few small files, to check the answers only")
    parser.add_argument("--delimiter", choices=["tab", "comma", "space"], default="tab")
    parser.add_argument("--repeats", type=int, default=3, help="the best time of this many is reported")
    args = parser.parse_args()
    count, shape = (30, (6, 9)) if args.tiny else (2000, (60, 114))
    delimiter = {"tab": "\t", "comma": ",", "space": " "}[args.delimiter]
    convert = bd.convert  # imported here, as pandas is above, so that neither import is timed

    with tempfile.TemporaryDirectory() as name:
        folder, store = Path(name, "snapshots"), Path(name, "record.zarr")
        folder.mkdir()
        write_snapshots(folder, count, shape, delimiter)
        size = sum(path.stat().st_size for path in folder.iterdir())
        loop, ours = [], []
        for _ in range(1 if args.tiny else args.repeats):
            shutil.rmtree(store, ignore_errors=True)
            start = time.perf_counter()
            expected = pandas_loop(folder, count, shape, delimiter)
            loop.append(time.perf_counter() - start)
            start = time.perf_counter()
            record = convert(folder, store, dt=5e-4, progress=False)
            ours.append(time.perf_counter() - start)
        for index, field in enumerate("uv"):
            np.testing.assert_allclose(record[field].values, expected[:, index], rtol=1e-14)

    print(f"{count} snapshots of {shape[0] * shape[1]} rows and 4 columns, {size / 1e6:.0f} MB")
    print(f"pandas.read_csv loop  {min(loop):6.2f} s")
    print(f"bspod_dask.convert    {min(ours):6.2f} s, {min(loop) / min(ours):.2f} times as fast")


if __name__ == "__main__":
    main()
