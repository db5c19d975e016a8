"""A detector's noise, detection probability and clutter rate, with no ground truth."""

import pyro
import pyro.distributions as dist

import scpf_torch as scpf

FIELD = [0, 80, 0, 80]


class Detector(scpf.Model):
    birth = scpf.UniformBirth(FIELD, scpf.Poisson(0.1), initial=scpf.Poisson(12))

    def initial(self) -> scpf.Parent:
        return {
            "noise": pyro.sample("noise", dist.LogNormal(-1.3, 0.5)),
            "detection": pyro.sample("detection", dist.Beta(6.0, 2.0)),
            "rate": pyro.sample("rate", dist.Gamma(4.0, 0.5)),
        }

    def sensor(self, parent: scpf.Parent, scan: scpf.Scan) -> scpf.Sensor:
        clutter = scpf.Clutter(scpf.Poisson(parent["rate"]), region=FIELD)
        return scpf.Sensor(scpf.Position(parent["noise"][:, None]), parent["detection"], clutter)


if __name__ == "__main__":
    truth = scpf.simulate(Detector(), scans=40)
    result = scpf.infer(Detector(), truth.scans)
    print(result.plan, result.parent.tail(1).T, truth.parent.tail(1).T, sep="\n")
