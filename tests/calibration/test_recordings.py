"""Many recordings in one call of `log_likelihood`, against a call for each."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf

REGION = [0, 12, 0, 12]


class Plain(scpf.Model):
    """Its noise and its rate are numbers, or have a value for each recording."""

    calls = 0

    def __init__(self, noise, rate):
        self.noise, self.rate = noise, rate
        self.motion = scpf.Brownian(noise[..., None] / 3)
        self.birth = scpf.UniformBirth(REGION, scpf.Poisson(rate / 9), initial=scpf.Poisson(4.0))
        self.clutter = scpf.Clutter(scpf.Poisson(rate), region=REGION)

    def reading(self, offset=None):
        return scpf.Position(self.noise[..., None], offset)

    def sensor(self, parent, scan):
        Plain.calls += 1
        return scpf.Sensor(self.reading(), 0.8, self.clutter)


class Offset(Plain):
    """One sensor for all scans, whose births lie elsewhere in each recording."""

    def __init__(self, noise, rate):
        super().__init__(noise, rate)
        self.camera = scpf.Sensor(self.reading(rate[..., None] * torch.ones(2)), 0.8, self.clutter)

    def sensor(self, parent, scan):
        return self.camera


class Coasting(Offset):
    """Objects whose speed blurs the edges of the births, by a detection probability of its own."""

    def __init__(self, noise, rate):
        super().__init__(noise, rate)
        self.motion, self.camera.detection = scpf.ConstantVelocity(0.1), 1 - noise
        self.birth = scpf.UniformBirth([2, 10] * 2, self.birth.count, rate[..., None], None, "view")


class Patchy(Plain):
    """A detection probability that depends on the state, so that torch runs between the steps."""

    def sensor(self, parent, scan):
        def detection(states):
            return (states[..., 0] * self.noise[..., None]).sigmoid()

        return scpf.Sensor(self.reading(), detection, self.clutter)


class Clocked(Plain):
    def sensor(self, parent, scan):
        return scpf.Sensor(self.reading(), 0.9 - scan.time / 50, self.clutter)


class Counting(Plain):
    def sensor(self, parent, scan):
        return scpf.Sensor(self.reading(), 1 / (1.1 + len(scan.detections) / 20), self.clutter)


class Sliding(Plain):
    """A parent that moves at a known speed."""

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        return {"offset": parent["offset"] + scan.dt * self.noise[..., None] / 9}

    def sensor(self, parent, scan):
        return scpf.Sensor(self.reading(parent["offset"]), 0.8, self.clutter)


class Bursts(Plain):
    """Clutter that the compiled step of phd does not cover."""

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Panjer(self.rate, 2 * self.rate), region=REGION)
        return scpf.Sensor(self.reading(), 0.8, clutter)


class Drifting(Sliding):
    def transition(self, parent, scan):
        spread = dist.Normal(torch.zeros(2), self.noise[..., None] * scan.dt**0.5)
        return {"offset": parent["offset"] + pyro.sample("step", spread.to_event(1))}


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.fixture(scope="module")
def recordings():
    """Three of unequal lengths. One starts late, and one of the others skips a frame."""
    model = Plain(torch.tensor(0.3), torch.tensor(2.0))
    times = [0, 1, 2], [7, 8, 9, 10, 11], [0, 1, 3, 4]
    drawn = (scpf.simulate(model, len(x), seed).scans for seed, x in enumerate(times))
    pairs = zip(drawn, times, strict=True)
    return [[replace(x, time=t) for x, t in zip(*pair, strict=True)] for pair in pairs]


def assert_as_singly(kind, recordings, own, weights=(1.0, 1.0, 1.0), **options):
    noise, rate = leaf([0.2, 0.3, 0.5] if own else 0.3), leaf([1.0, 2.0, 3.0] if own else 2.0)
    together = scpf.log_likelihood(kind(noise, rate), recordings, **options)
    rows = zip(noise.expand(3), rate.expand(3), recordings, strict=True)
    singly = torch.stack([scpf.log_likelihood(kind(a, b), x, **options) for a, b, x in rows])
    torch.testing.assert_close(together, singly, rtol=1e-8, atol=0)
    sums = (x @ torch.tensor(weights).double() for x in (together, singly))
    found, wanted = (torch.autograd.grad(x, (noise, rate)) for x in sums)
    torch.testing.assert_close(found, wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    "kind", [Plain, Offset, Coasting, Patchy, Clocked, Counting, Sliding, Drifting]
)
def test_each_recording_gets_the_value_and_gradient_of_its_own_call(kind, own, recordings):
    assert_as_singly(kind, recordings, own)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Offset, {"segment": 2}),
        (Offset, {"weights": (1.0, -2.0, 0.5)}),
        (Drifting, {"segment": 2}),
        (Drifting, {"filter": "so-phd"}),
        (Offset, {"backend": "torch"}),
        (Bursts, {"filter": "phd"}),
        (Plain, {"filter": "cphd"}),
    ],
)
def test_that_holds_in_segments_under_weights_and_for_other_filters(kind, options, recordings):
    assert_as_singly(kind, recordings, True, **options)


def test_the_model_is_asked_once_a_step_however_many_recordings_there_are(recordings):
    calls = []
    for copies in (1, 10):
        Plain.calls = 0
        scpf.log_likelihood(Plain(leaf(0.3), leaf(2.0)), recordings * copies)
        calls.append(Plain.calls)
    assert calls[0] == calls[1] < sum(map(len, recordings))


@pytest.mark.parametrize("kind", [Offset, Patchy])
def test_a_second_derivative_is_the_sum_of_the_recordings_own(kind, recordings):
    some = [recordings[0][:2], recordings[1][:3]]

    def curvature(*parts):
        def value(noise):
            return sum(scpf.log_likelihood(kind(noise, leaf(2.0)), x).sum() for x in parts)

        return torch.autograd.functional.hessian(value, leaf(0.3)).item()

    assert curvature(some) == pytest.approx(curvature(*some), rel=1e-5)


def test_packed_empty_and_impossible_recordings_keep_their_places(recordings):
    class Clean(Plain):
        def sensor(self, parent, scan):
            return scpf.Sensor(self.reading(), 0.8)

    noise = leaf(0.3)
    model, seen = Clean(noise, leaf(2.0)), [scpf.Scan(0, [[3.0, 3.0]]), scpf.Scan(1, [[3.2, 3.0]])]
    model.birth, model.objects = None, scpf.GaussianMixture([1.0], [[3.0, 3.0]], torch.eye(2))
    packed = scpf.Recording.from_scans(seen)
    values = scpf.log_likelihood(model, [recordings[0], [], packed])
    alone = scpf.log_likelihood(model, seen)
    assert values.tolist() == [-torch.inf, 0, pytest.approx(alone.item())]
    slopes = [torch.autograd.grad(x, noise, retain_graph=True)[0] for x in (values[2], alone)]
    torch.testing.assert_close(*slopes)


def test_particles_take_each_recording_with_a_seed_of_its_own(recordings):
    model, options = Drifting(leaf(0.3), leaf(2.0)), {"method": "bootstrap", "particles": 4}
    singly = [scpf.log_likelihood(model, x, seed=k, **options) for k, x in enumerate(recordings)]
    assert scpf.log_likelihood(model, recordings, **options).equal(torch.stack(singly))


def test_a_batch_of_another_length_is_refused(recordings):
    with pytest.raises(scpf.InputError, match=r"3 recordings.*shape \(4,\)"):
        scpf.log_likelihood(Plain(leaf([0.3] * 4), leaf(2.0)), recordings)


def test_a_site_without_its_event_dimension_is_not_taken_for_a_batch(recordings):
    class Careless(Sliding):
        def transition(self, parent, scan):
            step = pyro.sample("step", dist.Normal(torch.zeros(2), 0.1))
            return {"offset": parent["offset"] + step}

    with pytest.raises(scpf.InputError, match="to_event"):
        scpf.log_likelihood(Careless(leaf(0.3), leaf(2.0)), recordings[:2])
