import gc
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pyro.infer import SMCFilter

import scpf_torch as scpf
from scpf_torch.daughter.extract import Labeller
from scpf_torch.inference.smc import resample
from tests.scenes import DEVICES, FILTERS, METHODS, Walk, tensor

TRUTH = scpf.simulate(Walk(), 25, seed=1)
NAMES = ["offset_0", "offset_1"]


def error(result, truth=TRUTH):
    return np.abs(result.parent[NAMES].to_numpy() - truth.parent[NAMES].to_numpy()).max()


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize("method", METHODS)
def test_the_offset_and_the_objects_are_found(method, filter):
    result = scpf.infer(Walk(), TRUTH.recording, method=method, filter=filter, particles=200)
    assert error(result) < 0.3 < TRUTH.parent[NAMES].abs().max().max() / 3
    late = result.counts["mean"][10:].mean()
    assert abs(late - (TRUTH.objects["frame"] >= 10).sum() / 15) < 1


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_wide_gaussian_birth_does_not_blur_the_tracks(backend):
    model = Walk(detection=0.7)
    source = scpf.GaussianMixture([1.0], [[20.0, 20.0]], 100 * np.eye(2))
    model.birth = scpf.GaussianBirth(source, scpf.Poisson(0.3), scpf.Poisson(6.0))
    scans = scpf.simulate(model, 12).scans
    objects = scpf.infer(model, scans, method="laplace", backend=backend).objects
    late = objects[objects["time"] > 3]
    assert len(late) > 20
    assert late[["x_sd", "y_sd"]].max(axis=None) < 0.2


def test_the_guide_keeps_more_particles_alive_than_the_bootstrap():
    sizes = [
        scpf.infer(Walk(), TRUTH.scans, method=method, particles=100)
        .diagnostics["effective_size"]
        .mean()
        for method in ("bootstrap", "guided")
    ]
    assert sizes[1] > 5 * sizes[0]


@pytest.mark.parametrize("method", ["guided", "laplace"])
def test_a_jump_as_long_as_the_gaps_between_objects_is_found(method):
    class Knocked(Walk):
        def transition(self, parent, scan):
            law = scpf.jumpy_normal(torch.full([2], 0.3), torch.full([2], 6.0), 0.01)
            return {"offset": parent["offset"] + pyro.sample("step", law)}

    model = Walk(objects=80, clutter=20)
    truth = scpf.simulate(model, 8, seed=0)
    scans = [scpf.Scan(s.time, s.detections + tensor([7, -5]) * (s.time > 4)) for s in truth.scans]
    truth.parent.loc[5:, NAMES] += [7, -5]
    assert (
        error(scpf.infer(Knocked(80, clutter=20), scans, method=method, particles=20), truth) < 0.2
    )


def test_the_association_likelihood_follows_the_offset_too():
    result = scpf.infer(Walk(), TRUTH.scans, likelihood="association", particles=100)
    assert error(result) < 0.4
    assert result.log_evidence != scpf.infer(Walk(), TRUTH.scans, particles=100).log_evidence


@pytest.mark.parametrize("method", METHODS)
def test_steps_equal_the_batch_call_and_a_restored_filter_continues_exactly(method):
    options = {"method": method, "filter": "cphd", "particles": 60, "seed": 3}
    first, second = (scpf.Filter(Walk(), history=True, **options) for _ in range(2))
    for scan in TRUTH.scans[:11]:
        estimate = first.step(scan)
    second.restore(first.state())
    for scan in TRUTH.scans[11:]:
        second.step(scan)
    whole, resumed = scpf.infer(Walk(), TRUTH.scans, **options), second.result()
    assert estimate.parent["offset_0"] == whole.filtered["offset_0"][10]
    for table in ("parent", "filtered", "counts", "objects"):
        assert_frame_equal(getattr(whole, table), getattr(resumed, table), check_exact=True)


