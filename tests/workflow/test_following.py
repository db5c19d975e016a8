"""The progress bar and the TensorBoard log of `infer` and `fit`."""

import io
import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.context import RequestContext
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment
from tensorboard.util.tensor_util import make_ndarray

import scpf_torch as scpf
from scpf_torch.checks.table import Check, with_checks
from scpf_torch.report import figures
from scpf_torch.workflow import progress
from tests.scenes import Walk

SCANS = scpf.simulate(Walk(), 8).recording


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(figures, "sections", lambda view: [])


class Board:
    """TensorBoard's own Python loader, left open on a folder."""

    def __init__(self, folder):
        self.folder, self.runs = str(folder), plugin_event_multiplexer.EventMultiplexer()

    def values(self, run, tag):
        self.runs.AddRunsFromDirectory(self.folder).Reload()
        return [make_ndarray(x.tensor_proto).tolist() for x in self.runs.Tensors(run, tag)]

    def columns(self):
        """The hparams and the metrics of the table of runs, in their order."""
        self.runs.AddRunsFromDirectory(self.folder).Reload()
        source = data_provider.MultiplexerDataProvider(self.runs, self.folder)
        backend = backend_context.Context(TBContext(data_provider=source))
        request = api_pb2.GetExperimentRequest()
        table = get_experiment.Handler(RequestContext(), backend, "", request).run()
        return [x.name for x in table.hparam_infos], [x.name.tag for x in table.metric_infos]


class Watcher(scpf.Observer):
    def __init__(self, board):
        self.board, self.seen = board, None

    def step(self, tracker, estimate):
        if tracker.steps == 6:
            self.seen = self.board.values(".", "parent/offset_0")
            self.matched = self.board.values(".", "checks/matched")


def test_open_tensorboard_follows_a_run_and_ends_on_the_final_curves_each_time(tmp_path):
    board = Board(tmp_path)
    for seed in range(3):
        watcher, scans = Watcher(board), scpf.simulate(Walk(), 8, seed).recording
        result = scpf.infer(Walk(), scans, observers=[watcher], tensorboard=tmp_path)
        live, final = result.filtered["offset_0"], result.parent["offset_0"]
        assert not np.allclose(live, final, atol=1e-4)
        assert watcher.seen == pytest.approx(list(live[:5]), abs=1e-6)
        for reader in (board, Board(tmp_path)):
            assert reader.values(".", "parent/offset_0") == pytest.approx(list(final), abs=1e-6)
    assert len(list(tmp_path.iterdir())) == 2


def test_table_of_runs_opens_on_what_differs_and_on_the_results(tmp_path):
    for name, rank in (("phd", 12), ("cphd", 5)):
        scpf.infer(Walk(), SCANS, filter=name, rank=rank, tensorboard=tmp_path / name)
    hparams, metrics = Board(tmp_path).columns()
    assert hparams[:2] == ["filter", "technical/rank"]
    assert all(tag.startswith("Results/") for tag in metrics[:5])
    assert "Results/log_evidence" in metrics[:5]


def test_checks_of_fit_are_logged_live_and_as_a_table(tmp_path):
    class Failing(Walk):
        def refine(self, result, scans):
            return with_checks(result, [Check.at_most("own", "x", 2, 1, "too *large*")])

    watcher = Watcher(board := Board(tmp_path))
    result = scpf.infer(Failing(), SCANS, observers=[watcher], tensorboard=tmp_path)
    matched, failed = list(result.diagnostics["matched"].dropna()), sum(~result.checks["passed"])
    assert board.values(".", "checks/matched") == pytest.approx(matched)
    assert watcher.matched == pytest.approx(list(result.diagnostics["matched"][:5].dropna()))
    assert board.values(".", "Results/failed_checks") == [failed] != [0]
    shown = markdown_to_safe_html(*board.values(".", "checks"))
    assert shown.count("<td>False</td>") == failed
    assert "<td>too *large*</td>" in shown


class Counting(scpf.Model):
    class Settings(scpf.Settings):
        rate: float = 1.0

    birth = scpf.UniformBirth([0, 40, 0, 40], scpf.Poisson(1e-3))

    def __init__(self, settings):
        self.settings = settings

    def sensor(self, parent, scan):
        clutter = scpf.Clutter(scpf.Poisson(abs(self.settings.rate)), region=[0, 40, 0, 40])
        return scpf.Sensor(scpf.Position(0.1), 0.9, clutter)


def test_fit_logs_and_shows_each_step_and_still_calls_on_step(tmp_path, capsys):
    rows, scans = [], scpf.simulate(Counting(Counting.Settings(rate=3.0)), 5).scans
    model = Counting(Counting.Settings(rate=2.0))
    fitted = scpf.fit(model, scans, on_step=rows.append, progress=True, tensorboard=tmp_path)
    board = Board(tmp_path)
    assert rows == fitted.history.to_dict("records")
    assert board.values(".", "fit/loss") == pytest.approx(list(fitted.history["loss"]))
    assert board.values(".", "Results/value/rate") == pytest.approx([fitted.model.settings.rate])
    assert f"Fitting: step {len(rows)}," in capsys.readouterr().err


@pytest.mark.parametrize(
    ("argument", "words"),
    [({"tensorboard": True}, "takes a folder"), ({"progress": "yes"}, "True, False or None")],
)
def test_a_wrong_kind_of_argument_is_refused(argument, words):
    with pytest.raises(scpf.InputError, match=words):
        scpf.infer(Walk(), SCANS, **argument)


def test_a_file_in_the_place_of_the_logs_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(scpf.InputError, match="cannot write to"):
        scpf.infer(Walk(), SCANS, tensorboard=tmp_path / "file")


class Screen(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "asked", "long_work", "shown"),
    [
        (Screen, None, 0, True),
        (Screen, None, 1000, False),
        (Screen, True, 1000, True),
        (Screen, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 1000, True),
    ],
)
def test_progress_shows_if_asked_or_for_long_work_on_a_screen(
    monkeypatch, stream, asked, long_work, shown
):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "LONG_WORK", long_work)
    monkeypatch.setattr(sys, "stderr", output := stream())
    scpf.infer(Walk(), SCANS, progress=asked)
    assert ("Filtering" in output.getvalue(), bool(output.getvalue())) == (shown, shown)
    assert output.getvalue().count("step: gaussian") == shown


def test_a_models_own_pilot_run_opens_no_second_bar(monkeypatch):
    class Piloted(Walk):
        def prepare(self, scans, options):
            scpf.infer(Walk(), scans[:2])
            return scans

    opened = []
    monkeypatch.setattr(progress, "screen", opened.append)
    scpf.infer(Piloted(), SCANS)
    assert len(opened) == 1
