"""Small jobs on worker processes and a local S3 server, each with a fault at a random point.

    python benchmarks/fault_campaign.py [--jobs 200] [--first-seed 0]

Every job must end in the right answer or a clear error, and every resume in the right answer.
"""

import argparse
import contextlib
import errno
import logging
import os
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass
from unittest import mock

import dask
import fsspec
import numpy as np
import zarr
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

import bspod_dask as bd
from bspod_dask.cli.cluster_flags import AWAIT_RESTARTS
from bspod_dask.engine.run.progress import Progress
from bspod_dask.storage import claims, retries
from bspod_dask.storage.locations import Location

VERSIONS = [np.random.default_rng(seed).normal(size=(48, 600)) * (1 + seed) for seed in (0, 1)]
METHODS = {"bspod": (bd.bspod, 8), "welch": (bd.welch_spod, 8), "fourier": (bd.fourier_transform,)}
# What strikes while the job runs, and what happens before it is run again.
FAULTS = {
    "worker killed": ("kill_worker", None),
    "client killed": ("kill_client", None),
    "file damaged": ("damage", None),
    "stopped, files damaged": ("stop", "damage"),
    "input changed": ("change", None),
    "stopped, input changed": ("stop", "change"),
    "passing storage errors": ("hiccup", None),
    "storage fails": ("outage", None),
}


