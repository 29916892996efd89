"""`bspod demo`: the paper's artificial signal, from a Zarr store to tones and a figure."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bspod_dask.errors import StoreError

if TYPE_CHECKING:
    import xarray as xr

N_T, N_X, N_F = 40_000, 128, 80
_FILES = ("record.zarr", "bspod.zarr", "welch.zarr", "spectrum.png")
_NOTE = "Written by `bspod demo`, which replaces these files each time it runs.\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="bspod-demo", metavar="FOLDER", help="default: bspod-demo")
    parser.set_defaults(quiet=True)  # it tells its own story, in place of the log


def run(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    import bspod_dask as bd

    folder = _own_folder(Path(args.output))
    signal = bd.datasets.broadband_tonal(N_T, N_X, real=True, dtype="float32")
    truth = bd.datasets.broadband_tonal_truth(signal)
    bd.convert(signal.to_dataset(name="u"), folder / "record.zarr", overwrite=True)
    print(f"Record: {N_T:,} snapshots of {N_X} points, two broadband waves and five tones")

    record = bd.open_record(folder / "record.zarr")["u"]
    dx = float(record["x"][1] - record["x"][0])
    result = bd.bspod(record, N_F, weights=dx, store=folder / "bspod.zarr", overwrite=True)
    welch = bd.welch_spod(record, N_T // N_F, weights=dx, store=folder / "welch.zarr", overwrite=True)
    print(f"Both methods use a bandwidth of {float(welch['bandwidth'][0]):g} Hz.\n")

    print(f"{'true':^20}{'bSPOD':^20}{'Welch':^20}\n" + f"{'Hz':>10}{'power':>10}" * 3)
    found = [result.spod.tones(), welch.spod.tones()]
    for frequency, power in zip(truth["tone_frequency"].values, truth["tone_power"].values, strict=True):
        cells = "".join(_nearest(tones, frequency, float(welch["bandwidth"][0])) for tones in found)
        print(f"{frequency:10.3f}{power:10.1f}{cells}")

    figure = Figure(figsize=(9, 5), layout="constrained")
    result.spod.plot_spectrum(ax=figure.add_subplot(), welch=welch)
    figure.savefig(folder / "spectrum.png", dpi=130)
    print(f"\nIn {folder}: record.zarr, bspod.zarr, welch.zarr and spectrum.png")


def _own_folder(folder: Path) -> Path:
    """Only an earlier demo's files may be replaced."""
    note = folder / "ABOUT-THE-DEMO.txt"
    taken = [name for name in _FILES if (folder / name).exists()]
    if taken and not note.exists():
        raise StoreError(f"{folder / taken[0]} exists and is not the demo's. Choose another folder with -o.")
    folder.mkdir(parents=True, exist_ok=True)
    note.write_text(_NOTE)
    return folder


def _nearest(tones: "xr.Dataset", frequency: float, within: float) -> str:
    distance = abs(tones["frequency"].values - frequency)
    if not len(distance) or distance.min() > 0.6 * within:
        return f"{'not resolved':>20}"
    tone = tones.isel(tone=int(distance.argmin()))
    return f"{float(tone['frequency']):10.3f}{float(tone['power']):10.1f}"
