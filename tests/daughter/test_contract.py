"""What every filter must do under every method, and what a filter of one's own can rely on."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from scpf_torch import extend
from scpf_torch.daughter.filters import FILTERS
from scpf_torch.kernels import choose_backend
from tests.scenes import METHODS, Walk

SCANS = 6


class Counting(extend.PHD):
    """It counts scans and each component's detections, and takes 1 off each log likelihood."""

    attributes = {"hits": torch.tensor(0)}  # noqa: RUF012

    def start(self, known, particles):
        daughter = super().start(known, particles)
        return daughter._replace(extras={"scans": torch.zeros_like(daughter.unseen)})

    def update(self, innovations, reduction):
        daughter, assignment = super().update(innovations, reduction)
        hits = daughter.attributes["hits"] + (assignment.detection >= 0)
        own = {"extras": {"scans": daughter.extras["scans"] + 1}, "attributes": {"hits": hits}}
        taxed = assignment._replace(log_likelihood=assignment.log_likelihood - 1)
        return daughter._replace(**own), taxed

    def estimate(self, daughter):
        """In place of the count's variance, the mean hits of an object over the number of scans."""
        weights = daughter.mixture.weights * (daughter.mixture.weights > 0.5)
        hits = (weights * daughter.attributes["hits"]).sum(1) / weights.sum(1).clamp(min=1e-9)
        return daughter.count.mean, hits / daughter.extras["scans"]


class Catalogue(extend.DaughterFilter):
    """A filter from nothing but the interface: the objects are known, and it never moves them."""

    def start(self, known, particles):
        daughter = extend.Daughter.start(known, self.law, particles)
        return daughter._replace(extras={"seen": torch.zeros_like(daughter.unseen)})

    def predict(self, daughter, dynamics, dt, backend):
        mixture, unseen, count = daughter[:3]
        still = torch.eye(mixture.means.shape[-1])
        return extend.Prediction(
            mixture, unseen, count, scpf.Poisson(0.0), still, extras=daughter.extras
        )

    def update(self, innovations, reduction):
        before, assignment = innovations.prediction, extend.correct(innovations, reduction)[2]
        seen = before.extras["seen"] + assignment.from_object.sum(1)
        after = extend.Daughter(before.mixture, before.unseen, before.survivors)
        return after._replace(extras={"seen": seen}), assignment

    def estimate(self, daughter):
        return daughter.count.mean, daughter.extras["seen"]


@pytest.fixture(autouse=True)
def own_filters():
    before = dict(FILTERS)
    extend.register_filter("counting", Counting())
    extend.register_filter("catalogue", Catalogue())
    yield
    FILTERS.clear()
    FILTERS.update(before)


class Scaled(Walk):
    """A constant that is sampled and rejuvenated, so that sets of particles are joined."""

    def initial(self):
        return super().initial() | {"size": pyro.sample("size", dist.LogNormal(-1.5, 1.0))}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        return parent | {"offset": parent["offset"] + parent["size"][:, None] * step}


@pytest.fixture(scope="module")
def scene():
    """Eight objects that are detected in every scan, and the true offsets (T, 2)."""
    rng = np.random.default_rng(0)
    places, offsets = rng.uniform(3, 37, (8, 2)), rng.normal(0, 0.1, (SCANS, 2)).cumsum(0)
    offsets -= offsets[0]
    points = (np.r_[rng.normal(places + x, 0.1), rng.uniform(0, 40, (2, 2))] for x in offsets)
    return [scpf.Scan(t, x) for t, x in enumerate(points)], offsets, places


def run(model, scans, **options):
    return scpf.infer(model, scans, smooth=False, **{"particles": 60} | options)


