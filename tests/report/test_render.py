"""The images rendered before and after a correction."""

from types import SimpleNamespace

import numpy as np
import pytest

import scpf_torch as scpf
from scpf_torch.report.render import rendering
from scpf_torch.report.view import View


def view(points, drift):
    recording = scpf.Recording(np.arange(2000.0), np.arange(2001), points + drift)
    return View(SimpleNamespace(tables={}), recording, points)


def test_the_images_close_in_on_a_spot_and_its_whole_trail():
    rng = np.random.default_rng(0)
    points = rng.normal(rng.uniform(0, 20_000, (5, 2))[rng.integers(5, size=2000)], 5)
    found = rendering(view(points, np.linspace([0, 0], [300, 100], 2000)))
    before, after = found.images
    assert 300 < found.extent[1] - found.extent[0] < 600
    assert before.sum() == pytest.approx(after.sum()) and after.max() > 4 * before.max()


def test_there_are_no_images_where_nothing_became_sharper():
    points = np.random.default_rng(0).uniform(0, 100, (2000, 2))
    assert rendering(view(points, 0.0)) is None
    assert rendering(view(points, np.linspace([0, 0], [1, 1], 2000))) is None
