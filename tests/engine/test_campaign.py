"""A few seeds of the fault campaign: one of each fault."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGKILL")
def test_every_job_ends_right_or_in_a_clear_error(tmp_path):
    command = [sys.executable, Path(__file__).parents[2] / "benchmarks" / "fault_campaign.py", "--tiny"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "| all | 8 |" in done.stdout, done.stderr
