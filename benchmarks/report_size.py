"""Size and time of the HTML report of the record W1, from its stored result, in a fresh process."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from workloads import DT, W1, write_zarr

import bspod_dask as bd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a small record")
    parser.add_argument("--n-f", type=int, default=100)
    parser.add_argument("--folder", type=Path, help="where to keep the record and the report")
    args = parser.parse_args()
    shape = (1000, 2, 6, 9) if args.tiny else W1

    with tempfile.TemporaryDirectory() as temporary:
        folder = args.folder or Path(temporary)
        record = write_zarr(folder / f"record_{shape[0]}.zarr", shape, 100)
        store, page = folder / "result.zarr", folder / "report.html"
        result = bd.bspod(bd.open_record(record, dt=DT)["u"], args.n_f, store=store, overwrite=True)
        start = time.perf_counter()
        command = [sys.executable, "-m", "bspod_dask", "report", store, "-o", page, "--overwrite"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        print(f"{result.sizes['band']} bands, {result.modes.nbytes / 1e6:.0f} MB of modes")
        print(f"bspod report: {page.stat().st_size / 1e6:.1f} MB in {seconds:.1f} s")


if __name__ == "__main__":
    main()
