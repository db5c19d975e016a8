import numpy as np
import pytest
import torch
from torch.testing import assert_close

import scpf_torch as scpf

MEANS = torch.tensor([[1.0, 2.0, 3.0, -4.0]], dtype=torch.float64)
COVARIANCES = torch.diag(torch.tensor([1.0, 2.0, 0.5, 0.25], dtype=torch.float64))[None]


def test_constant_velocity_spreads_as_one_acceleration_held_for_the_step():
    step = scpf.ConstantVelocity([0.5, 0.0]).linearise(MEANS, COVARIANCES, 2.0)
    assert step.mean.tolist() == [[7.0, -6.0, 3.0, -4.0]]
    expected = [[4, 0, 2, 0], [0, 3, 0, 0.5], [2, 0, 1.5, 0], [0, 0.5, 0, 0.25]]
    assert step.covariance(COVARIANCES)[0].tolist() == expected


def test_brownian_variance_grows_with_time_and_static_variance_does_not():
    grown = scpf.Brownian(0.5).linearise(MEANS, COVARIANCES, 8.0).covariance(COVARIANCES)
    assert_close(grown, COVARIANCES + 2 * torch.eye(4))
    still = scpf.Static().linearise(MEANS, COVARIANCES, 8.0)
    assert_close((still.mean, still.covariance(COVARIANCES)), (MEANS, COVARIANCES))


def unicycle(states, dt):
    x, y, speed, heading = states.unbind(-1)
    return torch.stack(
        [x + dt * speed * heading.cos(), y + dt * speed * heading.sin(), speed, heading], -1
    )


def test_nonlinear_motion_is_the_extended_kalman_prediction():
    step = scpf.NonlinearMotion(unicycle, [0, 0, 0.1, 0.2], 4).linearise(MEANS, COVARIANCES, 2.0)
    cos, sin, slopes = np.cos(-4), np.sin(-4), np.eye(4)
    slopes[:2, 2:] = [[2 * cos, -6 * sin], [2 * sin, 6 * cos]]
    expected = slopes @ COVARIANCES[0].numpy() @ slopes.T + np.diag([0, 0, 0.02, 0.08])
    np.testing.assert_allclose(step.mean[0], [1 + 6 * cos, 2 + 6 * sin, 3, -4])
    np.testing.assert_allclose(step.covariance(COVARIANCES)[0], expected, atol=1e-12)


def test_unscented_motion_shortens_a_step_of_uncertain_heading():
    motion = scpf.NonlinearMotion(unicycle, 0.0, 4, "unscented")
    moved = motion.linearise(MEANS, COVARIANCES, 2.0).mean - MEANS
    # Two of the eight sigma points turn, by two deviations. The exact mean is 5.295.
    assert moved[0, :2].norm().item() == pytest.approx(6 * (6 + 2 * np.cos(1)) / 8)


def orbit(states, dt):
    cos, sin = np.cos(0.2 * dt), np.sin(0.2 * dt)
    return states @ states.new_tensor([[cos, sin], [-sin, cos]])


@pytest.mark.parametrize("approximation", ["extended", "unscented"])
@pytest.mark.parametrize("method", ["laplace", "bootstrap"])
def test_objects_on_a_circle_are_tracked_with_a_users_motion(approximation, method):
    class Carousel(scpf.Model):
        motion = scpf.NonlinearMotion(orbit, 0.02, 2, approximation)
        birth = scpf.UniformBirth([-20, 20, -20, 20], scpf.Poisson(0.0), initial=scpf.Poisson(4.0))
        survival = 1.0

        def sensor(self, parent, scan):
            clutter = scpf.Clutter(scpf.Poisson(3.0), region=[-30, 30, -30, 30])
            return scpf.Sensor(scpf.Position(0.2), 1.0, clutter)

    truth = scpf.simulate(Carousel(), 12, seed=1)
    found = scpf.infer(Carousel(), truth.recording, method=method, particles=2).objects
    found, true = (x[x["frame"] == 11] for x in (found, truth.objects))
    assert len(found) == len(true) > 1
    assert scpf.ospa(found[["state_0", "state_1"]], true[["state_0", "state_1"]], 5) < 0.2


def test_motion_of_the_wrong_shape_is_refused():
    with pytest.raises(scpf.InputError, match="cannot have 3 numbers"):
        scpf.ConstantVelocity(1.0).linearise(MEANS[:, :3], COVARIANCES[:, :3, :3], 1.0)
    with pytest.raises(scpf.InputError, match=r"\(\.\.\., 4\)"):
        scpf.NonlinearMotion(unicycle, [1, 2], 4).linearise(MEANS, COVARIANCES, 1.0)
    with pytest.raises(scpf.InputError, match="turned states"):
        scpf.NonlinearMotion(lambda x, dt: x[..., :2], 1.0, 4).linearise(MEANS, COVARIANCES, 1.0)
