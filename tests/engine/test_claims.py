"""One job at a time in a folder, whatever the clocks say, and what stopped jobs leave behind."""

import json
import time

import pytest

import bspod_dask as bd
from bspod_dask.storage import claims
from bspod_dask.storage.claims import Claim, InUse
from bspod_dask.storage.locations import Location
from bspod_dask.storage.workspace import Manifest, Workspace
from tests.checks import labelled


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(claims, "RENEW_SECONDS", 0.02)


@pytest.fixture
def elsewhere(monkeypatch):
    """Claims are made as on another machine of the same name, whose clock is an hour behind."""
    content = Claim._content

    def foreign(claim, released=False):
        changed = {"boot": "another", "pid": 2**22 + 1, "renewed": time.time() - 3600}
        return json.dumps(json.loads(content(claim, released)) | changed).encode()

    monkeypatch.setattr(Claim, "_content", foreign)


def test_a_living_claim_elsewhere_holds(elsewhere, tmp_path):
    claim = Claim(Location.at(tmp_path))
    pytest.raises(InUse, Claim, claim.place)
    claim.release()
    Claim(claim.place).release()


def test_a_silent_job_is_taken_over_and_writes_nothing_more(elsewhere, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "EXPIRY_SECONDS", 0.2)
    store = Location.at(tmp_path / "out.zarr")
    frozen = Workspace(store, Location.at(tmp_path / "scratch"), False, "")
    frozen.start_afresh(Manifest(""))
    frozen.claim.stopped.set()
    frozen.claim.renewer.join()
    result = bd.bspod(labelled(), 10, store=store.path).compute()
    for write in (
        lambda: frozen.scratch.write("slab", [b"late"]),
        lambda: frozen.result.write("chunk", [b"late"]),
        frozen.store.remove,
        frozen.publish,
    ):
        with pytest.raises(bd.StoreError, match="claim.*is gone"):
            write()
    frozen.close(keep=False)
    assert [path.name for path in tmp_path.iterdir() if path.name != "scratch"] == ["out.zarr"]
    assert not list(tmp_path.glob("scratch/*")) and bd.open_result(store.path).identical(result)


def test_a_lost_reply_does_not_lock_a_job_out(tmp_path, monkeypatch):
    create = Location.create
    monkeypatch.setattr(Location, "create", lambda *arguments: [create(*arguments), create(*arguments)])
    Claim(Location.at(tmp_path / "home")).release(remove=True)
    assert not list(tmp_path.iterdir())


def test_a_conversion_claims_its_store(tmp_path):
    claim = Claim(Location.at(tmp_path / "out.zarr.partial"))
    pytest.raises(InUse, bd.convert, labelled(), tmp_path / "out.zarr")
    claim.release()
