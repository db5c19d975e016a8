"""A known number of objects keep their labels through long gaps."""

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf
from models.track import Track

ARENA, SCANS = [0, 100, 0, 100], 70


class Arena(scpf.Model):
    filter, motion, survival = "pmb", scpf.ConstantVelocity(0.05), 0.98
    birth = scpf.UniformBirth(ARENA, scpf.Poisson(0.05), 1.0, scpf.Poisson(2))

    def __init__(self, count):
        self.object_count = count

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(0.1), 0.98, scpf.Clutter(scpf.Poisson(1), region=ARENA))


def scene(hidden, starts=((10, 20), (10, 80)), speeds=((1, 0.8), (1, -0.8))):
    """The scans, the paths (T, I, 2), and each detection's object. The default paths cross."""
    rng, scans, owners = np.random.default_rng(0), [], []
    paths = np.array(starts) + np.arange(SCANS)[:, None, None] * np.array(speeds)
    for t, places in enumerate(paths):
        seen = [k for k, gap in enumerate(hidden) if t not in gap]
        points = np.r_[rng.normal(places[seen], 0.1), rng.uniform(0, 100, (1, 2))]
        scans.append(scpf.Scan(t, points))
        owners += [*seen, -1]
    return scans, paths, np.array(owners)


def failed(result):
    return set(result.checks.loc[~result.checks["passed"], "check"])


@pytest.mark.parametrize(
    "hidden", [(range(10, 30), range(45, 60)), (range(30, 45),) * 2, (range(12), range(55, 70))]
)
def test_each_object_has_one_label_and_a_row_in_every_scan(hidden):
    scans, paths, owners = scene(hidden)
    result = scpf.infer(Arena(2), scans)
    pairs = pd.crosstab(owners, result.tables["associations"]["label"]).to_numpy()
    assert pairs.shape == (3, 3) and np.count_nonzero(pairs) == 3
    table = result.tables["associations"].query("label >= 0")
    assert table["link_probability"].isna().tolist() == (~table["label"].duplicated()).tolist()
    assert set(result.tables["joins"]["probability"]) <= set(table["link_probability"])
    assert not result.warnings and (result.counts["mean"] == 2).all()
    for label, rows in result.objects.groupby("label"):
        errors = rows[["x", "y"]].to_numpy() - paths[:, pairs[:, label + 1].argmax() - 1]
        assert (abs(errors) < 4 * rows[["x_sd", "y_sd"]].to_numpy()).all()
        assert rows["x_sd"].max() > 20 * rows["x_sd"].min()


def test_a_join_that_could_as_well_go_the_other_way_is_flagged():
    still = {"starts": [(50, 20), (50, 80)], "speeds": [(0, 0)] * 2}
    scans = scene([range(30, 40)] * 2, **still)[0]
    scans[40:] = [scpf.Scan(x.time, x.detections.flip(1)) for x in scans[40:]]
    result = scpf.infer(Arena(2), scans)
    assert result.tables["joins"]["probability"].tolist() == pytest.approx([0.5] * 2, abs=0.1)
    assert "joins" in failed(result)


@pytest.mark.parametrize(("count", "options"), [(1, {}), (3, {}), (2, {"smooth": False})])
def test_a_count_that_is_wrong_or_cannot_be_applied_fails_a_check(count, options):
    assert "count" in failed(
        scpf.infer(Arena(count), scene([range(10, 30), ()])[0][:45], **options)
    )


def test_a_count_is_a_whole_number_and_needs_births():
    with pytest.raises(scpf.InputError, match="whole number"):
        scpf.Filter(Arena(1.5))
    with pytest.raises(scpf.InputError, match="leave out `birth_rate`"):
        Track.Settings(count=2, birth_rate=0)
