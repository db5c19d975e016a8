"""The static map as a smoother of users' own models."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]


class Camera(scpf.Model):
    """A camera over fixed marks. It moves in metres, and the image shifts the other way."""

    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.01), initial=scpf.Poisson(15))
    survival = 1.0
    smoothers = ("static map",)

    def initial(self):
        return {"place": torch.tensor([3.0, 0.0]), "clock": torch.zeros(())}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), 0.05).to_event(1))
        return {"place": parent["place"] + step, "clock": parent["clock"] + 1}

    def offset(self, parent, scan):
        return 5 - 4 * parent["place"]

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(3), region=FIELD)
        return scpf.Sensor(scpf.Position(0.15, self.offset(parent, scan)), 0.9, clutter)


@pytest.fixture(scope="module")
def truth():
    return scpf.simulate(Camera(), scans=40, seed=1)


def test_a_users_model_gets_the_map_in_its_own_quantities(truth):
    result = scpf.infer(Camera(), truth.scans)
    own = scpf.infer(Camera(), truth.scans, smoothers=())
    assert result.estimator == "site-map smoother" != own.estimator
    assert "static map" in result.plan.smoothers and result.warnings == ()
    for name in ("place_0", "place_1"):
        sd = result.parent[f"{name}_sd"][1:]
        assert (np.abs(result.parent[name] - truth.parent[name])[1:] < 4 * sd).all()
        assert sd.mean() == pytest.approx(own.parent[f"{name}_sd"][1:].mean(), rel=0.25)
    assert result.parent["clock"].equals(own.parent["clock"])
    marks = result.tables["sites"].query("detections > 20").sort_values("x")[["x", "y"]]
    tracked = own.objects.query("time == 20 and weight > 0.9").sort_values("x")[["x", "y"]]
    assert marks.to_numpy() == pytest.approx(tracked.to_numpy(), abs=0.1)


class Moving(Camera):
    motion = scpf.Brownian(0.1)


class Curved(Camera):
    def offset(self, parent, scan):
        return parent["place"].sin()


class Swaying(Camera):
    def offset(self, parent, scan):
        return parent["place"] + np.sin(scan.time)


@pytest.mark.parametrize("model", [Moving, Curved, Swaying])
def test_it_is_refused_unless_objects_are_static_and_the_offset_is_a_quantity(model, truth):
    with pytest.raises(scpf.InputError, match="'static map' does not apply"):
        scpf.infer(model(), truth.scans[:5], smoothers=("static map",))
