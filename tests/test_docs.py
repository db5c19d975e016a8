"""The manual's code runs, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

import scpf_torch as scpf
from scpf_torch.daughter.filters import FILTERS

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("[RC]*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def run_blocks(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    return names


@pytest.mark.slow
def test_the_readmes_model_gives_the_answer_that_it_prints():
    page = ROOT / "README.md"
    names = run_blocks(page)
    last, true = names["result"].parent.iloc[-1], names["truth"].parent.iloc[-1]
    assert abs(last["size"] - true["size"]) < 3 * last["size_sd"] < true["size"] / 2
    stated = re.search(
        r"([\d.]+) ± ([\d.]+); the truth is ([\d.]+)", page.read_text(encoding="utf-8")
    )
    printed = [last["size"], last["size_sd"], true["size"]]
    assert printed == pytest.approx([float(x) for x in stated.groups()], abs=0.025)


@pytest.mark.slow
def test_the_manuals_model_finds_its_drift():
    names = run_blocks(ROOT / "docs" / "models.md")
    found, true = names["result"].parent, names["truth"].parent
    for axis in ("offset_0", "offset_1"):
        assert (np.abs(found[axis] - true[axis]) <= 4 * found[f"{axis}_sd"]).all()
        assert found[f"{axis}_sd"].iloc[-1] < 0.2 * 19**0.5 / 2  # half of what the prior alone says


def test_the_page_on_pyro_finds_the_biases_and_the_walk():
    names = run_blocks(ROOT / "docs" / "pyro.md")
    biases = names["biases"].iloc[-1][["bias_0", "bias_1", "bias_2"]]
    assert list(biases) == pytest.approx([0.9, 1.4, 0.7], abs=0.03)
    assert list(names["guided"].parent["offset_0"]) == pytest.approx([0, 0.4, 1.1, 0.8], abs=0.06)
    assert float(names["offset"]) == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_its_file_and_heading(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_the_manuals_smoother_drops_the_short_track():
    names = run_blocks(ROOT / "docs" / "smoothers.md")
    assert [names[x].objects["label"].nunique() for x in ("everything", "long_only")] == [2, 1]
    assert names["long_only"].plan.smoothers[-1] == "long tracks"


def test_the_reference_lists_each_public_name_once_and_the_readme_each_page():
    text = "".join(x.read_text(encoding="utf-8") for x in ROOT.glob("docs/reference/*.md"))
    public = [*scpf.api.__all__, *(f"extend.{name}" for name in scpf.extend.__all__)]
    assert sorted(re.findall(r"^::: scpf_torch\.(\S+)", text, re.MULTILINE)) == sorted(public)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [x.name for x in ROOT.glob("docs/*.md") if f"(docs/{x.name})" not in readme] == []


def test_the_package_its_metadata_and_its_citation_have_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert project["version"] == citation["version"] == scpf.__version__


def test_the_page_on_kinds_tells_parked_cars_from_moving_ones():
    names = run_blocks(ROOT / "docs" / "kinds.md")
    found, true = (names[x].objects["kind"].value_counts() for x in ("result", "truth"))
    assert found[true.index].tolist() == pytest.approx(true.tolist(), rel=0.1)


def test_the_guides_filter_counts_each_objects_detections(monkeypatch):
    monkeypatch.setattr("scpf_torch.daughter.filters.FILTERS", dict(FILTERS))
    names = run_blocks(ROOT / "docs" / "filters.md")
    assert names["confirmed"].counts["mean"].round().tolist() == [0, 0, 3, 3, 3]
