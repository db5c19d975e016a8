"""Models and a filter as a user of the second release wrote them. The archive holds a copy."""

import pyro
import pyro.distributions as dist
import torch

import scpf_torch as scpf

SQUARE = [0, 30, 0, 30]


def seen(offset, noise=0.1, detection=0.95, rate=1.0):
    clutter = scpf.Clutter(scpf.Poisson(rate), region=SQUARE)
    return scpf.Sensor(scpf.Position(noise, offset), detection, clutter)


class Walk(scpf.Model):
    """Under "auto" it is one Gaussian."""

    birth = scpf.UniformBirth(SQUARE, scpf.Poisson(0.02), initial=scpf.Poisson(6.0))
    survival, size = 0.999, 0.2

    def initial(self):
        return {"offset": torch.zeros(2)}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), self.size).to_event(1))
        return {"offset": parent["offset"] + step}

    def sensor(self, parent, scan):
        return seen(parent["offset"])


class Ambiguous(Walk):
    """One star in clutter that could each be it, so that several hypotheses are kept."""

    birth, size = None, 1.5
    objects = scpf.GaussianMixture([1.0], [[15.0, 15.0]], 1e-4 * torch.eye(2))

    def sensor(self, parent, scan):
        return seen(parent["offset"], rate=25.0)


class Stage(Walk):
    """A sampled constant beside a Gaussian drift."""

    def initial(self):
        return {"offset": torch.zeros(2), "size": pyro.sample("size", dist.LogNormal(-1.5, 0.5))}

    def transition(self, parent, scan):
        step = pyro.sample("step", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        return parent | {"offset": parent["offset"] + parent["size"][:, None] * step}


class Detector(scpf.Model):
    """Sampled constants alone, for which "auto" takes pmb."""

    birth = Walk.birth

    def initial(self):
        return {"noise": pyro.sample("noise", dist.LogNormal(-1.5, 0.4))}

    def sensor(self, parent, scan):
        return seen(None, parent["noise"][:, None])


class Pump(Walk):
    """A discrete site at each step."""

    def transition(self, parent, scan):
        running = pyro.sample("running", dist.Bernoulli(0.3))
        size = (0.05 + 0.5 * running)[:, None]
        step = pyro.sample("step", dist.Normal(torch.zeros(2), size).to_event(1))
        return {"offset": parent["offset"] + step}


class Current(scpf.Model):
    """A Gaussian constant that moves the objects."""

    def initial(self):
        return {"flow": pyro.sample("flow", dist.Normal(torch.zeros(2), 0.1).to_event(1))}

    def dynamics(self, parent, scan):
        def carried(states, dt):
            return states + dt * parent["flow"][:, None]

        return scpf.Dynamics(scpf.NonlinearMotion(carried, [0.02, 0.02], 2), Walk.birth, 0.999)

    def sensor(self, parent, scan):
        return seen(None)


class Taxed(scpf.DaughterFilter):
    """The PHD filter with each scan's likelihood divided by e. It notes which steps were called."""

    def __init__(self, law):
        super().__init__(law)
        self.calls = set()

    def start(self, known, particles):
        self.calls.add("start")
        return super().start(known, particles)

    def predict(self, daughter, dynamics, dt, backend):
        self.calls.add("predict")
        return super().predict(daughter, dynamics, dt, backend)

    def innovate(self, prediction, scan, sensor, birth, first_label, backend):
        self.calls.add("innovate")
        return super().innovate(prediction, scan, sensor, birth, first_label, backend)

    def update(self, innovations, reduction):
        mixture, assignment = super().update(innovations, reduction)
        return mixture, assignment._replace(log_likelihood=assignment.log_likelihood - 1)

    def posterior(self, innovations, mixture, assignment):
        self.calls.add("posterior")
        return super().posterior(innovations, mixture, assignment)

    def count(self, daughter):
        self.calls.add("count")
        return super().count(daughter)

    def count_in(self, region, innovations, pairs, birth):
        self.calls.add("count_in")
        return super().count_in(region, innovations, pairs, birth)

    def objects(self, mixture):
        self.calls.add("objects")
        return super().objects(mixture)


class Corrected(scpf.DaughterFilter):
    """It overrides `correct`, the update of the Gaussian methods, and counts its calls."""

    calls = 0

    def correct(self, innovations, pairs, reduction, loadings):
        self.calls += 1
        return super().correct(innovations, pairs, reduction, loadings)


def filter_answers(scans):
    """What the two filters change, as plain values."""
    taxed, corrected = Taxed(scpf.Poisson), Corrected(scpf.Poisson)
    scpf.register_filter("second-taxed", taxed)
    scpf.register_filter("second-corrected", corrected)

    def evidences(name):
        options = {"filter": name, "method": "bootstrap", "particles": 4}
        live = scpf.Filter(Walk(), **options)
        stepped = [live.step(scan) for scan in scans][-1].log_evidence
        live.count_in(SQUARE)
        whole = scpf.infer(Walk(), scans, **options).log_evidence
        return torch.tensor([stepped, whole, float(scpf.log_likelihood(Walk(), scans, **options))])

    taxes = (evidences("phd") - evidences("second-taxed")).round(decimals=3).tolist()
    plain, own = (scpf.infer(Walk(), scans, filter=x) for x in ("phd", "second-corrected"))
    return {
        "taxes": taxes,
        "calls": sorted(taxed.calls),
        "corrected each scan": corrected.calls >= len(scans),
        "evidence changed by": round(abs(own.log_evidence - plain.log_evidence), 6),
    }


def job(seed, value):
    return {"seed": seed}


def jobs(names):
    """Jobs whose arguments are the package's own classes, functions and records."""
    values = {name: getattr(scpf, name) for name in names if name != "Parent"}
    values["records"] = [
        scpf.Plan("phd", gaussian=True, hypotheses=15),
        scpf.ReadOptions(only="channel=1", as_written=True),
        scpf.Reduction(merge=0.0),
    ]
    values["recording"] = scpf.Recording([0.0], [0, 1], [[1.0, 2.0]], units=("nm", "nm"))
    return {key: {"value": value} for key, value in values.items()}
