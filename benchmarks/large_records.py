"""Does the memory budget hold on large and awkward records, and what does a kill cost?

    python benchmarks/large_records.py --work /big/disk [--only growth shapes separate resume projection]

Needs 45 GB of disk. Every check on answers and memory is an assertion; times are only reported.
"""

import argparse
import contextlib
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import hardware, launch
from workloads import DT, W1, write_zarr

SMALL = (400, 2, 20, 30)


def run(work, source, options, **how):
    shutil.rmtree(work / "out.zarr", ignore_errors=True)
    os.sync()
    task = {"program": "ours", "input": source, "out": work / "out.zarr", "options": options}
    return launch("contenders.py", task | how)


def growth(work, tiny):
    """One snapshot a chunk, on two workers of 512 MB, at one and at ten times the size."""
    base = SMALL if tiny else W1
    shapes = {"1": base, "10-wide": (*base[:3], 10 * base[3]), "10-long": (10 * base[0], *base[1:])}
    print(
        "| Record | Method | Seconds per GB | Against the first | Largest process, MB | Against the first |"
    )
    print("|---|---|--:|--:|--:|--:|")
    first = {}
    for name, shape in list(shapes.items())[: 2 if tiny else 3]:
        source = write_zarr(work / f"w{name}-1.zarr", shape, 1)
        for function, options in (("bspod", {"n_f": 100}), ("welch_spod", {"n_fft": shape[0] // 50})):
            how = {"function": function, "workers": 2, "worker_memory": "512MB"}
            runs = [run(work, source, options, **how) for _ in range(3 if name == "1" and not tiny else 1)]
            assert not any(figures["restarted"] for figures in runs)
            rate = np.median([figures["seconds"] for figures in runs]) / (math.prod(shape) * 4e-9)
            peak = max(figures["largest"] for figures in runs)
            rate_0, peak_0 = first.setdefault(function, (rate, peak))
            cells = f"{rate:.2f} | {rate / rate_0:.2f} | {peak / 1e6:.0f} | {peak / peak_0:.2f}"
            print(f"| {shape[0]:,} × {math.prod(shape[1:]):,} | `{function}` | {cells} |", flush=True)
        if name != "1":
            shutil.rmtree(source)


def shapes(work, tiny):
    """Each record under a budget, on threads and on workers, against the same without a budget."""
    cases = {
        "long and thin": ((4_000_000, 16), 50_000, 500, 400),
        "wide and short": ((256, 4_000_000), 1, 16, 400),
        "one band of 320 MB": ((1000, 400_000), 1, 100, 200),
    }
    if tiny:
        cases = {
            "long and thin": ((400_000, 16), 5000, 500, 100),
            "one band of 128 MB": ((100, 320_000), 1, 50, 100),
        }
    print("| Record | `n_f` | Budget, MB | Added on threads, MB | Most added to a worker or the client, MB |")
    print("|---|--:|--:|--:|--:|")
    for name, (shape, chunk, n_f, megabytes) in cases.items():
        source = write_zarr(work / "shape.zarr", shape, chunk)
        expected = run(work, source, {"n_f": n_f, "mode_shapes": False})["answer"]
        added = []
        for how in ({}, {"workers": 2}):
            figures = run(work, source, {"n_f": n_f, "max_memory": megabytes * 10**6}, **how)
            np.testing.assert_allclose(figures["answer"], expected, rtol=1e-4)
            assert figures["added"] <= megabytes * 10**6, (name, how, figures["added"])
            added.append(f"{figures['added'] / 1e6:.0f} ({figures['seconds']:.1f} s)")
        print(
            f"| {name}, {shape[0]:,} × {shape[1]:,} | {n_f} | {megabytes} | {' | '.join(added)} |", flush=True
        )
        shutil.rmtree(source)


def separate(work, tiny):
    """The scheduler and the workers as programs of their own, as on a cluster."""
    shape, file = SMALL if tiny else W1, work / "scheduler.json"
    source = write_zarr(work / "w1-1.zarr", shape, 1)
    file.unlink(missing_ok=True)
    common = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        file,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    worker = ["worker", *common, "--nthreads", "1", "--memory-limit", "512MB"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    with contextlib.ExitStack() as stack:
        for arguments in (["scheduler", *common, "--port", "0"], worker, worker):
            command = [sys.executable, "-m", "dask", *arguments]
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment)
            stack.callback(process.wait)
            stack.callback(process.terminate)
        figures = run(work, source, {"n_f": 100}, scheduler=file)
    np.testing.assert_allclose(figures["answer"], run(work, source, {"n_f": 100})["answer"], rtol=1e-4)
    assert not figures["restarted"]
    print(
        f"{math.prod(shape) * 4 / 1e6:.0f} MB in {figures['seconds']:.1f} s; {figures['between_workers']:,} "
        f"bytes moved between workers and {figures['sent']:,} from workers in all"
    )


def resume(work, tiny):
    """Kill the command in each stage, and once 80% of its tasks are done; then run it again."""
    import xarray as xr

    import bspod_dask as bd

    source, store = write_zarr(work / "w1-1.zarr", SMALL if tiny else W1, 1), work / "killed.zarr"
    options = {"n_f": 10, "max_memory": "500kB"} if tiny else {"n_f": 100, "max_memory": "512MB"}
    command = [sys.executable, "-m", "bspod_dask", "run", source, "-o", store, "--dt", str(DT)]
    command += ["--n-f", str(options["n_f"]), "--max-memory", options["max_memory"]]
    planned = bd.plan(source, dt=DT, store=store, **options)
    expected = bd.bspod(source, dt=DT, store=work / "whole.zarr", overwrite=True, **options)

    def done(stage="*"):
        return len(list(work.glob(f"killed.zarr.partial/*/scratch/done/{stage}/*[0-9]")))

    print("| Killed in | Tasks done | Tasks run again afterwards |\n|---|--:|--:|")
    moments = {stage: (stage, max(1, n // 4)) for stage, n in planned.stages.items()}
    moments["any stage, past 80%"] = ("*", math.ceil(0.8 * planned.n_tasks))
    for name, (stage, count) in list(moments.items())[-1 if tiny else 0 :]:
        shutil.rmtree(store, ignore_errors=True)
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(FileNotFoundError):
                if done(stage) >= count:
                    process.send_signal(signal.SIGKILL)
            time.sleep(0.002)
        finished = done()
        assert process.returncode == -signal.SIGKILL and not store.exists(), "the job ended before the kill"
        with _counting_tasks() as ran:
            result = bd.bspod(source, dt=DT, store=store, **options)
        xr.testing.assert_allclose(result.compute(), expected.compute(), rtol=1e-6, atol=1e-9)
        ran = [stage for stage, _ in ran if stage.removeprefix("bspod-") in planned.stages]
        assert len(ran) == planned.n_tasks - finished
        print(f"| {name} | {finished} of {planned.n_tasks} | {len(ran)} ({len(ran) / planned.n_tasks:.0%}) |")


@contextlib.contextmanager
def _counting_tasks():
    from dask.callbacks import Callback

    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        yield keys


def projection(work, tiny):
    """Plan 10 TB for workers of 4 GB. Nothing is read or written."""
    import dask.array as da
    from distributed import Client

    import bspod_dask as bd

    plan, record = bd.plan, da.zeros((100_000, 25_000_000), chunks=(1, -1), dtype="float32")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, memory_limit="4GB", **local):
        start = time.perf_counter()
        planned = plan(record, 100, dt=DT, store=work / "never.zarr", max_memory="4GB")
        print(f"{planned}\nplanned in {time.perf_counter() - start:.2f} s")
    assert planned.n_tasks < 500_000 and planned.n_scratch_files < 1_000_000


def main():
    parts = {f.__name__: f for f in (growth, shapes, separate, resume, projection)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, help="for the records and scratch")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--tiny", action="store_true", help="the same checks on small records")
    args = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as temporary:
        work = (args.work or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        for name in args.only:
            print(f"\n{parts[name].__doc__}\n", flush=True)
            parts[name](work, args.tiny)


if __name__ == "__main__":
    main()
