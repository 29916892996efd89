"""bSPOD against Welch SPOD at equal bandwidth, on the paper's signal.

Its tones lie on or off the Fourier grid, and it is periodic in the record or cut from a longer series.

Columns, with frequencies in Hz and the rest relative to the analytic values:

  found      how many of the five tones `tones()` lists
  f, power   the worst error of those tones
  raw f, raw power
             the worst error when all five are read from the leading eigenvalue of their band, as in the paper
  scatter    standard deviation of the leading eigenvalue from 150 to 400 Hz, where there is no tone
  leakage    median third eigenvalue over the true first, from 40 to 400 Hz; the signal has no third mode
  near       the same from 15 to 40 Hz, among the three lowest tones
"""

import argparse
import warnings

import numpy as np

import bspod_dask as bd

PAPER_TONES = ((5, 23, 3), (3, 25, 8), (6, 30, 5), (5, 75, 3), (5, 125, 6))
# In bins of the whole record's transform: off its grid and off Welch's. The second lands on a band edge.
OFFSETS = (13.37, -0.5, 21.21, -17.13, 8.45)


def estimates(record, n_f):
    options = {"weights": record.attrs["length"] / record.sizes["x"], "mode_shapes": False, "progress": False}
    n_fft = record.sizes["time"] // n_f
    yield "bSPOD", bd.bspod(record, n_f, **options)
    if not record.attrs["periodic"]:
        yield "bSPOD, Tukey 0.2", bd.bspod(record, n_f, window=("tukey", 0.2), **options)
    yield "bSPOD, Hann", bd.bspod(record, n_f, window="hann", **options)
    yield "Welch", bd.welch_spod(record, n_fft, overlap=0.0, window=None, **options)
    yield "Welch, Hann", bd.welch_spod(record, n_fft, overlap=0.0, window="hann", **options)
    yield "Welch, Hann, 50%", bd.welch_spod(record, n_fft, overlap=0.5, window="hann", **options)


def errors(result, record):
    truth = bd.datasets.broadband_tonal_truth(record, result.band)
    true_f, true_power = truth.tone_frequency.values, truth.tone_power.values
    found = result.spod.tones()
    nearest = abs(found.frequency.values[:, None] - true_f).argmin(axis=1)
    is_tone = abs(found.frequency.values - true_f[nearest]) < float(result.bandwidth.median())
    raw = [result.spod.at(f).sel(mode=0) for f in true_f]

    f, eigenvalue, leading = result.band.values, result.eigenvalue.values, truth.eigenvalue.values[:, 0]
    quiet, broadband, near = ((f > low) & (f < high) for low, high in ((150, 400), (40, 400), (15, 40)))
    return {
        "found": len(set(nearest[is_tone])),
        "f": abs(found.frequency.values - true_f[nearest])[is_tone].max(initial=0),
        "power": abs(found.power.values / true_power[nearest] - 1)[is_tone].max(initial=0),
        "raw f": abs(np.array([float(r.frequency) for r in raw]) - true_f).max(),
        "raw power": abs(np.array([float(r.eigenvalue * r.bandwidth) for r in raw]) / true_power - 1).max(),
        "scatter": np.std(eigenvalue[quiet, 0] / leading[quiet]),
        "leakage": np.median(eigenvalue[broadband, 2] / leading[broadband]),
        "near": np.median(eigenvalue[near, 2] / leading[near]),
    }


def compare(n_t, n_x, widths, off_grid, periodic=True):
    """Print one table, and return what is wrong with its answers."""
    bin_width = 1000 / n_t
    tones = [
        (b, f + off_grid * shift * bin_width, k)
        for (b, f, k), shift in zip(PAPER_TONES, OFFSETS, strict=True)
    ]
    record = bd.datasets.broadband_tonal(n_t, n_x, tones=tones, periodic=periodic).compute()
    faults = []
    for n_f in widths:
        case = f"Tones {'off' if off_grid else 'on'} the grid, n_f = {n_f}, bandwidth {n_f * bin_width:g} Hz"
        case += "" if periodic else ", not periodic"
        rows = {name: errors(result, record) for name, result in estimates(record, n_f)}
        print(f"\n{case}\n{'':17}" + "".join(f"{column:>11}" for column in rows["bSPOD"]))
        for name, row in rows.items():
            print(f"{name:17}" + "".join(f"{value:>11.2g}" for value in row.values()))
        ours = rows["bSPOD"]
        if ours["found"] != 5 or ours["f"] > 0.02 * bin_width or ours["power"] > 0.03:
            faults.append(f"{case}: bSPOD misses a tone by more than 0.02 of a bin or 3% in power.")
        if ours["leakage"] >= rows["Welch"]["leakage"]:
            faults.append(f"{case}: bSPOD leaks no less than untapered Welch.")
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="fewer points, and one bandwidth")
    size = (100_000, 16, (50,)) if parser.parse_args().tiny else (100_000, 250, (50, 200))
    warnings.simplefilter("ignore", bd.QualityWarning)  # the tables show the leakage
    faults = [fault for off_grid in (False, True) for fault in compare(*size, off_grid)]
    faults += compare(*size[:2], (50,), off_grid=False, periodic=False)
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
