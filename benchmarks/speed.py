"""Time this package beside its peers, check that their answers agree, and write the table and figure.

    python benchmarks/speed.py --work /big/disk --output docs/speed

PySPOD gets a virtual environment of its own under --work. Its MPI rows need `mpirun`
(Debian: openmpi-bin). Linux only, since memory is read from /proc.
"""

import argparse
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import WARM_BYTES, hardware, launch
from psutil import virtual_memory
from workloads import DT, W1, write_npy, write_zarr

# Each comparison's contender, and its rivals, of which the fastest counts.
COMPARISONS = [
    ("In memory, against PySPOD", "bspod", ["PySPOD", "PySPOD, MPI"]),
    ("In memory, against PySPOD, both from the same .npy file", "bspod, .npy", ["PySPOD", "PySPOD, MPI"]),
    ("In memory, against the floor", "bspod", ["floor"]),
    ("512MB, against PySPOD", "bspod, 512MB", ["PySPOD", "PySPOD, MPI"]),
    ("512MB, against PySPOD, both from the same .npy file", "bspod, 512MB, .npy", ["PySPOD", "PySPOD, MPI"]),
    ("512MB, against plain Dask", "bspod, 512MB", ["plain Dask"]),
    ("The same at one snapshot a chunk", "bspod, 512MB, chunk 1", ["plain Dask, chunk 1"]),
    ("`bspod` against `welch_spod`, no overlap", "bspod", ["welch"]),
    ("`welch_spod` against PySPOD, 50% overlap", "welch, 50%", ["PySPOD, 50%", "PySPOD, 50%, MPI"]),
    ("New `n_f` from a stored transform, against a full run", "stored transform", ["bspod, 512MB"]),
    ("The same, a tenth of the range", "stored transform, tenth", ["bspod, 512MB"]),
    ("Two workers, against one on one core", "bspod, 2 workers", ["bspod, 1 worker"]),
]
DURATIONS = {"small": "4,000 × 260 in memory, first call", "--help": "`bspod --help`"}


def contenders(work, tiny, cavity):
    """Each name's task, and the group of those whose answers must agree."""
    shape, n_f, prime = ((1600, 2, 9, 14), 10, 1601) if tiny else (W1, 100, 16001)
    n_fft, budget = shape[0] // n_f, {"max_memory": "3MB" if tiny else "512MB"}
    zarr100, zarr1 = (write_zarr(work / f"w1-{chunk}.zarr", shape, chunk) for chunk in (100, 1))
    npy, fourier = write_npy(work / "w1.npy", shape), work / "fourier.zarr"
    shutil.rmtree(fourier, ignore_errors=True)

    def ours(group, source=zarr100, *, how=None, **options):
        return {"program": "ours", "group": group, "input": source, "options": options, **(how or {})}

    def welch(overlap, **how):
        options = {"n_fft": n_fft, "overlap": overlap, "window": np.hamming(n_fft).tolist()}
        return ours(f"welch {overlap}", how={"function": "welch_spod", **how}, **options)

    def peer(overlap, ranks):
        options = {"n_fft": n_fft, "overlap": overlap, "ranks": ranks, "dt": DT}
        return {"program": "peer", "group": f"welch {overlap}", "input": npy, **options}

    def plain(program, source):
        return {"program": program, "group": "bspod", "input": source, "n_f": n_f}

    launch("contenders.py", ours(None, how={"function": "fourier_transform", "out": fourier}, **budget))
    small = cavity or write_zarr(work / "small.zarr", (4000, 10, 26), 100)
    return {
        "bspod": ours("bspod", n_f=n_f),
        "floor": plain("floor", zarr100),
        "PySPOD": peer(0, 1),
        "PySPOD, MPI": peer(0, 2),
        "bspod, 512MB": ours("bspod", n_f=n_f, **budget),
        "bspod, .npy": ours("bspod", npy, n_f=n_f, time_dim=0),
        "bspod, 512MB, .npy": ours("bspod", npy, n_f=n_f, time_dim=0, max_memory="12MB" if tiny else "512MB"),
        "stored transform": ours("bspod", fourier, n_f=n_f, **budget),
        "stored transform, tenth": ours("bspod", fourier, n_f=n_f, f_range=(0, 0.0499 / DT), **budget),
        "plain NumPy": plain("plain_numpy", npy),
        "plain Dask": plain("plain_dask", zarr100),
        "bspod, 512MB, chunk 1": ours("bspod", zarr1, n_f=n_f, **budget),
        "plain Dask, chunk 1": plain("plain_dask", zarr1),
        "bspod, 2 workers": ours("bspod", n_f=n_f, how={"workers": 2}),
        "bspod, 1 worker": ours("bspod", n_f=n_f, how={"workers": 1, "one_core": True}),
        "welch": welch(0),
        "welch, 2 workers": welch(0, workers=2),
        "welch, 50%": welch(0.5),
        "PySPOD, 50%": peer(0.5, 1),
        "PySPOD, 50%, MPI": peer(0.5, 2),
        "bspod, double": ours("bspod", n_f=n_f, precision="double"),
        "bspod, prime length": ours(None, write_zarr(work / "prime.zarr", (prime, *shape[1:]), 100), n_f=n_f),
        "bspod, n_f × 10": ours(None, n_f=10 * n_f),
        "bspod, 75% overlap": ours(None, n_f=n_f, overlap=0.75),
        "bspod, adaptive": ours(None, n_f="adaptive"),
        "small": ours(None, small, n_f=25, how={"in_memory": True}),
        "--help": {"program": "help", "group": None},
    }


def peer_python(folder):
    if not (folder / "bin/python").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run(
            [folder / "bin/pip", "install", "-q", "pyspod==2.0.0", "numpy<2", "mpi4py"], check=True
        )
    return folder / "bin/python"