class S3:
    """Moto on loopback, which answers the next `failures` requests with `status`."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        self.moto, self.failures, self.status = DomainDispatcherApplication(create_backend_app), 0, ""
        self.server = make_server("127.0.0.1", 0, self, threaded=True)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.options = {
            "endpoint_url": f"http://127.0.0.1:{self.server.port}",
            "key": "dummy",
            "secret": "dummy",
            "client_kwargs": {"region_name": "us-east-1"},
            "config_kwargs": {"retries": {"max_attempts": 0}},  # so that the faults reach the package
        }
        self.fs = fsspec.filesystem("s3", **self.options, use_listings_cache=False)
        self.fs.call_s3("create_bucket", Bucket="flow")

    def __call__(self, environ, start_response):
        if self.failures <= 0:
            return self.moto(environ, start_response)
        self.failures -= 1
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start_response(self.status, [("Content-Length", "0")])
        return [b""]


def hurry():
    """Shorten the waits, in the client and in each worker."""
    retries.WAITS, claims.RENEW_SECONDS = (0.01,) * 7, 0.5
    logging.getLogger("bspod_dask").addHandler(logging.NullHandler())
    logging.getLogger("bspod_dask").propagate = False
    warnings.simplefilter("ignore")


def fill_disk(full):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Location.real_write = getattr(Location, "real_write", Location.write)
    Location.write = no_space if full else Location.real_write


@dataclass
class Call:
    method: str
    record: str
    options: dict

    def __call__(self, strike=None, after=0):
        """The result, read whole. `strike` is called when `after` tasks have finished."""
        advance, done = Progress.advance, iter(range(1, 10**9))

        def counting(progress):
            advance(progress)
            if next(done) == after:
                strike()

        function, *size = METHODS[self.method]
        with mock.patch.object(Progress, "advance", counting):
            return function(self.record, *size, **self.options).load(scheduler="sync").squeeze()


def die_in(call, after, scheduler):
    hurry()
    with Client(scheduler):
        call(lambda: os.kill(os.getpid(), signal.SIGKILL), after)


class Trial:
    """One job, its fault, and its resume."""

    def __init__(self, seed, folder, client, s3, answers):
        self.random = rng = random.Random(seed)
        self.client, self.s3, self.answers, self.version = client, s3, answers, 0
        self.fault = list(FAULTS)[seed % len(FAULTS)]
        self.remote = self.fault == "passing storage errors" or rng.random() < 0.08
        self.fs, local = s3.fs if self.remote else fsspec.filesystem("file"), f"{folder}/{seed}"
        self.home = f"s3://flow/{seed}" if self.remote else local
        os.mkdir(local)
        self.form = rng.choice(["zarr", "npy"])
        record = f"{self.home if self.form == 'zarr' else local}/record.{self.form}"
        options = {"dt": 1, "time_dim": 0, "store": f"{self.home}/job/out.zarr", "overwrite": True}
        options |= {"scratch": rng.choice([None, f"{self.home}/job/scratch"]), "storage_options": s3.options}
        self.call = Call(rng.choice(list(METHODS)), record, options)
        self.write_record()
        for budget in (8000, 4000, 2000, 1600, 1400, 1000, 700, 500, 350, 250):
            with contextlib.suppress(bd.ResourceError):
                sized = options | {"max_memory": 1000 * budget}
                size = {"bspod": {"n_f": 8}, "welch": {"n_fft": 8}}.get(self.call.method, {})
                self.tasks = bd.plan(record, method=self.call.method, **size, **sized).n_tasks
                self.call.options = sized
                if self.tasks >= (4 if self.remote else 8):
                    break

    def write_record(self):
        path, values = self.call.record, VERSIONS[self.version]
        if self.form == "npy":
            np.save(path, values)
        else:
            store = Location.at(path, self.s3.options).zarr_store()
            zarr.create_array(store, data=values, chunks=(12, 600), overwrite=True)

    def kill_worker(self):
        os.kill(self.random.choice(list(self.client.run(os.getpid).values())), signal.SIGKILL)

    def stop(self):
        raise KeyboardInterrupt

    def change(self):
        self.version = 1
        self.write_record()

    def damage(self):
        rng, files = self.random, sorted(self.fs.find(f"{self.home}/job"))
        for path in rng.sample(files, min(len(files), rng.choice([1, 3, 10]))):
            with contextlib.suppress(FileNotFoundError):
                content, how = bytearray(self.fs.cat_file(path)), rng.randrange(5)
                at = rng.randrange(len(content) or 1)
                if how == 0:
                    self.fs.rm_file(path)
                    continue
                if how == 1:
                    del content[at:]
                elif how == 2:
                    content[at : at + 512] = bytes(len(content[at : at + 512]))
                elif how == 3:
                    content[at : at + 1] = bytes(byte ^ 16 for byte in content[at : at + 1])
                else:  # a neighbour's content, which is sound in itself
                    content = self.fs.cat_file(files[files.index(path) - 1])
                self.fs.pipe_file(path, bytes(content))

    def hiccup(self):
        self.s3.status = self.random.choice(["500 Internal Server Error", "503 Service Unavailable"])
        self.s3.failures = self.random.randint(1, 6)

    def outage(self):
        if self.remote:
            self.s3.status = self.random.choice(["403 Forbidden", "503 Service Unavailable"])
            self.s3.failures = 10**9
        else:
            self.client.run(fill_disk, True)

    def is_right(self, result, versions):
        names = ["fourier", "mean"] if self.call.method == "fourier" else ["eigenvalue", "modes", "mean"]
        return any(
            all(
                np.allclose(result[name], self.answers[self.call.method, v][name], 1e-7, 1e-9, equal_nan=True)
                for name in names
            )
            for v in versions
        )

    def first_run(self):
        during, after = FAULTS[self.fault][0], self.random.randint(1, self.tasks)
        if during == "kill_client":
            child = get_mp_context().Process(
                target=die_in, args=(self.call, after, self.client.scheduler.address)
            )
            child.start()
            child.join()
            return "stopped" if child.exitcode == -signal.SIGKILL else "FAILED"
        try:
            result = self.call(getattr(self, during), after)
        except KeyboardInterrupt:
            return "stopped"
        except bd.BspodError as error:
            print(f"    {error}", file=sys.stderr)
            return "FAILED" if during in ("kill_worker", "hiccup") else "clear error"
        finally:
            self.s3.failures = 0
            if during == "outage":
                self.client.run(fill_disk, False)
        return "right" if self.is_right(result, {0, self.version}) else "FAILED"

    def run(self):
        outcomes = [self.first_run()]
        if between := FAULTS[self.fault][1]:
            getattr(self, between)()
        if outcomes != ["right"]:
            right = self.is_right(self.call(), [self.version])
            left = [path for path in self.fs.find(f"{self.home}/job") if "/out.zarr/" not in path]
            outcomes.append("resumed right" if right and not left else "FAILED")
        if self.remote:
            self.fs.rm(self.home, recursive=True)
        return outcomes


def campaign(seeds, folder):
    answers = {
        (name, version): function(values, *size, dt=1).squeeze()
        for name, (function, *size) in METHODS.items()
        for version, values in enumerate(VERSIONS)
    }
    tally, s3, on_s3 = {fault: Counter() for fault in FAULTS}, S3(), 0
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        dask.config.set(AWAIT_RESTARTS),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        client.register_worker_callbacks(hurry)
        for seed in seeds:
            client.wait_for_workers(2, timeout=120)
            start, trial = time.monotonic(), Trial(seed, folder, client, s3, answers)
            try:
                outcomes = trial.run()
            except Exception:
                traceback.print_exc()
                outcomes = ["FAILED"]
            tally[trial.fault].update(["jobs", *outcomes])
            on_s3 += trial.remote
            what = f"{trial.call.method} of {trial.form}{' on S3' * trial.remote}, {trial.fault}"
            print(
                f"{seed}: {what}: {', '.join(outcomes)} ({time.monotonic() - start:.1f} s)", file=sys.stderr
            )
    return tally, on_s3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--tiny", action="store_const", dest="jobs", const=len(FAULTS), help="one of each fault"
    )
    args = parser.parse_args()
    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    hurry()
    if sys.platform == "linux":  # a killed process is then replaced without importing everything again
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        modules = ["bspod_dask.api", "bspod_dask.io.open", "distributed", "s3fs", "__main__"]
        get_mp_context().set_forkserver_preload(modules)
    with tempfile.TemporaryDirectory() as folder:
        tally, on_s3 = campaign(range(args.first_seed, args.first_seed + args.jobs), folder)
    columns = ("jobs", "right", "clear error", "stopped", "resumed right", "FAILED")
    print("| Fault | Jobs | Right at once | Clear error | Stopped | Then resumed right | Failed |")
    print("|---|" + "--:|" * len(columns))
    for fault, counts in (*tally.items(), ("all", total := sum(tally.values(), Counter()))):
        print(f"| {fault} | " + " | ".join(str(counts[name]) for name in columns) + " |")
    print(f"\n{on_s3} of the jobs had their result and scratch on S3.")
    return int(total["FAILED"] > 0)


if __name__ == "__main__":
    sys.exit(main())
