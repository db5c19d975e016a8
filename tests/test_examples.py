"""Each example runs as a script, and finds its truth."""

import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "models" / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_an_example_finds_its_truth_within_error_bars_far_below_its_prior(path):
    names = runpy.run_path(str(path), run_name="__main__")
    result, truth = names["result"], names["truth"].parent
    assert result.warnings == ()
    for name in result.quantities:
        errors, sd = (result.parent[name] - truth[name])[1:], result.parent[f"{name}_sd"][1:]
        assert (errors**2).mean() < 3.5**2 * (sd**2).mean()
        assert sd.median() < (0.6 if name == "rate" else 0.12)
    assert f"images/examples/{path.stem}.png" in (ROOT / "docs" / "examples.md").read_text("utf-8")
