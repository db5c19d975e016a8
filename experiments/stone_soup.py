"""Stone Soup's GM-PHD filter, set up as in its own tutorial, as the peer for speed."""

from __future__ import annotations

import time
from datetime import datetime, timedelta

import numpy as np
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import TaggedWeightedGaussianState
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater

import scpf_torch as scpf
from experiments.paper.scenes import Scene


def run_gm_phd(scene: Scene, reduction: scpf.Reduction) -> tuple[float, float, float]:
    """Filter a scene whose drift is known: the work of one parent particle.

    Returns the seconds a scan, the mean number of components, and the last count.
    """
    given, eye = scene.settings, np.eye(2)
    region, push = scpf.Box(given["region"]), np.vstack([eye / 2, eye])
    motion = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=np.kron([[1, 1], [0, 1]], eye),
        covariance_matrix=given["object_noise"] ** 2 * push @ push.T,
    )
    reading = LinearGaussian(4, (0, 1), given["measurement_noise"] ** 2 * eye)
    kalman = KalmanUpdater(reading)
    pairs = DistanceHypothesiser(KalmanPredictor(motion), kalman, Mahalanobis(), reduction.gate)
    hypothesiser = GaussianMixtureHypothesiser(pairs, order_by_detection=True)
    updater = PHDUpdater(
        kalman,
        clutter_spatial_density=given["clutter_rate"] / region.volume,
        prob_detection=given["detection"],
        prob_survival=given["survival"],
    )
    reducer = GaussianMixtureReducer(
        prune_threshold=reduction.prune, merge_threshold=reduction.merge**2
    )
    # It has no uniform birth, so one broad Gaussian stands in.
    spread = np.diag([*((region.high - region.low).numpy() / 3), *[given["birth_speed"]] * 2]) ** 2
    centre = [*((region.high + region.low).numpy() / 2), 0, 0]

    components: list[TaggedWeightedGaussianState] = []
    sizes, seconds = [], 0.0
    for scan, drift in zip(scene.recording, scene.sensor_path, strict=True):
        now = datetime(2020, 1, 1) + timedelta(seconds=scan.time)
        detections = {Detection(z, now, reading) for z in scan.detections.numpy() - drift}
        birth = TaggedWeightedGaussianState(
            centre, spread, now, weight=given["birth_rate"], tag=TaggedWeightedGaussianState.BIRTH
        )
        start = time.perf_counter()
        hypotheses = hypothesiser.hypothesise([*components, birth], detections, now)
        components = list(reducer.reduce(updater.update(hypotheses)))
        seconds += time.perf_counter() - start
        sizes.append(len(components))
    count = sum(float(component.weight) for component in components)
    return seconds / len(sizes), float(np.mean(sizes)), count
