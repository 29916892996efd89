"""The folders of jobs that have not finished: how far they got, whether they live, and their removal."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from bspod_dask.errors import StoreError
from bspod_dask.storage.array_files import ArrayFiles
from bspod_dask.storage.claims import Claim, Holder, Tally
from bspod_dask.storage.locations import Location
from bspod_dask.storage.workspace import FOLDER_NAME, MANIFEST, OWNER, PARTIAL, Manifest, folder_name


@dataclass(frozen=True)
class Unfinished:
    """A job's own folder, or the one that it made under `scratch=`."""

    folder: Location
    home: Location  # where its claim is

    @classmethod
    def at(cls, folder: Location) -> "Unfinished | None":
        """The job whose folder this is, if it is one's."""
        if not folder.path.endswith(PARTIAL) and not FOLDER_NAME.fullmatch(folder.name):
            return None
        names = folder.names()
        if any(re.fullmatch(r"lock-\d+", name) for name in names) or (
            MANIFEST in names and Manifest.read(folder)
        ):
            return cls(folder, folder)
        if OWNER in names:
            content = folder.read(OWNER)
            with contextlib.suppress(ValueError, KeyError, TypeError):
                return cls(folder, Location.at(json.loads(content or b"")["home"], folder.options))
        return None

    @classmethod
    def of_store(cls, store: Location) -> "Unfinished | None":
        """The job that is making `store`, or whose folder it is."""
        return cls.at(store) or cls.at(store.sibling(PARTIAL))

    @classmethod
    def under(cls, parent: Location) -> Iterator["Unfinished"]:
        """The jobs whose folders lie directly in `parent`, and belong to this user."""
        for name in sorted(parent.names()):
            if name.endswith(PARTIAL) or name.startswith("bspod-"):
                with contextlib.suppress(OSError):
                    if _is_mine(parent / name) and (job := cls.at(parent / name)):
                        yield job

    def holder(self, patience: float) -> Holder:
        return Holder.of(self.home, patience)

    def scratch_elsewhere(self) -> Location | None:
        manifest = Manifest.read(self.home) if self.folder == self.home else None
        other = manifest and manifest.folder_elsewhere(self.home)
        return other if other and other.name == folder_name(self.home.path.removesuffix(PARTIAL)) else None

    def size(self) -> int:
        """Bytes in the folder."""
        return sum(size for _, size, _ in self.folder.files())

    def tally(self, holder: Holder) -> Tally:
        """From the tasks' own notes where they can be seen, else as the job last reported it."""
        manifest = Manifest.read(self.home)
        tally = {stage: (0, total) for stage, total in manifest.stages.items()} if manifest else {}
        tally |= {stage: (done, total) for stage, (done, total) in holder.about.get("tally", {}).items()}
        if manifest:
            other = manifest.folder_elsewhere(self.home)
            scratch = other / manifest.attempt if other else self.home / manifest.attempt / "scratch"
            with contextlib.suppress(StoreError):
                for stage, (_, total) in tally.items():
                    if done := len(ArrayFiles(scratch / "done").numbers(stage)):
                        tally[stage] = (done, max(done, total))
        return tally

    def remove(self) -> None:
        """Remove the job's work under a claim of its own, so that a living job is never touched."""
        if self.folder != self.home and not self.home.exists():
            self.folder.remove()
            return
        claim, done = Claim(self.home), False
        try:
            if self.folder != self.home:
                self.folder.remove()
                return
            store = replace(self.home, path=self.home.path.removesuffix(PARTIAL))
            if not store.remote and (self.home / "old").exists() and not store.exists():
                os.rename((self.home / "old").path, store.path)  # the result that was being replaced
            if self.home.read("publishing") is not None:
                raise StoreError(f"The result in {self.home} is half copied into place. Run its job again.")
            if other := self.scratch_elsewhere():
                other.remove()
            done = True
        finally:
            claim.release(remove=done)


def _is_mine(folder: Location) -> bool:
    return folder.remote or not hasattr(os, "getuid") or os.stat(folder.path).st_uid == os.getuid()
