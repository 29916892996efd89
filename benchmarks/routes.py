"""What does it cost to crop, scale or centre a record first, or to open it another way?

    python benchmarks/routes.py --work /big/disk [--only REGEX] [--workers 2]

Every route runs in a fresh process, interleaved with the others. Its time includes opening the record and
building the expression. Answers and the memory budget are assertions; times are only reported.
"""

import argparse
import contextlib
import json
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import psutil
from harness import WARM_BYTES, hardware, launch, report, timed
from workloads import DT, W1, write_netcdf_series, write_zarr

# The record's form, and what is made of the field `u`. A factor gives the eigenvalues from the plain ones.
ROUTES = {
    "plain": ("open_record", lambda u: u, 1),
    "cropped": ("open_record", lambda u: u.isel(x=slice(1, None)), None),
    "scaled": ("open_record", lambda u: 2 * u + 1, 4),
    "masked": ("open_record", lambda u: u.where(u.x + u.y > 5), None),
    "fields combined": ("open_record", lambda u: u.isel(component=0) * u.isel(component=1) + u, None),
    "anomaly": ("open_record", lambda u: u - u.mean("time"), 1),
    "standardised": ("open_record", lambda u: (u - u.mean("time")) / u.std("time"), None),
    "`xr.open_zarr`": ("open_zarr", lambda u: u, 1),
    "`xr.open_zarr`, scaled": ("open_zarr", lambda u: 2 * u, 4),
    "sharded": ("sharded", lambda u: u, 1),
    "`xr.open_mfdataset`": ("open_mfdataset", lambda u: u, 1),
    "plain, Welch at 50%": ("open_record", lambda u: u, None),
}


def child(task):
    import scipy.signal  # noqa: F401
    import xarray as xr
    from contenders import local_client

    import bspod_dask as bd

    warnings.simplefilter("ignore")
    form, expression, _ = ROUTES[task["route"]]
    function = bd.welch_spod if "Welch" in task["route"] else bd.bspod
    size = task["n_t"] // task["n_f"] if function is bd.welch_spod else task["n_f"]
    openers = {"open_zarr": xr.open_zarr, "open_mfdataset": lambda path: xr.open_mfdataset(f"{path}/*.nc")}
    opener = openers.get(form, bd.open_record)

    def work():
        record = expression(opener(task["input"])["u"])
        return function(record, size, dt=DT, max_memory=task["budget"], store=task["out"])

    with contextlib.ExitStack() as stack:
        pids = (
            list(stack.enter_context(local_client(task)).run(os.getpid).values()) if task["workers"] else []
        )

        def traffic():
            counters = [psutil.Process(pid).io_counters() for pid in (None, *pids)]
            return np.sum([(c.read_chars, c.write_chars) for c in counters], axis=0)

        before = traffic()
        result, figures = timed(work, pids)
        read, written = (traffic() - before).tolist()
    report(figures | {"read": read, "written": written, "answer": result.eigenvalue[:, 0].values.tolist()})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, help="keeps the records between runs (7 GB)")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", default="", help="regular expression for the routes; plain always runs")
    parser.add_argument("--chunks", type=int, nargs="+", default=[100, 1], help="snapshots to a chunk")
    parser.add_argument("--workers", type=int, default=0, help="worker processes, instead of threads")
    parser.add_argument("--tiny", action="store_true", help="check the answers only")
    args = parser.parse_args()
    shape, n_f, budget, repeats = W1, 100, 512 * 10**6, args.repeats
    if args.tiny:
        shape, n_f, repeats, args.chunks, args.only = (400, 2, 9, 14), 10, 1, [100], "anomaly"
    os.environ[WARM_BYTES] = str(0 if args.tiny else 2 * 10**9)
    routes = [name for name in ROUTES if name == "plain" or re.search(args.only, name)]
    runs = {(name, chunk): [] for chunk in args.chunks for name in routes}
    with tempfile.TemporaryDirectory() as temporary:
        work = (args.work or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        common = {
            "n_t": shape[0],
            "n_f": n_f,
            "budget": budget,
            "workers": args.workers,
            "out": work / "out.zarr",
        }
        inputs = {key: _record(work, ROUTES[key[0]][0], shape, key[1]) for key in runs}
        os.sync()
        for _ in range(repeats):
            for key, own in runs.items():
                shutil.rmtree(common["out"], ignore_errors=True)
                own.append(launch("routes.py", common | {"route": key[0], "input": inputs[key]}))
                print(f"{key} {own[-1]['seconds']:.2f} s", file=sys.stderr)

    size = 4 * np.prod(shape)
    print(f"Measured on {hardware()}; the best of {repeats} runs.\n")
    print("| Route | Snapshots a chunk | Seconds | Against plain | Added, MB | Read | Written |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for (name, chunk), own in runs.items():
        seconds, plain = (min(run["seconds"] for run in these) for these in (own, runs["plain", chunk]))
        added, read, written = (max(run[key] for run in own) for key in ("added", "read", "written"))
        cells = f"{seconds:.2f} | {seconds / plain:.2f} | {added / 1e6:.0f}"
        print(f"| {name} | {chunk} | {cells} | {read / size:.2f} | {written / size:.2f} |")
    for (name, chunk), own in runs.items():
        assert all(run["added"] <= budget for run in own), name
        if factor := ROUTES[name][2]:
            expected = factor * np.array(runs["plain", chunk][0]["answer"])
            np.testing.assert_allclose(own[0]["answer"], expected, rtol=1e-3, err_msg=name)


def _record(work, form, shape, chunk):
    if form == "open_mfdataset":
        return write_netcdf_series(work / f"w1-{chunk}-netcdf", shape, chunk)
    if form == "sharded":
        return write_zarr(work / f"w1-{chunk}-sharded.zarr", shape, chunk, shard=1000)
    return write_zarr(work / f"w1-{chunk}.zarr", shape, chunk)


if __name__ == "__main__":
    child(json.loads(sys.argv[1])) if sys.argv[1:2] and sys.argv[1].startswith("{") else main()
