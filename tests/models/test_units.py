"""A change of the unit or the origin of time or space does not change a built-in model's answer.

Each model has a function that runs it, with no settings but those it needs, on one scene in given
units, and returns its answers in the scene's own.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scpf_torch as scpf
from models.clutter import ChangingClutter
from models.drift import Drift
from models.registration import Registration
from models.slam import Slam
from models.track import Track


class Units(NamedTuple):
    """A time t is written as `epoch + second * t`, and a position x as `origin + metre * x`."""

    second: float = 1.0
    epoch: float = 0.0
    metre: float = 1.0
    origin: float = 0.0

    def written(self, recording, points=None):
        points = self.origin + self.metre * recording.points if points is None else points
        times = self.epoch + self.second * recording.times
        return replace(recording, times=times, points=points, time_name="time")

    def polar(self, recording):
        points = recording.points * [self.metre, 1]
        return replace(self.written(recording, points), axes=("range", "bearing"))

    def places(self, table):
        return np.c_[(table[["x"]] - self.origin), table[["x_sd"]]] / self.metre


@cache
def simulated(kind, scans, **settings):
    model, blanks = kind.example(kind.Settings(**settings), scans)
    return model, scpf.simulate(model, blanks, 0).recording


def objects_of(result, units):
    labels = result.tables["associations"]["label"]
    return [labels, units.places(result.objects), result.counts["mean"], result.checks["passed"]]


def track(units, _):
    recording = units.written(simulated(Track, 20, clutter_rate=3)[1])
    return objects_of(scpf.infer(Track.build(Track.Settings(), recording), recording), units)


def clutter(units, _):
    recording = units.written(simulated(ChangingClutter, 12)[1])
    model = ChangingClutter.build(ChangingClutter.Settings(), recording)
    result = scpf.infer(model, recording, particles=20)
    return [result.parent[["clutter_rate", "detection"]], *objects_of(result, units)]


def drift(units, _):
    scene = {"object_motion": "static", "initial_objects": 15, "birth_rate": 0.05}
    recording = units.written(simulated(Drift, 16, clutter_rate=2, **scene)[1])
    result = scpf.infer(Drift.build(Drift.Settings(), recording), recording)
    paths = [table[["x", "x_sd"]] / units.metre for table in (result.parent, result.filtered)]
    return [*paths, units.places(result.objects), result.counts["mean"], result.checks["passed"]]


def registration(units, _):
    source, recording = simulated(Registration, 24, reference="east")
    places = {
        k: units.origin + units.metre * np.array(x) for k, x in source.settings.sensors.items()
    }
    given = Registration.Settings(
        sensors={k: tuple(x) for k, x in places.items()}, reference="east"
    )
    recording = units.polar(recording)
    result = scpf.infer(Registration.build(given, recording), recording)
    last = result.parent.iloc[-1]
    biases = [last.filter(like="range") / units.metre, last.filter(like="bearing") * 1000]
    return [*biases, *objects_of(result, units)]


def slam(units, folder):
    """Its defaults follow a unit that is a power of ten, and it places its own origin."""
    source, recording = simulated(Slam, 20)
    odometry, recording = (
        pd.DataFrame(source.odometry),
        units.polar(replace(recording, controls=None)),
    )
    odometry *= [units.second, units.metre / units.second, 1 / units.second]
    odometry.assign(time=odometry["time"] + units.epoch).to_csv(folder / "o.csv", index=False)
    speed, settling = 0.5 * units.metre / units.second, 10 * units.second
    given = Slam.Settings(odometry=folder / "o.csv", mover_speed=speed, settling_time=settling)
    result = scpf.infer(Slam.build(given, recording), recording)
    units = units._replace(origin=0.0)
    return [units.places(result.parent), result.parent["heading"], *objects_of(result, units)]


CHANGES = {
    "a fast clock, and kilometres": Units(second=1e-5, metre=1e-3, origin=-40.0),
    "a spreadsheet's days, and nanometres": Units(1 / 86400, 45_000.0, 1e9),
    "nanoseconds, far from the origin": Units(1e9, 1e12, 1.0, 5e6),
}
REFERENCES = {}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("model", [track, clutter, drift, registration, slam])
def test_the_answer_does_not_depend_on_units_or_origins(model, change, tmp_path):
    if model not in REFERENCES:
        REFERENCES[model] = model(Units(), tmp_path)
    for now, then in zip(model(CHANGES[change], tmp_path), REFERENCES[model], strict=True):
        assert_allclose(np.asarray(now, float), np.asarray(then, float), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("axes", [("x",), ("x", "y")])
def test_still_objects_on_whole_pixels_have_the_noise_of_rounding(axes):
    rng = np.random.default_rng(0)
    places = rng.permutation(np.arange(0, 600, 30))[: 10 * len(axes)].reshape(10, -1)
    places = places + rng.uniform(0, 9, places.shape)
    scans = [scpf.Scan(t, rng.normal(places, 0.05).round()) for t in range(15)]
    recording = scpf.Recording.from_scans(scans, axes)
    model = Track.build(Track.Settings(), recording)
    assert 12**-0.5 <= model.settings.measurement_noise < 0.35
    labels = scpf.infer(model, recording).tables["associations"]["label"].to_numpy()
    assert (labels.reshape(15, 10) == labels[:10]).all() and len({*labels} - {-1}) == 10
    found = ChangingClutter.build(ChangingClutter.Settings(), recording).settings
    assert 12**-0.5 <= found.measurement_noise < 0.35
