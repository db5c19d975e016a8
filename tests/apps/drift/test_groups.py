"""Recordings whose objects form groups that move differently."""

import numpy as np
import pandas as pd
import pytest
from scpf_torch.models.drift import Drift

import scpf_torch as scpf
from experiments.microscopy.groups import Population, scene

XY, FRAMES = ["x", "y"], 30
STARS, HOT = Population(12, noise=0.15), Population(20, on_sensor=True)
BEADS, CELLS = Population(6), Population(18, walk=0.5, flow=(0.6, 0))


def run(table, **settings):
    recording = scpf.read_scans(table)
    model = Drift.build(scpf.DriftSettings(**settings), recording)
    return model, scpf.infer(model, recording)


def tuned(table, **settings):
    return scpf.tune_drift(scpf.DriftSettings(**settings), scpf.read_scans(table))


def holds(result, drift):
    sd = result.parent[["x_sd", "y_sd"]].to_numpy()[1:]
    return (np.abs(result.parent[XY].to_numpy() - drift)[1:] < 4.5 * sd).all() and sd.max() < 0.1


@pytest.fixture(scope="module")
def dithered():
    table, drift = scene([STARS, HOT], 0, FRAMES, step=4)
    return table, drift, *run(table)


@pytest.mark.slow
def test_stars_give_the_drift_among_more_hot_pixels_and_the_choice_is_a_warning(dithered):
    _, drift, model, result = dithered
    assert holds(result, drift) and model.settings.follow == "stuck"
    (warning,) = result.warnings
    assert "follows 12 objects that keep" in warning and "ignores 20 points fixed" in warning
    motions = result.tables["groups"].set_index("group")[XY]
    assert motions.loc["stuck"].to_numpy() == pytest.approx(drift, abs=0.3)
    assert motions.loc["fixed"].to_numpy() == pytest.approx(0 * drift, abs=0.1)


@pytest.mark.slow
def test_the_saved_settings_repeat_the_choice_without_a_warning(dithered):
    table, drift, model, _ = dithered
    result = run(table, **model.settings.model_dump())[1]
    assert holds(result, drift) and result.warnings == ()


@pytest.mark.slow
def test_follow_chooses_another_group_or_all_and_names_those_that_exist(dithered):
    table = dithered[0]
    assert np.abs(tuned(table, follow=1).estimates.fit.path).max() < 0.1
    assert tuned(table, follow="all").groups is None
    with pytest.raises(scpf.InputError, match=r"follow=moving names none .* 1: 20 points fixed"):
        tuned(table, follow="moving")


@pytest.mark.slow
def test_a_few_stuck_beads_give_the_drift_among_crawling_cells():
    table, drift = scene([BEADS, CELLS], 0, FRAMES)
    result = run(table)[1]
    assert holds(result, drift) and result.warnings[0].startswith("two groups move differently")
    assert len(result.warnings) == 1
    last = result.objects.query("frame == 20 and weight > 0.5")["kind"].value_counts()
    assert (last["stuck"], last["moving"]) == (6, pytest.approx(18, abs=2))


@pytest.mark.parametrize(
    "populations, step, kinds, follow",
    [
        ([STARS, HOT], 0.15, ["fixed", "stuck"], "stuck"),
        ([BEADS, CELLS], 0, ["moving", "fixed"], "fixed"),
        ([Population(10, walk=0.3), HOT], 1, ["fixed", "moving"], "moving"),
        ([STARS, Population(7, flow=(0.1, 0.1))], 0.3, ["stuck", "stuck"], "stuck"),
    ],
    ids=["slight drift", "flow on a still stage", "shaken movers", "sliding sheet"],
)
def test_groups_are_told_apart_by_how_they_move(populations, step, kinds, follow):
    tuning = tuned(scene(populations, 0, FRAMES, step)[0])
    assert [group.kind for group in tuning.groups.members] == kinds
    assert tuning.settings.follow == follow


@pytest.mark.parametrize(
    "populations, step",
    [
        ([Population(20, speed=0.3)], 0.3),
        ([Population(12, walk=0.15), Population(12, walk=0.6)], 0.3),
        ([STARS, Population(1, flow=(2, 1))], 0),
    ],
    ids=["own velocities", "slow and fast", "one satellite"],
)
def test_objects_that_differ_but_share_the_drift_are_one_group(populations, step):
    assert tuned(scene(populations, 0, FRAMES, step)[0]).groups is None


def wells(population):
    (one, first), (other, second) = (scene([population], seed, 20, step=1) for seed in (0, 1))
    table = pd.concat([one.assign(well="A1"), other.assign(well="B2")], ignore_index=True)
    drift = np.vstack([first[one["frame"]], second[other["frame"]]])
    order = table["frame"].argsort(kind="stable")
    return table.iloc[order], drift[order]


@pytest.mark.slow
def test_the_values_of_an_unused_column_are_each_corrected_by_their_own_drift():
    table, drift = wells(STARS)
    model, result = run(table)
    assert "does not share channel well=" in result.warnings[0]
    recording = scpf.read_scans(table)
    expected = (table[XY].to_numpy() - drift)[recording.rows]
    assert model.correct(recording, result) == pytest.approx(expected, abs=0.3)


def test_moving_objects_in_an_unused_columns_groups_get_a_warning():
    (check,) = tuned(wells(Population(15, walk=0.2))[0]).checks
    assert not check.passed and "--only well=A1" in check.message


def test_a_column_whose_values_drift_alike_changes_nothing():
    table = scene([STARS], 0, 20)[0]
    tuning = tuned(table.assign(side=np.where(table["x"] > 250, "left", "right")))
    assert tuning.channels is None and not tuning.checks
