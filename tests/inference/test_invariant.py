import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import scpf_torch as scpf

TURN = 0.3  # the deviation of the first heading, which nothing can tell


class Wanderer(scpf.Model):
    birth = scpf.DetectionBirth(scpf.Poisson(1.0), per_scan=True)
    survival, method, pose = 1.0, "laplace", "pose"

    def initial(self):
        heading = pyro.sample("heading", dist.Normal(0.0, TURN))
        return {"other": torch.zeros(2), "pose": heading[..., None] * torch.tensor([0, 0, 1.0])}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(0.0, torch.tensor([0.3, 0.3, 0.02])).to_event(1))
        control = torch.nn.functional.pad(torch.eye(3), (1, 4))
        return parent | {"pose": scpf.Odometry.drive(parent["pose"], control, step, torch.zeros(4))}

    def sensor(self, parent, scan):
        place, heading = parent["pose"][:, :2], parent["pose"][:, 2]
        view = scpf.FieldOfView(0.9, 20.0, place, heading)
        clutter = scpf.Clutter(scpf.Poisson(0.01), region=[0, 20, -np.pi, np.pi])
        return scpf.Sensor(scpf.RangeBearing((0.1, 0.01), place, heading), view, clutter)


def last_heading_sd(pose, filter):
    model, random = Wanderer(), np.random.default_rng(0)
    model.pose = pose
    points = np.array([[4.0, 0.0], [6.0, 2.0], [5.0, -2.0]])
    scans = [scpf.Scan(t, random.normal(points, [0.1, 0.01])) for t in range(15)]
    return scpf.infer(model, scans, filter=filter).filtered["pose_2_sd"].iloc[-1]


@pytest.mark.parametrize("filter", ["phd", "pmb"])
def test_a_map_of_the_robots_own_making_says_nothing_about_its_first_heading(filter):
    assert last_heading_sd("pose", filter) == pytest.approx(TURN, rel=0.03)
    assert last_heading_sd(None, filter) < 0.7 * TURN


def test_a_pose_must_be_three_numbers():
    with pytest.raises(scpf.InputError, match="must name x, y and heading"):
        last_heading_sd("other", "pmb")
