"""The notebook and the page on Python run, and find the drift."""

import re
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from scpf_torch.report import figures

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
def test_notebook_shows_its_bar_result_and_figure_and_finds_the_truth(tmp_path, monkeypatch):
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(DOCS / "notebook.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, startup_timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output["data"] for output in outputs if "data" in output]
    bar, result = (each["text/html"] for each in shown if "text/html" in each)
    assert ('<progress value="1" max="1">' in bar, "offset_1" in result) == (True, True)
    assert sum("image/png" in each for each in shown) == 1
    printed = "".join(output["text"] for output in outputs if output.get("name") == "stdout")
    error, stated, moved, deviation, true = map(float, re.findall(r"-?\d+\.\d+", printed))
    assert error < 3 * stated < 0.3
    assert abs(moved - true) < 3 * deviation < 0.3


@pytest.mark.slow
def test_the_examples_of_the_pages_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "sections", lambda view: [])
    names = {}
    page = "".join((DOCS / x).read_text(encoding="utf-8") for x in ("python.md", "tensorboard.md"))
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    pd.testing.assert_frame_equal(names["again"].parent, names["result"].parent)
    assert sorted(path.parent.name for path in tmp_path.glob("runs/*/events*")) == ["cphd", "phd"]