def run_once(task, work, peer_env):
    task = task | {"out": work / "out.zarr"}
    shutil.rmtree(task["out"], ignore_errors=True)
    if task["program"] == "help":
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "bspod_dask", "--help"], check=True, capture_output=True)
        return {"seconds": time.perf_counter() - start, "startup": 0, "peak": 0, "added": 0}
    if task["program"] != "peer":
        return launch("contenders.py", task)
    if task["ranks"] == 1:
        return launch("peer.py", task, python=peer_python(peer_env))
    mpi = ["mpirun", "-n", "2", "--oversubscribe", "--mca", "btl", "self,vader"]
    mpi += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    return launch(
        "peer.py", task, python=peer_python(peer_env), prefix=mpi, env={"OPENBLAS_NUM_THREADS": "1"}
    )


def check_answers(tasks, runs):
    """The leading eigenvalue of every band, against the first contender of the group."""
    references = {}
    for name, task in tasks.items():
        for run in runs[name] if task["group"] else ():
            reference = references.setdefault(task["group"], run["answer"])
            n = len(run["answer"])
            assert n == len(reference) or "f_range" in task["options"], name
            np.testing.assert_allclose(run["answer"], reference[:n], rtol=1e-3, err_msg=name)


def ratios(summary):
    seconds = {name: own["seconds"] for name, own in summary.items()}
    return {
        case: min(seconds[rival] for rival in rivals if rival in seconds) / seconds[name]
        for case, name, rivals in COMPARISONS
        if name in seconds and set(rivals) & set(seconds)
    }


def tables(summary):
    def row(*cells):
        lines.append(f"| {' | '.join(map(str, cells))} |")

    lines = ["| Case | Measured |", "|---|---|"]
    for case, ratio in ratios(summary).items():
        row(case, f"{ratio:.3g} times as fast" if ratio >= 1 else f"{1 / ratio:.3g} times the time")
    for name, case in DURATIONS.items():
        if name in summary:
            row(case, f"{summary[name]['seconds']:.3f} s")
    lines += [
        "",
        "| Contender | Median, s | Range, s | Start-up, s | Peak, MB | Added, MB |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name, own in summary.items():
        if name not in ("small", "--help"):
            spread = f"{min(own['all']):.2f}–{max(own['all']):.2f}"
            megabytes = (round(own[key] / 1e6) for key in ("peak", "added"))
            row(name, f"{own['seconds']:.2f}", spread, f"{own['startup']:.1f}", *megabytes)
    return "\n".join(lines)


def draw(summary, path):
    from matplotlib.figure import Figure

    shown = (
        "floor",
        "bspod",
        "welch",
        "bspod, 512MB",
        "bspod, 2 workers",
        "plain NumPy",
        "plain Dask",
        "PySPOD",
        "PySPOD, MPI",
    )
    names = sorted((name for name in shown if name in summary), key=lambda name: -summary[name]["seconds"])
    colours = ["C0" if name.startswith(("bspod", "welch")) else "0.65" for name in names]
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = (("seconds", 1, "seconds", "%.2f"), ("peak", 1e9, "peak memory, all processes [GB]", "%.2f"))
    for ax, (key, unit, label, form) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        ax.bar_label(
            ax.barh(names, [summary[name][key] / unit for name in names], color=colours), fmt=form, padding=3
        )
        ax.set_xlabel(label)
        ax.margins(x=0.2)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, help="keeps the records between runs (8 GB)")
    parser.add_argument(
        "--output", type=Path, help="write OUTPUT.json and OUTPUT.png, and the tables in OUTPUT.md"
    )
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", default="", help="regular expression for the contenders' names")
    parser.add_argument("--cavity", type=Path, help="cavityPIV.mat; otherwise noise of its size stands in")
    parser.add_argument("--peer-env", type=Path, help="an existing environment that has PySPOD")
    parser.add_argument("--tiny", action="store_true", help="check the answers only, without PySPOD")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = (args.work or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        tasks = {
            name: task
            for name, task in contenders(work, args.tiny, args.cavity).items()
            if re.search(args.only, name)
            and not (
                task["program"] == "peer"
                and (args.tiny or (task["ranks"] > 1 and not shutil.which("mpirun")))
            )
        }
        os.sync()
        os.environ[WARM_BYTES] = str(0 if args.tiny else min(5 * 10**9, virtual_memory().available // 4))
        runs = {name: [] for name in tasks}
        for _ in range(1 if args.tiny else args.repeats):
            for name, task in tasks.items():
                runs[name].append(run := run_once(task, work, args.peer_env or work / "peer"))
                print(f"{name:<26}{run['seconds']:8.3f} s {run.get('steps', '')}", file=sys.stderr)
    check_answers(tasks, runs)
    summary = {
        name: {
            key: statistics.median(run[key] for run in own) for key in ("seconds", "startup", "peak", "added")
        }
        | {"all": [run["seconds"] for run in own]}
        for name, own in runs.items()
    }
    text = f"Measured on {hardware()}; medians of {len(next(iter(runs.values())))} runs.\n\n{tables(summary)}"
    print(text)
    if args.output:
        content = {"hardware": hardware(), "speed_against_rival": ratios(summary), "contenders": summary}
        args.output.with_suffix(".json").write_text(json.dumps(content, indent=1) + "\n")
        draw(summary, args.output.with_suffix(".png"))
        page, (begin, end) = args.output.with_suffix(".md"), ("<!-- tables -->\n", "\n<!-- end of tables -->")
        old = page.read_text() if page.exists() else begin + end
        page.write_text(old[: old.index(begin)] + begin + text + old[old.index(end) :])


if __name__ == "__main__":
    main()
