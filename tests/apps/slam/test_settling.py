import math

import pytest
import torch

import scpf_torch as scpf

STATES = torch.tensor([[1.0, 2.0, 0.0, 0.0], [1.0, 2.0, 0.3, 0.4]], dtype=torch.float64)


def test_a_velocity_fades_and_carries_an_object_only_so_far():
    motion = scpf.Settling(speed=0.5, time=10.0)
    soon, late = (motion.linearise(STATES, torch.zeros(2, 4, 4), dt).mean for dt in (10.0, 1e6))
    assert soon[1, 2:].tolist() == pytest.approx([0.3 / math.e, 0.4 / math.e])
    assert late.flatten().tolist() == pytest.approx([1, 2, 0, 0, 4, 6, 0, 0])


def test_an_object_at_rest_stays_and_a_moving_one_wanders_and_is_lost():
    motion = scpf.Settling(speed=0.5, time=10.0)
    noise = motion.linearise(STATES, torch.zeros(2, 4, 4), 10.0).noise
    assert noise[0].max() < 1e-6 < 0.1 < noise[1, 0, 0]
    assert motion.survival(STATES).tolist() == pytest.approx([1, math.exp(-0.3)])
