"""Bands whose leading mode is power that leaked in from other frequencies."""

import numpy as np
from scipy import special

from bspod_dask.kernels.tones.bin_spectrum import median

_FALSE_ALARMS = 0.005
_MATERIAL = 0.17  # of an eigenvalue: a little under 1 dB, to allow for the scatter of the estimate
_FAINT = 1e-4  # of a line: sidelobes below this are what a taper is expected to leave


def jump_pattern(bins: np.ndarray, n_t: int) -> np.ndarray:
    """The DFT of a ramp, which is that of a jump between a record's ends. Zero for bin 0 and for NaN."""
    bins = np.nan_to_num(bins)
    return np.divide(
        1, 1 - np.exp(-2j * np.pi * bins / n_t), out=np.zeros(bins.shape, complex), where=bins != 0
    )


def without_jump(theta: np.ndarray, bins: np.ndarray, n_t: int) -> np.ndarray:
    """The coefficients, by (band, bin, run), less their part along the jump's pattern."""
    pattern = jump_pattern(bins, n_t)
    pattern /= np.maximum(np.linalg.norm(pattern, axis=1, keepdims=True), 1e-300)
    return theta - pattern.conj()[..., None] * np.einsum("bkr,bk->br", theta, pattern)[:, None]


def by_jump(theta: np.ndarray, bins: np.ndarray, values: np.ndarray, n_t: int) -> np.ndarray:
    """Which bands' leading modes follow the jump between the ends of an untapered record.

    `theta` is by (band, bin, run) and `bins` by (band, bin). Without a jump, the share g of a mode that lies
    along the pattern is a beta variable. A large jump shows in single bands, and a small one in their mean.
    The eigenvalues, `values` by (band, order), tell how much that share has added to the first.
    """
    pattern = jump_pattern(bins, n_t)
    size, n_runs = np.count_nonzero(pattern, axis=1), theta.shape[2]
    # In the lowest two bands a red spectrum itself looks like the pattern.
    usable = (size > 1) & (np.nanmin(abs(bins), axis=1) >= 2 * size) & theta.any(axis=(1, 2))
    flagged, n = np.zeros(len(theta), bool), int(usable.sum())
    if n < 2:
        return flagged
    pattern, size = pattern[usable], size[usable]
    along = abs(np.einsum("bkr,bk->br", theta[usable], pattern)) ** 2
    g = np.minimum(along.sum(axis=1) / (abs(pattern) ** 2).sum(axis=1), 1)
    chance = np.maximum(special.betainc(n_runs * (size - 1), n_runs, 1 - g), 1e-300)
    gross = (g > 0.5) & (chance < _FALSE_ALARMS / n)

    span = np.ones(min(n, max(3, 256 // int(np.median(size) * n_runs))))
    # Among near equals a slight jump turns the leading mode, and hardly raises it.
    lead = 1 - values[usable, 1:] / values[usable, :1]
    added = np.minimum((g * size - 1) / (size - 1) * np.nanmean(lead, axis=1), lead[:, 0])
    count, share, surprise = (np.convolve(x, span, "same") for x in (np.ones(n), added, -np.log(chance)))
    slight = (share > _MATERIAL * count) & (special.gammaincc(count, surprise) < _FALSE_ALARMS / n)
    slight &= chance < 0.5
    flagged[usable] = (gross & (gross.sum() >= 2)) | (slight & (slight.sum() >= max(3, n / 8)))
    return flagged


def by_sidelobes(
    density: np.ndarray,
    centre: np.ndarray,
    width: np.ndarray,
    source: np.ndarray,
    sidelobes: np.ndarray,
    lobe: float,
    n_fft: int,
    one_sided: bool,
) -> np.ndarray:
    """Which bands get much of their `density` through the window's sidelobes.

    Each band's `centre`, its `width`, the place of its power (`source`) and the half-width of the main `lobe`
    are in bins. `sidelobes` are those of `windows.sidelobes`.
    """
    n = len(density)
    group = np.arange(n) * min(n, 256) // n
    power, widths = np.bincount(group, density * width), np.bincount(group, width)
    level, centre = power / widths, np.bincount(group, centre * width) / widths
    source = np.bincount(group, source * density * width) / np.where(power > 0, power, 1)

    def skirt(offset: np.ndarray, beyond: float) -> np.ndarray:
        distance = abs((offset + n_fft / 2) % n_fft - n_fft / 2)
        return np.where(distance > beyond, _sidelobe(sidelobes, distance), 0)

    def spread(beyond: float) -> np.ndarray:
        apart = abs(np.subtract.outer(centre, centre)) > 1.01 * np.add.outer(widths, widths) / 2
        direct = skirt(centre[:, None] - source, beyond)
        return apart * (direct + skirt(centre[:, None] + source, beyond) if one_sided else direct)

    # A line on a bin leaks less than the sidelobes' envelope, which shows as bands that lie below it.
    most = (spread(lobe + 0.5) / np.where(level > 0, level, np.inf)[:, None]).max(axis=0)
    power = np.minimum(power, 2 / np.maximum(most, 1e-300))
    far = 2.5 * lobe + 1
    kernel = spread(far)
    kernel[(kernel < _FAINT) & _lines(level, int(np.ceil(far / widths.min())) + 1)] = 0
    gained = kernel @ power - level * (kernel @ widths)
    flagged = ((gained > _MATERIAL * level) & (level > 0))[group]
    return flagged & (flagged.sum() >= max(3, n / 8))


def _sidelobe(table: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Read from the table, which falls on beyond its end as it did over its last two octaves."""
    place, logs = 2 * np.log2(np.maximum(distance, 1)), np.log(table)
    back = min(4, len(logs) - 1)
    slope = min((logs[-1] - logs[-1 - back]) / max(back, 1), 0)
    return np.exp(np.interp(place, np.arange(len(logs)), logs) + slope * np.maximum(place - len(logs) + 1, 0))


def _lines(level: np.ndarray, reach: int) -> np.ndarray:
    """The bands that are, or adjoin, a peak 15 dB above what lies within `reach` on both its sides."""
    padded = np.pad(level, reach, constant_values=np.inf)
    lowest = np.lib.stride_tricks.sliding_window_view(padded, reach).min(axis=1)
    peak = level > 30 * np.maximum(lowest[: len(level)], lowest[reach + 1 :])
    return np.convolve(peak, np.ones(3))[1:-1] > 0


def by_shared_blocks(theta: np.ndarray, apart: int) -> np.ndarray:
    """Whether distant Welch bins weight the blocks alike, as they do if they see the blocks' ends.

    `theta` is by (bin, column). This needs no sight of where the power came from, but finds only gross
    faults.
    """
    n, columns = theta.shape
    if n <= apart or columns < 6:
        return np.zeros(n, bool)
    alike = abs(np.einsum("bc,bc->b", theta[apart:], theta[:-apart].conj())) ** 2
    return np.full(n, median(alike)[0] > max(0.4, 4 / columns))
