"""How far a stage has got: as a bar for whoever is watching, and as lines for the log."""

import logging
import sys
import time

from tqdm import tqdm

from bspod_dask.storage.claims import Tally

log = logging.getLogger(__name__)

# Between lines of the log. The wait grows with the stage's age, so that a long job's log stays short.
LEAST_SECONDS, MOST_SECONDS = 5.0, 300.0


class Progress:
    """`shown` is for the bar. None shows it in a terminal or notebook."""

    def __init__(self, stage: str, done: int, total: int, shown: bool | None, tally: Tally) -> None:
        self.stage, self.kept, self.done, self.total, self.tally = stage, done, done, total, tally
        self.start = self.due = time.monotonic()
        notebook = "ipykernel" in sys.modules
        if shown is None:
            shown = notebook or (sys.stderr is not None and sys.stderr.isatty())
        # Plain text works in terminals and notebooks alike. A stage that is over in an instant gets no bar.
        self.bar = tqdm(
            desc=f"{stage:<8}",
            total=total,
            initial=done,
            unit="task",
            disable=not shown,
            file=sys.stdout if notebook else sys.stderr,
            delay=0.25,
        )
        self._report("")

    def advance(self) -> None:
        self.done, now = self.done + 1, time.monotonic()
        self.bar.update()
        self.tally[self.stage], spent = (self.done, self.total), now - self.start
        if self.done == self.total:
            self._report(f", in {duration(spent)}")
        elif now >= self.due:
            self.due = now + min(max(LEAST_SECONDS, spent / 4), MOST_SECONDS)
            self._report(
                f", about {duration(spent * (self.total - self.done) / (self.done - self.kept))} left"
            )

    def _report(self, more: str) -> None:
        self.tally[self.stage] = (self.done, self.total)
        log.info("%s: %d of %d tasks done%s", self.stage, self.done, self.total, more)

    def close(self) -> None:
        self.bar.close()


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
