"""Each check fails on the fault that it is for, and none on data that fit."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf
from scpf_torch.checks.record import FitRecord
from scpf_torch.checks.review import FILTER_CHECKS, SERIES
from scpf_torch.checks.table import widening
from scpf_torch.core.columns import part

SQUARE, NOISE, SCANS = [-30, 30, -30, 30], 0.2, 30
STARS = np.random.default_rng(0).uniform(-25, 25, (14, 2))


class Offset(scpf.Model):
    """A catalogue, seen through an offset that is fixed or takes steps."""

    survival, method = 1.0, "laplace"
    objects = scpf.GaussianMixture(np.ones(len(STARS)), STARS, 1e-8 * np.eye(2))

    def __init__(self, step=0.0, clutter=4.0):
        self.step, self.clutter = step, scpf.Clutter(scpf.Poisson(clutter), region=SQUARE)

    def initial(self):
        return {"offset": pyro.sample("start", dist.Normal(torch.zeros(2), 0.5).to_event(1))}

    def transition(self, parent, scan):
        if not self.step:
            return parent
        step = pyro.sample("step", dist.Normal(torch.zeros(2), self.step).to_event(1))
        return {"offset": parent["offset"] + step}

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.Position(NOISE, parent["offset"]), 0.9, self.clutter)


def scans(places=lambda t, rng: STARS, noise=NOISE, detection=0.9, clutter=4, sensors=(None,)):
    rng, made = np.random.default_rng(1), []
    for t in range(SCANS):
        true = rng.normal(places(t, rng), noise)
        false = rng.uniform(-30, 30, (clutter, 2))
        points = np.r_[true[rng.random(len(true)) < detection], false]
        made.append(scpf.Scan(t, points, sensor=sensors[t % len(sensors)]))
    return made


def failed(result):
    rows = result.checks[~result.checks["passed"]]
    assert set(rows["message"]) <= set(result.warnings)
    return {row.check: row for row in rows.itertuples()}


def value(result, check):
    return result.checks.set_index("check")["value"][check]


@pytest.mark.parametrize("filter", ["phd", "so-phd", "cphd", "pmb"])
def test_data_that_fit_pass_with_their_error_bars_untouched(filter):
    result = scpf.infer(Offset(), scans(), filter=filter)
    assert not result.warnings and not widening(result.checks)
    assert set(result.checks["check"]) >= set(FILTER_CHECKS) - {"widening", "halo", "spread"}
    for check in ("size", "detected", "unexplained"):
        assert value(result, check) == pytest.approx(1, abs=0.2)


def test_the_likeliest_particle_passes_too():
    result = scpf.infer(Offset(0.1), scans(), method="guided", particles=30)
    assert not failed(result).keys() & set(FILTER_CHECKS)


def test_dense_clutter_does_not_bias_the_size():
    result = scpf.infer(Offset(clutter=600), scans(clutter=600), filter="pmb")
    assert not result.warnings
    assert value(result, "size") == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("factor", [2, 3])
def test_wide_innovations_are_measured_and_widen_the_error_bars(factor):
    result = scpf.infer(Offset(), scans(noise=[NOISE, factor * NOISE]), filter="pmb")
    row = failed(result)["size"]
    assert row.where.endswith(", y") and row.value == pytest.approx(factor, rel=0.25)
    due = factor * NOISE / np.sqrt(0.9 * len(STARS) * SCANS)
    for table in (result.parent, result.filtered):
        assert 0.8 * due < table["offset_1_sd"].iloc[-1] < 2 * due
    assert any("error bars were multiplied" in warning for warning in result.warnings)


def test_narrow_innovations_are_no_fault():
    result = scpf.infer(Offset(), scans(noise=NOISE / 3))
    assert not result.warnings and value(result, "size") < 0.5


def test_a_jump_is_reported_where_it_happened():
    result = scpf.infer(Offset(0.05), scans(lambda t, _: STARS + 8 * (t >= 17)), filter="phd")
    assert failed(result)["lost"].where in ("time 17", "times 17 to 18")


@pytest.mark.parametrize(("stated", "harmful"), [(0.03, True), (0.5, False)])
def test_large_steps_fail_only_where_the_scans_do_not_measure_them_well(stated, harmful):
    signs = np.random.default_rng(3).choice([-1, 1], (SCANS, 2))
    path = (4 if harmful else 2.5) * stated * signs.cumsum(0)
    result = scpf.infer(Offset(stated), scans(lambda t, _: STARS + path[t] - path[0]))
    assert ("steps" in failed(result)) == bool(result.warnings) == harmful


def test_draws_are_widened_with_the_error_bars():
    result = scpf.infer(Offset(), scans(noise=2 * NOISE))
    assert widening(result.checks)["offset_0"] > 1.5
    drawn = result.sample(2000)["offset_0"].std(0)
    np.testing.assert_allclose(drawn, result.parent["offset_0_sd"], rtol=0.1)


def test_a_stalled_sensor_is_reported_from_its_first_copy():
    recording = scans()
    recording[20:] = [scpf.Scan(t, recording[19].detections) for t in range(20, SCANS)]
    assert failed(scpf.infer(Offset(0.05), recording))["frozen"].where == "times 20 to 29"


def test_a_blank_scan_is_not_a_lost_scene():
    recording = scans()
    recording[12] = scpf.Scan(12, np.zeros((0, 2)))
    assert not scpf.infer(Offset(0.05), recording).warnings


def test_a_mirrored_catalogue_is_never_found():
    result = scpf.infer(Offset(), scans(lambda t, _: STARS * [1, -1]), filter="phd")
    assert {"lost", "unexplained"} <= failed(result).keys()
    nothing = scpf.infer(Offset(), scans(detection=0))
    assert "never found" in failed(nothing)["found"].message


def test_a_sensor_with_an_offset_of_its_own_is_named():
    recording = scans(lambda t, _: STARS + np.array([0.25, 0]) * (t % 5 == 4), sensors="aaaab")
    result = scpf.infer(Offset(), recording)
    rows = result.checks.query("check == 'bias' and not passed")
    assert any(where.startswith("sensor b") and where.endswith("x") for where in rows["where"])


def test_a_constant_that_creeps_is_revised_too_much():
    result = scpf.infer(Offset(), scans(lambda t, _: STARS + np.array([0.01 * t, 0])))
    assert failed(result)["revision"].where.startswith("offset_0")
    assert widening(result.checks)["offset_0"] > 2


@pytest.mark.parametrize(
    ("matrix", "word"), [([[0, 1], [-1, 0]], "rotation"), ([[1, 0], [0, 1]], "scale")]
)
def test_a_pattern_across_the_field_is_named(matrix, word):
    result = scpf.infer(Offset(0.05), scans(lambda t, _: STARS + 0.015 * STARS @ matrix))
    assert f"include a {word}" in failed(result)["field"].message


def test_errors_that_repeat_widen_a_constant_though_their_size_is_right():
    own = np.random.default_rng(2).normal(0, 0.15, STARS.shape)
    result = scpf.infer(Offset(), scans(lambda t, _: STARS + own, noise=0.13))
    assert "correlation" in failed(result) and "size" not in failed(result)
    assert min(widening(result.checks).values()) > 2


@pytest.mark.parametrize(
    ("check", "given"),
    [
        ("detected", {"detection": 0.45}),
        ("unexplained", {"clutter": 25}),
        ("doubled", {"places": lambda t, _: np.r_[STARS, STARS]}),
    ],
)
def test_wrong_counts_fail_their_own_check(check, given):
    assert check in failed(scpf.infer(Offset(), scans(**given), filter="pmb"))


class Scene(scpf.Model):
    """Objects that are born, and no parent."""

    birth = scpf.UniformBirth(SQUARE, scpf.Poisson(0.1), initial=scpf.Poisson(len(STARS)))

    def sensor(self, parent, scan):
        rate = parent["log_rate"].exp() if parent else 4.0
        clutter = scpf.Clutter(scpf.Poisson(rate), region=SQUARE)
        return scpf.Sensor(scpf.Position(NOISE), 0.9, clutter)


class Rate(Scene):
    """The same, with a clutter rate that wanders."""

    def initial(self):
        return {"log_rate": torch.tensor(2.5)}

    def transition(self, parent, scan):
        return {"log_rate": pyro.sample("log_rate", dist.Normal(parent["log_rate"], 0.1))}


def rate_of(recording):
    return scpf.infer(Rate(), recording, method="bootstrap", particles=8, filter="pmb")


@pytest.mark.parametrize(
    ("first", "kept", "fails"), [(17, 5, True), (17, 12, False), (28, 0, False)]
)
def test_objects_that_vanish_together_fail_but_in_the_last_scans(first, kept, fails):
    result = scpf.infer(
        Scene(), scans(lambda t, _: STARS[: kept if t >= first else None]), filter="pmb"
    )
    assert [row.where for row in failed(result).values()] == ["time 17"] * fails
    assert ("vanished" in failed(result)) == fails


def test_objects_that_are_seen_in_two_places_by_turns_alternate():
    result = scpf.infer(Scene(), scans(lambda t, _: STARS + 3 * (t % 2)), filter="pmb")
    assert "alternating" in failed(result)


def test_a_learned_rate_passes_on_even_clutter_and_fails_where_half_the_field_goes_dark():
    recording = scans(clutter=12)
    checks = rate_of(recording).checks.set_index("check")
    assert checks["passed"][["halo", "spread"]].all()
    recording[15:] = [
        scpf.Scan(x.time, x.detections[x.detections[:, 1] > 0]) for x in recording[15:]
    ]
    assert "have y below" in failed(rate_of(recording))["spread"].message


def test_a_tracker_is_told_of_a_dark_side_that_held_few_of_its_objects():
    recording = scans(lambda t, _: STARS[STARS[:, 0] < 0], clutter=10)
    recording[15:] = [
        scpf.Scan(x.time, x.detections[x.detections[:, 0] < 0]) for x in recording[15:]
    ]
    assert "have x above" in failed(scpf.infer(Scene(), recording))["spread"].message


def test_outliers_that_a_learned_rate_takes_in_leave_a_halo():
    def places(t, rng):
        return STARS + 5 * NOISE * np.eye(2)[t % 2] * rng.choice(
            [-1, 0, 0, 0, 0, 0, 1], (len(STARS), 1)
        )

    assert "halo" in failed(rate_of(scans(places, clutter=12)))


def test_errors_that_lean_to_one_side_fail_though_their_size_is_right():
    def places(t, rng):
        return STARS + np.outer(rng.exponential(NOISE, len(STARS)), [0, -1])

    rows = failed(scpf.infer(Offset(), scans(places, noise=[NOISE, 0])))
    assert list(rows) == ["skew"] and rows["skew"].where.endswith(", y")


@pytest.mark.parametrize(("slip", "fails"), [(40, False), (127, True)])
def test_one_large_step_widens_the_error_bars_round_it_and_fails_only_at_the_end(slip, fails):
    rng, times = np.random.default_rng(0), np.arange(130)
    path = rng.normal(0, 0.04, (130, 2)).cumsum(0) + np.outer(times >= slip, [0.5, 0])
    recording = [scpf.Scan(t, rng.normal(STARS + path[t], NOISE)) for t in times]
    result = scpf.infer(Offset(0.04), recording)
    assert ("steps" in failed(result)) == bool(result.warnings) == fails
    deviation = result.parent["offset_0_sd"]
    assert deviation[slip] > 1.5 * deviation[10]
    assert (abs(result.parent["offset_0"] - path[:, 0]) < 3.5 * deviation).all()


def test_a_crowd_is_sampled_by_the_same_objects_in_each_scan():
    class Crowd(Offset):
        places = np.stack(np.meshgrid(*[np.arange(-25.0, 25, 5)] * 2), -1).reshape(-1, 2)
        objects = scpf.GaussianMixture(np.ones(100), places, 1e-8 * np.eye(2))

    tracker = scpf.Filter(Crowd(), history=True, filter="pmb")
    for scan in scans(lambda t, _: Crowd.places, clutter=30)[:3]:
        tracker.step(scan)
    (fit,) = FitRecord(part(tracker.state(), "checks")).sensors()
    assert fit.counts.held.tolist() == [100] * 3
    assert np.unique(fit.looks.label, return_counts=True)[1].tolist() == [3] * 64
    assert np.bincount(fit.strays.scan).tolist() == [16] * 3


def test_a_restored_filter_gives_the_same_checks():
    recording = scans(noise=2 * NOISE, sensors="ab")
    whole, resumed = (scpf.Filter(Offset(0.05), history=True) for _ in range(2))
    for index, scan in enumerate(recording):
        if index == 11:
            resumed.restore(whole.state())
        for tracker in (whole, resumed)[: 1 + (index >= 11)]:
            tracker.step(scan)
    for table in ("checks", "parent"):
        one, other = (getattr(tracker.result(), table) for tracker in (whole, resumed))
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.mark.parametrize("more", [0, 3])
def test_a_state_without_a_record_is_checked_from_there_on(more):
    recording, first = scans(), scpf.Filter(Offset(), history=True)
    for scan in recording[:4]:
        first.step(scan)
    second = scpf.Filter(Offset(), history=True)
    second.restore({k: x for k, x in first.state().items() if not k.startswith("checks/")})
    for scan in recording[4 : 4 + more]:
        second.step(scan)
    result = second.result()
    assert result.diagnostics["matched"].notna().tolist() == [False] * 4 + [True] * more
    assert not result.warnings


def test_a_live_filter_reports_its_last_fit_and_keeps_no_record():
    recording, live = scans()[:5], scpf.Filter(Offset())
    with pytest.raises(scpf.InputError, match="needs a step"):
        live.last_fit()
    for scan in recording:
        live.step(scan)
    last = scpf.infer(Offset(), recording).diagnostics.iloc[-1]
    assert live.last_fit() == pytest.approx(last[list(SERIES)].to_dict())
    assert not any(name.startswith("checks/") for name in live.state())


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("length", [1, 2, 3])
def test_a_few_empty_scans_can_be_checked(length):
    result = scpf.infer(Offset(0.1), [scpf.Scan(t, np.zeros((0, 2))) for t in range(length)])
    assert result.diagnostics["matched"].tolist() == [0] * length
