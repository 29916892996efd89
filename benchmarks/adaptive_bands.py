"""Adaptive against fixed bands, on a record whose modes vary fast at low frequency and slowly at high.

Prints the misalignment of the leading mode with the true one, averaged over the Fourier bins, and the time of
each run. Exits with an error unless adaptive bands beat every fixed width, in at most twice the time of the
best one. `--tiny` does not judge the time.
"""

import argparse
import time

import numpy as np

import bspod_dask as bd

FIXED = (10, 25, 50, 100, 200)


def true_modes(frequency, n_x):
    """Waves whose wavenumber grows with the logarithm of frequency, which is in cycles per snapshot."""
    wavenumber = 10 * np.log(2 * frequency + 0.01)
    return np.exp(1j * np.outer(wavenumber, np.arange(n_x) / n_x)) / np.sqrt(n_x)


def make_record(n_t, n_x, noise, seed):
    """One mode at each frequency, plus white noise of `noise` times its amplitude."""
    rng = np.random.default_rng(seed)
    frequency = np.fft.rfftfreq(n_t)
    amplitude = rng.standard_normal((len(frequency), 2)).view(complex) / np.sqrt(2)
    signal = np.fft.irfft(amplitude * true_modes(frequency, n_x), n_t, axis=0, norm="ortho")
    return signal + noise / np.sqrt(n_x) * rng.standard_normal(signal.shape)


def misalignment(result):
    shapes = result.modes.sel(mode=0).values
    losses = []
    for shape, bins in zip(shapes, result.bin_frequency.values, strict=True):
        losses.append(1 - abs(true_modes(bins[~np.isnan(bins)], len(shape)) @ shape.conj()))
    return np.concatenate(losses).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a small record, once")
    parser.add_argument("--noise", type=float, default=1.0, help="amplitude of the noise over the mode's")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    n_t, n_x, repeats = (4000, 32, 1) if args.tiny else (16_000, 1000, 7)
    record = make_record(n_t, n_x, args.noise, args.seed)

    print(f"{n_t} snapshots of {n_x} points, noise {args.noise:g}, best of {repeats}")
    print(f"{'n_f':>9} {'bands':>6} {'misalignment':>13} {'seconds':>8}")
    results, loss, seconds = {}, {}, dict.fromkeys((*FIXED, "adaptive"), np.inf)
    for _ in range(repeats):  # in turns, so that a busy spell of the machine slows all alike
        for n_f in seconds:
            start = time.perf_counter()
            results[n_f] = bd.bspod(record, n_f, dt=1.0, progress=False)
            seconds[n_f] = min(seconds[n_f], time.perf_counter() - start)
    for n_f, result in results.items():
        loss[n_f] = misalignment(result)
        print(f"{n_f:>9} {result.sizes['band']:>6} {loss[n_f]:>13.5f} {seconds[n_f]:>8.2f}")

    best = min(FIXED, key=loss.get)
    print(f"Adaptive bands hold {int(result.n_f.min())} to {int(result.n_f.max())} bins.")
    print(
        f"Against the best fixed n_f, {best}: {loss['adaptive'] / loss[best]:.2f} times the misalignment "
        f"in {seconds['adaptive'] / seconds[best]:.2f} times the time."
    )
    if loss["adaptive"] >= loss[best]:
        raise SystemExit("Adaptive bands did not beat the best fixed width.")
    if not args.tiny and seconds["adaptive"] > 2 * seconds[best]:
        raise SystemExit("Adaptive bands took over twice the time of the best fixed width.")


if __name__ == "__main__":
    main()
