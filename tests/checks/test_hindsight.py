from dataclasses import replace

import pytest

import scpf_torch as scpf
from experiments.sbc.further import Knock

SEED, KNOCK = 202, 11  # at this seed no particle foresees the knock, at that scan


@pytest.fixture(scope="module")
def truth():
    return scpf.simulate(Knock(), 40, SEED)


def test_a_change_that_is_found_late_is_no_warning_but_widens_the_filtered_error_bars(truth):
    result = scpf.infer(Knock(), truth.scans, seed=SEED)
    assert result.warnings == ()
    assert result.checks.set_index("check")["where"]["hindsight"] == f"time {KNOCK}"
    assert KNOCK - 1 < result.parent["when"].iloc[-1] < KNOCK
    lapse, true = result.filtered.iloc[KNOCK], truth.parent.iloc[KNOCK]
    for name in result.quantities:
        assert abs(lapse[name] - true[name]) < 5 * lapse[f"{name}_sd"]


def test_a_causal_run_still_warns_of_it(truth):
    result = scpf.infer(Knock(), truth.scans, seed=SEED, smooth=False)
    assert f"time {KNOCK}: the scene was lost" in result.warnings[0]


def test_a_second_jump_that_no_constant_explains_still_warns(truth):
    moved = [replace(x, detections=x.detections + 9 * (x.time > 30)) for x in truth.scans]
    result = scpf.infer(Knock(), moved, seed=SEED)
    assert any("the scene was lost" in warning for warning in result.warnings)
    assert "hindsight" not in result.checks["check"].tolist()
