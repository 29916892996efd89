"""The allocator's settings during a stage, in a process that starts as Dask's workers do."""

import os
import platform
import subprocess
import sys

import dask
import distributed  # noqa: F401
import pytest

PROGRAM = """
import resource, numpy as np
from bspod_dask.engine.run.concurrency import TaskLimit

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(2**20, "u1")
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

before, stage = page_faults(), TaskLimit(1)
during = page_faults()
stage.close()
print(before, during, page_faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the thresholds are glibc's")
def test_small_blocks_are_reused_during_a_stage_and_only_then():
    of_workers = {k: str(v) for k, v in dask.config.get("distributed.nanny.pre-spawn-environ").items()}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | of_workers)
    before, during, after = map(int, printed.split())
    assert 10 * during < min(before, after)
