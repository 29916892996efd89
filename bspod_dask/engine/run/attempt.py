"""An attempt at a job: take up earlier work or begin anew, redo what is damaged, and vouch for the record."""

import hashlib
import logging
from collections import Counter
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.plan import describe
from bspod_dask.engine.plan.problem import Layout, Problem, Resources, task_room
from bspod_dask.engine.run.cluster import SharedView
from bspod_dask.engine.run.ledger import RecordChanged
from bspod_dask.engine.run.pipeline import Inputs, Outputs, Pipeline
from bspod_dask.engine.run.room import check_disk, report_abandoned
from bspod_dask.engine.run.runner import Runner
from bspod_dask.engine.source.absent import warn_of_absent_chunks
from bspod_dask.engine.source.identity import RecordFiles, Remembering, Sighting, stamps_by_box
from bspod_dask.errors import StoreError
from bspod_dask.storage.array_files import ArrayFiles
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.claims import Tally
from bspod_dask.storage.locations import Damaged
from bspod_dask.storage.workspace import MANIFEST, Manifest, Workspace
from bspod_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)
# A file that is found damaged this often is not computed yet again.
MOST_REPAIRS = 3
# Up to this size a job in memory keeps digests too, so that it can use a log that a solver is appending to.
_SMALL_RECORD = 2**28


def fingerprint(problem: Problem, inputs: Inputs) -> str:
    """A digest of all that a job's numbers depend on, but for the record's values."""
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray):
            own = value[tuple(slice(None) if stride else slice(1) for stride in value.strides)]
            digest.update(f"{value.shape}{own.shape}{own.dtype}".encode() + own.tobytes())
        elif is_dataclass(value):
            for part in fields(value):
                if part.name != "client_reads":  # a job may move between threads and a cluster
                    add(getattr(value, part.name))
        else:
            digest.update(f"{value!r};".encode())

    for value in (__version__, problem, inputs.weights, inputs.bin_range, *(inputs.stats or {}).values()):
        add(value)
    return digest.hexdigest()


