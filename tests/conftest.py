import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public records and reference outputs, which is not part of the repository."""
    folder = Path(os.environ.get("BSPOD_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no public test data: set BSPOD_TEST_DATA to its folder")
    return folder


@pytest.fixture(scope="module")
def client():
    """Two worker processes. Tests opt in with `client.as_current()`."""
    import dask
    from distributed import Client, LocalCluster

    from bspod_dask.cli.cluster_flags import AWAIT_RESTARTS

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # the workers inherit it
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GB"}
    with (
        dask.config.set(AWAIT_RESTARTS),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
