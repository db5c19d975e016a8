"""`scpf run`: what it writes, and what it refuses."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from scpf_torch import InputError
from scpf_torch.cli.models import blaming

pytestmark = pytest.mark.usefixtures("drift", "no_pictures")


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=pytest.fail)


def test_run_recovers_the_drift_and_writes_every_file(scpf, drift):
    answer = scpf("run mine.py in.csv --out out --particles 7")
    assert (answer.status, answer.err) == (0, "")
    for line in ("60 detections in 10 scans", "noise = 0.05", "laplace has no particles"):
        assert line in answer.out
    parent = pd.read_csv("out/parent.csv")
    assert list(parent) == ["frame", "offset_0", "offset_0_sd", "offset_1", "offset_1_sd"]
    np.testing.assert_allclose(parent[["offset_0", "offset_1"]], drift, atol=0.1)
    assert pd.read_csv("out/counts.csv")["mean"].iloc[-1] == pytest.approx(6, abs=0.2)
    assert pd.read_csv("out/objects.csv")["label"].nunique() == 6
    before, after = pd.read_csv("in.csv"), pd.read_csv("out/corrected.csv")
    np.testing.assert_allclose(before.x - after.x, parent.offset_0.repeat(6), atol=1e-9)
    assert after[["frame", "note"]].equals(before[["frame", "note"]])
    said = summary("out")
    assert (said["format_version"], said["settings"]["method"]) == (1, "laplace")
    assert said["log_evidence"] == pytest.approx(pd.read_csv("out/diagnostics.csv").log_evidence[9])
    there = {p.relative_to("out").as_posix() for p in Path("out").rglob("*") if p.is_file()}
    assert there == {"summary.json", *said["files"]} > {"report.html", "settings.toml"}


def test_saved_settings_repeat_the_run(scpf):
    flags = "--method guided --particles 9 --seed 4 --filter cphd --no-smooth --set noise=0.07"
    assert scpf(f"run mine.py in.csv --out one {flags}").status == 0
    first = Path("one/parent.csv").read_bytes()
    assert scpf("run mine.py in.csv --out one --overwrite --config one/settings.toml").status == 0
    assert Path("one/parent.csv").read_bytes() == first
    expected = {"particles": 9, "seed": 4, "filter": "cphd", "smooth": False, "noise": 0.07}
    assert summary("one")["settings"].items() >= expected.items()


def test_model_without_settings_or_correction_runs_and_leaves_no_stale_file(scpf):
    Path("short.py").write_text("from tests.scenes import Walk\nclass Short(Walk): pass")
    scpf("run mine.py in.csv --out out")
    Path("out/thesis.txt").write_text("mine")
    assert scpf("run short.py in.csv --out out --particles 5 --overwrite").status == 0
    assert len(pd.read_csv("out/parent.csv")) == 10
    assert not Path("out/corrected.csv").exists()
    assert len(list(Path("out/tensorboard").iterdir())) == 1
    assert Path("out/thesis.txt").read_text() == "mine"


def test_reader_flags_and_dates_carry_through(scpf):
    table = pd.read_csv("in.csv").rename(columns={"x": "across"})
    table["time"] = [f"01/02/2024 10:00:0{frame}" for frame in table.pop("frame")]
    table.to_csv("odd.csv", sep="~", decimal=",", encoding="utf-16", index=False)
    flags = "--column x=across --delimiter ~ --decimal comma --date-order dmy --encoding utf-16"
    assert scpf(f"run mine.py odd.csv --out odd {flags}").status == 0
    scpf("run mine.py in.csv --out clean")
    odd, clean = pd.read_csv("odd/parent.csv"), pd.read_csv("clean/parent.csv")
    assert list(odd["time"]) == list(table["time"].unique())
    np.testing.assert_allclose(odd.iloc[:, 1:], clean.iloc[:, 1:], atol=1e-9)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("drfit in.csv", ["did you mean 'drift'"]),
        ("gone.py in.csv", ["no model file gone.py"]),
        ("in.csv mine.py", ["MODEL comes first"]),
        ("mine.py:Yours in.csv", ["no model 'Yours'", "Mine"]),
        ("mine.py gone.csv", ["cannot read gone.csv"]),
        ("mine.py in.csv --column x=across", ["across"]),
        ("mine.py in.csv --column x", ["ROLE=NAME"]),
        ("mine.py in.csv --set nosie=1", ["'nosie'", "did you mean 'noise'"]),
        ("mine.py in.csv --set noise=-1", ["noise"]),
        ("mine.py in.csv --set noise=nan", ["noise", "finite"]),
        ("drift in.csv --set clutter_rate=-1", ["clutter_rate"]),
        ("mine.py in.csv --filter kalman", ["filter", "cphd, pmb"]),
        ("mine.py in.csv --particles 0", ["particles"]),
        ("mine.py in.csv --device cuda:99", ["cuda:99", "not available"]),
        ("mine.py in.csv --method laplace --likelihood association", ["needs particles"]),
        ("mine.py in.csv --method guided --particles 1000000000000", ["GB", "fewer"]),
        ("mine.py in.csv --set max_components=2000000", ["max_components", "1,000,000"]),
        ("mine.py in.csv --config gone.toml", ["no settings file gone.toml"]),
        ("mine.py in.csv --config in.csv", ["not valid TOML", "line 1"]),
        ("mine.py in.csv --checkpoint-every -1", ["between checkpoints"]),
        ("mine.py in.csv ./in.csv", ["share the folder"]),
    ],
)
def test_mistake_gets_one_message_and_leaves_nothing(scpf, line, words):
    assert scpf(f"run {line} --out out").refused(*words)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("old", "new", "word"),
    [
        ("import torch\n", "import torch(\n", "SyntaxError"),
        ("import torch\n", "import no_such_package\n", "no_such_package"),
        ("self.settings = settings", "self.settings = setings", "NameError"),
        ("clutter = scpf", "clutter = 1 / 0 * scpf", "ZeroDivisionError"),
        ("scpf.Poisson(0.01)", "scpf.Poisson(-1.0)", "-1"),
        ("path = result.parent", "path = result.parnet", "parnet"),
    ],
)
def test_error_in_a_users_model_names_its_line(scpf, old, new, word):
    source = Path("mine.py").read_text()
    Path("mine.py").write_text(source.replace(old, new))
    line = source[: source.index(old)].count("\n") + 1
    assert scpf("run mine.py in.csv --out out").refused(f"mine.py, line {line}: ", word)


@pytest.mark.parametrize(
    ("fail", "word"),
    [
        (lambda: torch.empty(1 << 60, dtype=torch.uint8), "out of memory"),
        (lambda: torch.linalg.cholesky(torch.zeros(2, 2)), "singular"),
    ],
)
def test_failed_allocation_or_factorisation_is_put_in_words(fail, word):
    with pytest.raises(InputError, match=word), blaming("drift"):
        fail()


def test_fault_of_a_built_in_model_is_not_blamed_on_the_user():
    with pytest.raises(KeyError), blaming("drift"):
        raise KeyError


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("(scpf.Settings)", "", "Mine.Settings must subclass"),
        ('method = "laplace"', "axes = ()", "axes must be names"),
    ],
)
def test_model_that_is_declared_wrongly_is_refused(scpf, old, new, words):
    Path("mine.py").write_text(Path("mine.py").read_text().replace(old, new))
    assert scpf("run mine.py in.csv --out out").refused(words)


def test_a_model_file_is_run_once(scpf):
    Path("loud.py").write_text(Path("mine.py").read_text() + "print('loaded')")
    assert scpf("run loud.py in.csv --out out").out.count("loaded") == 1


def test_file_with_two_models_needs_the_class(scpf):
    more = "\nclass A(Mine): pass\nclass B(Mine): method = 'bootstrap'\n"
    Path("two.py").write_text(Path("mine.py").read_text() + more)
    assert scpf("run two.py in.csv --out out").refused("A, B", "two.py:A")
    assert scpf("run two.py:B in.csv --out out --particles 5").status == 0
    assert summary("out")["settings"]["method"] == "bootstrap"


def test_earlier_results_stay_without_the_flag(scpf, contents):
    Path("out").mkdir()
    assert scpf("run mine.py in.csv --out out").status == 0
    before = contents("out")
    assert scpf("run mine.py in.csv --out out --seed 1").refused("--overwrite")
    assert contents("out") == before


@pytest.mark.parametrize("name", ["objects.csv", "corrected.csv"])
def test_input_is_not_replaced_even_with_the_flag(scpf, name):
    shutil.copy("in.csv", name)
    assert scpf(f"run mine.py {name} --out . --overwrite").refused(name, "is an input")
    assert Path(name).read_bytes() == Path("in.csv").read_bytes()


def test_another_programs_summary_costs_none_of_its_files(scpf):
    Path("data.txt").write_text("precious")
    Path("summary.json").write_text('{"format_version": 1, "files": ["data.txt"]}')
    assert scpf("run mine.py in.csv --out . --resume").refused("summary.json", "--overwrite")
    assert scpf("run mine.py in.csv --out . --overwrite").status == 0
    assert Path("data.txt").read_text() == "precious"


@pytest.mark.parametrize("out", ["in.csv", "in.csv/below"])
def test_folder_that_cannot_be_made_is_refused(scpf, out):
    assert scpf(f"run mine.py in.csv --out {out}").refused("cannot write", "a file is in the way")


def test_help_imports_nothing_heavy():
    code = "import sys, scpf_torch.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"typer" in loaded.split()
    assert not {b"torch", b"numpy", b"pandas", b"pydantic", b"matplotlib"} & set(loaded.split())


def test_a_sites_treatment_can_be_set_and_is_saved(scpf):
    line = "run mine.py in.csv --out out --method auto --particles 8 --set sites.step=sampled"
    assert scpf(line).status == 0
    assert summary("out")["settings"]["sites"] == {"step": "sampled"}
    assert "step" in json.dumps(summary("out")["plan"])
    assert 'step = "sampled"' in Path("out/settings.toml").read_text()


@pytest.mark.slow
def test_a_run_starts_without_the_libraries_that_only_some_jobs_need():
    slow = "scipy.stats torch._dynamo matplotlib h5py openpyxl pyproj pyarrow.parquet"
    check = (
        "import sys; from scpf_torch.cli.main import _import_library; _import_library(); "
        "import scpf_torch.cli.batch, scpf_torch.models.track, scpf_torch.models.drift; "
        f"print(*set({slow.split()}) & set(sys.modules))"
    )
    found = subprocess.run(
        [sys.executable, "-c", check], capture_output=True, text=True, check=True
    )
    assert found.stdout.split() == []
