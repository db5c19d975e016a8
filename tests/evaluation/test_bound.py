import numpy as np
import pytest

from scpf_torch.errors import InputError
from scpf_torch.evaluation.bound import known_association_bound

NOISES = {"measurement_noise": 0.3, "object_noise": 0.4, "drift_noise": 0.7, "birth_speed": 0.5}


def path_covariance(times, birth, motion, noise, speed):
    """(T, T) the covariance of a path's displacement since the scan `birth`."""
    steps, age = np.diff(times), times[:, None] - times[None, :-1]
    acts = (age > 0) & (np.arange(len(steps)) >= birth)
    if motion != "ncv":
        return (motion != "static") * noise**2 * (acts * steps) @ acts.T
    effect = noise * acts * steps * (age - steps / 2)
    return effect @ effect.T + speed**2 * np.outer(times - times[birth], times - times[birth])


@pytest.mark.parametrize("drift_motion", ["ncv", "random-walk"])
@pytest.mark.parametrize("object_motion", ["ncv", "brownian", "static"])
def test_bound_equals_conditioning_one_large_gaussian(object_motion, drift_motion):
    times, births = np.array([0.0, 1, 1.5, 4, 5, 7]), [0, 0, 1]
    # Scan 2 is empty, object 1 dies early, and object 2 is first seen two scans after its birth.
    scans = np.array([5, 0, 0, 1, 1, 3, 3, 4, 5, 3])
    labels = np.array([2, 0, 1, 1, 0, 2, 0, 2, 0, -1])
    points = np.random.default_rng(0).normal(size=(10, 3))
    motions = {"object_motion": object_motion, "drift_motion": drift_motion}
    bound = known_association_bound(
        times, scans, points, labels, birth_scans=births, **NOISES, **motions
    )

    drift = path_covariance(times, 0, drift_motion, 0.7, 0)
    for t in range(len(times)):
        used = (scans <= t) & (labels >= 0)
        when, who = scans[used], labels[used]
        covariance = drift[np.ix_(when, when)] + 0.3**2 * np.eye(len(when))
        for label, birth in enumerate(births):
            own = 1e7 + path_covariance(times, birth, object_motion, 0.4, 0.5)
            covariance += np.outer(who == label, who == label) * own[np.ix_(when, when)]
        gain = np.linalg.solve(covariance, drift[when, t])
        np.testing.assert_allclose(bound.mean[t], gain @ points[used], atol=1e-5)
        assert bound.sd[t] ** 2 == pytest.approx(drift[t, t] - gain @ drift[when, t], abs=1e-5)


def test_without_objects_the_bound_is_the_prior():
    bound = known_association_bound([0, 1, 2], [], np.empty((0, 2)), [], **NOISES)
    assert not bound.mean.any()
    np.testing.assert_allclose(bound.sd, 0.7 * np.sqrt([0, 0.5**2, 0.5**2 + 1.5**2]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"times": [1, 0]}, "rising"),
        ({"labels": [0]}, "shapes"),
        ({"scan_of_point": [0, 2]}, "indices"),
        ({"scan_of_point": [1, 1]}, "two detections"),
        ({"points": [[0], [np.nan]]}, "NaN"),
        ({"object_motion": "fast"}, "unknown motion"),
        ({"drift_noise": -1}, "drift_noise"),
        ({"birth_scans": [1]}, "birth_scans"),
        ({"birth_scans": []}, "birth_scans"),
    ],
)
def test_bad_input_is_named(change, cause):
    good = {"times": [0, 1], "scan_of_point": [0, 1], "points": [[0], [1]], "labels": [0, 0]}
    with pytest.raises(InputError, match=cause):
        known_association_bound(**good | NOISES | change)
