"""What the checks cost on W1: the job as it is, against the same job with every check cut out.

python benchmarks/checks.py --work /big/disk
"""

import argparse
import os
import shutil
import tempfile
import time
import types
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
from workloads import DT, W1, write_zarr

import bspod_dask as bd
from bspod_dask.engine.source.identity import Look, RecordFiles
from bspod_dask.engine.stages import rechunk
from bspod_dask.storage import chunk_files, locations, pieces


def without_checks():
    """No checksum is computed, no file is stamped, and no write is fenced."""
    nothing = types.SimpleNamespace(update=len, digest=lambda: bytes(pieces.CHECKSUM_BYTES))

    def count_blocks(sums, content):
        blocks, sums.filled = divmod(sums.filled + len(content), chunk_files.BLOCK)
        sums.noted += [0] * blocks

    stack = ExitStack()
    for owner, name, stand_in in (
        (pieces, "_checksum", lambda name, offset: nothing),
        (chunk_files, "google_crc32c", types.SimpleNamespace(extend=lambda *_: 0, value=lambda _: 0)),
        (chunk_files._RunningSums, "add", count_blocks),
        (rechunk, "stamps_by_box", lambda source: True),
        (rechunk, "read_stamped", lambda source, *where: source.read(*where) or b"-"),
        (RecordFiles, "look", lambda files: Look("", "", (), True)),
        (locations.Fence, "check", lambda fence: None),
    ):
        stack.enter_context(mock.patch.object(owner, name, stand_in))
    return stack


def seconds(record, store, budget):
    os.sync()
    np.ones(2 * record.nbytes, "u1")  # see `harness.timed`
    start = time.perf_counter()
    bd.bspod(record, 100, dt=DT, max_memory=budget, store=store)
    spent = time.perf_counter() - start
    shutil.rmtree(store)
    return spent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, help="where the records are kept between runs")
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    shape, budget, runs = ((800, 2, 20, 50), "5MB", 1) if args.tiny else (W1, "512MB", args.runs)
    print("| Snapshots a chunk | Best with checks, s | Best without, s | Cost | Median cost in a pair |")
    print("|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory(dir=args.work) as folder:
        for chunk in (100, 1):
            path = (args.work or Path(folder)) / f"{'tiny' if args.tiny else 'w1'}-{chunk}.zarr"
            record, checked, bare = bd.open_record(write_zarr(path, shape, chunk))["u"], [], []
            seconds(record, Path(folder, "out.zarr"), budget)  # imports, and warms the page cache
            for _ in range(runs):
                checked.append(seconds(record, Path(folder, "out.zarr"), budget))
                with without_checks():
                    bare.append(seconds(record, Path(folder, "out.zarr"), budget))
            costs = f"{min(checked) / min(bare) - 1:+.1%} | {np.median(np.divide(checked, bare)) - 1:+.1%}"
            print(f"| {chunk} | {min(checked):.2f} | {min(bare):.2f} | {costs} |")


if __name__ == "__main__":
    main()
