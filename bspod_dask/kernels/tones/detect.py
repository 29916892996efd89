"""Find the tones of a decomposition: peaks that broadband noise of the local level would not produce.

Every test compares a peak with the higher of the levels on its two sides, so that slopes, steps and the red
end of a spectrum do not count. Thresholds are quantiles for Gaussian noise, shared out over all the bins
tested. The method is this package's, not the paper's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bspod_dask.kernels.tones.bin_spectrum import BinSpectrum, Strongest, median, take

_FALSE_ALARMS = 0.005  # chance that one of the three tests finds a tone in a record of noise
_PROMINENCE = 2.0  # a tone stands at least 3 dB above its surroundings, however long the record
_DYNAMIC_RANGE = 1e-12  # rounding a periodic signal to single precision makes harmonics below this
_REFERENCE_BINS = 32  # on each side of a line
_SKIRT_BINS = 1024  # further from a line, its leakage is 70 dB down
_WIDEST = 1 / 20  # of its frequency: a wider peak is a broadband hump
_MEDIAN_EFFICIENCY = np.log(2) ** 2  # of the median of exponential variables, against their mean
_SIDES = np.array([-1, 1])[:, None]
_CHUNK = 2**16


class Peak(NamedTuple):
    """A tone as detected, before it is measured."""

    bin: int
    half_width: int  # in bins
    band: int
    mode: int
    buried: bool = False  # visible only in its own mode, under stronger broadband modes


def find_peaks(spectrum: BinSpectrum, *, leading_only: bool = False) -> tuple[list[Peak], np.ndarray]:
    """The tones in ascending order, each once, and the (band, mode) flags of the modes that carry them."""
    strongest = spectrum.strongest()
    density = spectrum.density(leading=leading_only)
    # The mean, if it was left in, is not a tone, and sets no scale for them.
    density[max(-spectrum.start, 0) : max(1 - spectrum.start, 0)] = 0.0
    floor = _DYNAMIC_RANGE * float(np.nanmax(density))
    lines = fresh = _lines(spectrum, density, density, strongest, floor)
    skirts = np.zeros(density.shape, density.dtype)
    while not spectrum.tapered and _add_skirts(skirts, density, [k - spectrum.start for k in fresh]):
        # Noise can add to a skirt in phase, so a bin is sure to hold only the difference of the amplitudes.
        least = np.maximum(np.sqrt(density) - np.sqrt(skirts), 0) ** 2
        again = _lines(spectrum, abs(density - skirts), least, strongest, floor)
        fresh = [k for k in again if all(abs(k - line) > 2 * spectrum.guard for line in lines)]
        lines = lines + fresh
    peaks = [place_peak(spectrum, k, spectrum.guard) for k in lines]
    del density, skirts
    for k, width in _narrow_peaks(spectrum, strongest, floor):
        if all(abs(k - peak.bin) > max(1.5 * width, 2 * peak.half_width) for peak in peaks):
            peaks.append(place_peak(spectrum, k, width))
    for buried in _buried_lines(spectrum, strongest, floor):
        if all(abs(buried.bin - peak.bin) > 4 * peak.half_width for peak in peaks):
            peaks.append(buried)
    return sorted(peaks), _flag(spectrum, strongest, peaks)


def _threshold(chance: float, n_tested: np.ndarray | float, n_reference: np.ndarray | float) -> np.ndarray:
    """The ratio of two means of so many exponential variables that is exceeded with the given chance."""
    x = special.betaincinv(n_reference, n_tested, chance)
    return np.maximum((1 - x) / x * n_reference / n_tested, _PROMINENCE)


def _typical(n_averaged: float, rank: int = 0, among: np.ndarray | float = 1) -> np.ndarray:
    """Median of the `rank`-th largest of several noise bins of mean 1 (Benard's approximation)."""
    below = np.maximum(among - rank - 0.3, 0.7) / (among + 0.4)
    return special.gammaincinv(n_averaged, below) / n_averaged


def _comparable(spectrum: BinSpectrum, bins: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Factors for the density at `reference` (candidate, side, n) before it is compared with `bins`.

    A few modes hold more of the noise in a narrow band than in a wide one, at most by the ratio of widths.
    References across zero frequency, or at it, where the mean was, get NaN.
    """
    ratio = spectrum.size[spectrum.owner(reference)] / spectrum.size[spectrum.owner(bins)][:, None, None]
    return np.where(reference * bins[:, None, None] > 0, np.maximum(ratio, 1.0), np.nan)


def _outliers(density: np.ndarray, ratio: float, floor: float) -> np.ndarray:
    """Local maxima above `ratio` times the lower quartile of their surroundings: a cheap first sieve."""
    found = []
    for start in range(0, len(density), _CHUNK):
        n = -(-min(_CHUNK, len(density) - start) // _REFERENCE_BINS) * _REFERENCE_BINS
        values = np.fmax(take(density, np.arange(start - 1, start + n + 1)), 0.0)
        centre = values[1:-1]
        quartile = np.sort(centre.reshape(-1, _REFERENCE_BINS))[:, _REFERENCE_BINS // 4]
        level = np.maximum(ratio * quartile, floor).repeat(_REFERENCE_BINS)
        found.append(
            start + np.flatnonzero((centre > level) & (centre > values[:-2]) & (centre >= values[2:]))
        )
    return np.concatenate(found)


def _lines(
    spectrum: BinSpectrum, density: np.ndarray, heights: np.ndarray, strongest: Strongest, floor: float
) -> list[int]:
    """Bins whose `heights` stand above the density around them: Fisher's g, against a local, robust level."""
    guard, averaged = spectrum.guard, spectrum.n_averaged
    reach = max(8, round(_REFERENCE_BINS / averaged), 2 * guard)
    chance = _FALSE_ALARMS / spectrum.n_bins
    worth = averaged * _MEDIAN_EFFICIENCY / spectrum.bins_per_sample
    lowest = float(_threshold(chance, averaged, 2 * reach * worth + 0.5))

    passed: list[tuple[float, int]] = []
    candidates = _outliers(density, lowest, floor)
    for start in range(0, len(candidates), 1024):
        places = candidates[start : start + 1024]
        bins, height = places + spectrum.start, heights[places].astype(float)
        around = bins[:, None, None] + _SIDES * np.arange(1, guard + reach + 1)
        beside = around - spectrum.start
        # The two ends of a whole two-sided spectrum meet at the Nyquist frequency.
        values = take(density, beside % len(density) if spectrum.start + spectrum.stop in (0, 1) else beside)
        side, count = median(values[..., guard:] * _comparable(spectrum, bins, around[..., guard:]))
        level = np.maximum(side.max(axis=1) / _typical(averaged), floor)
        keep = (height > lowest * level) & (count.sum(axis=1) > 0)
        # The peak falls away on both sides. At the edge of the spectrum it has to fall as only a line does,
        # or it might be the flank of something outside.
        foot = np.fmin.reduce(values[..., :guard], axis=-1)
        fall = np.where(np.isnan(foot).any(axis=1), 8.0, _PROMINENCE)
        keep &= height > fall * np.fmax.reduce(foot, axis=1)
        bins, height, side, count, level = (a[keep] for a in (bins, height, side, count, level))

        level = np.maximum(level, _unseen_level(spectrum, strongest, bins))
        keep = height > level * _threshold(chance, averaged, count.sum(axis=1) * worth + 0.5)
        # Near zero frequency a red spectrum is steep, and the few bins below the peak must convince alone.
        inner = np.arange(len(bins)), (bins < 0).astype(int)
        alone = _threshold(_FALSE_ALARMS / 5, averaged, count[inner] * worth + 0.5) / _typical(averaged)
        keep &= (abs(bins) > guard + reach) | ((count[inner] > 0) & (height > alone * side[inner]))
        passed += zip(height[keep].tolist(), bins[keep].tolist(), strict=True)

    lines: list[int] = []
    for _, k in sorted(passed, reverse=True):
        near = (other for other in lines if abs(other - k) <= 2 * reach)
        if all(_resolved(spectrum, density, k, other, lowest) for other in near):
            lines.append(k)
    return lines


def _add_skirts(skirts: np.ndarray, density: np.ndarray, places: list[int]) -> bool:
    """Add to `skirts` the leakage of those lines that are pure, and say whether there were any.

    Without a window, a line between two bins leaks as 1 / distance**2, which hides its weaker harmonics.
    """
    added = False
    for place in places:
        lobe = place + np.arange(-1, 2)
        below, top, above = np.fmax(take(density, lobe) - take(skirts, lobe), 0.0)
        if not top > 0:
            continue
        ratio = np.sqrt(max(below, above) / top)
        offset = ratio / (1 + ratio) * (1 if above > below else -1)
        around = np.arange(max(place - _SKIRT_BINS, 0), min(place + _SKIRT_BINS + 1, len(density)))
        around = around[abs(around - place) > 1]
        skirt = top * (offset / (around - place - offset)) ** 2
        near = abs(around - place) <= 4
        misfit = density[around[near]] - skirts[around[near]] - skirt[near]
        if np.count_nonzero(abs(misfit) < skirt[near] / 4) >= 4:
            skirts[around] += skirt
            added = True
    return added


def _resolved(spectrum: BinSpectrum, density: np.ndarray, weak: int, strong: int, ratio: float) -> bool:
    """Whether two maxima are two tones, by a valley between them or by their shapes, or one ragged peak."""
    pair = np.array([weak, strong])
    if abs(weak - strong) <= spectrum.guard:
        return False
    valley, _ = median(density[pair.min() + 1 - spectrum.start : pair.max() - spectrum.start])
    if density[weak - spectrum.start] > ratio * valley:
        return True
    band = int(spectrum.owner(strong))
    if not spectrum.inside(band, pair).all():
        return False
    a, b = spectrum.amplitudes(band, pair)
    return bool(np.linalg.norm(a.conj().T @ b) < 0.7 * np.linalg.norm(a) * np.linalg.norm(b))


def _neighbours(spectrum: BinSpectrum, bins: np.ndarray) -> np.ndarray:
    """The bands one to four band widths from each bin, by (bin, side, step); -1 where there is none."""
    width = np.maximum(spectrum.size[spectrum.owner(bins)], spectrum.guard)
    return spectrum.owner(bins[:, None, None] + width[:, None, None] * _SIDES * np.arange(1, 5))


def _unseen_level(spectrum: BinSpectrum, strongest: Strongest, bins: np.ndarray) -> np.ndarray:
    """The noise level that the modes left out of the result could hide around each bin.

    Where shapes change from bin to bin, each kept mode is just one of the band's strongest bins, and the
    rest look empty. The level then shows in the neighbours' strongest bins, and in their last eigenvalue.
    """
    bands = _neighbours(spectrum, bins).reshape(len(bins), 8)
    size, last = spectrum.size[bands], spectrum.summed.shape[1] - 1
    # A mode that fills only part of its band has its peak among fewer bins.
    filled = _typical(spectrum.n_averaged, 0, size) / np.maximum(strongest.concentration[bands, 0], 1 / size)
    among = np.clip(filled, 1, size)
    by_peak = strongest.density[bands].max(axis=-1) / _typical(spectrum.n_averaged, 0, among)
    by_rank = spectrum.summed[bands, last] / _typical(spectrum.n_averaged, last, size)
    return median(np.where(bands >= 0, np.stack([by_peak, by_rank]), np.nan))[0].min(axis=0)


def _buried_lines(spectrum: BinSpectrum, strongest: Strongest, floor: float) -> list[Peak]:
    """Modes that are a line by Fisher's g, and whose peak is far above those of their rank nearby."""
    chance = _FALSE_ALARMS / (spectrum.n_bins * spectrum.summed.shape[1])
    averaged = spectrum.n_averaged
    likely = (strongest.lobe > 2 / 3) & (spectrum.size[:, None] > 2 * spectrum.guard + 1)
    likely &= abs(strongest.bin) > _REFERENCE_BINS
    band, mode = np.nonzero(likely & (strongest.density > floor))
    bins, height = strongest.bin[band, mode], strongest.density[band, mode]

    # Fisher's g of the strongest bin, or of its whole lobe, which a line between two bins needs.
    keep = np.zeros(len(band), bool)
    worth = averaged / spectrum.bins_per_sample
    for share, n_bins in ((strongest.concentration, 1), (strongest.lobe, 2 * spectrum.lobe + 1)):
        rest = np.maximum(1 - share[band, mode], 0)
        keep |= special.betainc((spectrum.size[band] - n_bins) * worth, n_bins * worth, rest) < chance
    keep &= spectrum.owner(bins) == band
    band, mode, bins, height = (a[keep] for a in (band, mode, bins, height))

    nearby = _neighbours(spectrum, bins)
    level = strongest.density[nearby, mode[:, None, None]] / _typical(averaged, 0, spectrum.size[nearby])
    side, count = median(np.where(nearby >= 0, level, np.nan))
    # Lower modes lean on the edges of their bands, so their peaks scatter more than those of flat noise.
    keep = height > _PROMINENCE * _threshold(chance, averaged, _REFERENCE_BINS) * side.max(axis=1)
    keep &= count.min(axis=1) > 0
    order = [i for i in np.argsort(-height) if keep[i]]
    return [Peak(int(bins[i]), spectrum.guard, int(band[i]), int(mode[i]), buried=True) for i in order]


def _narrow_peaks(spectrum: BinSpectrum, strongest: Strongest, floor: float) -> list[tuple[int, int]]:
    """(bin, width) of peaks several bins wide, most significant first.

    The leading mode's density is averaged over 4, 8, 16, ... bins, which at the width of a band is its
    eigenvalue, and compared with the averages two to five widths away.
    """
    halves = spectrum.density(leading=True)
    widest = _WIDEST * max(-spectrum.start, spectrum.stop)
    n_widths = int(np.log2(max(widest, 2))) - 1
    found: list[tuple[float, int, int]] = []
    for width in (4 * 2**i for i in range(n_widths)):
        halves = halves[:-1:2] + halves[1::2]
        if len(halves) < 12:
            break
        if width <= spectrum.guard:
            continue
        sums = halves[:-1] + halves[1:]
        n_samples = spectrum.n_averaged * max(width / spectrum.bins_per_sample, 1.0)
        n_samples = min(n_samples, _samples_by_scatter(sums[::2]))
        chance = _FALSE_ALARMS / (n_widths * len(sums))
        ratio = float(_threshold(chance, n_samples, 6 * n_samples))
        # A sieve: a peak that passes is a local maximum, and above one of its nearest references.
        top = (sums[1:-1] > sums[:-2]) & (sums[1:-1] >= sums[2:]) & (sums[1:-1] > width * floor)
        top[5:] &= ~(sums[6:-1] < ratio * np.fmin(sums[:-7], sums[2:-5]))
        candidates = np.flatnonzero(top) + 1
        for start in range(0, len(candidates), 4096):
            places = candidates[start : start + 4096]
            bins = spectrum.start + (places + 1) * (width // 2)
            steps = _SIDES * np.arange(2, 6)
            factor = _comparable(spectrum, bins, bins[:, None, None] + steps * width)
            side, count = median(take(sums, places[:, None, None] + 2 * steps) * factor)
            level = np.maximum(side.max(axis=1) / _typical(n_samples), floor)
            margin = sums[places] / (ratio * level)
            keep = (margin > 1) & (count.min(axis=1) > 1) & (width <= _WIDEST * abs(bins))
            if not keep.any():
                continue
            places, bins, margin = places[keep], bins[keep], margin[keep]
            keep = sums[places] > ratio * width * _unseen_level(spectrum, strongest, bins)
            keep |= width >= spectrum.size[spectrum.owner(bins)]
            found += [(m, int(k), width) for m, k in zip(margin[keep], bins[keep], strict=True)]
    return [(k, width) for _, k, width in sorted(found, reverse=True)]


def _samples_by_scatter(sums: np.ndarray) -> float:
    """How many independent samples a sum would hold to scatter as much as these do from one to the next."""
    sums = sums[:_CHUNK].astype(float)
    usable = (sums[1:] > 0) & (sums[:-1] > 0)
    if not usable.any():
        return np.inf
    deviation = np.median(abs(np.log(sums[1:][usable] / sums[:-1][usable]))) / (special.ndtri(0.75) * 2**0.5)
    return max(1 / max(deviation, 1e-6) ** 2, 0.5)


def place_peak(spectrum: BinSpectrum, k: int, half_width: int) -> Peak:
    """Name the band and the mode that carry most of the peak at bin `k`."""
    band = int(spectrum.owner(k))
    bins = np.arange(k - half_width // 2, k + half_width // 2 + 1)
    power = abs(spectrum.amplitudes(band, bins[spectrum.inside(band, bins)])) ** 2
    return Peak(k, half_width, band, int(power.sum(axis=(0, 2)).argmax()))


def _flag(spectrum: BinSpectrum, strongest: Strongest, peaks: list[Peak]) -> np.ndarray:
    """Flag each tone's own mode, and its parts in bands that overlap or adjoin."""
    tonal = np.zeros(spectrum.summed.shape, bool)
    for peak in peaks:
        low, high = peak.bin - peak.half_width, peak.bin + peak.half_width
        bands = np.flatnonzero((spectrum.first <= high) & (spectrum.first + spectrum.size > low))
        part = abs(strongest.bin[bands] - peak.bin) <= peak.half_width
        part &= strongest.density[bands] > strongest.density[peak.band, peak.mode] / 10
        part &= strongest.lobe[bands] > 2 / 3 if peak.buried else strongest.dominance[bands] > 1 / 3
        tonal[bands] |= part
        tonal[peak.band, peak.mode] = True
    return tonal