def filtered_and_resumed(model, scans, **options):
    """A filter after the scans and its last estimate, which one restored just before must match."""
    live, resumed = (scpf.Filter(model, particles=60, **options) for _ in range(2))
    for scan in scans[:-1]:
        live.step(scan)
    resumed.restore(live.state())
    last, again = live.step(scans[-1]), resumed.step(scans[-1])
    for field in ("parent", "count_mean", "count_variance", "log_evidence"):
        assert getattr(again, field) == getattr(last, field)
    return live, last


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", [*FILTERS, "counting"])
def test_a_filter_finds_the_parent_and_the_objects_and_resumes_exactly(scene, name, method):
    scans, offsets, _ = scene
    live, last = filtered_and_resumed(Walk(step=0.1), scans, filter=name, method=method)
    assert_allclose(list(last.parent.values()), offsets[-1], atol=0.2)
    assert len(last.objects.labels) == 8
    assert last.count_mean == pytest.approx(8.5, abs=1)
    assert live.count_in([-9, 49, -9, 49])[0] == pytest.approx(last.count_mean, rel=1e-3)


class Clouds(Walk):
    """Each object gives about six detections a scan."""

    def sensor(self, parent, scan):
        position = scpf.Position(0.1, parent["offset"])
        return scpf.Sensor(position, 0.9, self.clutter, returns=scpf.Poisson(6.0), extent=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_objects_with_several_returns_are_found_with_the_parent_and_resume_exactly(method):
    rng, places = np.random.default_rng(1), np.array([[8.0, 8], [30, 12], [18, 31]])
    offsets = np.arange(4)[:, None] * [0.2, -0.15]
    points = (rng.normal(places.repeat(6, 0) + x, 0.2) for x in offsets)
    scans = [scpf.Scan(t, np.r_[x, rng.uniform(0, 40, (2, 2))]) for t, x in enumerate(points)]
    model = Clouds(objects=3.0, step=0.2)
    _, last = filtered_and_resumed(model, scans, filter="extended", method=method)
    assert_allclose(list(last.parent.values()), offsets[-1], atol=0.2)
    assert len(last.objects.labels) == 3
    assert last.count_mean == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_an_update_of_ones_own_takes_effect_and_keeps_its_own_tensors(scene, method):
    own, plain = (run(Walk(), scene[0], filter=x, method=method) for x in ("counting", "phd"))
    assert own.log_evidence == pytest.approx(plain.log_evidence - SCANS)
    assert_allclose(own.parent, plain.parent)
    assert own.counts["variance"].iloc[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", ["auto", "bootstrap"])
def test_an_update_of_ones_own_takes_effect_in_the_likelihood(scene, method):
    options = {"method": method, "particles": 4}
    own, plain = (
        float(scpf.log_likelihood(Walk(), scene[0], filter=x, **options))
        for x in ("counting", "phd")
    )
    assert own == pytest.approx(plain - SCANS)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.slow
def test_a_filters_own_tensors_survive_rejuvenation(scene, backend):
    result = run(Scaled(), scene[0], filter="counting", backend=backend)
    assert result.plan.static == ("size",)
    assert result.counts["variance"].iloc[-1] == pytest.approx(1, abs=0.02)


def test_a_filter_that_cannot_serve_a_gaussian_parent_gets_particles(scene):
    (scans, offsets, places), model = scene, Walk(step=0.1)
    model.objects, model.birth = scpf.GaussianMixture(np.ones(8), places, 1e-4 * np.eye(2)), None
    for method in ("auto", "guided", "bootstrap"):
        result = run(model, scans, filter="catalogue", method=method)
        assert not result.plan.gaussian and math.isfinite(result.log_evidence)
        assert_allclose(result.parent[["offset_0", "offset_1"]], offsets, atol=0.15)
        assert result.counts["variance"].iloc[-1] == pytest.approx(8 * SCANS, abs=0.5)
    with pytest.raises(scpf.InputError, match="Catalogue cannot serve a Gaussian parent"):
        run(model, scans, filter="catalogue", method="laplace")


def test_a_released_subclass_with_an_update_of_its_very_own_is_given_particles(scene):
    class Apart(scpf.DaughterFilter):
        def update(self, innovations, reduction):
            return choose_backend("numba").update(innovations.terms, reduction)

    scpf.register_filter("apart", Apart(scpf.Poisson))
    result = run(Walk(step=0.1), scene[0], filter="apart")
    assert not result.plan.gaussian
    assert_allclose(result.parent[["offset_0", "offset_1"]], scene[1], atol=0.2)
