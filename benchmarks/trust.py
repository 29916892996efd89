"""Accuracy against known truths: is each estimate right, or does it say that it is not?

Every record is seeded. The command prints a table for each case, and fails if one does not hold.
"""

import argparse
import warnings

import numpy as np
import xarray as xr

import bspod_dask as bd

QUIET = {"mode_shapes": False, "n_modes": 1, "progress": False}
ESTIMATORS = {
    "bSPOD": (bd.bspod, {}),
    "bSPOD, Hann": (bd.bspod, {"window": "hann"}),
    "Welch": (bd.welch_spod, {"n_fft": 256}),
    "Welch, no window": (bd.welch_spod, {"n_fft": 256, "window": None}),
    "Welch, Hamming": (bd.welch_spod, {"n_fft": 256, "window": "hamming"}),
    "Slepian": (bd.welch_spod, {"n_fft": 1024, "window": "dpss"}),
    "sine": (bd.welch_spod, {"n_fft": 1024, "window": "sine"}),
}


def power_law(slope, knee=0.004):
    return lambda f: (1 + (f / knee) ** 2) ** (-slope / 2)


def coloured(rng, density, n_t, n_series):
    """Independent series with this one-sided density, cut from longer ones so that they are not periodic."""
    f = np.fft.rfftfreq(4 * n_t)
    spectrum = np.fft.rfft(rng.standard_normal((n_series, 4 * n_t))) * np.sqrt(density(f) / 2)
    return np.fft.irfft(spectrum)[:, :n_t].T


def with_modes(rng, density, n_t, n_points, strengths=(1, 0.3, 0.1)):
    """A record whose eigenvalues are `strengths` times the density."""
    shapes = np.linalg.qr(rng.standard_normal((n_points, len(strengths))))[0].T
    return (coloured(rng, density, n_t, len(strengths)) * np.sqrt(strengths)) @ shapes


def decompose(function, record, **options):
    """The result, and whether the call warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bd.QualityWarning)
        result = function(record, **QUIET | options)
    return result, any(w.category is bd.QualityWarning for w in caught)


def decibels(ratio):
    return 10 * np.log10(ratio)


def bias(result, density):
    """In dB, the worse of the leading eigenvalue's mean errors from 0.05 to 0.25 and from there to 0.49."""
    ratio = result.eigenvalue[:, 0] / density(result.band)
    return max(
        (decibels(float(ratio.sel(band=slice(*f)).mean())) for f in ((0.05, 0.25), (0.25, 0.49))), key=abs
    )


def slopes(exponents=range(1, 8), seeds=5):
    print("\nSlopes: the worst bias in dB, the records that warn, and the worst bias after the remedy")
    print(f"{'':17}" + "".join(f"{f'f^-{slope}':>19}" for slope in exponents))
    faults = []
    for name, (function, options) in ESTIMATORS.items():
        cells = []
        for slope in exponents:
            density, rows = power_law(slope), []
            for seed in range(seeds):
                record = with_modes(np.random.default_rng([slope, seed]), density, 4096, 8)
                result, warned = decompose(function, record, dt=1.0, **options)
                before = bias(result, density)
                if leaks := [f for f in result.spod.diagnose() if f.kind == "leakage"]:
                    result, _ = decompose(function, record, dt=1.0, **options | leaks[0].remedy)
                rows.append((before, warned, bias(result, density)))
            before, warned, after = np.array(rows).T
            cells.append(
                f"{max(before, key=abs):+8.1f} {warned.sum():.0f}/{seeds} {max(after, key=abs):+6.1f}"
            )
            if np.any((abs(before) > 1) & (warned == 0)) or np.any(abs(after) > 1):
                faults.append(f"{name} is over 1 dB off on f^-{slope}, silently or after its remedy.")
        print(f"{name:17}" + "".join(cells))
    return faults


