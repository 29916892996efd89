"""Make a job's tasks fail on cue. As a module: run a job, and kill it after some tasks of a stage."""

import dataclasses
import os
import signal
import sys

from bspod_dask.engine import stages
from bspod_dask.engine.plan import planner, twice

STAGES = ("rechunk", "fft", "products", "solve", "modes")
# The stages of a job that keeps its coefficients, and of one that transforms twice.
ROUTES = {"kept": STAGES, "twice": ("rechunk", "fft", "solve", "modes")}
ROUTE_STAGES = [(route, stage) for route, own in ROUTES.items() for stage in own]


def take(route, monkeypatch):
    """Have the planner take a route on a record for which it would transform twice."""

    def sized(*arguments):
        layout = twice.size_twice(*arguments) if route == "twice" else None
        return layout and dataclasses.replace(layout, band_group=1)  # so that there is a solve to interrupt

    monkeypatch.setattr(planner, "size_twice", sized)


def watch(action):
    """A replacement for the recording of tasks that calls `action(stage, number)` before each."""
    original = stages.Recorded.__call__

    def call(self, number, buffers):
        action(self.stage, number)
        return original(self, number, buffers)

    return call


def after(count, stage, fail):
    """An action that lets `count` tasks of a stage start, and then calls `fail`."""
    started = []

    def action(name, number):
        if name == stage:
            started.append(number)
            if len(started) > count:
                fail()

    return action


def interrupt():
    raise KeyboardInterrupt


def flip(path, at=None):
    """Change one bit of a file, by default in its middle."""
    content = bytearray(path.read_bytes())
    content[len(content) // 2 if at is None else at] ^= 1
    path.write_bytes(content)


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def kill_worker_once(stage, marker):
    def fail():
        try:
            open(marker, "x").close()
        except FileExistsError:
            return
        kill()

    stages.Recorded.__call__ = watch(after(0, stage, fail))


if __name__ == "__main__":
    from bspod_dask.cli.main import main

    stage, how, *argv = sys.argv[1:]
    stages.Recorded.__call__ = watch(after(2, stage, lambda: os.kill(os.getpid(), getattr(signal, how))))
    sys.exit(main(argv))
