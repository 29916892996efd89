"""Copies between arrays whose rows are short."""

import numpy as np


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
