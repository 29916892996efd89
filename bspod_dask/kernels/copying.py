"""Copies between arrays whose rows are short."""

import numpy as np

# Up to this many values in a row, copying column by column is faster.
_FEW = 6


def copy_rows(out: np.ndarray, values: np.ndarray) -> None:
    """``out[...] = values`` for arrays of one shape.

    NumPy starts a loop for each row. Seen as single items, rows of a few hundred bytes move twice as fast.
    """
    size = out.itemsize
    if (
        out.ndim > 1
        and out.size
        and out.dtype == values.dtype
        and out.strides[-1] == values.strides[-1] == size
    ):
        row = np.dtype((np.void, size * out.shape[-1]))
        out, values = out.view(row)[..., 0], values.view(row)[..., 0]
    np.copyto(out, values, casting="same_kind")


def copy_reordered(out: np.ndarray, values: np.ndarray) -> None:
    """``out[...] = values`` for arrays of one shape, whose axes may lie in memory in different orders.

    NumPy's inner loop follows `out`. Where that is along a vector's few components, and they are far apart
    in `values`, a component at a time is several times faster.
    """
    axes = [axis for axis, n in enumerate(out.shape) if n > 1]
    ours, theirs = (min(axes, key=lambda axis: abs(a.strides[axis]), default=0) for a in (out, values))
    if ours != theirs and out.shape[ours] <= _FEW:
        for target, part in zip(np.moveaxis(out, ours, 0), np.moveaxis(values, ours, 0), strict=True):
            target[...] = part
    else:
        out[...] = values
