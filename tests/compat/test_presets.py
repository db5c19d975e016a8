"""A run that the first release began with a preset goes on with that release's values."""

from scpf_torch.cli.problem import Request
from scpf_torch.compat.runs import presets_as_then


def test_a_preset_has_its_earlier_values_but_the_users_own_stay():
    problem = Request.parse("slam", ["mrclam"], ["range_noise=0.07"]).load()
    then = presets_as_then(problem)
    assert (problem.settings.detection, then.settings.detection) == (0.75, 0.03)
    assert then.settings.range_noise == 0.07
    assert "rank" in problem.request.options and then.request.options == {}