def test_a_seed_fixes_the_run_and_leaves_torchs_generator_alone():
    before = torch.get_rng_state()
    runs = [
        scpf.infer(Walk(), TRUTH.scans[:4], method="guided", particles=9, seed=s).log_evidence
        for s in (0, 0, 1)
    ]
    assert runs[0] == runs[1] != runs[2]
    assert torch.equal(before, torch.get_rng_state())
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("method", METHODS)
def test_without_history_no_tensors_pile_up(method):
    def held():
        gc.collect()
        return sum(issubclass(type(x), torch.Tensor) for x in gc.get_objects())

    model, counts = Walk(detection=tensor(0.9).requires_grad_()), []
    tracker = scpf.Filter(model, method=method, particles=5, resample_below=1.0)
    for scan in TRUTH.scans:
        tracker.step(scan)
        counts += [held()] if scan.time in (5, 24) else []
    assert counts[1] < counts[0] + 19  # a leak would add at least one a scan


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize(
    "case",
    [{"detection": 0.0}, {"detection": 1.0}, {"clutter": 0.0}, {"objects": 0.0, "clutter": 0.0}],
    ids=str,
)
def test_edge_cases_are_ordinary_input(method, filter, case):
    scans = [*scpf.simulate(Walk(**case), 4).scans, scpf.Scan(4, np.zeros((0, 2)))]
    result = scpf.infer(Walk(**case), scans, method=method, filter=filter, particles=4)
    assert math.isfinite(result.log_evidence)
    assert np.isfinite(result.parent.join(result.counts[["mean", "variance"]])).all().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize("clutter", ["none", "elsewhere"])
def test_births_that_cannot_be_clutter_are_counted_however_sure_the_count_was(
    method, filter, clutter
):
    model = Walk(detection=1.0, clutter=0.0)
    if clutter == "elsewhere":
        model.clutter = scpf.Clutter(scpf.Poisson(1.0), density=lambda z: 1.0 * (z[:, 0] < 0))
    points = np.arange(1.0, 33).reshape(-1, 2) * [1, 1.2]
    scans = [scpf.Scan(time, points[:number]) for time, number in enumerate([8, 8, 16])]
    result = scpf.infer(model, scans, method=method, filter=filter, particles=50)
    assert_allclose(result.counts["mean"], [8, 8, 16], atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("device", DEVICES)
def test_the_torch_back_end_runs_on_its_device_whatever_the_default(method, device):
    model = Walk()
    with torch.device("meta"):
        result = scpf.infer(
            model, TRUTH.recording, method=method, backend="torch", device=device, particles=200
        )
    assert error(result) < 0.3


def test_float32_runs_keep_their_precision_in_the_weights():
    class Heavy(Walk):
        def transition(self, parent, scan):
            pyro.factor("constant", torch.tensor(-1e7, dtype=torch.float64))
            return super().transition(parent, scan)

    plain, heavy = (
        scpf.infer(m(), TRUTH.scans[:5], dtype="float32", particles=50) for m in (Walk, Heavy)
    )
    assert_allclose(heavy.parent, plain.parent, atol=1e-6)
    assert_allclose(heavy.log_evidence, plain.log_evidence - 4e7, rtol=0, atol=1e-5)


@pytest.mark.parametrize("scheme", ["systematic", "roulette"])
def test_resampling_is_unbiased_and_never_picks_a_dead_particle(scheme):
    torch.manual_seed(0)
    weights = tensor([0, 0.5, 0, 0.15, 0.35, 0])
    counts = torch.stack([resample(weights, scheme).bincount(minlength=6) for _ in range(3000)])
    assert_allclose(counts.double().mean(0), 6 * weights, rtol=0.05)
    assert ((counts - 6 * weights).abs().max() < 1) == (scheme == "systematic")


def test_a_refused_scan_leaves_the_filter_as_it_was():
    tracker, clean = (scpf.Filter(Walk(), particles=20) for _ in range(2))
    for scan in TRUTH.scans[:5]:
        with pytest.raises(scpf.InputError, match=f"at time {scan.time}: .*2 coordinates"):
            tracker.step(scpf.Scan(scan.time, np.zeros((1, 3))))
        assert tracker.step(scan).parent == clean.step(scan).parent
    with pytest.raises(scpf.InputError, match="comes after one at time 4"):
        tracker.step(TRUTH.scans[2])


def test_the_time_a_scan_counts_the_scans_that_were_not_filtered_singly():
    result = scpf.infer(Walk(), TRUTH.scans[:6], method="laplace")
    pooled = replace(result, diagnostics=result.diagnostics[:2].assign(seconds=[1.0, 2.0]))
    assert pooled.seconds_per_scan == 0.5


def test_objects_of_one_line_keep_their_own_labels():
    tracks = Labeller()
    assert tracks.label([7], np.array([[0.0]])).tolist() == [0]
    assert tracks.label([7, 7, 9], np.array([[1.0], [0.1], [5.0]])).tolist() == [1, 0, 2]
    assert tracks.label([7], np.array([[1.2]])).tolist() == [1]


def test_a_cut_mixture_and_collapsed_weights_are_reported():
    cut = scpf.infer(Walk(), TRUTH.recording, max_components=4, method="laplace")
    assert "cut to 4 components at frames 0 to 24" in cut.warnings[0]
    blind = scpf.infer(Walk(step=5.0), TRUTH.recording, method="bootstrap", particles=10)
    assert "one particle held" in blind.warnings[0]


def variant(**methods):
    return type("Variant", (Walk,), methods)()


def with_site(site):
    return variant(transition=lambda self, parent, scan: (site(parent), parent)[1])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Walk(), {"particle": 3}, "unknown setting 'particle'; did you mean 'particles'"),
        (Walk(), {"particles": 0}, "particles = 0"),
        (Walk(), {"particles": True}, "particles = True: it should be a number"),
        (Walk(), {"filter": "lmb"}, "phd, so-phd, cphd, pmb"),
        (Walk(), {"device": "cuda:99"}, "device is not available"),
        (Walk(), {"prune": -1}, "prune must be"),
        (Walk(), {"method": "laplace", "likelihood": "association"}, "needs particles"),
        (Walk, {}, "must be an instance"),
        (scpf.Model(), {}, "needs a `birth`"),
        (variant(survival=2), {}, "survival probability must be from 0 to 1"),
        (variant(transition=lambda *_: {}), {}, r"keys \['offset'\]"),
        (variant(transition=lambda *_: {"offset": torch.zeros(7, 2)}), {}, r"shape \(7, 2\)"),
        (
            variant(sensor=lambda s, p, _: scpf.Sensor(scpf.Position(1, p["offset"][:, None]))),
            {},
            "wrong shape",
        ),
        (
            with_site(lambda p: pyro.factor("f", p["offset"][:, :1])),
            {},
            r"factor 'f' has the batch shape \(300, 1\)",
        ),
        (
            with_site(lambda p: pyro.factor("f", p["offset"][:, :1])),
            {"method": "bootstrap"},
            "factor 'f'",
        ),
        (with_site(lambda p: pyro.sample("s", dist.Normal(torch.zeros(2), 1))), {}, "to_event"),
        (with_site(lambda p: pyro.factor("f", torch.tensor(math.inf))), {}, "NaN"),
        (
            with_site(lambda p: pyro.sample("s", dist.Bernoulli(0.5))),
            {"method": "laplace"},
            "site 's'",
        ),
        (Walk(detection=0.0, clutter=0.0), {}, "at time 0: the model cannot explain"),
        (Walk(detection=0.0, clutter=0.0), {"method": "laplace"}, "cannot explain"),
    ],
)
def test_a_mistake_gets_one_message_that_names_it(model, options, message):
    with pytest.raises(scpf.InputError, match=message) as caught:
        scpf.infer(model, TRUTH.scans[:2], **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("scans", [None, "detections.csv", TRUTH.objects, [torch.zeros(1, 2)]])
def test_what_is_not_scans_is_pointed_to_the_reader(scans):
    with pytest.raises(scpf.InputError, match="read_scans makes one"):
        scpf.infer(Walk(), scans)


def test_runs_in_several_threads_equal_runs_in_turn():
    def evidence(seed):
        return scpf.infer(
            Walk(), TRUTH.scans[:4], method="guided", particles=9, seed=seed
        ).log_evidence

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(evidence, range(3))) == list(map(evidence, range(3)))
    assert torch.get_default_dtype() == torch.float32


