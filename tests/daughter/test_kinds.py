"""Kinds and marks, against a sum over every association and every path of kinds."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import linalg, stats

import scpf_torch as scpf
from tests.scenes import METHODS, tensor

# On a line, a buoy keeps still and a boat has a velocity. Each list has the buoy's value first.
DETECTION, SURVIVAL, BORN, FIRST = [0.6, 0.85], [0.95, 0.7], [0.2, 0.4], [1.5, 0.8]
NOISE, PUSH, SPEED, SPREAD, CLUTTER, DT, SIDE = 0.4, 0.3, 1.2, 3.0, 0.05, 1.5, 200.0
NAMES = ["buoy", "boat"]
MARKS = {
    "shared": (dist.Normal(tensor(2), 1), lambda kind, x: stats.norm(2, 1)),
    "by kind": (
        {"buoy": dist.Normal(tensor(1), 0.7), "boat": dist.Gamma(tensor(6), 2)},
        lambda kind, x: [stats.norm(1, 0.7), stats.gamma(6, scale=0.5)][kind],
    ),
}


class Harbour(scpf.Model):
    reduction = scpf.Reduction(gate=50, prune=0, merge=0)

    def __init__(self, uniform, rates, objects, clutter=1.0):
        def birth(kind):
            counts = scpf.Poisson(BORN[kind]), scpf.Poisson(FIRST[kind])
            if uniform[kind]:
                return scpf.UniformBirth([-SIDE / 2, SIDE / 2], counts[0], SPEED, counts[1])
            spread = np.diag([SPREAD, SPEED][: 1 + kind]) ** 2
            return scpf.GaussianBirth(
                scpf.GaussianMixture([1], [[0] * (1 + kind)], spread), *counts
            )

        switches = [None, None] if rates is None else [{"boat": rates[0]}, {"buoy": rates[1]}]
        self.kinds = {
            name: scpf.Dynamics(motion, birth(k), SURVIVAL[k], switches=switches[k])
            for k, (name, motion) in enumerate(
                zip(NAMES, [scpf.Static(), scpf.ConstantVelocity(PUSH)], strict=True)
            )
        }
        self.marks = {"size": scpf.Mark(objects, dist.Exponential(clutter * tensor(1)))}

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(2.0), CLUTTER / 2)
        detection = dict(zip(NAMES, DETECTION, strict=True))
        return scpf.Sensor(scpf.Position(NOISE, axes=1), detection, clutter, self.marks)


def summed(first, second, uniform, rates, mark):
    """The log density of two scans of (position, size), with every match of one to the other."""
    a, b = rates or (0, 0)
    change = linalg.expm(DT * np.array([[-a, a], [b, -b]]))
    pd, lives = np.array(DETECTION), np.array(SURVIVAL) ** DT
    # The variance that a step adds to the position, by the kind that the object has during it.
    step = [0.0, (SPEED * DT) ** 2 + (PUSH * DT**2 / 2) ** 2]
    paths = [(k, j, change[k, j] * lives[j]) for k in (0, 1) for j in (0, 1)]

    def place(kind, x, more=0.0):
        spread = math.sqrt(SPREAD**2 + NOISE**2 + more)
        return 1 / SIDE if uniform[kind] else stats.norm.pdf(x, 0, spread)

    def seen(kind, z):
        return pd[kind] * mark(kind, z[0]).pdf(z[1])

    def both(y, z):
        total = 0.0
        for k, j, chance in paths:
            trust = 1.0 if uniform[k] else SPREAD**2 / (SPREAD**2 + NOISE**2)
            later = stats.norm(trust * y[0], math.sqrt((1 + trust) * NOISE**2 + step[j]))
            total += FIRST[k] * place(k, y[0]) * seen(k, y) * chance * seen(j, z) * later.pdf(z[0])
        return total

    def early(y):
        gone = 1 - change @ (lives * pd)
        return false(y) + sum(FIRST[k] * place(k, y[0]) * seen(k, y) * gone[k] for k in (0, 1))

    def late(z):
        new = sum(DT * BORN[k] * place(k, z[0]) * seen(k, z) for k in (0, 1))
        old = (
            FIRST[k] * (1 - pd[k]) * p * place(k, z[0], step[j]) * seen(j, z) for k, j, p in paths
        )
        return false(z) + new + sum(old)

    def false(z):
        return CLUTTER * stats.expon.pdf(z[1])

    total = 0.0
    for partners in itertools.product(range(-1, len(second)), repeat=len(first)):
        taken = [k for k in partners if k >= 0]
        if len(set(taken)) == len(taken):
            own = (
                early(y) if k < 0 else both(y, second[k])
                for y, k in zip(first, partners, strict=True)
            )
            total += math.prod(own) * math.prod(
                late(z) for k, z in enumerate(second) if k not in taken
            )
    detected = FIRST @ (pd + (1 - pd) * (change @ (lives * pd))) + DT * (BORN @ pd)
    return math.log(total) - detected - 2 * 2.0


def scans_of(*rows):
    rows = [tensor(x).view(-1, 2) for x in rows]
    return [scpf.Scan(DT * t, x[:, :1], extras={"size": x[:, 1]}) for t, x in enumerate(rows)]


ONE, THREE = [(0.5, 2.2)], [(0.7, 0.9), (2.0, 3.1), (-1.0, 0.2)]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("marks", MARKS)
@pytest.mark.parametrize(
    ("uniform", "rates"),
    [((0, 0), None), ((1, 1), None), ((0, 1), None), ((0, 0), (0.3, 0.6))],
    ids=["gaussian", "uniform", "mixed", "switching"],
)
def test_the_likelihood_is_the_sum_over_all_associations(uniform, rates, marks, backend):
    objects, oracle = MARKS[marks]
    model = Harbour(uniform, rates, objects)
    for rows in ((ONE, THREE), (THREE, ONE), ([], THREE)):
        value = scpf.log_likelihood(model, scans_of(*rows), backend=backend)
        assert float(value) == pytest.approx(summed(*rows, uniform, rates, oracle), abs=1e-7)


def test_the_gradient_in_a_rate_of_switching_and_in_a_mark_is_that_of_the_likelihood():
    def value(x):
        objects = {"buoy": dist.Normal(x[2], 0.7), "boat": dist.Gamma(x[3], 2.0)}
        return scpf.log_likelihood(Harbour((0, 1), x[:2], objects, x[4]), scans_of(THREE, THREE))

    point = tensor([0.3, 0.6, 1, 6, 1.1]).requires_grad_()
    assert torch.autograd.gradcheck(value, point, fast_mode=True)


class Lamps(scpf.Model):
    """One kind, whose brightness may depend on its place."""

    objects = scpf.GaussianMixture([2.0, 3.0], [[0.0], [1.0]], [[[0.2]], [[0.1]]])
    birth = scpf.UniformBirth([-50, 50], scpf.Poisson(4.0))

    def __init__(self, marks):
        self.marks = marks

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(2.0), region=[-50, 50])
        return scpf.Sensor(scpf.Position(0.3, axes=1), 0.8, clutter, self.marks)


def lamp_likelihood(points, objects, clutter):
    """The Poisson likelihood, where a mark has the densities objects(place) and clutter (M,)."""
    known = sum(
        w * stats.norm.pdf(points, x, math.sqrt(v + 0.09)) * objects(x)
        for w, x, v in ((2, 0, 0.2), (3, 1, 0.1))
    )
    return np.log(0.8 * (known + 0.04 * objects(points)) + 0.02 * clutter).sum() - 0.8 * 9 - 2


POINTS, VALUES = np.array([0.2, 0.8, 7.0]), np.array([0.9, 0.3, 0.6])


@pytest.mark.parametrize("filter", ["phd", "so-phd", "cphd", "pmb"])
def test_a_mark_may_depend_on_the_state(filter):
    mark = scpf.Mark(lambda x: dist.Normal(0.1 * x[..., 0], 0.5), dist.Uniform(0.0, 0.75))
    scans = [scpf.Scan(0, POINTS[:, None], extras={"light": VALUES})]
    exact = lamp_likelihood(
        POINTS, lambda x: stats.norm.pdf(VALUES, 0.1 * x, 0.5), (VALUES < 0.75) / 0.75
    )
    value = scpf.log_likelihood(Lamps({"light": mark}), scans, filter=filter)
    assert float(value) == pytest.approx(exact, abs=1e-6)


def test_the_exact_update_takes_marks():
    mark = scpf.Mark(lambda x: dist.Normal(0.1 * x[..., 0], 0.5), dist.Uniform(0.0, 0.75))
    given = Lamps.objects, scpf.Poisson(5.0), POINTS[:, None], Lamps({"a": mark}).sensor({}, None)
    parts = (
        w * stats.norm.pdf(POINTS, x, math.sqrt(v + 0.09)) * stats.norm.pdf(VALUES, 0.1 * x, 0.5)
        for w, x, v in ((2, 0, 0.2), (3, 1, 0.1))
    )
    exact = np.log(0.8 * sum(parts) + 0.02 * (VALUES < 0.75) / 0.75).sum() - 0.8 * 5 - 2
    assert float(scpf.update(*given, {"a": VALUES}).log_likelihood) == pytest.approx(exact)
    with pytest.raises(scpf.InputError, match="has a mark 'a'"):
        scpf.update(*given)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_score_is_a_mark_with_two_densities_unless_it_is_turned_off(backend):
    scans = [scpf.Scan(0, POINTS[:, None], extras={"score": VALUES})]
    values = [float(scpf.log_likelihood(Lamps(x), scans, backend=backend)) for x in (None, {})]
    scored = lamp_likelihood(POINTS, lambda x: 2 * VALUES, 2 - 2 * VALUES)
    assert values == pytest.approx([scored, lamp_likelihood(POINTS, lambda x: 1, 1)])
    plans = [str(scpf.infer(Lamps(x), scans, smooth=False).plan) for x in (None, {})]
    assert ["Marks: score" in plan for plan in plans] == [True, False]


def test_the_likelihood_integrates_over_the_score_to_that_without_one():
    scores = (np.arange(100) + 0.5) / 100
    scans = [[scpf.Scan(0, [[7.0]], extras={"score": [x]})] for x in scores]
    densities = scpf.log_likelihood(Lamps(None), scans).exp()
    assert_allclose(densities.mean(), scpf.log_likelihood(Lamps({}), scans[0]).exp())


def test_the_compiled_gradient_of_a_shared_mark_is_that_of_torch():
    means = tensor([0.4, 0.7]).requires_grad_()
    model = Lamps({"light": scpf.Mark(dist.Normal(means, 0.5), dist.Normal(-means, 1.0))})
    scans = [scpf.Scan(t, POINTS[t:, None] + t / 9, extras={"light": VALUES[t:]}) for t in range(4)]
    values = [scpf.log_likelihood(model, scans, backend=x) for x in ("auto", "torch")]
    assert_allclose(*(x.detach() for x in values))
    assert_allclose(*(torch.autograd.grad(x.sum(), means, retain_graph=True)[0] for x in values))


FIELD = [0, 60, 0, 60]


class Sky(scpf.Model):
    """Stars that keep still, and planes that are seen more often and are brighter."""

    def __init__(self, rate=0.0):
        star = scpf.UniformBirth(FIELD, scpf.Poisson(0.01), initial=scpf.Poisson(9.0))
        plane = scpf.UniformBirth(FIELD, scpf.Poisson(0.02), 0.7, scpf.Poisson(4.0))
        back, forth = ({name: rate} if rate else None for name in ("star", "plane"))
        self.kinds = {
            "star": scpf.Dynamics(scpf.Static(), star, 1.0, switches=forth),
            "plane": scpf.Dynamics(scpf.ConstantVelocity(0.01), plane, 0.999, switches=back),
        }

    def initial(self):
        return {"drift": torch.zeros(2)}

    def transition(self, parent, scan):
        return {"drift": pyro.sample("drift", dist.Normal(parent["drift"], 0.1).to_event(1))}

    def brightness(self, parent):
        return {"star": dist.Normal(2.0, 1.0), "plane": dist.Normal(4.0, 1.0)}

    def sensor(self, parent, scan):
        marks = {"light": scpf.Mark(self.brightness(parent), dist.Normal(0.0, 1.0))}
        clutter = scpf.Clutter(scpf.Poisson(5.0), region=FIELD)
        position = scpf.Position(0.15, parent["drift"])
        return scpf.Sensor(position, {"star": 0.8, "plane": 0.97}, clutter, marks)


def agreement(found, truth):
    """The share of the true objects that are listed within one unit, as their own kind."""
    pairs = truth.merge(
        found.rename(columns={"time": "frame"}), on=["frame", "kind"], suffixes=("", "_found")
    )
    near = pairs[np.hypot(pairs.x - pairs.x_found, pairs.y - pairs.y_found) < 1]
    return len(near.drop_duplicates(["frame", "label"])) / len(truth)


@pytest.mark.parametrize(
    "options",
    [{}, *({"method": x, "particles": 100} for x in METHODS[1:]), {"filter": "cphd"}],
    ids=str,
)
def test_results_give_each_objects_kind_and_each_kinds_count(options):
    truth = scpf.simulate(Sky(), 15, seed=2)
    result = scpf.infer(Sky(), truth.scans, **options)
    assert list(truth.objects.columns) == ["frame", "label", "x", "y", "vx", "vy", "kind"]
    assert agreement(result.objects, truth.objects) > 0.95
    counts = result.counts
    assert_allclose(counts["mean_star"] + counts["mean_plane"], counts["mean"])
    true = truth.objects.groupby("kind").size() / 15
    assert_allclose(counts[["mean_plane", "mean_star"]].mean(), true, rtol=0.1)
    errors = (result.parent.drift_0 - truth.parent.drift_0) / result.parent.drift_0_sd
    assert options or errors[1:].abs().max() < 3.5


@pytest.mark.parametrize("smooth", [False, True])
def test_an_object_that_switches_kind_is_listed_throughout(smooth):
    truth = scpf.simulate(Sky(0.05), 25, seed=1)
    assert (truth.objects.groupby("label").kind.nunique() > 1).sum() >= 5
    result = scpf.infer(Sky(0.05), truth.scans, smooth=smooth)
    assert agreement(result.objects, truth.objects) > (0.93 if smooth else 0.8)
    assert not smooth or result.objects.label.nunique() == truth.objects.label.nunique()


@pytest.mark.slow
def test_a_live_filter_names_kinds_and_resumes_and_a_saved_result_keeps_them(tmp_path):
    scans = scpf.simulate(Sky(), 6, seed=2).scans
    live, again = (scpf.Filter(Sky(), history=True) for _ in range(2))
    for scan in scans[:-1]:
        live.step(scan)
    again.restore(live.state())
    last, same = (x.step(scans[-1]) for x in (live, again))
    assert last.kind_counts == same.kind_counts and set(last.kinds) == {"star", "plane"}
    assert live.count_in([-99, 99, -99, 99])[0] == pytest.approx(last.count_mean, rel=1e-3)
    assert live.forecast(9).kind_counts["star"] == pytest.approx(last.kind_counts["star"] + 0.04)
    scpf.write_result(result := live.result(), tmp_path / "out")
    assert list(scpf.read_result(tmp_path / "out").objects.kind) == list(result.objects.kind)


@pytest.mark.slow
@pytest.mark.parametrize("through_state", [False, True])
def test_a_parent_that_sets_a_marks_distribution_is_learned(through_state):
    class Dimmed(Sky):
        def initial(self):
            return {"drift": torch.zeros(2), "light": pyro.sample("light", dist.Normal(3.0, 1.0))}

        def transition(self, parent, scan):
            return parent

        def brightness(self, parent):
            if through_state:
                return lambda x: dist.Normal(parent["light"][:, None] + x[..., 0] / 60, 1.0)
            return dist.Normal(parent["light"], 1.0)

    truth = scpf.simulate(Dimmed(), 8, seed=4)
    result = scpf.infer(Dimmed(), truth.scans, particles=100, smooth="parent")
    assert "the mark 'light'" in result.plan.sites["light"].reason
    last = result.parent.iloc[-1]
    assert abs(last.light - truth.parent.light[0]) < 3 * last.light_sd < 0.6


def test_simulated_kinds_switch_are_detected_and_are_marked_at_their_own_rates():
    model = Harbour((1, 1), (0.1, 0.3), MARKS["by kind"][0])
    model.objects = {"boat": scpf.GaussianMixture(np.ones(4000), np.zeros((4000, 2)), np.eye(2))}
    model.sensor = lambda parent, scan: scpf.Sensor(
        scpf.Position(NOISE, axes=1), {"buoy": 1.0, "boat": 0.5}, marks=model.marks
    )
    truth = scpf.simulate(model, 2)
    later = truth.objects.query("frame == 1")
    numbers = 4000 * linalg.expm(np.array([[-0.1, 0.1], [0.3, -0.3]]))[1] * SURVIVAL
    assert_allclose(later.kind.value_counts()[NAMES], numbers, rtol=0.1)
    assert (later.vx[later.kind == "buoy"] == 0).all()
    sizes, seen = truth.scans[1].extras["size"], numbers * [1, 0.5]
    assert len(sizes) == pytest.approx(seen.sum(), rel=0.06)
    assert float(sizes.mean()) == pytest.approx(seen @ [1, 3] / seen.sum(), abs=0.12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.kinds["buoy"].switches.update(raft=1.0), "switches to 'raft'"),
        (lambda m: m.kinds["buoy"].switches.update(boat=-1.0), "rate of switching must be at"),
        (lambda m: m.kinds.update(raft=scpf.Dynamics()), "entry for each of the kinds"),
        (lambda m: m.kinds.update(raft=scpf.Static()), "needs a name and a Dynamics"),
        (lambda m: setattr(m, "objects", Lamps.objects), "dict of mixtures by kind"),
        (lambda m: vars(m).update(kinds=None, birth=Lamps.birth), "has no kinds"),
        (lambda m: m.marks.update(hue=m.marks["size"]), "a mark 'hue', but .* have 'size'"),
        (lambda m: m.marks.update(size=scpf.Mark(*[dist.Uniform(8.0, 9.0)] * 2)), "neither"),
        (lambda m: m.marks.update(size=scpf.Mark(1.0, 2.0)), "must be a distribution"),
    ],
)
def test_a_mistake_in_kinds_or_marks_is_named(change, message):
    model = Harbour((1, 1), (0.1, 0.3), MARKS["shared"][0])
    with pytest.raises(scpf.InputError, match=message):
        change(model)
        scpf.infer(model, scans_of(ONE, THREE))
