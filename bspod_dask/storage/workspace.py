"""A job's folders: where it builds its result unseen, keeps scratch, and remembers how far it got.

    STORE.partial/            (without a store: SCRATCH/bspod-<digest>/)
        lock-N, manifest.json
        <attempt>/result/     becomes STORE, last of all
        <attempt>/scratch/    (with `scratch=`: SCRATCH/bspod-<digest>/<attempt>/)

Work on other data or options gets a new <attempt>, so a straggling task cannot write into it.
"""

import contextlib
import getpass
import hashlib
import itertools
import json
import os
import tempfile
import uuid
from typing import Any

from bspod_dask.errors import StoreError
from bspod_dask.storage.claims import Claim, InUse
from bspod_dask.storage.locations import Location, RemoteLocation

PARTIAL = ".partial"
ROOT = "zarr.json"


def root_attributes(store: Location) -> dict[str, Any]:
    """The attributes of a Zarr group of either format, or nothing."""
    with contextlib.suppress(ValueError, KeyError, TypeError, IsADirectoryError):
        if content := store.read(ROOT):
            return dict(json.loads(content)["attributes"])
        return dict(json.loads(store.read(".zattrs") or b"{}"))
    return {}


def is_our_store(store: Location) -> bool:
    return {"bspod_dask_version", "format_version"} <= set(root_attributes(store))


def check_store(store: Location, overwrite: bool) -> None:
    """Refuse a destination that may not be written."""
    if not store.exists() or (store.remote and store.sibling(PARTIAL).read("publishing") is not None):
        return
    if not overwrite:
        raise StoreError(
            f"{store} exists. Pass overwrite=True (--overwrite) to replace it, or choose another store."
        )
    if not is_our_store(store) and (store.names() or os.path.isfile(store.path)):
        raise StoreError(
            f"{store} is not a result or transform of this package, so it will not be overwritten. "
            "Choose another store, or remove it yourself."
        )


def scratch_parent(store: Location | None, scratch: Location | None) -> Location:
    """The place under which scratch will go."""
    return scratch or (store.sibling(PARTIAL) if store else Location.at(tempfile.gettempdir()))


class Workspace:
    """Holds the job's claim on its folders from creation until `close`."""

    def __init__(
        self, store: Location | None, scratch: Location | None, overwrite: bool, identity: str
    ) -> None:
        self.store, self.overwrite = store, overwrite
        self.parent = scratch_parent(store, scratch)
        if store is None:
            # The same call twice at once is legitimate: the second gets the next folder.
            for copy in itertools.count():
                self.home = self.parent / _folder_name(f"{identity} {copy}")
                with contextlib.suppress(InUse):
                    self.claim = Claim(self.home)
                    break
            self.elsewhere = None
        else:
            self.home = store.sibling(PARTIAL)
            names = self.home.names()
            if os.path.isfile(self.home.path) or (names and not any(n.startswith("lock-") for n in names)):
                raise StoreError(
                    f"{self.home} is in the way of the job's own folder. Move it, or choose another store."
                )
            self.claim = Claim(self.home)
            self.elsewhere = scratch / _folder_name(store.path) if scratch else None
            if not store.remote and (self.home / "old").exists() and not store.exists():
                os.rename((self.home / "old").path, store.path)  # killed between two renames
        self.attempt = ""

    @property
    def scratch(self) -> Location:
        return self.elsewhere / self.attempt if self.elsewhere else self.home / self.attempt / "scratch"

    @property
    def result(self) -> Location:
        return self.home / self.attempt / "result"

    @property
    def growing(self) -> Location:
        """For the result's unfinished files."""
        return self.home / self.attempt / "growing"

    def resume(self, fingerprint: str) -> dict[str, Any] | None:
        """Take up the attempt that has this fingerprint, if there is one, and return its layout."""
        with contextlib.suppress(ValueError, KeyError, TypeError):
            manifest = json.loads(self.home.read("manifest.json") or b"")
            if manifest["fingerprint"] == fingerprint:
                self.attempt = uuid.UUID(manifest["attempt"]).hex
                return {k: tuple(v) if isinstance(v, list) else v for k, v in manifest["layout"].items()}
        return None

    def start_afresh(self, fingerprint: str, layout: dict[str, Any]) -> None:
        self.attempt = uuid.uuid4().hex
        manifest = {"fingerprint": fingerprint, "attempt": self.attempt, "layout": layout}
        self.home.write("manifest.json", [json.dumps(manifest).encode()])
        for name in self.home.names():
            if not name.startswith(("lock-", "manifest", "publishing")):
                (self.home / name).remove()
        if self.elsewhere:
            self.elsewhere.remove()

    def has_progress(self) -> bool:
        """Whether there is finished work that another attempt could use."""
        if not self.attempt:
            return self.home.read("manifest.json") is not None
        return (self.scratch / "done").exists() or self.result.read(ROOT) is not None

    def publish(self) -> None:
        """Put the finished result in the store's place."""
        assert self.store is not None
        self.claim.confirm()
        check_store(self.store, self.overwrite)
        if isinstance(self.store, RemoteLocation):
            self._publish_by_copy(self.store)
            return
        if self.store.exists():
            (self.home / "old").remove()
            os.rename(self.store.path, (self.home / "old").path)
        os.rename(self.result.path, self.store.path)

    def _publish_by_copy(self, store: RemoteLocation) -> None:
        """Object stores cannot rename. Nothing opens without the root file: it goes first and comes last."""
        fs, target = store.open()
        source = f"{target}{PARTIAL}/{self.attempt}/result"
        self.home.write("publishing", [b""])
        if store.read(ROOT) is not None:
            fs.rm_file(f"{target}/{ROOT}")
        store.remove()
        for name in sorted((name for name, _, _ in self.result.files()), key=lambda name: name == ROOT):
            fs.cp_file(f"{source}/{name}", f"{target}/{name}")
        (self.home / "publishing").remove()

    def close(self, *, keep: bool) -> None:
        """Give up the claim. Unless `keep` is set, remove everything that the job made, and nothing else."""
        try:
            self.claim.stop()
            with contextlib.suppress(InUse):
                if not keep and self.home.read("publishing") is None:
                    self.claim.confirm()
                    if self.elsewhere:
                        self.elsewhere.remove()
                    # The claim goes last, so that no other job starts in a folder that is being removed.
                    for name in sorted(self.home.names(), key=lambda n: (n.startswith("lock-"), len(n), n)):
                        (self.home / name).remove()
                    with contextlib.suppress(OSError):
                        os.rmdir(self.home.path)
        finally:
            self.claim.release()


def _folder_name(text: str) -> str:
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    return "bspod-" + hashlib.sha256(f"{user} {text}".encode(errors="replace")).hexdigest()[:16]