class Attempt:
    """Without a workspace, the job is all in memory."""

    def __init__(
        self,
        problem: Problem,
        inputs: Inputs,
        layout: Layout,
        resources: Resources,
        client: "Client | None",
        progress: bool | None,
        workspace: Workspace | None,
    ) -> None:
        self.problem, self.inputs, self.layout, self.resources = problem, inputs, layout, resources
        self.client, self.progress, self.workspace = client, progress, workspace
        self.tally: Tally = workspace.claim.tally if workspace else {}
        self.files = RecordFiles.of(inputs.source)
        self.look = self.files.look()  # before anything is read
        if problem.transform and not self.look.whole:
            warn_of_absent_chunks(inputs.source)
        self.view: SharedView | None = None
        self.inherited: set[str] = set()  # files of the result from before this run
        small = bool(self.files.paths or self.files.urls) and problem.record_bytes <= _SMALL_RECORD
        if layout.in_memory and (small or self.look.stamp is None):
            self.inputs = replace(inputs, source=Remembering.of(inputs.source))

    def begin(self, fingerprint: str) -> None:
        """Take up an earlier attempt at the very same job if there is one, else start afresh."""
        workspace = self.workspace
        assert workspace is not None
        layout, resources, earlier = self.layout, self.resources, Manifest.read(workspace.home)
        manifest = Manifest(fingerprint, asdict(layout), self._stages(), self._stamp())
        if not layout.in_memory:
            report_abandoned(workspace)
        if earlier:
            reason = self._unlike(earlier, manifest) or self._resume(earlier, manifest)
            if reason is None:
                return
            log.warning("starting afresh: %s", reason)
        elif workspace.home.read(MANIFEST) is not None:
            log.warning("starting afresh: the earlier attempt's %s is damaged", MANIFEST)
        self.layout, self.resources = layout, resources
        self.tally.clear()
        workspace.start_afresh(manifest)
        self._prepare(spent=0)

    def _stages(self) -> dict[str, int]:
        return describe(self.problem, self.layout, self.resources).stages

    def _stamp(self) -> str | None:
        """What settles every value of the record, if anything does."""
        if stored := self.inputs.files:
            return f"{stored.place} {stored.owner} {stored.stamp}"
        return self.files.meaning and self.look.stamp

    def _unlike(self, earlier: Manifest, manifest: Manifest) -> str | None:
        if earlier.release != manifest.release:
            return f"the unfinished job was begun by release {earlier.release}, whose scratch differs"
        if earlier.fingerprint != manifest.fingerprint:
            return "the unfinished job had other options, or another record"
        if self.problem.transform is None and (manifest.stamp is None or earlier.stamp != manifest.stamp):
            return "there is no telling whether the transform is the one that the unfinished job read"
        return None

    def _resume(self, earlier: Manifest, manifest: Manifest) -> str | None:
        """Go on with the earlier attempt, or say why not."""
        workspace = self.workspace
        assert workspace is not None
        problem = self.problem
        layout = Layout(**{k: tuple(v) if isinstance(v, list) else v for k, v in earlier.layout.items()})  # type: ignore[arg-type]
        if layout.in_memory:
            return "the unfinished job kept its work in memory"
        budgets = filter(None, (self.resources, self.resources.utmost))
        if not (enough := [r for r in budgets if layout.task_bytes <= task_room(problem, r, False)]):
            return "the unfinished job's tasks do not fit this memory budget"
        if problem.client_reads and not layout.slab and problem.transform:
            return "the unfinished job's tasks read the record themselves, which these workers cannot"
        self.layout, self.resources = layout, enough[0]
        workspace.take_up(earlier)
        notes, stages = ArrayFiles(workspace.scratch / "done"), self._stages()
        kept = {stage: len(notes.numbers(stage)) for stage in stages}
        if not any(kept.values()):
            return "no finished task of the unfinished job was found"
        # Once all coefficients are in scratch, the record's own copy there is gone for good.
        transformed = not layout.twice and kept.get("fft") == stages.get("fft")
        self._prepare(transformed * (problem.record_bytes * bool(layout.slab) + problem.staged_bytes))
        # Files are stamped again wherever that is cheap: they may have been swapped, and swapped back.
        if manifest.stamp is None or earlier.stamp != manifest.stamp or stamps_by_box(self.inputs.source):
            log.info("comparing the record with what the finished tasks read")
            if not self._pipeline().same_record():
                return "the record has changed, or cannot be shown to be the same"
            workspace.note(replace(earlier, stamp=manifest.stamp))
        self.inherited = {name for name, _, _ in workspace.result.files()}
        each = ", ".join(f"{stage} {n} of {stages[stage]}" for stage, n in kept.items() if n)
        log.info("resumed: kept %d of %d tasks (%s)", sum(kept.values()), sum(stages.values()), each)
        return None

    def _prepare(self, spent: int) -> None:
        workspace = self.workspace
        assert workspace is not None
        check_disk(describe(self.problem, self.layout, self.resources), workspace, spent)
        if self.client:
            folders = [workspace.scratch, *([workspace.growing] if self.problem.stored else [])]
            record = None if self.problem.client_reads else Sighting.of(self.files, self.look)
            self.view = SharedView(folders, self.inputs.files.place if self.inputs.files else None, record)
            self.view.establish(self.client)

    def _runner(self) -> Runner:
        slots = describe(self.problem, self.layout, self.resources).concurrent_tasks
        return Runner(self.client, slots, self.resources.threads, self.progress, self.tally)

    def _pipeline(self) -> Pipeline:
        digests = self.problem.transform is not None and not self.layout.in_memory
        return Pipeline(
            self.problem,
            self.inputs,
            self.layout,
            self._runner(),
            self.workspace,
            digests=digests,
            check=self.view,
        )

    def run(self) -> Outputs:
        try:
            outputs = self._repairing()
        except Exception as error:
            # Whatever a task made of a record that was being rewritten, that is the cause to name.
            if not isinstance(error, RecordChanged) and self._files_changed():
                raise self._changed() from error
            raise
        if (self.look.stamp is None or self._files_changed()) and not self._reads_the_same():
            raise self._changed()
        return outputs

    def _repairing(self) -> Outputs:
        """Run the stages. A damaged file of the job's own is removed, so that its task runs again."""
        repairs: Counter[str] = Counter()
        while True:
            try:
                outputs = self._pipeline().run()
                self._check_inherited(outputs.files)
                return outputs
            except Damaged as error:
                if not (file := self.workspace and self.workspace.own_file(error.path)):
                    raise
                repairs[file.path] += 1
                if repairs[file.path] >= MOST_REPAIRS:
                    raise StoreError(
                        f"{error.finding}, though it was written {MOST_REPAIRS} times. Its storage may be "
                        "faulty, or not shared by all workers. Choose another scratch= or store=."
                    ) from None
                log.warning("%s; computing it again", error.finding)
                file.remove()
                if self.view:
                    self.view.leave_probes()  # they may have gone with it

    def _check_inherited(self, files: ChunkFiles | None) -> None:
        """No stage reads the result's chunks, so those that outlived a crash are read here."""
        boxes = files.grid if files and self.inherited else ()
        numbers = [
            n
            for n, box in enumerate(boxes)
            if files and f"{files.place.name}/{files.name(box)}" in self.inherited
        ]
        if files and numbers:
            self._runner().run(
                "check", _Check(files), numbers, len(numbers), lambda number, _: None, self.view
            )
        if files and (lost := next(filter(None, files.lost()), None)):
            raise Damaged.at(files.place / lost, "is missing or cut short")

    def _files_changed(self) -> bool:
        """False if that cannot be told."""
        if self.look.stamp is None:
            return False
        if (now := self.files.look().stamp) is None and any(url.exists() for url in self.files.urls[:1]):
            raise StoreError(f"{self.files.urls[0]} can no longer be listed. Run the same job again.")
        return now != self.look.stamp

    def _reads_the_same(self) -> bool:
        """Whether a second reading gives what the tasks read, as it does if files were only touched."""
        if isinstance(source := self.inputs.source, Remembering):
            same: dict[int, bool] = {}
            if count := len(source.seen):
                self._runner().run("verify", source.still_holds, range(count), count, same.__setitem__)
            return all(same.values())
        if self.problem.transform is None or self.layout.in_memory:
            return self.look.stamp is None
        return self._pipeline().same_record()

    def _changed(self) -> RecordChanged:
        if self.workspace and (manifest := Manifest.read(self.workspace.home)):
            self.workspace.note(replace(manifest, stamp=None))  # so that nothing is taken on trust
        return RecordChanged.error()


@dataclass(frozen=True)
class _Check:
    files: ChunkFiles

    def __call__(self, number: int, buffers: Buffers) -> None:
        self.files.verify(self.files.grid[number])
