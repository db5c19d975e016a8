"""How `--config`, `--set` and the flags become settings."""

from pathlib import Path

import pytest

from scpf_torch import InputError, Options, Settings
from scpf_torch.cli import config
from scpf_torch.cli.problem import Request
from scpf_torch.io.results.files import settings_toml


class Rig(Settings):
    sensors: dict[str, list[float]] | None = None
    reference: str | None = None
    odometry: Path | None = None
    reach: float | None = 10.0


def merged(*assignments, text=None, folder=None):
    if text is not None:
        (folder / "rig.toml").write_bytes(text)
    return config.merge(Rig, [] if text is None else [folder / "rig.toml"], assignments)


@pytest.mark.parametrize(
    ("assignment", "expected"),
    [
        ("reach=1e3", {"reach": 1000.0}),
        ("reach = none", {"reach": None}),
        ("reference=north", {"reference": "north"}),
        ("reference=007", {"reference": "007"}),
        ("reference=1", {"reference": "1"}),
        ('reference="a=b"', {"reference": "a=b"}),
        ("sensors.a=[0,1]", {"sensors": {"a": [0, 1]}}),
        ('sensors."a.b"=[0,1]', {"sensors": {"a.b": [0, 1]}}),
        ("sensors={a=[0,1], b=[2,3]}", {"sensors": {"a": [0, 1], "b": [2, 3]}}),
    ],
)
def test_value_is_toml_or_a_bare_word(assignment, expected):
    assert merged(assignment) == (expected, {})


@pytest.mark.parametrize("assignment", ["reach", "=1", "reach=", ".=1", "sensors.a=[0,"])
def test_broken_assignment_is_refused(assignment):
    with pytest.raises(InputError, match="--set"):
        merged(assignment)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_set_adds_to_a_table_of_the_file_and_options_go_apart(tmp_path, encoding):
    text = "rank = 3\n[sensors]\na = [0, 0]\nb = [1, 1]\n".encode(encoding)
    found = merged("sensors.b=[2,2]", "max-components=9", text=text, folder=tmp_path)
    assert found == ({"sensors": {"a": [0, 0], "b": [2, 2]}}, {"rank": 3, "max_components": 9})


def test_path_is_relative_to_where_it_was_written(tmp_path):
    text = b'odometry = "wheels.csv"\nreference = "a.csv"'
    expected = {"odometry": tmp_path / "wheels.csv", "reference": "a.csv"}
    assert merged(text=text, folder=tmp_path)[0] == expected
    assert merged("odometry=2024")[0] == {"odometry": Path.cwd() / "2024"}


def test_unknown_key_of_a_file_is_named_with_the_file(tmp_path):
    with pytest.raises(InputError, match=r"'prun' in .*rig.toml; did you mean 'prune'"):
        merged(text=b"prun = 0.1", folder=tmp_path)


def test_written_settings_read_back(tmp_path):
    rig = Rig(sensors={"=a b": [0.1, 1 / 3]}, odometry=tmp_path / "o.csv", reach=None)
    options = Options(method="guided", particles=17, prune=1e-3)
    own, rest = merged(text=settings_toml(rig, options).encode(), folder=tmp_path)
    assert vars(Rig(**own)) == vars(rig)
    assert vars(Options(**rest)) == vars(options)


def test_flag_wins_over_set_which_wins_over_config(drift):
    Path("a.toml").write_text("seed = 1\nparticles = 1\nrank = 1")
    request = Request.parse("mine.py", ["a.toml"], ["seed=2", "particles=2"], seed=3, rank=None)
    assert request.options == {"seed": 3, "particles": 2, "rank": 1}


def test_preset_serves_only_where_no_such_file_exists(tmp_path, monkeypatch):
    preset = tmp_path / "installed" / "robot.toml"
    preset.parent.mkdir()
    preset.touch()
    monkeypatch.setattr(config, "built_in_folder", lambda: preset.parent)
    monkeypatch.chdir(tmp_path)
    assert {config.find_config(n) for n in ("robot", "robot.toml", "models/robot.toml")} == {preset}
    with pytest.raises(InputError, match="presets are robot"):
        config.find_config("mine/robot.toml")
    Path("robot.toml").touch()
    assert config.find_config("robot.toml") == tmp_path / "robot.toml"
