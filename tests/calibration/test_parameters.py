"""`fit` of parameters and modules, on several recordings, and through plain Python."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pydantic import PositiveFloat
from pyro.nn import PyroModule, PyroParam

import scpf_torch as scpf

POSITIVE = dist.constraints.positive
COUNTS = [[9, 11, 10, 14], [40, 37, 43], [20, 22, 18, 19, 21]]


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


class Rate(scpf.Model):
    """Nothing but clutter, whose rate has the mean count as its estimate."""

    birth = scpf.UniformBirth([0, 1], scpf.Poisson(0.0))

    def rate(self, scan):
        return pyro.param("rate", torch.tensor(5.0), POSITIVE)

    def density(self):
        return 1.0

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(self.rate(scan)), self.density())
        return scpf.Sensor(scpf.Position(0.1, axes=1), 0.5, clutter)


class Set(Rate):
    class Settings(scpf.Settings):
        rate: PositiveFloat = 5.0
        more: PositiveFloat = 5.0

    def __init__(self, settings=None):
        self.settings = settings or self.Settings()

    def rate(self, scan):
        return self.settings.rate


def counted(counts):
    return [scpf.Scan(t, torch.full((n, 1), 0.5)) for t, n in enumerate(counts)]


def assert_poisson(fitted, name, counts):
    row = fitted.estimates.loc[name]
    assert row.standard_error == pytest.approx((np.mean(counts) / len(counts)) ** 0.5, rel=0.1)
    assert row.estimate == pytest.approx(np.mean(counts), abs=0.1 * row.standard_error)


@pytest.mark.parametrize("names", [None, "rate"])
def test_a_pyro_param_gets_its_standard_error_and_is_left_at_its_estimate(names):
    fitted = scpf.fit(Rate(), counted(COUNTS[0]), names)
    assert_poisson(fitted, "rate", COUNTS[0])
    assert pyro.param("rate").item() == pytest.approx(fitted.estimates.estimate["rate"])
    assert (fitted.converged, fitted.warnings, fitted.differenced) == (True, [], [])


def test_a_pyro_modules_own_parameter_is_fitted_within_its_constraint():
    class Module(Rate, PyroModule):
        def __init__(self):
            super().__init__()
            self.level = PyroParam(torch.tensor(5.0), dist.constraints.interval(1.0, 90.0))

        def rate(self, scan):
            return self.level

    fitted = scpf.fit(model := Module(), counted(COUNTS[0]), ["level"])
    assert_poisson(fitted, "level", COUNTS[0])
    assert model.level.item() == pytest.approx(11, rel=0.02)


def test_recordings_share_a_setting():
    counts = [COUNTS[0], [12, 10]]
    fitted = scpf.fit(Set(), [counted(x) for x in counts], ["rate"])
    assert_poisson(fitted, "rate", np.concatenate(counts))
    assert not fitted.differenced


def test_a_parameter_with_a_value_for_each_recording_gives_each_its_own():
    class Own(Rate):
        def rate(self, scan):
            return pyro.param("rate", torch.full([3], 15.0), POSITIVE)

    fitted = scpf.fit(Own(), [counted(x) for x in COUNTS], ["rate"])
    for k, counts in enumerate(COUNTS):
        assert_poisson(fitted, f"rate[{k}]", counts)


@pytest.mark.parametrize(
    ("lost", "pairs"),
    [
        pytest.param(lambda x, time: math.exp(math.log(x)), 5, id="wholly"),
        pytest.param(lambda x, time: np.sqrt(x) ** 2, 5, id="with an error"),
        pytest.param(lambda x, time: (x + float(x)) / 2, 5, id="in part"),
        pytest.param(lambda x, time: float(x) if time > 70 else x, 40, id="only late"),
    ],
)
def test_a_value_that_passes_through_plain_python_is_differenced_and_named(lost, pairs):
    class Mixed(Set):
        def rate(self, scan):
            return lost(self.settings.more, scan.time) if scan.time % 2 else self.settings.rate

    counts = [10, 30] * (pairs - 3) + [10, 36] * 3
    fitted = scpf.fit(Mixed(Set.Settings(rate=8, more=20)), counted(counts), ["rate", "more"])
    assert fitted.differenced == ["more"]
    assert "finite differences were used for more" in str(fitted)
    assert_poisson(fitted, "rate", counts[::2])
    assert_poisson(fitted, "more", counts[1::2])


def test_a_parameter_that_only_the_constructor_reads_is_refused_and_keeps_its_start():
    class Stale(Rate):
        def __init__(self):
            self.level = super().rate(None)

        def rate(self, scan):
            return self.level

    with pytest.raises(scpf.InputError, match="__init__"):
        scpf.fit(Stale(), counted(COUNTS[0]), ["rate"])
    assert pyro.param("rate").item() == pytest.approx(5.0)


class Mapped(Set):
    """The clutter's density is constant in each of 10 cells, and a module holds their logits."""

    def __init__(self, settings=None):
        super().__init__(settings)
        self.cells = torch.nn.Embedding.from_pretrained(torch.zeros(10, 1), freeze=False)

    def density(self):
        shares = pyro.module("map", self.cells).weight[:, 0].softmax(0)
        return lambda points: 10 * shares[(10 * points[:, 0]).long()]


@pytest.mark.parametrize("name", ["cells", "map"])
def test_a_module_is_trained_on_minibatches_beside_a_setting(name):
    points = dist.Beta(1.0, 2.0).sample([3, 4, 30, 1])
    recordings = [[scpf.Scan(t, x) for t, x in enumerate(each)] for each in points]
    model = Mapped(Set.Settings(rate=20.0))
    options = {"minibatch": (2, 2), "max_steps": 12, "learning_rate": 0.15}
    fitted = scpf.fit(model, recordings, [name, "rate"], **options)
    shares = torch.histc(points, 10, 0, 1) / points.numel()
    assert fitted.model.cells is model.cells
    assert model.cells.weight[:, 0].softmax(0).tolist() == pytest.approx(shares.tolist(), abs=0.015)
    assert_poisson(fitted, "rate", [30] * 12)
    assert set(fitted.history.scans[:60]) == {2, 4}
    assert "60 minibatches" in str(fitted)


def test_a_module_that_the_model_does_not_use_is_refused():
    model = Set()
    model.idle = torch.nn.Linear(4, 4)
    with pytest.raises(scpf.InputError, match="no gradient reaches 'idle'"):
        scpf.fit(model, counted(COUNTS[0]), ["idle"])


def test_a_module_that_only_the_constructor_calls_is_refused():
    class Stale(Rate):
        def __init__(self):
            self.network = torch.nn.Linear(9, 1)
            self.level = self.network(torch.ones(9))[0].exp()

        def rate(self, scan):
            return self.level

    with pytest.raises(scpf.InputError, match="not in __init__"):
        scpf.fit(Stale(), counted(COUNTS[0]), ["network"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"learning_rate": 30.0}, "keeps its start"),
        ({"minibatch": (1, 1)}, "only 5 of the 8 scans"),
    ],
)
def test_a_training_that_went_wrong_says_so(options, words):
    scans = [scpf.Scan(t, torch.rand(30, 1) ** 1.3) for t in range(8)]
    fitted = scpf.fit(model := Mapped(), scans, ["cells"], max_steps=1, **options)
    assert not fitted.converged
    assert words in fitted.warnings[0]
    assert model.cells.weight.any() == ("minibatch" in options)


def test_a_misspelt_parameter_is_named():
    with pytest.raises(scpf.InputError, match="did you mean 'rate'"):
        scpf.fit(Rate(), counted(COUNTS[0]), ["rates"])
