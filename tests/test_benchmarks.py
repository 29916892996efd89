"""Each benchmark runs at a tiny size, where it asserts on its answers and its memory but not on time."""

import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
NAMES = [
    "speed",
    "routes",
    "checks",
    "large_records",
    "convert_text",
    "many_files",
    "report_size",
    "compare_estimators",
    "adaptive_bands",
]


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read memory from /proc")
@pytest.mark.parametrize("name", NAMES)
def test_benchmark(name, tmp_path):
    command = [sys.executable, BENCHMARKS / f"{name}.py", "--tiny"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.strip(), done.stderr
