"""Measure the frequency and power of detected tones, across band edges and between Fourier bins."""

from typing import NamedTuple

import numpy as np

from bspod_dask.kernels.tones.bin_spectrum import BinSpectrum, median, take
from bspod_dask.kernels.tones.detect import Peak

_FIT_BINS = 3  # on each side of a line's strongest bin
_PURITY = 0.1  # a line is pure if less than this much power again stands around it
_INTERFERENCE = 1e-4  # a skirt this strong can change a line's amplitude by 1%


def measure(spectrum: BinSpectrum, peaks: list[Peak], n_fft: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and powers of `peaks`, which ascend, in a transform of `n_fft` snapshots.

    The power is what stands above the broadband level. For a pure line without a window both come from a fit
    of the line's leakage pattern. For any other tone they are the centre and the area of its peak.
    """
    density = spectrum.density()
    centres = np.array([peak.bin for peak in peaks if not peak.buried], np.int64)

    def one(peak: Peak, others: np.ndarray) -> _Tone:
        if peak.buried:
            return _buried(spectrum, peak, n_fft)
        # A tone's bins end halfway to the next tone, and before a broadband hump could count as its foot.
        reach = max(abs(peak.bin) // 8, 2 * peak.half_width)
        below, above = centres[centres < peak.bin], centres[centres > peak.bin]
        low = max(peak.bin - reach, (below[-1] + peak.bin) // 2 + 1 if len(below) else spectrum.start)
        high = min(peak.bin + reach, (above[0] + peak.bin) // 2 if len(above) else spectrum.stop)
        return _Surroundings(spectrum, density, peak, (low, high), 3 * reach).measure(n_fft, others)

    found = np.array([one(peak, np.empty((0, 3))) for peak in peaks]).reshape(-1, 3)
    # Lines that lie on each other's skirts are measured again, strongest first, with those skirts taken out.
    for i in np.argsort(-found[:, 1]):
        skirt = found[:, 1] * found[:, 2] * abs(_leakage(found[:, 0] - peaks[i].bin, n_fft)) ** 2
        skirt[i] = 0.0
        others = [j for j in np.argsort(-skirt)[:2] if skirt[j] > _INTERFERENCE * found[i, 1]]
        if others:
            found[i] = one(peaks[i], found[others])
    return found[:, 0] * spectrum.bin_width, found[:, 1] * spectrum.unit * spectrum.bin_width


class _Tone(NamedTuple):
    centre: float  # in bins
    power: float  # as a sum of densities
    pure: bool = False


class _Surroundings:
    """The density around one tone."""

    def __init__(
        self, spectrum: BinSpectrum, density: np.ndarray, peak: Peak, own: tuple[int, int], reach: int
    ) -> None:
        self.spectrum, self.peak = spectrum, peak
        self.span = max(8, round(32 / spectrum.n_averaged))
        self.bins = peak.bin + np.arange(-reach - self.span, reach + self.span + 1)
        self.distance = abs(self.bins - peak.bin)
        self.density = np.where(self.bins * peak.bin > 0, take(density, self.bins - spectrum.start), np.nan)
        self.own = (self.bins >= own[0]) & (self.bins <= own[1]) & ~np.isnan(self.density)

    def measure(self, n_fft: int, others: np.ndarray) -> _Tone:
        spectrum, peak = self.spectrum, self.peak
        sharp = peak.half_width == spectrum.guard
        if sharp and not spectrum.tapered:
            line = self._pure_line(n_fft, others)
            if line is not None:
                return line
        half_width = self._extent(self.density)
        inside = self.own & (self.distance <= half_width)
        excess = self.density[inside] - self._level(self.density, half_width)
        bins, positive = self.bins[inside], np.maximum(excess, 0.0)
        if excess.sum() <= 0:
            return _Tone(peak.bin, float(positive.sum()))
        # The centroid of a windowed line, skirts and all, is its frequency. A ragged peak's is too noisy.
        if positive[abs(bins - peak.bin) <= spectrum.guard].sum() >= (1 - _PURITY) * positive.sum():
            return _Tone(float(bins @ positive / positive.sum()), float(excess.sum()))
        return _Tone(_centre(bins, positive), float(excess.sum()))

    def _pure_line(self, n_fft: int, others: np.ndarray) -> _Tone | None:
        """The fitted line, with the power of its foot if it has one; None if the foot is much of the tone."""
        band = self.peak.band
        # Fitting other lines' skirts too takes more bins, and bands that have some to spare.
        joint = 0 < len(others) < self.spectrum.size[band] - 1
        fitted = self.bins[self.own & (self.distance <= _FIT_BINS * (3 if joint else 1))]
        bands = np.where(self.spectrum.inside(band, fitted), band, self.spectrum.owner(fitted))
        parts = [
            (fitted[bands == b], self.spectrum.amplitudes(b, fitted[bands == b])) for b in np.unique(bands)
        ]
        skirts = others[:, 1] @ abs(_leakage(others[:, :1] - self.bins, n_fft)) ** 2
        noise = 0.0
        for _ in range(2):  # the first fit takes the line's own skirts out of the noise level
            centre, power = _fit_line(parts, self.peak.bin, n_fft, noise, others, joint)
            line = power * abs(_leakage(centre - self.bins, n_fft)) ** 2
            rest = self.density - skirts - line
            noise = self._level(rest, _FIT_BINS)
        half_width = self._extent(rest)
        inside = self.own & (self.distance <= half_width)
        level = self._level(rest, half_width)
        scatter = level * np.sqrt(inside.sum() / self.spectrum.n_averaged)
        foot = float((rest[inside] - level).sum())
        interference = 2 * np.sqrt(skirts * line)[inside].sum()
        if foot < _PURITY * power + 3 * scatter + interference:
            return _Tone(centre, power, pure=True)
        return _Tone(centre, power + foot) if foot < power / 2 else None

    def _level(self, density: np.ndarray, beyond: int) -> float:
        """Mean broadband density outside a half-width, without the bins of other tones."""
        ring = (self.distance > beyond) & (self.distance <= beyond + max(2 * beyond, self.span))
        means = []
        for side in (self.bins < self.peak.bin, self.bins > self.peak.bin):
            values = density[ring & side & ~np.isnan(density)]
            if len(values):
                ceiling = median(abs(values))[0] * (2 + 8 / self.spectrum.n_averaged)
                means.append(values[abs(values) <= ceiling].mean())
        return max(float(np.mean(means)), 0.0) if means else 0.0

    def _extent(self, density: np.ndarray) -> int:
        """Double the half-width until the bins that this would add are no higher than those beyond."""
        half_width = self.peak.half_width
        while True:
            ring = self.own & (self.distance > half_width) & (self.distance <= 2 * half_width)
            if not ring.any() or density[ring].mean() <= 1.5 * self._level(density, 2 * half_width):
                return half_width
            half_width *= 2


def _centre(bins: np.ndarray, excess: np.ndarray) -> float:
    """The top of a ragged peak after smoothing it over its own width, found by mean shift."""
    quartiles = np.interp([0.25, 0.5, 0.75], (np.cumsum(excess) - excess / 2) / excess.sum(), bins)
    centre, width = quartiles[1], max((quartiles[2] - quartiles[0]) / 2, 1.0)
    for _ in range(30):
        weight = excess * np.exp(-0.5 * ((bins - centre) / width) ** 2)
        centre = bins @ weight / weight.sum()
    return float(centre)


def _leakage(offset: np.ndarray, n_fft: int) -> np.ndarray:
    """The DFT, over its length, of a unit line `offset` bins above the bin: the Dirichlet kernel."""
    return np.exp(1j * np.pi * offset * (1 - 1 / n_fft)) * np.sinc(offset) / np.sinc(offset / n_fft)


def _fit_line(
    parts: list[tuple[np.ndarray, np.ndarray]],
    near: int,
    n_fft: int,
    noise: float,
    others: np.ndarray,
    joint: bool,
) -> tuple[float, float]:
    """Least-squares position and power of one line, from the (bins, amplitudes) of each band it touches.

    Each band has its own basis, so the bands share the line's magnitude but not its direction. `noise` is
    the broadband density, which would otherwise count as power. `others` holds the positions and
    powers of more lines. A `joint` fit projects their patterns out; otherwise their skirts count as noise.
    """
    centre, power = float(near), 0.0
    for reach in (1.0, 2e-2, 4e-4):
        trial = centre + np.linspace(-reach, reach, 101)
        match, norm, seen = np.zeros((3, len(trial)))
        for bins, amplitudes in parts:
            pattern = _leakage(trial[:, None] - bins, n_fft)
            seen += (abs(pattern) ** 2).sum(axis=1)
            skirts, level = _leakage(others[:, 0] - bins[:, None], n_fft), np.full(len(bins), noise)
            if joint:
                basis = np.linalg.qr(skirts)[0]
                pattern -= pattern @ basis.conj() @ basis.T
            else:
                level += abs(skirts) ** 2 @ others[:, 1]
            size = (abs(pattern) ** 2).sum(axis=1)
            projected = (abs(pattern.conj() @ amplitudes.reshape(len(bins), -1)) ** 2).sum(axis=1)
            match += np.sqrt(np.maximum(projected - abs(pattern) ** 2 @ level, 0.0))
            norm += size
        # A line that leaves most of its power outside these bins is not the one whose peak is here.
        norm = np.maximum(norm, 1e-3)
        best = np.where(seen > 0.3, match**2 / norm, -1.0).argmax()
        centre, power = float(trial[best]), float((match[best] / norm[best]) ** 2)
    return centre, power


def _buried(spectrum: BinSpectrum, peak: Peak, n_fft: int) -> _Tone:
    """A line under stronger broadband modes is measured in its own mode alone."""
    reach = max(_FIT_BINS, spectrum.guard)
    bins = peak.bin + np.arange(-reach, reach + 1)
    bins = bins[spectrum.inside(peak.band, bins)]
    amplitudes = spectrum.amplitudes(peak.band, bins)[:, peak.mode]
    if spectrum.tapered:
        density = (abs(amplitudes) ** 2).sum(axis=1)
        return _Tone(float(bins @ density / density.sum()), float(density.sum()))
    centre, power = _fit_line([(bins, amplitudes)], peak.bin, n_fft, 0.0, np.empty((0, 3)), joint=False)

    # The mode's coefficients are orthogonal to those of the stronger modes, which keep that part of the line.
    whole = spectrum.first[peak.band] + np.arange(spectrum.size[peak.band])
    by_run = _leakage(centre - bins, n_fft).conj() @ amplitudes
    line = np.outer(_leakage(centre - whole, n_fft), by_run).ravel()
    stronger = spectrum.coefficients[peak.band, : peak.mode, : len(line)]
    lost = (np.linalg.norm(stronger @ line) / np.linalg.norm(line)) ** 2
    return _Tone(centre, float(power / (1 - lost) ** 2))
