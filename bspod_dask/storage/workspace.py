"""A job's folders: where it builds its result unseen, keeps scratch, and remembers how far it got.

    STORE.partial/            (without a store: SCRATCH/bspod-<digest>/)
        lock-N, lock-N.TOKEN, manifest.json
        <attempt>/result/     becomes STORE, last of all
        <attempt>/scratch/    (with `scratch=`: SCRATCH/bspod-<digest>/<attempt>/, beside owner.json)

Work on other data or options gets a new <attempt>, so a straggling task cannot write into it.
"""

import contextlib
import getpass
import hashlib
import itertools
import json
import logging
import os
import re
import tempfile
import uuid
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from bspod_dask.errors import StoreError
from bspod_dask.storage.chunk_files import ChunkFiles
from bspod_dask.storage.chunking import Shape
from bspod_dask.storage.claims import Claim, InUse
from bspod_dask.storage.locations import Location, RemoteLocation
from bspod_dask.version import __version__

log = logging.getLogger(__name__)

PARTIAL = ".partial"
ROOT = "zarr.json"
MANIFEST = "manifest.json"
OWNER = "owner.json"
FOLDER_NAME = re.compile(r"bspod-[0-9a-f]{16}")
_ATTEMPT = re.compile(r"[0-9a-f]{32}")


def root_attributes(store: Location) -> dict[str, Any]:
    """The attributes of a Zarr group of either format, or nothing."""
    with contextlib.suppress(json.JSONDecodeError, UnicodeError, KeyError, TypeError, IsADirectoryError):
        content = store.read(ROOT)
        return {
            **(json.loads(content)["attributes"] if content else json.loads(store.read(".zattrs") or b"{}"))
        }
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
    return scratch or (store.sibling(PARTIAL) if store else temporary_folder())


def temporary_folder() -> Location:
    """The system's, unless that is in memory and the user has not chosen it."""
    folder = Location.at(tempfile.gettempdir())
    if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK) and folder.in_memory():
        return Location.at("/var/tmp")
    return folder


@dataclass(frozen=True)
class Manifest:
    """What an attempt is at, and where its scratch is."""

    fingerprint: str  # of the release, the options and the record's shape
    layout: dict[str, Any] = field(default_factory=dict)
    stages: dict[str, int] = field(default_factory=dict)
    stamp: str | None = None  # of the record's files, if they say all about its values
    elsewhere: str | None = None  # the job's folder under `scratch=`
    release: str = __version__
    attempt: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def read(cls, home: Location) -> "Manifest | None":
        content = home.read(MANIFEST)
        try:
            found = {"release": "0.1.0"} | json.loads(content or b"")  # which did not name itself
            manifest = cls(**{name: found[name] for name in cls.__dataclass_fields__ if name in found})
        except (ValueError, TypeError):
            return None
        sound = manifest.release != __version__ or found.get("checksum") == manifest._checksum()
        return manifest if sound and _ATTEMPT.fullmatch(str(manifest.attempt)) else None

    def write(self, home: Location) -> None:
        home.write(MANIFEST, [json.dumps(asdict(self) | {"checksum": self._checksum()}).encode()])

    def _checksum(self) -> str:
        return hashlib.sha256(json.dumps(asdict(self)).encode()).hexdigest()[:16]

    def folder_elsewhere(self, *known: Location | None) -> Location | None:
        """The manifest holds no credentials, so a URL needs those of a `known` one like it."""
        if not self.elsewhere or not FOLDER_NAME.fullmatch((folder := Location.at(self.elsewhere)).name):
            return None
        scheme = folder.path.partition("://")[0]
        alike = [place for place in known if place and place.path.startswith(f"{scheme}://")]
        return replace(folder, options=alike[0].options) if alike else None if folder.remote else folder


def check_home(home: Location) -> None:
    """Refuse to work in a folder that holds anything but what jobs and their stragglers leave."""
    names = home.names()
    others = {name for name in names if not _ATTEMPT.fullmatch(name.removesuffix(".growing"))}
    # A crash may have taken the locks and damaged the manifest, which then is ours if an attempt is there.
    manifest = others == {MANIFEST} and (len(names) > 1 or Manifest.read(home))
    ours = not others or manifest or any(name.startswith("lock-") for name in names)
    if os.path.isfile(home.path) or not ours:
        raise StoreError(f"{home} is in the way of the job's own folder. Move it, or choose another store.")


