"""Draw the README's figure, docs/wake.png."""

from pathlib import Path

from matplotlib.figure import Figure

import bspod_dask as bd

record = bd.datasets.wake()
result = bd.bspod(record, n_f=4, window="hann", weights=bd.weights.cell_sizes(record))
figure = Figure((10.5, 4.0), layout="constrained")
axes = figure.subplot_mosaic("ab;ac", width_ratios=(1, 1))
result.spod.plot_spectrum(strouhal=(1, 1), modes=0, confidence=None, ax=axes["a"])
axes["a"].legend(fontsize="small", loc="upper right", framealpha=1)
view = {"strouhal": (1, 1), "xlim": (-2, 15), "ylim": (-3.2, 3.2), "colorbar": False}
for key, frequency in (("b", 0.16), ("c", 0.32)):
    ax = result.spod.plot_mode(frequency, variable="v", ax=axes[key], **view)
    ax.set_title(f"v, {ax.get_title()}", fontsize="medium")
axes["b"].set(xlabel="", xticklabels=[])
figure.savefig(Path(__file__).parents[1] / "docs" / "wake.png", dpi=130)
