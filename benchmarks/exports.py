"""The resident memory that each export adds, against its budget. Each runs in a fresh process (Linux only).

python benchmarks/exports.py --folder /tmp/bench
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import harness
import workloads

import bspod_dask as bd

EXPORTS = [("a.nc", None), ("a.mat", "5"), ("a.mat", "7.3"), ("a.csv", None), ("a.pvd", None)]


def measure(task):
    result, export = bd.open_result(task.pop("store")), bd.export
    if task["path"].endswith(".pvd"):
        import pyvista

        pyvista.StructuredGrid()  # loading VTK is not the export's doing
    harness.report(harness.timed(lambda: export(result, **task))[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, required=True, help="for the record, which is kept")
    parser.add_argument("--snapshots", type=int, default=workloads.W1[0])
    parser.add_argument("--n-f", type=int, default=100)
    parser.add_argument("--n-modes", type=int, default=20)
    parser.add_argument("--budgets", nargs="+", default=["48MB", "128MB", "512MB"])
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    name = "w1-100.zarr" if args.snapshots == workloads.W1[0] else f"w1-100-{args.snapshots}.zarr"
    record = bd.open_record(
        workloads.write_zarr(args.folder / name, (args.snapshots, *workloads.W1[1:]), 100)
    )
    with tempfile.TemporaryDirectory(dir=args.folder) as work:
        store = f"{work}/result.zarr"
        result = bd.bspod(
            record["u"], args.n_f, n_modes=args.n_modes, dt=workloads.DT, store=store, max_memory="512MB"
        )
        print(f"Modes of {result.modes.nbytes / 1e6:.0f} MB. Added memory in MB (seconds), by budget:\n")
        print("| Format | " + " | ".join(args.budgets) + " |\n|---|" + "--:|" * len(args.budgets))
        for name, version in EXPORTS:
            task = {"store": store, "path": f"{work}/{name}", "mat_version": version, "overwrite": True}
            runs = [harness.launch("exports.py", task | {"max_memory": budget}) for budget in args.budgets]
            cells = [f"{run['added'] / 1e6:.0f} ({run['seconds']:.1f})" for run in runs]
            print(f"| {name[1:]} {version or ''} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        measure(json.loads(sys.argv[1]))
    else:
        main()
