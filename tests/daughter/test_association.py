import itertools
import math

import pytest
import torch

from scpf_torch.daughter.association import (
    Association,
    association_log_likelihood,
    pair_log_densities,
)
from scpf_torch.errors import InputError


def brute_force(pair, detection, present, log_clutter, rate, threshold=0.0):
    """One particle's log L2, from a list of every matching."""
    likelihood, detection = pair[present].exp().tolist(), detection[present].tolist()
    clutter = log_clutter.exp().tolist()
    total = 0.0
    for choice in itertools.product([None, *range(len(clutter))], repeat=len(detection)):
        taken = [m for m in choice if m is not None]
        if len(set(taken)) < len(taken):
            continue
        weight = math.prod(value for m, value in enumerate(clutter) if m not in taken)
        for row, p, m in zip(likelihood, detection, choice, strict=True):
            weight *= 1 - p if m is None else p * row[m] * (row[m] >= threshold)
        total += weight
    return math.log(total) - float(rate) if total else -math.inf


def random_case(objects, detections, particles=6):
    generator = torch.Generator().manual_seed(10 * objects + detections)

    def uniform(*shape):
        return torch.rand(particles, *shape, generator=generator, dtype=torch.float64)

    pair = 2 - 14 * uniform(objects, detections)
    return [pair, uniform(objects), uniform(objects) < 0.8, -6 * uniform(detections), 5 * uniform()]


def assert_equals_brute_force(case, threshold=0.0):
    expected = [brute_force(*particle, threshold) for particle in zip(*case, strict=True)]
    found = association_log_likelihood(*case, threshold, None)
    assert found.tolist() == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("threshold", [0.0, 1e-3, 0.3])
@pytest.mark.parametrize("size", [(0, 0), (0, 3), (3, 0), (1, 1), (2, 5), (5, 2), (5, 5)])
def test_uncapped_sum_equals_brute_force(size, threshold):
    assert_equals_brute_force(random_case(*size), threshold)


@pytest.mark.parametrize("no_clutter", [False, True])
@pytest.mark.parametrize("detection", [[0, 0, 0, 0], [1, 1, 1, 1], [1, 0, 0.5, 1]])
@pytest.mark.parametrize("detections", [0, 2, 3, 4, 5])
def test_certain_detection_and_no_clutter_equal_brute_force(detections, detection, no_clutter):
    case = random_case(4, detections)
    case[1][:] = torch.tensor(detection)
    if no_clutter:
        case[3][:], case[4][:] = -math.inf, 0
    assert_equals_brute_force(case)


def test_one_pair_by_hand_with_broadcast_float32_inputs():
    pair = torch.full((2, 1, 1), math.log(2.0))
    scalars = map(torch.tensor, (0.9, True, math.log(0.1), 3.0))
    found = association_log_likelihood(pair, *scalars)
    assert found.dtype == torch.float32
    assert found.tolist() == pytest.approx([math.log(0.9 * 2 + 0.1 * 0.1) - 3] * 2)


def test_padding_may_hold_nan():
    case = random_case(4, 4)
    expected = association_log_likelihood(*case)
    case[0][~case[2]], case[1][~case[2]] = math.nan, math.nan
    assert torch.equal(association_log_likelihood(*case), expected)


def test_cap_cuts_a_group_at_its_weakest_link():
    case = random_case(4, 4, particles=1)
    case[2][:] = True
    case[0][0] = torch.block_diag(torch.full((2, 2), 2.0), torch.full((2, 2), 3.0)).log()
    apart = brute_force(*(tensor[0] for tensor in case))
    case[0][0, 1, 2], case[0][0, 2, 1] = 0.0, 0.0
    assert association_log_likelihood(*case, 0.0, 3).item() == pytest.approx(apart, abs=1e-12)
    assert association_log_likelihood(*case, 0.0, 4).item() > apart + 1e-3


@pytest.mark.parametrize("cap", [1, 3])
def test_capped_sum_is_smaller_and_ignores_order(cap):
    pair, detection, present, clutter, rate = case = random_case(7, 8)
    capped = association_log_likelihood(*case, 1e-3, cap)
    assert (capped < association_log_likelihood(*case, 1e-3, None)).all()
    flipped = pair.flip(1, 2), detection.flip(1), present.flip(1), clutter.flip(1), rate
    torch.testing.assert_close(association_log_likelihood(*flipped, 1e-3, cap), capped)


def test_many_separate_pairs_do_not_underflow():
    pair = torch.eye(500, dtype=torch.float64).log()[None] - 5
    scalars = (torch.tensor(value, dtype=torch.float64) for value in (0.5, -20.0, 1.0))
    detection, clutter, rate = scalars
    found = association_log_likelihood(pair, detection, torch.tensor(True), clutter, rate)
    assert found.item() == pytest.approx(500 * math.log((math.exp(-5) + math.exp(-20)) / 2) - 1)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_pair_densities_are_gaussian_and_wrap_angles(axes):
    generator = torch.Generator().manual_seed(axes)
    centres, detections, root = (
        torch.rand(*shape, axes, generator=generator, dtype=torch.float64)
        for shape in ((2, 3), (4,), (3, 4, axes))
    )
    noise = root @ root.mT + 0.1 * torch.eye(axes)
    law = torch.distributions.MultivariateNormal(centres[:, :, None], noise)
    expected = law.log_prob(detections)
    torch.testing.assert_close(pair_log_densities(centres, detections, noise), expected)
    detections[:, -1] += 2 * math.pi
    periods = (0.0,) * (axes - 1) + (2 * math.pi,)
    torch.testing.assert_close(pair_log_densities(centres, detections, noise, periods), expected)


def test_group_too_large_to_sum_is_refused():
    with pytest.raises(InputError, match="set group_cap to 20 or less"):
        association_log_likelihood(*random_case(40, 40), 0.0, None)


def test_gradient_is_refused_rather_than_dropped():
    case = random_case(2, 2)
    case[0].requires_grad_()
    with pytest.raises(InputError, match="no gradient"):
        association_log_likelihood(*case)


@pytest.mark.parametrize(
    ("name", "value"),
    [("threshold", -1), ("first_threshold", math.nan), ("group_cap", 0), ("group_cap", 2.5)],
)
def test_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        Association(**{name: value})
