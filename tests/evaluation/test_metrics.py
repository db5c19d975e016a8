from dataclasses import asdict
from datetime import datetime
from itertools import permutations

import numpy as np
import pytest
from stonesoup.metricgenerator.ospametric import GOSPAMetric, OSPAMetric
from stonesoup.types.state import State

from scpf_torch.errors import InputError
from scpf_torch.evaluation.metrics import Gospa, gospa, ospa


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("sizes", [(0, 3), (3, 0), (1, 1), (4, 7), (7, 4), (9, 9)])
def test_metrics_match_stone_soup(sizes, order):
    random = np.random.default_rng(sizes)
    sets = [random.uniform(0, 10, (size, 2)) for size in sizes]
    states = [[State(x, timestamp=datetime(2000, 1, 1)) for x in points] for points in sets]
    # Stone Soup picks OSPA's assignment before it takes powers, which is exact only at order 1.
    expected = OSPAMetric(c=3, p=1).compute_OSPA_distance(*states).value
    assert ospa(*sets, 3) == pytest.approx(expected, abs=1e-12)
    parts = GOSPAMetric(c=3, p=order).compute_gospa_metric(*states)[0].value
    assert asdict(gospa(*sets, 3, order)) == pytest.approx(parts, abs=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3.5])
def test_ospa_is_the_least_cost_of_all_assignments(order):
    random = np.random.default_rng((4, 7))
    few, many = random.uniform(0, 10, (4, 2)), random.uniform(0, 10, (7, 2))
    distances = np.linalg.norm(few - np.array(list(permutations(many, 4))), axis=2)
    least = (np.minimum(distances, 3) ** order).sum(axis=1).min()
    expected = ((least + 3 * 3**order) / 7) ** (1 / order)
    assert ospa(few, many, 3, order) == pytest.approx(expected, abs=1e-12)


def test_empty_sets_by_hand():
    two = [[0, 0], [1, 1]]
    assert (ospa([], [], 5), ospa([], two, 5), ospa(two, np.empty((0, 2)), 5, 2)) == (0, 5, 5)
    assert gospa([], [], 5) == Gospa(0, 0, 0, 0)
    assert gospa([], two, 5) == Gospa(5, localisation=0, missed=5, false=0)
    assert gospa(two, [], 5, 2) == Gospa(5, localisation=0, missed=0, false=25)


@pytest.mark.parametrize("far", [10, 1000])
def test_pair_at_or_beyond_the_cutoff_is_one_missed_and_one_false(far):
    estimates, truth = [[3, 4], [100 + far, 0]], [[0, 0], [100, 0]]
    assert gospa(estimates, truth, 10) == Gospa(15, localisation=5, missed=5, false=5)
    assert ospa(estimates, truth, 10) == 7.5


def test_assignment_is_best_after_the_cutoff_not_before():
    # Uncut, 0-4 and 5-9 would win with 32 against 82.
    assert gospa([[0], [5]], [[4], [9]], 2, 2) == Gospa(5**0.5, 1, 2, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0]], [[0]], 0), "cutoff"),
        (([[0]], [[0]], 1, 0.5), "order"),
        (([0, 1], [[0]], 1), "estimates has shape"),
        (([[0]], [[np.nan]], 1), "truth holds"),
        (([[0]], [[0, 1]], 1), "coordinates"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        ospa(*arguments)