def sound_record(rng):
    """256 to 8,192 snapshots of 1 to 300 points: white, red or humped, some with modes or a tone."""
    n_t, n_points = int(2 ** rng.uniform(8, 13)), int(300 ** rng.uniform())
    peak, damping = rng.uniform(0.03, 0.3), rng.uniform(0.2, 0.7)
    density = [
        power_law(0),
        power_law(1, 10 ** rng.uniform(-3, -1)),
        power_law(5 / 3, 10 ** rng.uniform(-2, -1)),
        lambda f: 0.01 + 1 / ((1 - (f / peak) ** 2) ** 2 + (2 * damping * f / peak) ** 2),
    ][rng.integers(4)]
    if n_points < 3 or rng.random() < 0.5:
        record = coloured(rng, density, n_t, n_points)
    else:
        record = with_modes(rng, density, n_t, n_points)
        record += 0.1 * np.sqrt(density(0.5) / n_points) * rng.standard_normal(record.shape)
    if rng.random() < 0.3:
        phase = 2 * np.pi * (peak * np.arange(n_t)[:, None] + rng.random(n_points))
        record += np.sqrt(60 * density(peak) / n_t / n_points) * np.cos(phase)
    return record


def sound(count=500):
    print(f"\nSound records that warn, of {count}")
    faults = []
    for name in ("bSPOD", "bSPOD, Hann", "Welch"):
        function, options = ESTIMATORS[name]
        options = {key: value for key, value in options.items() if key != "n_fft"}
        records = (sound_record(np.random.default_rng(seed)) for seed in range(count))
        warned = sum(decompose(function, record, dt=1.0, **options)[1] for record in records)
        print(f"{name:17}{warned:4}")
        if warned > count / 100:
            faults.append(f"{name} warns of {warned} sound records.")
    return faults


