import math

import pytest
import torch
from torch.testing import assert_close

from scpf_torch.core.linearise import check_approximation, extended, unscented
from scpf_torch.errors import InputError


def gaussians(*shape):
    generator = torch.Generator().manual_seed(0)
    means = torch.randn(*shape, generator=generator, dtype=torch.float64)
    roots = torch.randn(*shape, shape[-1], generator=generator, dtype=torch.float64)
    return means, roots @ roots.mT + 0.1 * torch.eye(shape[-1], dtype=torch.float64)


def test_extended_gives_each_state_of_a_batch_its_own_jacobian():
    means, _ = gaussians(5, 3)
    gains = torch.tensor([[1.0], [3.0]], dtype=torch.float64)

    def function(states):
        x, y, z = states.unbind(-1)
        return torch.stack([gains * x * y, gains * z.sin()], -1)

    x, y, z = means.unbind(-1)
    slopes = torch.stack([y, x, 0 * x, 0 * x, 0 * x, z.cos()], -1).reshape(5, 2, 3)
    line = extended(function, means, torch.zeros(()))
    assert_close(line.mean, function(means))
    assert_close(line.jacobian, gains[..., None, None] * slopes)


def test_an_extended_jacobian_has_a_gradient_in_the_functions_parameters():
    means, _ = gaussians(2, 2)

    def jacobian(gain):
        return extended(lambda x: (gain * x).sin(), means, torch.zeros(())).jacobian

    assert torch.autograd.gradcheck(jacobian, torch.tensor(0.7).double().requires_grad_())


@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_unscented_is_exact_for_a_linear_function(size):
    means, covariances = gaussians(2, 3, size)
    matrix, noise = gaussians(2, size)[0], torch.eye(2).double()
    line = unscented(lambda x: x @ matrix.T + 1, means, covariances, noise)
    assert_close(line.mean, means @ matrix.T + 1)
    assert_close(line.covariance(covariances), matrix @ covariances @ matrix.T + noise)


def test_unscented_has_the_exact_moments_of_a_squared_normal():
    mean, variance = torch.tensor([[2.0]]).double(), torch.tensor([[[0.25]]]).double()
    line = unscented(torch.square, mean, variance, torch.zeros(()))
    assert line.mean.item() == pytest.approx(4 + 0.25)
    assert line.covariance(variance).item() == pytest.approx(4 * 4 * 0.25 + 2 * 0.25**2)


def test_unscented_averages_angles_across_the_cut():
    mean, variance = torch.tensor([[3.1]]).double(), torch.tensor([[[0.04]]]).double()
    line = unscented(
        lambda x: torch.atan2(x.sin(), x.cos()), mean, variance, torch.zeros(()), [2 * math.pi]
    )
    assert line.mean.item() == pytest.approx(3.1)
    assert line.covariance(variance).item() == pytest.approx(0.04)


def test_unscented_takes_a_number_that_is_known_exactly():
    mean, variance = torch.tensor([[2.0, 3.0]]).double(), torch.diag(torch.tensor([4.0, 0]))[None]
    line = unscented(lambda x: x.prod(-1, keepdim=True), mean, variance.double(), torch.zeros(()))
    assert line.jacobian.flatten().tolist() == pytest.approx([3, 2])
    assert line.covariance(variance.double()).item() == pytest.approx(36)


def test_an_unknown_approximation_is_refused():
    with pytest.raises(InputError, match="'extended' or 'unscented', not 'ekf'"):
        check_approximation("ekf")