def test_the_stock_filter_is_refused_a_plate_nesting_that_would_garble_its_weights():
    smc = SMCFilter(scpf.Program(Walk()), scpf.BootstrapGuide(), 5, max_plate_nesting=1)
    smc.init()
    with pytest.raises(scpf.InputError, match="max_plate_nesting=0"):
        smc.step(TRUTH.scans[0])


@pytest.mark.parametrize("method", ["bootstrap", "guided"])
def test_two_threads_give_what_one_does(method):
    def evidence(threads):
        torch.set_num_threads(threads)
        return scpf.infer(Walk(), TRUTH.scans[:6], method=method, particles=50).log_evidence

    before = torch.get_num_threads()
    try:
        assert evidence(2) == pytest.approx(evidence(1), rel=1e-12)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("filter", FILTERS)
def test_a_gaussian_parent_is_the_same_on_both_back_ends(filter):
    model = Walk(objects=150, detection=0.6)  # crowded, so that components merge
    scans = scpf.simulate(model, 5).scans
    one, other = (
        scpf.infer(model, scans, method="laplace", filter=filter, backend=backend)
        for backend in ("torch", "numba")
    )
    assert_allclose(one.parent, other.parent, atol=1e-8)
    assert one.diagnostics["components"].equals(other.diagnostics["components"])
