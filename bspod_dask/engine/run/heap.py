"""How glibc's allocator keeps and returns memory. With another C library these functions do nothing."""

import contextlib
import ctypes
import functools
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DEFAULT_THRESHOLD = 2**17
# Blocks up to this size are reused. It covers the FFT's own buffers, for series of 250,000 snapshots.
_REUSED = 2**22


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libc.so.6")
    except OSError:
        return None


def trim_heap() -> None:
    """Have glibc return freed memory, so that one stage's leftovers do not add to the next one's peak."""
    if (libc := _glibc()) and hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)


@functools.cache
def _fixed_thresholds() -> tuple[int, int] | None:
    """For trimming and for mapping, if the process was started with them fixed. Otherwise they adapt."""
    with contextlib.suppress(OSError, KeyError, ValueError):
        # Not os.environ: glibc reads these once, and Dask sets them later in the client too.
        settings = Path("/proc/self/environ").read_bytes().split(b"\0")
        started = dict(setting.partition(b"=")[::2] for setting in settings)
        mapping = started.get(b"MALLOC_MMAP_THRESHOLD_", _DEFAULT_THRESHOLD)
        return int(started[b"MALLOC_TRIM_THRESHOLD_"]), int(mapping)
    return None


def reuse_small_blocks(reuse: bool) -> None:
    """Raise fixed thresholds, or put them back.

    Dask starts its workers with MALLOC_TRIM_THRESHOLD_. Every few series, the FFT then gets its buffers
    anew from the system, which more than doubles its time.
    """
    if (libc := _glibc()) and (fixed := _fixed_thresholds()):
        trimming, mapping = fixed
        libc.mallopt(_M_TRIM_THRESHOLD, max(trimming, 2 * _REUSED * reuse))
        libc.mallopt(_M_MMAP_THRESHOLD, max(mapping, _REUSED * reuse))
