"""A caller's own proposal, against the Kalman filter."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose

import scpf_torch as scpf
from tests.inference.test_statics import NOISE, SCANS, Sized, Walking, kalman


def towards_the_detection(parent, scan):
    size = parent.get("size", 0.2)
    gain = size**2 / (size**2 + NOISE**2)
    miss = scan.detections[0, 0] - parent["offset"][:, 0]
    pyro.sample("step", dist.Normal(gain * miss, gain**0.5 * NOISE))


class Network(torch.nn.Module):
    """An untrained guide in float32, which is biased."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
        torch.nn.init.constant_(self.layer.weight, 0.1)
        torch.nn.init.constant_(self.layer.bias, 0.1)

    def forward(self, parent, scan):
        miss = scan.detections[0] - parent["offset"]
        pyro.sample("step", dist.Normal(self.layer(miss)[:, 0], 0.3))


@pytest.mark.parametrize("guide", [towards_the_detection, Network()], ids=["optimal", "biased"])
def test_any_guide_gives_the_exact_evidence_and_posterior(guide):
    result = scpf.infer(Walking(), SCANS, guide=guide, particles=4000, smooth=False)
    mean, covariance, evidence = kalman(0.2)
    assert result.log_evidence == pytest.approx(evidence, abs=0.35)
    assert_allclose(result.parent.iloc[-1, 1:], [mean[-1], covariance[-1, -1] ** 0.5], atol=0.02)


def test_a_good_guide_keeps_more_particles_than_blind_draws():
    guided, blind = (
        scpf.infer(Walking(), SCANS[:10], method="bootstrap", guide=x, resample_below=1.0)
        for x in (towards_the_detection, None)
    )
    sizes = [x.diagnostics["effective_size"].mean() for x in (guided, blind)]
    assert sizes[0] > 1.05 * sizes[1]


def test_static_sites_are_still_moved_beside_a_guide():
    tracker = scpf.Filter(Sized(), guide=towards_the_detection, particles=60)
    for scan in SCANS[:3]:
        tracker.step(scan)
    assert tracker.plan.static == ("size",) and not tracker.plan.gaussian
    assert tracker.forecast(9).parent_sd["offset_0"] > NOISE


@pytest.mark.parametrize(
    "name, shape, observed, cause",
    [
        ("stpe", (), None, "proposes 'stpe', which the model does not draw"),
        ("step", (), torch.tensor(0.0), "can only propose"),
        ("step", (1,), None, "event shape"),
    ],
)
def test_a_guide_that_does_not_fit_the_model_is_refused(name, shape, observed, cause):
    def guide(parent, scan):
        pyro.sample(name, dist.Normal(torch.zeros(shape), 1.0).to_event(), obs=observed)

    with pytest.raises(scpf.InputError, match=cause):
        scpf.infer(Walking(), SCANS[:3], guide=guide)
