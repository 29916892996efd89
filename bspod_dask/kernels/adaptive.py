"""Choose band widths by how well a band's leading mode predicts bins that it was not computed from.

A narrow band's mode is noisy, and a wide band's mode blurs shapes that change with frequency. Both lower its
alignment with bins held out of the band, so the width with the highest held-out alignment balances the two.
All of it follows from the inner products between the bins. The method is this package's, not the paper's.
"""

import numpy as np

_BLOCK_COLUMNS = 200
_DIVISIONS = (1, 2, 4, 6, 8, 12, 20, 32)  # candidate numbers of equal bands in a block
_FOLDS = 4
_ITERATIONS = 6


def block_bins(n_t: int, n_runs: int) -> int:
    """Bins in each block that is searched, which is also the widest band that can be chosen."""
    return max(1, min(max(_BLOCK_COLUMNS // n_runs, 16), max(n_t // 16, 16), n_t // 2))


def split_block(gram: np.ndarray, n_runs: int, first_bin: int) -> np.ndarray:
    """Cut one block of the spectrum into bands.

    Parameters
    ----------
    gram : (column, column) complex array
        ``Q* W Q`` of the block, with the runs of a bin side by side.
    n_runs : int
    first_bin : int
        Number of the block's first bin in the transform.

    Returns
    -------
    numpy.ndarray
        Ascending band edges in bins, from 0 to the block's number of bins.
    """
    n_bins = len(gram) // n_runs
    energy = gram.diagonal().real
    # Unit columns give every bin one vote, so a line or a steep spectrum does not decide for the block.
    # Bin 0 holds the mean, or the rounding error of removing it.
    usable = (energy > 0) & (np.arange(len(gram)) // n_runs != -first_bin)
    scale = np.where(usable, 1 / np.sqrt(np.where(usable, energy, 1.0)), 0.0)
    cosines = np.zeros((len(gram) + n_runs,) * 2, np.complex64)  # the extra bin pads unequal bands
    np.multiply(gram, np.outer(scale, scale), out=cosines[: len(gram), : len(gram)], casting="same_kind")

    gap = _correlated_bins(cosines, n_runs)
    divisions = [m for m in _DIVISIONS if m == 1 or n_bins // m >= _FOLDS * (gap + 1)]
    if len(divisions) == 1:
        return np.array([0, n_bins])
    edges, scores = [], []
    for m in divisions:
        edges.append(np.arange(m + 1) * n_bins // m)
        scores.append(_held_out_alignment(cosines, edges[-1], n_runs, gap))
        # Once narrower bands gain in no quarter of the block, still narrower ones only add noise.
        if m >= 4 and np.add.reduceat(scores[-1] - scores[-2], np.arange(4) * n_bins // 4).max() <= 0:
            break
    return np.array([0, *_choose(edges, np.array(scores), 0, n_bins)[0]])


def _correlated_bins(cosines: np.ndarray, n_runs: int) -> int:
    """How many bins on each side share a bin's noise, as they do under a window."""
    correlation = abs(cosines.diagonal(n_runs).mean()) ** 2
    return 0 if correlation < 0.05 else 2 if correlation < 0.5 else 3


def _held_out_alignment(cosines: np.ndarray, edges: np.ndarray, n_runs: int, gap: int) -> np.ndarray:
    """Squared alignment of each bin with the leading mode of other bins of its band."""
    n_bins, width = edges[-1], np.diff(edges).max()
    bins = edges[:-1, None] + np.arange(width)
    real = bins < edges[1:, None]
    if len(bins) == 1:
        matrices = cosines[None, :-n_runs, :-n_runs]
    else:
        columns = (np.where(real, bins, n_bins)[..., None] * n_runs + np.arange(n_runs)).reshape(
            len(bins), -1
        )
        matrices = cosines.take(columns[:, :, None] * len(cosines) + columns[:, None, :])

    period = _FOLDS * (gap + 1)
    place = np.arange(width).repeat(n_runs)
    distance = (place[:, None] - np.arange(period)) % period
    training = (np.minimum(distance, period - distance) > gap).astype(np.complex64)

    # Power iteration on every band and fold at once. No eigenvalue exceeds the number of columns, nor is the
    # largest below 1, so a few steps stay in range without normalising.
    image = matrices @ training / np.float32(len(place))
    for _ in range(_ITERATIONS):
        theta = image * training
        image = matrices @ theta
    image = image.astype(complex)
    norm = np.einsum("bjf,bjf->bf", theta.conj(), image).real
    fold = place % period
    score = abs(image[:, np.arange(len(place)), fold]) ** 2 / np.where(norm > 0, norm, np.inf)[:, fold]
    return score.reshape(len(bins), width, n_runs).mean(axis=-1)[real]


def _choose(edges: list[np.ndarray], scores: np.ndarray, low: int, high: int) -> tuple[list[int], np.ndarray]:
    """Upper edges of the bands from bin `low` to `high`, and the scores of those bins."""
    fitting = [i for i, e in enumerate(edges) if low in e and high in e]
    best = scores[fitting, low:high]
    best = best[best.sum(axis=1).argmax()]
    # The widest bands that are not clearly worse than the best: their eigenvalues scatter least.
    choice = next(i for i in fitting if not _better(best, scores[i, low:high], 0.5))
    uniform = edges[choice][(edges[choice] > low) & (edges[choice] <= high)].tolist()

    if high - low > edges[0][-1] // 3:
        halves = [
            e for e in edges if low in e and high in e and np.count_nonzero((e > low) & (e < high)) == 1
        ]
        if halves:
            middle = int(halves[0][halves[0] > low][0])
            left, right = _choose(edges, scores, low, middle), _choose(edges, scores, middle, high)
            split = np.concatenate([left[1], right[1]])
            if _better(split, scores[choice, low:high], 1.5):
                return left[0] + right[0], split
    return uniform, scores[choice, low:high]


def _better(a: np.ndarray, b: np.ndarray, standard_errors: float) -> bool:
    gain = a - b
    rounding = 1e-5
    return bool(gain.mean() > standard_errors * gain.std() / np.sqrt(len(gain)) + rounding)
