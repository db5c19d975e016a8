"""A result as text, as HTML, and read back from its folder."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scpf_torch as scpf
from scpf_torch.io.results.saved import ARRAYS
from scpf_torch.report import figures
from tests.scenes import Walk

TABLES = ["parent", "filtered", "counts", "objects", "diagnostics", "checks"]
ODD = pd.DataFrame(
    {
        "=name": ["007", "=1+1", "", 'a,"b"\nc', "NA"],
        "whole": [1.0, 2.0, 3.0, 4.0, 5.0],
        "count": [1, 2, 3, 4, 2**60 + 1],
        "flag": [True, False, True, True, False],
        "number": [np.nan, np.inf, -1 / 3, 5e-324, -np.inf],
    }
)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(figures, "sections", lambda view: [])


@pytest.fixture(scope="module")
def result():
    found = scpf.infer(Walk(), scpf.simulate(Walk(), 6).recording, filter="cphd", seed=3)
    return replace(
        found,
        warnings=("<b>look</b> " * 40,) * 5,
        tables=found.tables | {"odd": ODD},
        estimator="own",
    )


def edit_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def as_an_earlier_release_wrote_it(folder):
    summary = json.loads((folder / "summary.json").read_text())
    summary.pop("estimator", None)
    summary["files"].remove(ARRAYS)
    summary["files"].remove("checks.csv")
    (folder / ARRAYS).unlink()
    (folder / "summary.json").write_text(json.dumps(summary))


def test_a_saved_result_comes_back_exactly(result, tmp_path):
    scpf.write_result(result, tmp_path)
    back = scpf.read_result(tmp_path)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(back, name), getattr(result, name), check_exact=True)
    assert back.tables.keys() == result.tables.keys()
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(back.tables[name], table, check_exact=True)
    assert (back.warnings, back.estimator) == (result.warnings, "own")
    assert (back.options.model_dump(), back.plan) == (result.options.model_dump(), result.plan)
    np.testing.assert_equal(back.sample(5, seed=1), result.sample(5, seed=1))


@pytest.mark.parametrize("name", ["checks", "labelled"])
def test_a_models_own_table_keeps_a_name_that_was_free_in_the_first_release(result, name, tmp_path):
    scpf.write_result(replace(result, tables={name: ODD}), tmp_path)
    assert len(pd.read_csv(tmp_path / f"{name}.csv")) == len(ODD)
    back = scpf.read_result(tmp_path)
    pd.testing.assert_frame_equal(back.tables[name], ODD)
    pd.testing.assert_frame_equal(back.checks, result.checks)
    edit_summary(tmp_path, files=[f"{name}.csv"])
    assert list(scpf.read_result(tmp_path).tables) == [name]


def test_particles_give_the_same_draws_after_saving(tmp_path):
    found = scpf.infer(Walk(), scpf.simulate(Walk(), 4).scans, method="guided", particles=20)
    scpf.write_result(found, tmp_path)
    np.testing.assert_equal(scpf.read_result(tmp_path).sample(5), found.sample(5))


def test_arviz_gets_whole_paths_with_the_results_means_and_deviations(result):
    posterior, parent = result.to_arviz().posterior, result.parent
    assert dict(posterior.sizes) == {"chain": 4, "draw": 250, "frame": 6}
    assert list(posterior["frame"]) == list(parent["frame"])
    for name in result.quantities:
        draws, deviation = posterior[name], parent[f"{name}_sd"]
        np.testing.assert_allclose(draws.std(["chain", "draw"]), deviation, rtol=0.1, atol=1e-9)
        errors = draws.mean(["chain", "draw"]).values - parent[name]
        assert (abs(errors) <= 1e-9 + 4 * deviation / 1000**0.5).all()


def test_a_folder_without_the_arrays_gives_its_tables_and_no_made_up_ones(result, tmp_path):
    scpf.write_result(result, tmp_path)
    as_an_earlier_release_wrote_it(tmp_path)
    back = scpf.read_result(tmp_path)
    for name in ("parent", "counts", "objects", "diagnostics"):
        pd.testing.assert_frame_equal(getattr(back, name), getattr(result, name), check_exact=True)
    assert (len(back.filtered), back.estimator, back.options.filter) == (0, "unknown", "cphd")
    with pytest.raises(scpf.InputError, match="run the model again"):
        back.to_arviz()


def test_every_folder_of_the_first_release_opens_whole(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "compat" / "first.zip") as archive:
        archive.extractall(tmp_path)
    folders = list((tmp_path / "finished").iterdir())
    assert len(folders) > 10
    for folder in folders:
        back, summary = scpf.read_result(folder), json.loads((folder / "summary.json").read_text())
        tables = {name: getattr(back, name) for name in TABLES} | back.tables
        for path in set(folder.glob("*.csv")) - {folder / "corrected.csv"}:
            found = tables[path.stem]
            pd.testing.assert_frame_equal(found, pd.read_csv(path), check_dtype=False)
        assert (back.log_evidence, list(back.warnings), back.options.method) == (
            summary["log_evidence"],
            summary["warnings"],
            summary["settings"]["method"],
        )


def test_dates_come_back_as_seconds_and_their_order_is_never_guessed(tmp_path):
    dates = ["01/02/2024 10:00:00", "01/02/2024 10:00:01"]
    table = scpf.read_table(
        pd.DataFrame({"time": dates, "x": 1.0, "y": 2.0}),
        options=scpf.ReadOptions(date_order="dmy"),
    )
    scpf.write_result(scpf.infer(Walk(), table.recording), tmp_path, table)
    assert list(scpf.read_result(tmp_path).parent["time"]) == list(table.recording.times)
    as_an_earlier_release_wrote_it(tmp_path)
    with pytest.raises(scpf.InputError, match="ambiguous; give date_order"):
        scpf.read_result(tmp_path)
    back = scpf.read_result(tmp_path, date_order="dmy")
    assert list(back.counts["time"]) == list(table.recording.times)


def reverse_columns(path):
    pd.read_csv(path).iloc[:, ::-1].to_csv(path, index=False)


def cut(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)].rpartition(b"\n")[0])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "summary.json").unlink(), "no finished run"),
        (lambda folder: (folder / "odd.csv").unlink(), "lacks odd.csv"),
        (lambda folder: cut(folder / "parent.csv", 0.7), "parent.csv is damaged.*not 6"),
        (lambda folder: cut(folder / "objects.csv", 0.7), "objects.csv is damaged.*rows"),
        (lambda folder: cut(folder / ARRAYS, 0.5), "result.npz is damaged"),
        (lambda folder: (folder / "counts.csv").write_text("a\n" + "1\n" * 6), "has no column"),
        (lambda folder: reverse_columns(folder / "parent.csv"), "added or moved"),
        (lambda folder: edit_summary(folder, format_version=99), "upgrade"),
        (lambda folder: edit_summary(folder, estimates={}), "a fit, not a run"),
    ],
)
def test_a_folder_that_is_not_a_whole_run_is_refused(result, tmp_path, damage, words):
    scpf.write_result(result, tmp_path)
    damage(tmp_path)
    with pytest.raises(scpf.InputError, match=words):
        scpf.read_result(tmp_path)


def test_repr_is_short_and_has_the_last_estimate_and_the_warnings(result):
    text, html = repr(result), result._repr_html_()
    assert len(text) < 1200
    assert all(f"{result.parent['offset_1'].iloc[-1]:.5g}" in each for each in (text, html))
    assert (text.count("warning: "), "2 more in .warnings" in text) == (3, True)
    assert (html.count("warning: "), "<b>" in html) == (5, False)
