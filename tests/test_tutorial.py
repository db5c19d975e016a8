"""The code of docs/tutorial.md, run as it stands."""

import re
from pathlib import Path

import numpy as np
import pytest

from scpf_torch.cli.models import load_model

PAGE = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module")
def script():
    names = {}
    for block in BLOCKS:
        exec(compile(block, "tutorial.md", "exec"), names)
    return names


def test_the_pointing_is_as_good_as_the_page_says(script):
    errors, reported = script["errors"], script["result"].parent
    for axis in "xy":
        assert np.sqrt(np.mean(errors[axis] ** 2)) == pytest.approx(0.06, rel=0.35)
        assert reported[f"{axis}_sd"].mean() == pytest.approx(0.06, rel=0.2)
    assert np.sqrt(np.mean((errors["roll"] / reported["roll_sd"]) ** 2)) < 1.5
    assert script["result"].warnings == ()


def test_each_star_keeps_one_label(script):
    assert script["result"].objects["label"].nunique() == 30


def test_the_live_correction_undoes_the_pointing(script):
    pointing = script["truth"].parent.loc[9, ["x", "y"]].to_numpy(float)
    assert script["correction"] == pytest.approx(-pointing, abs=0.25)


def test_the_first_three_blocks_are_a_model_file(tmp_path):
    (tmp_path / "telescope.py").write_text("\n".join(BLOCKS[:3]))
    assert load_model(str(tmp_path / "telescope.py")).__name__ == "Telescope"
