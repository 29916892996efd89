"""Which tasks of a job have finished, so that each stage runs only as far as its work is still needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bspod_dask.engine import stages
from bspod_dask.engine.run.runner import Collect, Runner, Task
from bspod_dask.errors import RecordError
from bspod_dask.storage.array_files import ArrayFiles, Arrays


class RecordChanged(RecordError):
    @classmethod
    def error(cls) -> "RecordChanged":
        return cls(
            "The record changed, or was moved, while the job was reading it. Run the job again when nothing "
            "writes to the record."
        )


def _ignore(number: int, result: Arrays) -> None:
    pass


@dataclass(frozen=True)
class Ledger:
    runner: Runner
    done: ArrayFiles  # each finished task's result; without a place, nothing is remembered
    check: Callable[[], None] | None  # that every worker makes before it starts

    def run(
        self,
        stage: str,
        total: int,
        prepare: Callable[[], Task],
        collect: Collect = _ignore,
        intact: Sequence[bool] | None = None,
    ) -> None:
        """Run what is left of a stage. `prepare` first runs what the stage needs, and gives its task.

        The results of tasks that finished earlier, and whose files are `intact`, are collected too.
        """
        finished: set[int] = set()
        digests: Arrays = {}

        def take(number: int, result: Arrays) -> None:
            collect(number, result)
            finished.add(number)
            if "digest" in result:
                digests[str(number)] = result["digest"]

        for number in self.done.numbers(stage):
            usable = number < total and (intact is None or intact[number])
            if usable and (result := self.done.find(f"{stage}/{number}")) is not None:
                take(number, result)
        if pending := [number for number in range(total) if number not in finished]:
            task = stages.Recorded(prepare(), self.done, stage) if self.done.place else prepare()
            self.runner.run(stage, task, pending, total, take, self.check)
        if digests:
            self._seal(stage, digests)

    def _seal(self, stage: str, digests: Arrays) -> None:
        """Keep what the later stages are built on, since a task that runs again writes over its own note."""
        own = [digests[number] for number in sorted(digests, key=int)]
        sealed = {"digests": np.concatenate(own), "ends": np.cumsum([len(digest) for digest in own])}
        if (earlier := self.done.find(f"{stage}.digests")) is None:
            self.done.put(f"{stage}.digests", sealed)
        elif not np.array_equal(earlier["digests"], sealed["digests"]):
            raise RecordChanged.error()

    def run_afresh(self, stage: str, task: Task, total: int, collect: Collect) -> None:
        """Run a whole stage whose work is not kept for another attempt."""
        self.runner.run(stage, task, range(total), total, collect, self.check)

    def same_digests(self, stage: str, total: int, prepare: Callable[[], Task]) -> bool:
        """Whether the task that `prepare` gives finds the digests that the stage's finished tasks left."""
        sealed = self.done.find(f"{stage}.digests")
        known = dict(enumerate(np.split(sealed["digests"], sealed["ends"][:-1]))) if sealed else {}
        same = []
        for number in self.done.numbers(stage):
            if note := self.done.find(f"{stage}/{number}"):
                same.append(np.array_equal(known.setdefault(number, note["digest"]), note["digest"]))
        # Later stages start only after this one has ended, and then all of it must be vouched for.
        later = any(
            self.done.numbers(name) for name in ("fft", "products", "solve", "modes") if name != stage
        )
        if not all(same) or (later and len(known) < total):
            return False

        def compare(number: int, result: Arrays) -> None:
            if not np.array_equal(known[number], result["digest"]):
                raise RecordChanged.error()  # the rest need not be read

        try:
            if known:
                self.runner.run("verify", prepare(), sorted(known), len(known), compare, self.check)
        except RecordChanged:
            return False
        return True