class Workspace:
    """Holds the job's claim on its folders from creation until `close`. No write outlasts the claim."""

    def __init__(
        self, store: Location | None, scratch: Location | None, overwrite: bool, identity: str
    ) -> None:
        if store is None:
            # The same call twice at once is legitimate: the second gets the next folder.
            for copy in itertools.count():
                with contextlib.suppress(InUse):
                    self.claim = Claim(scratch_parent(store, scratch) / folder_name(f"{identity} {copy}"))
                    break
        else:
            check_home(store.sibling(PARTIAL))
            self.claim = Claim(store.sibling(PARTIAL))
        fence, self.overwrite, self.attempt = self.claim.fence, overwrite, ""
        self.home, self.store = self.claim.place.behind(fence), store and store.behind(fence)
        self.elsewhere = scratch.behind(fence) / folder_name(store.path) if store and scratch else None
        if store and not store.remote and (self.home / "old").exists() and not store.exists():
            os.rename((self.home / "old").path, store.path)  # killed between two renames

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

    def files(self, name: str, shape: Shape, chunk: Shape, dtype: np.dtype, *, final: bool) -> ChunkFiles:
        """An array of the result if it is `final`, else one in scratch."""
        place, via = (self.result, self.growing) if final else (self.scratch, None)
        return ChunkFiles(place / name, shape, chunk, dtype, via, owner=int(self.attempt[:8], 16))

    def own_file(self, path: str) -> Location | None:
        """The file at `path`, if it is part of this attempt."""
        for folder in (self.scratch, self.result):
            if folder.holds(file := replace(folder, path=path)):
                return file
        return None

    def take_up(self, earlier: Manifest) -> None:
        """Go on with an earlier attempt. If `scratch=` has changed, its files are moved where they can be."""
        self.attempt, other = earlier.attempt, earlier.folder_elsewhere(self.elsewhere, self.home)
        before = other / self.attempt if other else self.home / self.attempt / "scratch"
        if str(before) != str(self.scratch):
            if not before.remote and not self.scratch.remote and before.exists():
                with contextlib.suppress(OSError):
                    os.makedirs(os.path.dirname(self.scratch.path), exist_ok=True)
                    os.rename(before.path, self.scratch.path)
                    log.info("moved the earlier scratch from %s to %s", before, self.scratch)
            if not other:
                before.remove()
        self._remove_elsewhere(earlier)
        self.note(earlier)

    def start_afresh(self, manifest: Manifest) -> None:
        earlier, self.attempt = Manifest.read(self.home), manifest.attempt
        if earlier:
            self._remove_elsewhere(earlier)
        if self.elsewhere:
            self.elsewhere.remove()
        self.note(manifest)
        for name in self.home.names():
            if not name.startswith(("lock-", MANIFEST, "publishing")) and not name.endswith(".growing"):
                (self.home / name).remove()

    def note(self, manifest: Manifest) -> None:
        replace(manifest, elsewhere=str(self.elsewhere) if self.elsewhere else None).write(self.home)
        if self.elsewhere:
            self.elsewhere.write(OWNER, [json.dumps({"home": str(self.home)}).encode()])

    def _remove_elsewhere(self, earlier: Manifest) -> None:
        """Remove an earlier attempt's folder under another `scratch=`, or else name it."""
        if earlier.elsewhere in (None, str(self.elsewhere)):
            return
        folder = earlier.folder_elsewhere(self.elsewhere, self.home)
        with contextlib.suppress(StoreError):
            # A store that was copied or moved with its unfinished job does not own the original's scratch.
            if folder and self.store and folder.name == folder_name(self.store.path) and folder.exists():
                folder.remove()
                log.info("removed the earlier scratch folder %s", folder)
                return
        log.warning(
            "an earlier attempt had its scratch in %s, which is out of reach. "
            "If it is still there, bspod clean removes it",
            earlier.elsewhere,
        )

    def has_progress(self) -> bool:
        """Whether there is finished work that another attempt could use."""
        if not self.attempt:
            return self.home.read(MANIFEST) is not None
        return (self.scratch / "done").exists() or self.result.read(ROOT) is not None

    def publish(self) -> None:
        """Put the finished result in the store's place."""
        assert self.store is not None
        self.claim.confirm()
        check_store(self.store, self.overwrite)
        if isinstance(self.store, RemoteLocation):
            self._publish_by_copy(self.store)
        else:
            self.rename_result()

    def rename_result(self) -> None:
        assert self.store is not None
        if self.store.exists():
            (self.home / "old").remove()
            os.rename(self.store.path, (self.home / "old").path)
        self.claim.fence.check()
        os.rename(self.result.path, self.store.path)

    def _publish_by_copy(self, store: RemoteLocation) -> None:
        """Object stores cannot rename. Nothing opens without the root file: it goes first and comes last."""
        result = self.result
        assert isinstance(result, RemoteLocation)
        self.home.write("publishing", [b""])
        (store / ROOT).remove()
        store.remove()
        store.copy_from(result, [name for name, _, _ in result.files() if name != ROOT])
        store.copy_from(result, [ROOT])
        (self.home / "publishing").remove()

    def close(self, *, keep: bool) -> bool:
        """Give up the claim, and remove all that the job made unless `keep` is set and there is work to keep.

        Returns whether anything was kept.
        """
        remove = False
        try:
            # Storage that fails now must neither hide why the job ended, nor cost it its work.
            with contextlib.suppress(OSError, StoreError):
                if not (keep and self.has_progress()) and self.home.read("publishing") is None:
                    if self.elsewhere:
                        self.elsewhere.remove()
                    remove = True
        finally:
            self.claim.release(remove=remove)
        return not remove


def folder_name(text: str) -> str:
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    return "bspod-" + hashlib.sha256(f"{user} {text}".encode(errors="replace")).hexdigest()[:16]
