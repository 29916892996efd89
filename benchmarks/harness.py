"""Run a contender in a fresh process, and let it report its time, memory and answer."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import numpy

MARK = "REPORT "
WARM_BYTES = "BENCHMARK_WARM_BYTES"


def memory(pid="self"):
    """Resident bytes now and at their peak, as Linux counts them."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return tuple(1024 * int(status[name].split()[0]) for name in ("VmRSS", "VmHWM"))


def reset_peak(pid="self"):
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def timed(work, others=(), barrier=None):
    """Time `work`. Peak memory is summed over this process and the `others`; `added` is the largest rise."""
    ready, pids = time.time(), ["self", *others]
    # A hypervisor takes back pages that have been free for a few seconds, and touching them then costs ten
    # times as much. Without this, a contender's time would depend on which one ran before it.
    numpy.ones(int(os.environ.get(WARM_BYTES, 0)), "u1")
    if barrier:
        barrier()
    for pid in pids:
        reset_peak(pid)
    before = [memory(pid)[0] for pid in pids]
    start = time.perf_counter()
    value = work()
    seconds = time.perf_counter() - start
    peaks = [memory(pid)[1] for pid in pids]
    added = max(peak - base for peak, base in zip(peaks, before, strict=True))
    return value, {
        "seconds": seconds,
        "ready": ready,
        "peak": sum(peaks),
        "largest": max(peaks),
        "added": added,
    }


def report(figures):
    print(f"\n{MARK}{json.dumps(figures)}", flush=True)


def settle(source):
    """Flush what the run before wrote, and read `source` into the page cache, which drops idle files."""
    os.sync()
    room = bytearray(2**20)
    for path in filter(Path.is_file, [source, *source.rglob("*")]):
        with path.open("rb", 0) as file:
            while file.readinto(room):
                pass


def launch(script, task, *, python=sys.executable, prefix=(), env=None):
    """Run `script` on the JSON `task`, and return its report with the time it took to start."""
    command = [*prefix, str(python), str(Path(__file__).with_name(script)), json.dumps(task, default=str)]
    if int(os.environ.get(WARM_BYTES, 0)):
        settle(Path(task["input"]))
    start = time.time()
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}))
    reports = [line for line in done.stdout.splitlines() if line.startswith(MARK)]
    if done.returncode or not reports:
        raise RuntimeError(f"{script} {task} failed:\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}")
    figures = json.loads(reports[-1].removeprefix(MARK))
    return figures | {"startup": figures.pop("ready") - start}


def hardware():
    import psutil
    from threadpoolctl import threadpool_info

    names = [
        line.split(":")[1].strip()
        for line in Path("/proc/cpuinfo").read_text().splitlines()
        if "model name" in line
    ]
    blas = next(info for info in threadpool_info() if info["user_api"] == "blas")
    return (
        f"{len(os.sched_getaffinity(0))} cores of {names[0] if names else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Python {platform.python_version()}, "
        f"NumPy {numpy.__version__}, {blas['internal_api']} ({blas.get('architecture')} kernels)"
    )