def dropped_frames(exponents=(0, 5 / 3, 3, 5), runs=(1, 4, 20, 160)):
    print("\n2% of frames dropped: the worst change in dB of any band up to 0.9 of Nyquist")
    print(f"{'in runs of':17}" + "".join(f"{run:8}" for run in runs))
    n_t, faults = 8000, []
    for slope in exponents:
        rng, cells = np.random.default_rng(0), []
        values = coloured(rng, power_law(slope, 0.01), n_t, 32)
        record = xr.DataArray(values, {"time": np.arange(n_t) * 1.0}, ("time", "x"))
        options = {"n_f": 100, "f_range": (0, 0.449), "window": ("tukey", 0.2), "uneven": "interpolate"}
        whole = decompose(bd.bspod, record, **options)[0].all_eigenvalues.sum("order").values
        for run in runs:
            starts = run * rng.choice(np.arange(1, n_t // run - 1), n_t // 50 // run, replace=False)
            result = decompose(
                bd.bspod, record.drop_isel(time=np.add.outer(starts, np.arange(run)).ravel()), **options
            )[0]
            cells.append(max(decibels(result.all_eigenvalues.sum("order").values / whole), key=abs))
        print(f"{f'f^-{slope:.2g}':17}" + "".join(f"{cell:+8.2f}" for cell in cells))
        if max(map(abs, cells)) > 0.3:
            faults.append(f"Dropped frames change f^-{slope:.2g} by over 0.3 dB.")
    return faults


def missing_values(frequencies=(0.0213, 0.1371, 0.2671, 0.4519)):
    print("\n20% of values missing: a tone's power over its true one")
    print(f"{'at the frequency':32}" + "".join(f"{f:8}" for f in frequencies))
    n_t, n_points, rng, faults = 4000, 32, np.random.default_rng(0), []
    patterns = {
        "singly": rng.random((n_t, n_points)) < 0.2,
        "in runs of 10": (rng.random((n_t // 10, n_points)) < 0.2).repeat(10, axis=0),
        "at half the points": rng.random((n_t, n_points)) < 0.4 * (np.arange(n_points) % 2),
        "in whole frames": rng.permutation(n_t)[:, None] < 0.2 * n_t,
        "in one outage": abs(np.arange(n_t)[:, None] - 1500) < 0.1 * n_t,
    }
    for name, gaps in patterns.items():
        for missing in ("interpolate", "mean"):
            cells = []
            for f in frequencies:
                record = np.cos(2 * np.pi * f * np.arange(n_t)[:, None] + np.arange(n_points))
                record = np.where(gaps, np.nan, record + 0.3 * rng.standard_normal(record.shape))
                result, _ = decompose(bd.bspod, record, dt=1.0, missing=missing, n_modes=3)
                cells.append(float(result.spod.tones().power.max()) / (n_points / 2))
            print(f"{f'{name}, {missing}':32}" + "".join(f"{cell:8.2f}" for cell in cells))
            if max(abs(cell - 1) for cell in cells) > 0.1:
                faults.append(f"With values missing {name}, {missing!r} leaves a tone over 10% off.")
    return faults


def noise(ratios=(0, 1, 10, 30), n_t=16_000, n_points=1000, estimators=("bSPOD", "bSPOD, Hann", "Welch")):
    print("\nNoise: the bias in dB of the eigenvalue and of its estimate, and how often 95% intervals cover")
    print(f"{'noise over mode':17}" + "".join(f"{ratio:20}" for ratio in ratios))
    rng, faults = np.random.default_rng(0), []
    modes = with_modes(rng, power_law(0), n_t, n_points, (1, 0.3)).astype(np.float32)
    unit = rng.standard_normal(modes.shape, np.float32) / np.float32(2 * n_points) ** 0.5
    for name in estimators:
        function, options = ESTIMATORS[name]
        options, cells = options | ({"n_f": 32} if function is bd.bspod else {"n_fft": n_t // 16}), []
        for ratio in ratios:
            result, truth = (
                decompose(function, modes + ratio**0.5 * unit, dt=1.0, **options)[0],
                1 + ratio / n_points,
            )
            bounds = result.spod.confidence(0.95)
            raw, estimate = (decibels(float(x.mean()) / truth) for x in (result.eigenvalue, bounds.estimate))
            cover = float(((bounds.lower <= truth) & (truth <= bounds.upper)).mean())
            cells.append(f"{raw:+9.2f}{estimate:+6.2f}{cover:5.0%}")
            if abs(estimate) > 0.5 or not 0.9 <= cover <= 0.99:
                faults.append(f"{name} with noise of {ratio} times the mode: {cells[-1]}.")
        print(f"{name:17}" + "".join(cells))
    return faults


def wake(from_rest=None):
    """The packaged wake, and the same flow from rest if its file is given."""
    print("\nA square cylinder's wake")
    record, faults = bd.datasets.wake(), []
    options = {"weights": bd.weights.cell_sizes(record), "n_modes": 3}
    if from_rest:
        record = xr.load_dataset(from_rest)
        options["weights"] = record.cell_volume
        result, warned = decompose(bd.bspod, record, **options)
        drifts = [f for f in result.spod.diagnose() if f.kind == "drift"]
        print("From rest:", *drifts)
        if not (warned and drifts):
            faults.append("The wake's start-up transient is not reported.")
        record = record.sel(time=slice(70, None))
    result, warned = decompose(bd.bspod, record, window="hann", **options)
    tones = result.spod.tones().to_dataframe().sort_values("harmonic")
    print(tones[["frequency", "power", "fundamental", "harmonic", "aliased"]].to_string(index=False))
    if warned or abs(tones.fundamental - 0.16).max() > 5e-4:
        faults.append("The settled wake warns, or its fundamental is not 0.160.")
    if list(tones.harmonic[:8]) != list(range(1, 9)) or list(tones.aliased[:8]) != [False] * 6 + [True] * 2:
        faults.append("The wake's harmonics are not 1 to 8, with 7 and 8 aliased.")
    return faults


def cavity(path):
    record = bd.open_record(path)["u"].load()
    found = [
        f for function in (bd.bspod, bd.welch_spod) for f in decompose(function, record)[0].spod.diagnose()
    ]
    print("\nFindings on the cavity:", *found or ["none"])
    return [f"The cavity record has {f}" for f in found]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wake", metavar="FILE", help="the wake from rest: NetCDF with u, v and cell_volume")
    parser.add_argument("--cavity", metavar="FILE", help="cavityPIV.mat of SpectralPOD/spod_matlab")
    args = parser.parse_args()
    faults = slopes() + sound() + dropped_frames() + missing_values() + noise() + wake(args.wake)
    faults += cavity(args.cavity) if args.cavity else []
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
