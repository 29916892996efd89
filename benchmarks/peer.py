"""PySPOD in single precision, from .npy. Runs in an environment of its own, alone or under mpirun."""

import json
import sys

import numpy as np
from harness import report, timed
from pyspod.spod.standard import Standard


def main(task):
    comm = None
    if task["ranks"] > 1:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    params = {
        "time_step": task["dt"],
        "n_space_dims": 2,
        "n_variables": 2,
        "n_dft": task["n_fft"],
        "overlap": 100 * task["overlap"],
        "n_modes_save": 3,
        "dtype": "single",
        "savedir": task["out"],
    }

    def work():
        # Under MPI each rank takes only its own part of the mapped file.
        return Standard(params, comm=comm).fit([np.load(task["input"], mmap_mode="r" if comm else None)])

    spod, figures = timed(work, barrier=comm and comm.Barrier)
    everyone = comm.gather(figures) if comm else [figures]
    if everyone:
        # PySPOD scales by the window's mean, to a tone's power. This gives a density.
        window = np.hamming(task["n_fft"])
        density = spod.eigs[:, 0] * window.mean() ** 2 / (window**2).mean() * task["n_fft"] * task["dt"]
        totals = {"peak": sum(f["peak"] for f in everyone), "seconds": max(f["seconds"] for f in everyone)}
        report(figures | totals | {"answer": density.tolist()})


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
