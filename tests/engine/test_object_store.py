"""Record, scratch and result on S3, served by moto on loopback."""

import json
import logging

import pytest
import s3fs
import xarray as xr
from moto.server import ThreadedMotoServer

import bspod_dask as bd
from bspod_dask.cli.main import main
from bspod_dask.engine import stages
from tests.checks import assert_same, labelled
from tests.engine import faults

RECORD = labelled((120, 10, 30))
SECRET = "dummy-secret-f00d"


@pytest.fixture(scope="module")
def s3():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
        server.start()
        options = {
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "key": "dummy",
            "secret": SECRET,
            "client_kwargs": {"region_name": "us-east-1"},
        }
        s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket="flow")
        RECORD.chunk(time=20).to_dataset().to_zarr(
            "s3://flow/in.zarr", storage_options=options, consolidated=False
        )
        yield options
        server.stop()


@pytest.fixture
def fs(s3):
    return s3fs.S3FileSystem(**s3, use_listings_cache=False)


def test_a_job_resumes_and_keeps_credentials_to_itself(s3, fs, caplog):
    options = {"store": "s3://flow/out.zarr", "storage_options": s3, "max_memory": "1MB"}
    old = bd.bspod(RECORD, 20, store=options["store"], storage_options=s3).compute()
    options |= {"overwrite": True, "scratch": "s3://flow/scratch", "max_memory": "650kB"}

    def stop():
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stages.Recorded, "__call__", faults.watch(faults.after(0, "modes", stop)))
        bd.bspod("s3://flow/in.zarr", 10, **options)
    assert_same(bd.open_result(options["store"], storage_options=s3), old)
    assert fs.find("flow/scratch")
    assert not any(SECRET.encode() in content for content in fs.cat(fs.find("flow")).values())

    ran = set()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages.Recorded, "__call__", faults.watch(lambda stage, number: ran.add(stage)))
        result = bd.bspod("s3://flow/in.zarr", 10, **options)
    assert ran == {"modes"}
    assert_same(result, bd.bspod(RECORD.to_dataset(), 10))
    assert_same(xr.open_zarr(options["store"], storage_options=s3), result)
    assert not fs.find("flow/scratch") and not fs.find("flow/out.zarr.partial")
    assert SECRET not in caplog.text + repr(result.attrs) + repr(result.encoding)


def test_workers_share_a_transform_through_s3(s3, client):
    with client.as_current():
        fourier = bd.fourier_transform("s3://flow/in.zarr", store="s3://flow/f.zarr", storage_options=s3)
        result = bd.bspod(fourier, 10, scratch="s3://flow/scratch", storage_options=s3)
    assert_same(result, bd.bspod(RECORD.to_dataset(), 10))


def test_other_objects_are_never_overwritten(s3, fs):
    fs.pipe("flow/notes/a.txt", b"mine")
    for store in ("s3://flow/notes", "s3://flow/in.zarr", "s3://flow"):
        with pytest.raises(bd.StoreError):
            bd.bspod("s3://flow/in.zarr", 10, store=store, overwrite=True, storage_options=s3)
    assert fs.cat("flow/notes/a.txt") == b"mine"


def test_each_place_may_have_its_own_options(s3, fs, tmp_path, capsys):
    RECORD.to_dataset().to_zarr(tmp_path / "in.zarr", consolidated=False)
    argv = ["run", str(tmp_path / "in.zarr"), "-o", "s3://flow/own.zarr", "--n-f", "10"]
    # These would fail any request before it is sent.
    argv += ["--storage-options", json.dumps(s3 | {"no_such_option": 1}), "--scratch", "s3://flow/scratch"]
    assert main([*argv, "--store-options", json.dumps(s3), f"--scratch-options={json.dumps(s3)}"]) == 0
    assert b"--n-f 10" in (root := fs.cat("flow/own.zarr/zarr.json"))
    assert SECRET not in f"{root} {capsys.readouterr()}"
