"""The figures, the page, the TensorBoard log and the tables, from results made by hand."""

import csv
import json
import tomllib
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import scpf_torch as scpf
from scpf_torch.checks.review import SERIES
from scpf_torch.checks.table import Check, check_table
from scpf_torch.io.results import settings_toml, summarise, write_csv, write_tables
from scpf_torch.report import figures, scene
from scpf_torch.report.board import live_log
from scpf_torch.report.page import page
from scpf_torch.report.view import View

HOSTILE = '=$\\frac{$</pre><script src="x">'


def result_of(quantities, scans=5, states="xy", method="guided"):
    frame = np.arange(scans)
    columns = {k + end: x for k in quantities for end, x in (("", frame / 10), ("_sd", 0.5))}
    parent = pd.DataFrame({"frame": frame} | columns)
    places = {k + end: 1.0 + frame for k in states for end in ("", "_sd")}
    steps = {"log_evidence": -1.0 * frame, "components": 1, "seconds": 0.01}
    size = np.nan if method == "laplace" else 40.0
    return scpf.Result(
        parent,
        parent,
        pd.DataFrame({"frame": frame, "mean": 3.0, "variance": 1.0}),
        pd.DataFrame({"frame": frame, "label": 0, "weight": 1.0} | places),
        pd.DataFrame({"frame": frame, "effective_size": size} | steps),
        scpf.Options(method=method),
    )


def recording_of(axes, scans=5, each=4, **more):
    points = np.random.default_rng(0).uniform(1, 100, (scans * each, len(axes)))
    return scpf.Recording(1.0 * np.arange(scans), each * np.arange(scans + 1), points, axes, **more)


def panels(figure):
    return {panel.get_title(): panel for panel in figure.axes}


class Shifted(scpf.Model):
    def correct(self, recording, result):
        return recording.points - 0.1 * recording.scan_of_point[:, None]


def test_plot_draws_the_interval_and_the_correction():
    recording = recording_of(("x", "y"))
    found = panels(result_of("xy").plot(recording, Shifted()))
    np.testing.assert_allclose(found["x"].lines[0].get_ydata(), np.arange(5) / 10)
    band = found["x"].collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((-0.98, 1.38), abs=1e-3)
    for title, expected in (
        ("as read", recording.points),
        ("corrected", Shifted().correct(recording, None)),
    ):
        drawn = found[title].collections[0].get_offsets()
        np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(expected, axis=0))
    assert found["effective sample size"].lines[0].get_ydata()[0] == 40


@pytest.mark.parametrize(
    ("quantities", "axes", "states", "scans", "titles"),
    [
        ("x", ("x",), ["x", "vx"], 5, ["Parent", "Detections", "Objects", "Filter"]),
        ("", ("x", "y", "z"), "xyz", 1, ["Detections", "Objects", "Filter"]),
        (["x", "y", "heading"], ("range", "bearing"), "xy", 5, ["Parent", "Detections", "Map"]),
    ],
)
def test_each_shape_of_model_has_its_sections(quantities, axes, states, scans, titles):
    figure = result_of(quantities, scans, states, "laplace").plot(recording_of(axes, scans))
    assert [row.get_suptitle() for row in figure.subfigs][: len(titles)] == titles
    assert "effective sample size" not in panels(figure)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_range_and_bearing_are_drawn_from_each_sensors_place():
    recording = recording_of(("range", "bearing"), 2, 1, sensors=("a", "b"))
    recording.points[:] = [[2, 0], [3, np.pi / 2]]
    view = View(result_of("", 2), recording, sensor_positions={"a": (10, 0), "b": (0, 20)})
    np.testing.assert_allclose(scene.panes(view)[0].clouds[0], [[12, 0], [0, 23]], atol=1e-12)


def test_pose_places_its_detections_on_the_map():
    result, recording = (
        result_of(["x", "y", "heading"], 2),
        recording_of(("range", "bearing"), 2, 1),
    )
    result.parent.loc[1, ["x", "y", "heading"]] = [5, 6, np.pi / 2]
    recording.points[:] = [[2, 0], [3, np.pi / 2]]
    on_map = View.of(result, recording, scpf.Model()).on_map
    np.testing.assert_allclose(on_map, [[2, 0], [2, 6]], atol=1e-12)


def test_long_run_is_thinned_without_losing_a_peak_or_a_detection():
    result, recording = result_of("x", 50_000), recording_of(("x", "y"), 50_000)
    result.parent.loc[31_337, "x"] = -7.0
    found = panels(result.plot(recording))
    heights = found["x"].lines[0].get_ydata()
    assert (len(heights), heights.min()) == (3000, -7)
    assert found["as read"].images[0].get_array().sum() == 200_000


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


class Named(scpf.Settings):
    name: str = HOSTILE


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("results"), scpf.Model()
    model.settings = Named()
    density = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "density": [1, 2, 3, 4]})
    result = replace(result_of([HOSTILE, "y"]), warnings=(HOSTILE,), tables={"profile": density})
    result.diagnostics.loc[4, "log_evidence"] = -np.inf
    sensors = (HOSTILE, "b", "b", "b", "b")
    scpf.write_result(result, folder, recording_of(("x", "y"), sensors=sensors), model)
    return folder


