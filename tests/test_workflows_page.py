"""The examples of docs/workflows.md, in order."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt

from bspod_dask.cli.main import main

PAGE = Path(__file__).parents[1] / "docs" / "workflows.md"


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, names = re.findall(r"```(python|sh)\n(.*?)```", PAGE.read_text("utf-8"), re.S), {}
    assert len(examples) > 10
    for language, text in examples:
        if language == "python":
            exec(compile(text, str(PAGE), "exec"), names)
            plt.close("all")
        else:
            assert [main(shlex.split(line)[1:]) for line in text.splitlines()] == [0] * text.count("\n"), text
