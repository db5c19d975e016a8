"""Stone Soup's nearest-neighbour and JPDA trackers, told a scene's settings."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithEHM2
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import scpf_torch as scpf

GATE, CONFIRMED = 3.5, 3  # deviations, and the detections that make a track
RARE_RUN = 2e-3  # a track ends after a run of misses this unlikely


def stone_soup(recording: scpf.Recording, given: dict[str, Any], kind: str) -> pd.DataFrame:
    """The frame, label, x and y of the tracks of "GNN" or "JPDA", as they were at each scan."""
    eye, push = np.eye(2), np.kron([[0.5], [1]], np.eye(2))
    motion = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=np.kron([[1, 1], [0, 1]], eye),
        covariance_matrix=given["object_noise"] ** 2 * push @ push.T,
    )
    reading = LinearGaussian(4, (0, 1), given["measurement_noise"] ** 2 * eye)
    predictor, updater = KalmanPredictor(motion), KalmanUpdater(reading)
    nearest = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), GATE))
    misses = int(np.ceil(np.log(RARE_RUN) / np.log(1 - given["detection"])))
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(4), np.diag([0, 0, 1, 1]) * given["birth_speed"] ** 2),
        deleter=UpdateTimeStepsDeleter(2),
        data_associator=nearest,
        updater=updater,
        measurement_model=reading,
        min_points=CONFIRMED,
    )
    moments = [datetime(2020, 1, 1) + timedelta(seconds=x) for x in recording.times]
    scans = (
        (now, {Detection(z, now, reading) for z in scan.detections.numpy()})
        for now, scan in zip(moments, recording, strict=True)
    )
    parts = initiator, UpdateTimeStepsDeleter(misses), scans
    if kind == "GNN":
        tracker = MultiTargetTracker(*parts, nearest, updater)
    else:
        density = given["clutter_rate"] / scpf.Box(given["region"]).volume
        gated = 1 - np.exp(-(GATE**2) / 2)
        pairs = PDAHypothesiser(predictor, updater, density, given["detection"], gated)
        tracker = MultiTargetMixtureTracker(*parts, JPDAwithEHM2(pairs), updater)
    labels: dict[str, int] = {}
    rows = [
        (frame, labels.setdefault(track.id, len(labels)), *track.state_vector[:2, 0])
        for frame, (_, tracks) in zip(recording.times, tracker, strict=True)
        for track in tracks
    ]
    return pd.DataFrame(rows, columns=["frame", "label", "x", "y"])
