"""Run the notebooks and store their outputs, with the figures in few colours to keep them small."""

import base64
import io
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parents[1] / "notebooks"
# The cavity record's licence is not ours, so that notebook is kept without what it draws from it.
NAMES = ("1_first_tour", "2_comparison_with_welch", "3_larger_than_memory")


def smaller(png: str) -> str:
    picture, packed = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(packed, "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


os.environ.pop("MPLBACKEND", None)
for name in NAMES:
    path = FOLDER / f"{name}.ipynb"
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as work:
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": work}}).execute()
    for data in (output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())):
        if "image/png" in data:
            data["image/png"] = smaller(data["image/png"])
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size / 1e3:.0f} kB")
