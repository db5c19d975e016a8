"""The batch estimator: which map it takes, and what held-out molecules say of its drift."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import scpf_torch as scpf
from experiments.microscopy.simulated import Sample, dendrite, short_tracks
from scpf_torch.smoothing.static_map import alternation
from scpf_torch.smoothing.static_map.bursts import find_bursts, merged
from scpf_torch.smoothing.static_map.cloud import Cloud
from scpf_torch.smoothing.static_map.coarse import scale_of_pools
from scpf_torch.smoothing.static_map.estimator import (
    BURST_MAP,
    EMITTER_MAP,
    emitter_map_from,
    estimate_static,
)
from scpf_torch.smoothing.static_map.grid import Grid, cells, peaks
from scpf_torch.smoothing.static_map.jumps import start_from_path
from scpf_torch.smoothing.static_map.path import Known
from scpf_torch.smoothing.static_map.validation import log_densities, validate


def cloud_of(table):
    return Cloud.of(scpf.read_scans(table))


def estimate(cloud):
    return estimate_static(cloud, Known(), filter(None, [scale_of_pools(cloud)]))


@pytest.fixture(scope="module")
def emitters():
    cloud = cloud_of(Sample(frames=800, rate=4, emitters=60, blink=2).draw(0)[0])
    return cloud, estimate(cloud)


@pytest.mark.slow
@pytest.mark.parametrize("draw, tracks", [(dendrite, 300), (short_tracks, 200)])
def test_bursts_and_short_tracks_in_a_still_sample_give_no_drift(draw, tracks):
    batch = estimate(cloud_of(draw(0, 1200, tracks)))
    assert (batch.name, batch.kept) == (BURST_MAP, 0)
    assert not batch.fit.path.any() and (batch.fit.sd[1:] > 0).all()


def test_the_outline_of_a_filled_shape_shows_a_drift_that_is_there():
    cloud = cloud_of(dendrite(1, 1200, 1200))
    drift = np.outer(np.linspace(0, 1, len(cloud)) ** 2, [400, -600])
    batch = estimate(cloud.without(-drift))
    assert batch.kept == 1 and batch.validation.gain.score > 5
    assert (batch.fit.path - drift).std(0).max() < 40
    assert (np.abs(batch.fit.path - drift) <= 3 * batch.fit.sd).mean() > 0.95


def test_lasting_emitters_get_an_emitter_map_that_two_halves_reproduce(emitters):
    _, batch = emitters
    assert (batch.name, batch.kept, batch.widening) == (EMITTER_MAP, 1, 1)
    assert batch.validation.gain.score > 10
    stated = np.sqrt((batch.fit.precision**2).sum(1).mean())
    assert stated / 3 < batch.validation.error < 1.5 * stated


def test_a_costly_map_that_is_kept_gives_the_drift_of_a_new_one(emitters, monkeypatch):
    cloud, batch = emitters
    monkeypatch.setattr(alternation, "_COSTLY_MAP", 0)
    start = start_from_path(
        cloud, batch.fit.path + 3 * np.sin(cloud.steady(0.02)), batch.fit.spread
    )
    fit = alternation.smooth_static(cloud, start, Known())
    assert (fit.path - batch.fit.path).std(0).max() < batch.fit.precision.mean() / 2


@pytest.mark.slow
def test_a_finer_map_follows_filaments_more_closely_and_leaves_isolated_emitters_alone(emitters):
    sample = Sample(frames=1500, rate=15, blink=3, emitters=10**5, filaments=6, side=4000)
    table, drift = sample.draw(0)
    cloud = cloud_of(table)
    coarse = alternation.smooth_static(
        cloud, start_from_path(cloud, drift, np.full(2, 10)), Known()
    )
    fine = emitter_map_from(cloud, Known(), coarse).fit
    errors = [np.linalg.norm((fit.path - drift).std(0)) for fit in (coarse, fine)]
    assert errors[1] < 0.9 * errors[0] and (fine.noise == coarse.noise).all()
    assert not alternation.is_extended(emitters[0], emitters[1].fit, Known())


def test_a_path_that_follows_its_own_detections_fails_on_the_others(emitters):
    cloud, batch = emitters
    still = cloud.without(batch.fit.path)

    def follow(half):
        first = half.points[half.starts[:-1].clip(max=len(half.points) - 1)]
        return replace(batch.fit, path=first % 100)

    tested = validate(still, replace(batch.fit, path=0 * batch.fit.path), follow)
    assert tested.gain.score < -10 and tested.misfit > 10


def test_sharpness_rises_by_the_log_of_the_area_that_a_correction_saves():
    rng = np.random.default_rng(0)
    shake = rng.normal(0, np.sqrt(3), (4000, 2))  # doubles a spread of 1
    cloud = Cloud.of(scpf.Recording(np.arange(4000.0), np.arange(4001), rng.normal(shake)))
    after, before = (log_densities(cloud, path, np.ones(2)) for path in (shake, 0 * shake))
    assert (after - before).mean() == pytest.approx(np.log(4), abs=0.1)


def test_a_burst_is_one_molecule_and_a_bead_is_no_burst():
    cloud = cloud_of(dendrite(0))
    assert len(merged(cloud, find_bursts(cloud, cloud.points)).points) == pytest.approx(700, 0.2)
    points = np.random.default_rng(0).normal(size=(500, 2))
    bead = Cloud.of(scpf.Recording(np.arange(500.0), np.arange(501), points))
    assert find_bursts(bead, points).max() > 400


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_hashed_grid_finds_what_a_tree_finds(axes):
    points = np.random.default_rng(0).normal(0, 6, (2000, axes))
    kept = peaks(points, np.ones(len(points)), 3.0)
    tree = KDTree(kept)
    assert tree.query(kept, [2])[0].min() >= 3 > tree.query(points)[0].max()
    expected = tree.query(points, 4, distance_upper_bound=5.5)[1]
    grid = Grid(kept, 5.5)
    assert (grid.nearest(points, 4) == expected).all()
    within = KDTree(kept).query_ball_point(points, 5.5, return_length=True)
    assert (grid.count(points) == within).all()
    assert len(cells(points)[1]) == len(np.unique(np.floor(points), axis=0))
