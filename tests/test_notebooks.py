"""Each notebook runs from top to bottom, finds what its text says, and leaves no files behind."""

import json
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Runs a notebook, and returns the value of an expression in its final state."""
    work = tmp_path / "work"
    work.mkdir()
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))

    def run(name, expression, *, figures):
        notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
        notebook.cells.insert(
            0, nbformat.v4.new_code_cell(f"import tempfile; tempfile.tempdir = {str(work)!r}")
        )
        notebook.cells.append(nbformat.v4.new_code_cell(f"import json; print(json.dumps({expression}))"))
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": work}}).execute()
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        assert sum("image/png" in output.get("data", ()) for output in outputs) == figures
        # Dask keeps an empty folder of its own for its locks.
        assert [path for path in work.iterdir() if not path.name.startswith("dask-scratch-space")] == []
        return json.loads(outputs[-1]["text"])

    return run


def test_they_are_stored_small_and_with_their_figures_but_for_the_cavitys():
    """tools/run_notebooks.py stores them. The cavity record's licence keeps its figures out."""
    paths, figures = sorted(FOLDER.glob("*.ipynb")), []
    for path in paths:
        outputs = [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", ())]
        assert not any(output.output_type == "error" or output.get("name") == "stderr" for output in outputs)
        figures.append(sum("image/png" in output.get("data", ()) for output in outputs))
    assert figures == [3, 2, 2, 0] and all(path.stat().st_size < 250_000 for path in paths)


def test_first_tour(execute):
    found = execute("1_first_tour", "tones.frequency.values.tolist()", figures=3)
    harmonics = 0.15989 * np.arange(1, 10)
    np.testing.assert_allclose(found, np.sort(np.minimum(harmonics, 2 - harmonics)), atol=2e-4)


def test_comparison_with_welch(execute):
    rows, leakage = execute("2_comparison_with_welch", "[rows, leakage]", figures=2)
    true, bspod = np.array(rows)[:, :2], np.array(rows)[:, 2:4]
    np.testing.assert_allclose(bspod[:, 0], true[:, 0], atol=1e-9)
    assert all(leakage["window: hann"][name] < leakage["window: None"][name] for name in ("bSPOD", "Welch"))
    assert leakage["window: hann"]["Welch"] < leakage["window: None"]["bSPOD"]


def test_larger_than_memory(execute):
    expression = "[record.nbytes, budget, result.spod.tones().frequency.values.tolist()]"
    size, budget, found = execute("3_larger_than_memory", expression, figures=2)
    assert (size // 10**6, budget) == (320, "150MB")
    np.testing.assert_allclose(found, [23, 25, 30, 75, 125], atol=0.05)


def test_cavity_flow(execute, shared_data, monkeypatch):
    monkeypatch.setenv("BSPOD_CAVITY", str(shared_data.resolve() / "cavity" / "cavityPIV.mat"))
    found = execute("4_cavity_flow", "tones.frequency.values.tolist()", figures=4)
    np.testing.assert_allclose(found, [940, 1540, 2130], atol=6)