def test_page_is_offline_and_text_stays_text(folder):
    page = Page((folder / "report.html").read_text())
    assert "script" not in page.tags
    assert [link[:15] for link in page.links] == ["data:image/png;"] * 5
    assert page.text.count(HOSTILE) == 2


def test_tables_hold_no_formula_and_the_summary_no_nan(folder):
    header = next(csv.reader((folder / "parent.csv").read_text().splitlines()))
    assert header == ["frame", f"'{HOSTILE}", f"'{HOSTILE}_sd", "y", "y_sd"]
    assert list(pd.read_csv(folder / "profile.csv")["density"]) == [1, 2, 3, 4]
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["log_evidence"], summary["settings"]["name"]) == (None, HOSTILE)


def test_numbers_read_back_exactly_and_text_cells_are_no_formulas(tmp_path):
    numbers = [-1 / 3, 1248444175.103, 5e-324]
    write_csv(pd.DataFrame({"a": numbers, "b": ["@x", 'é,"', "-1+1"]}), tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv", converters={"a": float})
    assert table.to_dict("list") == {"a": numbers, "b": ["'@x", 'é,"', "'-1+1"]}


def test_settings_with_nulls_inside_a_list_are_written():
    class Nested(scpf.Settings):
        sites: tuple[dict | None, ...] = ({"x": 1, "z": None}, None)

    assert tomllib.loads(settings_toml(Nested())) == {"sites": [{"x": 1}, "none"]}


def test_results_are_replaced_only_with_leave(folder):
    with pytest.raises(scpf.InputError, match="already holds"):
        scpf.write_result(result_of("x"), folder)


def test_models_table_cannot_take_the_place_of_another_file(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "sections", lambda view: [])
    for name in ("parent", "../outside"):
        result = replace(result_of("x"), tables={name: pd.DataFrame({"a": [1]})})
        with pytest.raises(scpf.InputError, match="name of its own"):
            scpf.write_result(result, tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_tensorboard_reads_scalars_images_and_hparams(folder):
    log = EventAccumulator(str(folder / "tensorboard")).Reload()
    assert [x.value for x in log.Scalars("parent/y")] == pytest.approx(np.arange(5) / 10)
    assert [x.step for x in log.Scalars("filter/effective_size")] == [0, 1, 2, 3, 4]
    assert log.Scalars("count/mean")[0].value == 3
    assert log.Images("scene/detections")[0].width == 1100
    (content,) = log.PluginTagToContent("hparams").values()
    hparams = parse_session_start_info_plugin_data(content).hparams
    assert (hparams["particles"].number_value, hparams["name"].string_value) == (300, HOSTILE)


def test_live_log_can_be_read_while_the_filter_runs(tmp_path):
    class Tracker(scpf.Model):
        birth = scpf.UniformBirth([0, 100, 0, 100], scpf.Poisson(4.0))

        def sensor(self, parent, scan):
            return scpf.Sensor(scpf.Position(0.1), 0.9, scpf.Clutter(scpf.Poisson(1.0), 1e-4))

    recording = recording_of(("x", "y"))
    with live_log(tmp_path, recording.times) as log:
        result = scpf.infer(Tracker(), recording, observers=[log], method="laplace")
        counts = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("count/mean")
    assert [x.value for x in counts] == pytest.approx(list(result.counts["mean"]))
    assert not list(tmp_path.iterdir())


def test_every_table_has_its_dates_as_the_input_wrote_them(tmp_path):
    dates = ["31/01/2024 10:00", "31/01/2024 10:01"]
    table = scpf.read_table(pd.DataFrame({"time": dates, "x": 1.0, "y": 2.0}))
    timed = pd.DataFrame({"time": table.recording.times, "value": 1.0})
    write_tables(scpf.Result(*[timed] * 5, scpf.Options(), tables={"own": timed}), tmp_path, table)
    assert [list(pd.read_csv(path)["time"]) for path in tmp_path.iterdir()] == [dates] * 5


def test_the_page_lists_failed_checks_first_and_escapes_them():
    rows = [Check("size", "", 1.0, 1.5, True, "fine"), Check("bias", "", 4.0, 1.0, False, HOSTILE)]
    summary = summarise(result_of("x"), None, None, model="", estimator="batch")
    text = page(summary, [], check_table(rows))
    assert "<script" not in text and "1 of 2 passed" in text and "Estimator: batch" in text
    assert text.index("<td>bias") < text.index("<td>size")


def test_the_fit_is_drawn_against_what_the_model_expects():
    result = result_of("x")
    fit = dict(zip(SERIES, (2.0, 1.0, 7.0, 9.0, 5.0, 3.0), strict=True))
    checks = check_table([Check("size", "", 2.0, 1.5, False, "")])
    result = replace(result, diagnostics=result.diagnostics.assign(**fit), checks=checks)
    found = panels(result.plot())
    for title, heights in (
        ("size of the innovations, over the stated one", [2, 1]),
        ("matched detections in a scan", [7, 9]),
        ("unexplained detections in a scan", [5, 3]),
    ):
        assert [line.get_ydata()[0] for line in found[title].lines] == heights
