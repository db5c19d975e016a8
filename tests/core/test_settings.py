"""A user's settings, and files that are written whole."""

import pytest
from pydantic import Field

import scpf_torch as scpf
from scpf_torch.atomic import replacing
from scpf_torch.cli.config import merge


class Aliased(scpf.Settings):
    mirrored: bool = Field(False, alias="flip")
    noise: float = Field(1.0, alias="sd")


def test_a_setting_goes_by_its_alias_and_by_its_name():
    settings = Aliased(flip=True).replace(sd=2.0)
    assert (settings.mirrored, settings.noise) == (True, 2.0)
    assert not settings.replace(flip=False).mirrored
    assert Aliased(**merge(Aliased, [], ["flip=true", "noise=2"])[0]) == settings
    with pytest.raises(scpf.InputError, match="should be a number"):
        Aliased(sd=True)


def test_of_two_writers_to_one_path_the_later_wins_whole(tmp_path):
    path = tmp_path / "table.csv"
    with replacing(path) as later:
        later.write_text("later")
        with replacing(path) as earlier:
            earlier.write_text("earlier")
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "later")]
