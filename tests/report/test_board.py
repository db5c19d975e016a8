"""What `infer` logs for TensorBoard, read back from the event files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import scpf_torch as scpf
from scpf_torch.report import figures
from scpf_torch.report.truth import Truth
from tests.scenes import Walk


class Biased(Walk):
    """A random walk, and a constant speed along x."""

    def initial(self):
        return super().initial() | {"speed": pyro.sample("speed", dist.Normal(0.0, 0.1))}

    def transition(self, parent, scan):
        push = parent["speed"][:, None] * torch.tensor([1.0, 0.0])
        return parent | {"offset": super().transition(parent, scan)["offset"] + push}


TRUTH = scpf.simulate(Biased(), 8)


def read(folder):
    return EventAccumulator(str(folder), {"histograms": 0}).Reload()


def curve(log, tag):
    return [point.value for point in log.Scalars(tag)]


def row_of(log):
    (content,) = log.PluginTagToContent("hparams").values()
    cells = parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(x, x.WhichOneof("kind")) for name, x in cells.items()}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, own = tmp_path_factory.mktemp("log"), {"lens": "wide", "gain": np.float32(2)}
    result = scpf.infer(Biased(), TRUTH.recording, tensorboard=folder, hparams=own, truth=TRUTH)
    return result, read(folder)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(figures, "sections", lambda view: [])


def test_hparams_hold_the_models_numbers_the_plan_and_the_users_own(run):
    row = row_of(run[1])
    assert (row["step"], row["detection"], row["survival"]) == (0.3, 0.9, 0.99)
    assert (row["clutter.count.mean"], row["lens"], row["gain"]) == (3, "wide", 2)
    assert (row["plan/site/speed"], row["particles"]) == ("gaussian", 1)
    assert 300 not in row.values() and "technical/resampling" not in row


def test_a_constants_final_curve_is_flat_and_its_causal_curve_is_kept(run):
    result, log = run
    assert np.ptp(curve(log, "parent/speed")) < 1e-6 < np.ptp(curve(log, "causal/speed"))
    for column in ("speed", "speed_sd", "offset_0"):
        assert curve(log, f"causal/{column}") == pytest.approx(result.filtered[column], abs=1e-6)
    (layout,) = log.Tensors("custom_scalars__config__")
    (charts,) = layout_pb2.Layout.FromString(layout.tensor_proto.string_val[0]).category
    assert charts.chart[2].multiline.tag == ["^parent/speed$", "^causal/speed$", "^truth/speed$"]


@pytest.mark.parametrize(("prefix", "table"), [("", "parent"), ("causal_", "filtered")])
def test_the_truth_adds_errors_and_z(run, prefix, table):
    estimate, log = getattr(run[0], table), run[1]
    error = estimate["offset_0"] - TRUTH.parent["offset_0"]
    z = (error / estimate["offset_0_sd"])[1:]  # the first scan fixes the frame
    assert curve(log, f"{prefix}error/offset_0") == pytest.approx(list(error), abs=1e-6)
    assert curve(log, f"{prefix}z/offset_0") == pytest.approx(list(z), abs=1e-5)
    if table == "parent":
        assert curve(log, "Results/rms_error/offset_0") == pytest.approx([(error**2).mean() ** 0.5])
        assert curve(log, "Results/rms_z/offset_0") == pytest.approx([(z**2).mean() ** 0.5])


def moments(event):
    found = event.histogram_value
    mean = found.sum / found.num
    assert sum(found.bucket) == found.num
    return mean, (found.sum_squares / found.num - mean**2) ** 0.5


def test_histograms_have_the_posteriors_mean_and_spread(run):
    last, log = run[0].parent.iloc[-1], run[1]
    assert [len(log.Histograms(f"posterior/{x}")) for x in ("offset_0", "speed")] == [8, 1]
    for name in ("offset_0", "speed"):
        expected, found = last[[name, f"{name}_sd"]], log.Histograms(f"posterior/{name}")[-1]
        assert moments(found) == pytest.approx(list(expected), abs=0.15 * expected.iloc[1])


def test_infer_logs_the_pictures_and_one_final_evidence(run):
    result, log = run
    assert {"scene/parent", "scene/detections"} <= set(log.Tags()["images"])
    tags = {tag for tag in log.Tags()["scalars"] if "evidence" in tag}
    assert tags == {"Results/log_evidence", "filter/log_evidence"}  # the total, and the curve
    assert curve(log, "Results/log_evidence") == pytest.approx([result.log_evidence])


@pytest.mark.usefixtures("no_pictures")
def test_an_unsmoothed_sampled_run_logs_errors_live_and_normal_histograms(tmp_path):
    class Watcher(scpf.Observer):
        def step(self, tracker, estimate):
            if tracker.steps == 4:
                self.errors = curve(read(tmp_path), "error/speed")

    watcher, options = Watcher(), {"method": "bootstrap", "particles": 20, "smooth": False}
    options |= {"observers": [watcher], "tensorboard": tmp_path, "truth": {"speed": 0.5}}
    found, log = scpf.infer(Biased(), TRUTH.scans, **options).parent, read(tmp_path)
    assert watcher.errors == pytest.approx(list(found["speed"][:3] - 0.5))
    assert (row_of(log)["particles"], row_of(log)["technical/resampling"]) == (20, "systematic")
    first = log.Histograms("posterior/speed")[0]
    assert moments(first) == pytest.approx(list(found.loc[0, ["speed", "speed_sd"]]), rel=0.01)
    assert "normal" in log.SummaryMetadata("posterior/speed").summary_description


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"a": 2}, {"a": [2, 2, 2]}),
        ({"a": [1, 2, 3]}, {"a": [1, 2, 3]}),
        ({"a": [1, 9, 2, 3]}, {"a": [1, 2, 3]}),  # by scan, of which two share a time
        ({"v": torch.tensor([1.0, 2.0], requires_grad=True)}, {"v_0": [1] * 3, "v_1": [2] * 3}),
        ({"v": [[1, 4], [2, 5], [3, 6]]}, {"v_0": [1, 2, 3], "v_1": [4, 5, 6]}),
        (pd.DataFrame({"frame": [7, 0], "a": [3, 1], "b": 0, "c": "x"}), {"a": [1, np.nan, 3]}),
        (pd.DataFrame({"frame": [7], "a": [3]}), {"a": [np.nan, np.nan, 3]}),
    ],
)
def test_the_truth_may_be_constant_by_scan_by_time_or_a_vector(given, expected):
    table = Truth(given, np.array([0.0, 5.0, 5.0, 7.0])).table(["a", "v_0", "v_1"])
    np.testing.assert_equal(table.to_dict("list"), expected)


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ({"truth": {"sped": 1}}, "did you mean 'speed'"),
        ({"truth": {"speed": [1, 2]}}, "each of 8 scans"),
        ({"truth": {"speed": "fast"}}, "must be a number"),
        ({"truth": {"frame": [99], "speed": [1]}}, "no frame in truth"),
        ({"truth": 3}, "truth takes a dict"),
        ({"hparams": ["lens"]}, "hparams takes a dict"),
    ],
)
def test_a_wrong_truth_or_hparams_is_refused(tmp_path, argument, words):
    with pytest.raises(scpf.InputError, match=words):
        scpf.infer(Biased(), TRUTH.recording, tensorboard=tmp_path, **argument)


@pytest.mark.usefixtures("no_pictures")
def test_the_truth_may_name_what_refine_adds_and_a_wrong_name_does_not_lose_the_result(tmp_path):
    class Refined(Walk):
        def refine(self, result, scans):
            return replace(result, parent=result.parent.assign(gain=3.0, gain_sd=0.5))

    with pytest.warns(UserWarning, match="truth names 'other'"):
        scpf.infer(Refined(), TRUTH.scans[:2], tensorboard=tmp_path, truth={"gain": 2, "other": 1})
    assert curve(read(tmp_path), "z/gain") == [2, 2]


def test_truth_without_a_log_warns_that_it_is_unused():
    with pytest.warns(UserWarning, match="without tensorboard"):
        scpf.infer(Walk(), TRUTH.scans[:2], truth={"offset": [0, 0]})
