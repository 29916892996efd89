"""Open and decompose a logger's table that is larger than the budget, in a fresh process (Linux only).

python benchmarks/logger_tables.py --rows 600000 --budget 150MB
"""

import argparse
import gzip
import json
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import pyarrow as pa
import pyarrow.csv

import bspod_dask as bd

FORMS = ("wide.csv", "wide.csv.gz", "long.csv")
_BLOCK = 10_000


def write_table(path, n_times, n_sensors):
    """A tone of 50 Hz in noise, sampled at 1 kHz."""
    rng = np.random.default_rng(0)
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
        for start in range(0, n_times, _BLOCK):
            time = np.arange(start, min(n_times, start + _BLOCK)) / 1000
            values = np.round(
                np.sin(100 * np.pi * time)[:, None] + rng.normal(size=(len(time), n_sensors)), 6
            )
            if path.name.startswith("long"):
                x = np.tile(np.arange(n_sensors), len(time))
                columns = {"time": time.repeat(n_sensors), "x": x, "p": values.ravel()}
            else:
                columns = {"time": time} | {f"p{n}": column for n, column in enumerate(values.T)}
            pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=not start))


def measure(task):
    def decompose(record, budget, store):
        return bd.bspod(
            record, n_f=100, n_modes=1, f_range=(40, 60), max_memory=budget, store=store, progress=False
        )

    small = Path(task["path"]).with_name("wide-small.csv")
    write_table(small, 4000, 4)
    decompose(bd.open_record(small), task["budget"], None)  # imports are not the table's doing
    _, opening = harness.timed(lambda: bd.open_record(task["path"]))
    store = task["path"] + ".zarr"
    result, whole = harness.timed(lambda: decompose(bd.open_record(task["path"]), task["budget"], store))
    assert abs(float(result.eigenvalue.isel(mode=0).idxmax("band")) - 50) <= float(result.bandwidth.max())
    harness.report(whole | {"opening": opening["seconds"], "added_by_opening": opening["added"]})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=600_000, help="times in the table")
    parser.add_argument("--sensors", type=int, default=64)
    parser.add_argument("--budget", default="150MB")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    args = parser.parse_args()
    print("| Table | File, MB | Open, s | Open and decompose, s | Added by opening, MB | Then by both, MB |")
    for form in args.forms:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, form)
            write_table(path, args.rows, args.sensors)
            figures = harness.launch(Path(__file__).name, {"path": path, "budget": args.budget})
            print(
                f"| {form} | {path.stat().st_size / 1e6:.0f} | {figures['opening']:.1f} "
                f"| {figures['seconds']:.1f} | {figures['added_by_opening'] / 1e6:.0f} "
                f"| {figures['added'] / 1e6:.0f} |"
            )


if __name__ == "__main__":
    measure(json.loads(sys.argv[1])) if sys.argv[-1].startswith("{") else main()
