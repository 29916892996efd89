"""The programs that are timed. Each prepares, then returns its figures and its leading eigenvalues."""

import contextlib
import json
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import report, timed
from workloads import DT


def ours(task):
    if task.get("one_core"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import bspod_dask as bd

    function, open_record = getattr(bd, task.get("function", "bspod")), bd.open_record
    options = task["options"]
    warnings.filterwarnings("ignore", "Leakage")
    if function is bd.welch_spod:
        import scipy.signal  # noqa: F401
    with contextlib.ExitStack() as stack:
        others, client = [], None
        if task.get("workers") or task.get("scheduler"):
            client = stack.enter_context(local_client(task))
            workers = client.run(os.getpid)
            others = list(workers.values())
        if task.get("in_memory"):
            record = open_record(task["input"], dt=DT).load()
            result, figures = timed(lambda: function(record, **options))
        else:
            result, figures = timed(
                lambda: function(task["input"], dt=DT, store=task["out"], **options), others
            )
        if client:
            figures["restarted"] = client.run(os.getpid) != workers
            figures["between_workers"], figures["sent"] = map(
                sum, zip(*client.run(_traffic).values(), strict=True)
            )
    return figures, result.eigenvalue[:, 0].values if "eigenvalue" in result else np.zeros(0)


def local_client(task):
    from distributed import Client

    if task.get("scheduler"):
        client = Client(scheduler_file=task["scheduler"])
        client.wait_for_workers(2)
    else:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        client = Client(n_workers=task["workers"], memory_limit=task.get("worker_memory", "auto"), **options)
    client.run(_import_engine)
    return client


def _import_engine():
    import bspod_dask.engine.run.pipeline  # noqa: F401


def _traffic(dask_worker):
    """Bytes fetched from other workers, and bytes sent to anyone, the client included."""
    return sum(
        t["total"] for t in dask_worker.transfer_incoming_log
    ), dask_worker.transfer_outgoing_bytes_total


def _band_edges(n_t, n_f):
    starts = list(range(0, n_t // 2 + 2 - n_f, n_f))
    return list(zip(starts, [*starts[1:], n_t // 2 + 1], strict=True))


def _solve_band(q, first, n_t):
    """Eigenvalues and three modes from the unscaled rfft bins `q` (bin, point)."""
    k = np.arange(first, first + len(q))
    scale = np.sqrt(np.where((k > 0) & (2 * k < n_t), 2, 1) * (k > 0) * DT / (n_t * len(q)))
    values, vectors = np.linalg.eigh((q.conj() @ q.T) * np.outer(scale, scale))
    theta = vectors[:, :-4:-1] * scale[:, None] / np.sqrt(values[:-4:-1])
    return values[-1], theta.T.astype(q.dtype) @ q


def _save(task, solved):
    values, modes = zip(*solved, strict=True)
    Path(task["out"]).mkdir()
    np.save(Path(task["out"], "modes.npy"), np.array(modes))
    return np.array(values)


def plain_numpy(task):
    """The whole record in memory."""
    import scipy.fft

    def work():
        x = np.load(task["input"])
        q = scipy.fft.rfft(x.reshape(len(x), -1), axis=0, workers=-1)
        return _save(task, [_solve_band(q[a:b], a, len(x)) for a, b in _band_edges(len(x), task["n_f"])])

    answer, figures = timed(work)
    return figures, answer


def plain_dask(task):
    """Rechunk, transform, and one task for each band."""
    import dask
    import dask.array as da
    import scipy.fft
    import zarr  # noqa: F401
    from threadpoolctl import threadpool_limits

    def work():
        x = da.from_zarr(task["input"], "u")
        n_t = len(x)
        series = x.reshape(n_t, -1).rechunk({0: -1, 1: "auto"})
        q = da.fft.fft_wrap(scipy.fft.rfft, dtype="complex64")(series, axis=0)
        edges = _band_edges(n_t, task["n_f"])
        blocks = q.rechunk((tuple(b - a for a, b in edges), -1)).to_delayed().ravel()
        bands = [
            dask.delayed(_solve_band)(block, a, n_t) for block, (a, _) in zip(blocks, edges, strict=True)
        ]
        with threadpool_limits(1):
            return _save(task, dask.compute(bands)[0])

    answer, figures = timed(work)
    return figures, answer


def floor(task):
    """The five steps that cannot be avoided, each alone on all cores, with the fastest kernels we know."""
    import numcodecs
    import scipy.fftpack
    import zarr
    from threadpoolctl import threadpool_limits

    u = zarr.open_array(task["input"], path="u", mode="r")
    n_t, chunk, steps = u.shape[0], u.chunks[0], {}
    x = np.empty((n_t + 2, u.size // n_t), "f4")
    edges = _band_edges(n_t, task["n_f"])

    def step(name, function, items):
        start = time.perf_counter()
        results = list(pool.map(function, items))
        steps[name] = time.perf_counter() - start
        return results

    def read(i):
        data = Path(task["input"], "u", "c", str(i), "0", "0", "0").read_bytes()
        numcodecs.Zstd().decode(data, x[1 + i * chunk :][:chunk])

    def fft(first):
        block = np.empty((n_t, 64), "f4")
        for at in range(first, min(first + 1024, x.shape[1]), 64):
            part = x[1:-1, at : at + 64]
            block[:, : part.shape[1]] = part
            part[:] = scipy.fftpack.rfft(block[:, : part.shape[1]], axis=0, overwrite_x=True)

    def products(edge):
        z = x[2 * edge[0] : 2 * edge[1]]
        r = (z @ z.T).astype(float)
        return r[::2, ::2] + r[1::2, 1::2] + 1j * (r[::2, 1::2] - r[1::2, ::2])

    def modes(b):
        theta = solved[b][1][:, -3:].T
        rows = np.stack([np.vstack([theta.real, theta.imag]), np.vstack([-theta.imag, theta.real])], axis=2)
        return rows.reshape(6, -1).astype("f4") @ x[2 * edges[b][0] : 2 * edges[b][1]]

    solved = []

    def work():
        step("read", read, range(n_t // chunk))
        step("fft", fft, range(0, x.shape[1], 1024))
        x[:2], x[-1] = 0, 0
        x[-2] *= 0.5**0.5  # the Nyquist bin is not doubled
        solved.extend(step("eigenproblems", np.linalg.eigh, step("products", products, edges)))
        step("modes", modes, range(len(edges)))

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool, threadpool_limits(1):
        _, figures = timed(work)
    answer = np.array([2 * DT / n_t * values[-1] / len(values) for values, _ in solved])
    return figures | {"seconds": sum(steps.values()), "steps": steps}, answer


if __name__ == "__main__":
    task = json.loads(sys.argv[1])
    figures, answer = {f.__name__: f for f in (ours, plain_numpy, plain_dask, floor)}[task["program"]](task)
    report(figures | {"answer": answer.tolist()})
