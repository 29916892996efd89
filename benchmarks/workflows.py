"""Time and added memory of the steps before and after a decomposition, each in a fresh process.

    python benchmarks/workflows.py [--only wavenumbers|after] [--tiny] [--folder DIR] [--repeat N]

"wavenumbers" decomposes a 1 GB jet with 32 azimuthal points, whole and by all its wavenumbers.
"after" writes what is derived from a result of W1. Runs are interleaved, and the best time is shown.
"""

import argparse
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import harness
import numpy as np
import workloads

import bspod_dask as bd
from bspod_dask.storage.sizes import parse_size

JET = (16_000, 2, 32, 260)  # the dimension called y is the angle
STEPS = {
    "wavenumbers": ["plain", "by wavenumber"],
    "after": [
        *("reconstruct", "reconstruct, Welch", "time coefficients", "time coefficients, Welch"),
        *("project", "project, Welch", "extend", "extend, Welch", "inverse_variance"),
    ],
}


def prepared(task):
    """The work of one step, with everything that it needs imported and opened."""
    step, out, budget = task["step"], task["out"], task["budget"]
    record = bd.open_record(task["record"], dt=workloads.DT)["u"]
    job = {"n_f": task["n_f"], "store": out, "max_memory": budget, "progress": False}
    if step == "plain":
        return lambda: bd.bspod(record, **job)
    if step == "by wavenumber":
        jet = record.rename(y="theta").assign_coords(theta=np.arange(32) * np.pi / 16)
        split = bd.symmetry.wavenumbers
        return lambda: bd.bspod(split(jet, "theta"), by="theta_wavenumber", **job)
    if step == "inverse_variance":
        weights = bd.weights.inverse_variance
        return lambda: weights(record, max_memory=budget)
    name, _, welch = step.partition(", ")
    spod = bd.open_result(Path(task["results"]) / ("welch.zarr" if welch else "bspod.zarr")).spod
    method, options = getattr(spod, name.replace(" ", "_")), {"max_memory": budget}
    if name == "extend":
        return lambda: method(record, store=out, **options)
    return lambda: method(*[record][: name == "project"], **options).to_zarr(out, consolidated=False)


def child(task):
    value, figures = harness.timed(prepared(task))
    if task["step"] in STEPS["wavenumbers"]:
        figures["power"] = float((value.all_eigenvalues * value.bandwidth).sum())
    harness.report(figures)


def measure(group, record, folder, args):
    n_f, n_fft = (10, 32) if args.tiny else (100, 256)
    task = {
        "record": record,
        "out": folder / "out.zarr",
        "results": folder,
        "n_f": n_f,
        "budget": args.max_memory,
    }
    if group == "after":
        u = bd.open_record(record, dt=workloads.DT)["u"]
        options = {"n_modes": args.n_modes or None, "max_memory": "1GB", "overwrite": True}
        bd.bspod(u, n_f, store=folder / "bspod.zarr", **options)
        bd.welch_spod(u, n_fft, store=folder / "welch.zarr", **options)
    runs = {step: [] for step in STEPS[group] if not args.steps or step in args.steps}
    for _ in range(args.repeat):
        for step, own in runs.items():
            own.append(harness.launch("workflows.py", task | {"step": step}))
            shutil.rmtree(task["out"], ignore_errors=True)
    seconds = {step: min(run["seconds"] for run in own) for step, own in runs.items()}
    added = {step: max(run["added"] for run in own) for step, own in runs.items()}
    for step in runs:
        print(f"| {step} | {seconds[step]:.1f} | {added[step] / 1e6:.0f} |", flush=True)
    if group == "wavenumbers":
        np.testing.assert_allclose(*(own[0]["power"] for own in runs.values()), rtol=1e-5)
        print(f"| by wavenumber, over plain | {seconds['by wavenumber'] / seconds['plain']:.2f} | |")
    assert max(added.values()) <= parse_size(args.max_memory), "a step exceeded the budget"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=list(STEPS))
    parser.add_argument("--steps", nargs="+", help="of 'after', by the names in the table")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    parser.add_argument("--folder", type=Path, help="keeps the records between calls")
    parser.add_argument("--record", type=Path, help="W1, if it has been written already")
    parser.add_argument("--max-memory", default="512MB")
    parser.add_argument("--n-modes", type=int, default=3, help="of the results in 'after'; 0 keeps all")
    parser.add_argument("--repeat", type=int, default=3)
    args = parser.parse_args()
    if args.tiny:
        args.repeat, args.steps = 1, args.steps or [*STEPS["wavenumbers"], "reconstruct, Welch"]
    shapes = {"wavenumbers": JET, "after": workloads.W1}
    print(
        f"{harness.hardware()}; max_memory={args.max_memory}\n\n| Step | Seconds | Added MB |\n|---|--:|--:|"
    )
    with tempfile.TemporaryDirectory(dir=args.folder) as work:
        for group in [args.only] if args.only else STEPS:
            shape = (200, 2, 32, 5) if args.tiny else shapes[group]
            path = (args.folder or Path(work)) / f"{'x'.join(map(str, shape))}.zarr"
            record = (
                args.record if group == "after" and args.record else workloads.write_zarr(path, shape, 100)
            )
            measure(group, record, Path(work), args)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    child(json.loads(sys.argv[1])) if sys.argv[1:2] and sys.argv[1].startswith("{") else main()
