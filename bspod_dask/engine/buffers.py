"""Memory that one task after another reuses."""

import contextlib
import math
import mmap
from collections.abc import Iterator

import numpy as np


class Buffers:
    """Hands out arrays, and the same memory again to the next task: fresh pages are slow to touch."""

    def __init__(self) -> None:
        self.blocks: list[np.ndarray] = []
        self.used = 0

    def __call__(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        if self.used == len(self.blocks):
            self.blocks.append(np.empty(0, np.uint8))
        if len(self.blocks[self.used]) < size:
            self.blocks[self.used] = np.empty(0, np.uint8)  # let go before taking more
            self.blocks[self.used] = _pages(size)
        self.used += 1
        return self.blocks[self.used - 1][:size].view(dtype).reshape(shape)

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        """Arrays handed out inside this block may be handed out again after it."""
        used = self.used
        yield
        self.used = used


def _pages(size: int) -> np.ndarray:
    """Memory that goes back to the system when it is dropped, which malloc does not promise."""
    if size < 2**20 or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(size, np.uint8)
    block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(block, np.uint8)
