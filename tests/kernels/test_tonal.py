"""False alarms, counted over many records. A bare NumPy decomposition keeps that quick."""

import numpy as np
import pytest
from scipy.signal import lfilter

from bspod_dask.kernels.tones.bin_spectrum import BinSpectrum
from bspod_dask.kernels.tones.detect import find_peaks

N_T = 2000


def peaks(record, n_f):
    spectrum = np.fft.rfft(record - record.mean(axis=0), axis=0)[: N_T // 2]
    theta, sigma, _ = np.linalg.svd(spectrum.reshape(-1, n_f, record.shape[1]).conj(), full_matrices=False)
    coefficients = np.full((len(theta), 3, n_f), np.nan, complex)
    eigenvalue = np.zeros((len(theta), 3))
    coefficients[:, : sigma.shape[1]] = theta[..., :3].swapaxes(1, 2)
    eigenvalue[:, : sigma.shape[1]] = sigma[:, :3] ** 2
    bins = np.arange(N_T // 2, dtype=float).reshape(-1, n_f)
    options = {"bin_width": 1.0, "n_runs": 1, "window_correlation": np.ones(1)}
    return find_peaks(BinSpectrum(coefficients, bins, eigenvalue, **options))[0]


def uncorrelated_shapes(rng):
    """Every bin has a shape of its own, so every mode is concentrated in one bin without being a tone."""
    shapes = np.exp(2j * np.pi * rng.random((N_T // 2 + 1, 60)))
    return np.fft.irfft(shapes * rng.standard_normal((len(shapes), 2)).view(complex), axis=0)


NOISES = {
    "white, one point": lambda rng: rng.standard_normal((N_T, 1)),
    "white, many points": lambda rng: rng.standard_normal((N_T, 16)),
    "red": lambda rng: lfilter([1], [1, -0.95], rng.standard_normal((N_T, 4)), axis=0),
    "random walk": lambda rng: rng.standard_normal((N_T, 1)).cumsum(axis=0),
    "broad hump": lambda rng: lfilter([1], [1, -1.43, 0.78], rng.standard_normal((N_T, 2)), axis=0),
    "uncorrelated shapes": uncorrelated_shapes,
}


@pytest.mark.parametrize("noise", NOISES)
def test_at_most_one_record_of_noise_in_twenty_has_a_tone(noise):
    rng = np.random.default_rng(0)
    alarms = [bool(peaks(NOISES[noise](rng), n_f)) for n_f in (10, 25, 50) for _ in range(40)]
    assert np.mean(alarms) <= 1 / 20


@pytest.mark.parametrize("noise", NOISES)
def test_a_line_is_found_in_each_noise(noise):
    rng = np.random.default_rng(1)
    record = NOISES[noise](rng)
    level = np.mean(abs(np.fft.rfft(record, axis=0)[600:620]) ** 2)
    line = 2 * np.sqrt(200 * level) / N_T * np.cos(2 * np.pi * 610 * np.arange(N_T) / N_T)
    assert [peak.bin for peak in peaks(record + line[:, None], 25)] == [610]
