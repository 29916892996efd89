"""Which tasks of a job have finished, so that each stage runs only as far as its work is still needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bspod_dask.engine import stages
from bspod_dask.engine.run.runner import Collect, Runner, Task
from bspod_dask.storage.array_files import ArrayFiles, Arrays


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
        finished = set()
        for number in self.done.numbers(stage):
            if (intact is None or intact[number]) and (
                result := self.done.find(f"{stage}/{number}")
            ) is not None:
                collect(number, result)
                finished.add(number)
        if pending := [number for number in range(total) if number not in finished]:
            task = stages.Recorded(prepare(), self.done, stage) if self.done.place else prepare()
            self.runner.run(stage, task, pending, total, collect, self.check)

    def run_afresh(self, stage: str, task: Task, total: int, collect: Collect) -> None:
        """Run a whole stage whose work is not kept for another attempt."""
        self.runner.run(stage, task, range(total), total, collect, self.check)

    def same_digests(self, stage: str, total: int, prepare: Callable[[], Task]) -> bool:
        """Whether the task that `prepare` gives finds the digests that the stage's finished tasks left."""
        numbers, same = sorted(self.done.numbers(stage)), []

        def compare(number: int, result: Arrays) -> None:
            earlier = self.done.find(f"{stage}/{number}") or {}
            same.append(np.array_equal(earlier.get("digest", ()), result["digest"]))

        if numbers:
            self.runner.run("verify", prepare(), numbers, len(numbers), compare, self.check)
        # Later stages start only after this one has ended, and then all of it must be vouched for.
        later = any(self.done.numbers(name) for name in ("fft", "products", "solve") if name != stage)
        return all(same) and (len(numbers) == total or not later)
