"""A model's own `build` sees a recording's axes in the order in which `infer` takes them."""

import numpy as np
import pytest

import scpf_torch as scpf


class Radar(scpf.Model):
    birth = scpf.UniformBirth([-99, 99, -99, 99], scpf.Poisson(1))

    @classmethod
    def build(cls, settings, recording):
        model = cls()
        model.reach = recording.points[:, 0].max()
        return model

    def sensor(self, parent, scan):
        return scpf.Sensor(scpf.RangeBearing([1.0, 0.01]))


class Named(Radar):
    axes = ("range", "bearing")


@pytest.mark.parametrize("kind", [Radar, Named])
def test_a_users_build_gets_the_range_first_from_a_recording_that_has_it_second(kind):
    scan = scpf.Scan(0, np.array([[0.5, 70.0]]))
    recording = scpf.Recording.from_scans([scan], ("bearing", "range"))
    assert kind.build(scpf.Settings(), recording).reach == 70
