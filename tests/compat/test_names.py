"""Every name, argument, attribute, setting and flag that release 0.1.0 documents is still there.

More may be added. released.json was written by that release: see make.py.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import scpf_torch as scpf
from scpf_torch import limits
from tests.compat import surface, user_models

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Defaults that were changed on purpose, as "owner.name", each with its reason.
CHANGED_DEFAULTS: dict[str, str] = {}


def broken_calls(owner, then, now):
    """How a call that suited the parameters `then` could fail, or mean something else, `now`."""
    faults, named = [], {name: (kind, default) for name, kind, default in now}
    kinds = {kind for _, kind, _ in now}
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR_"):
            faults += [f"{owner} lost *{name}"] * (kind not in kinds)
        elif name not in named:
            faults.append(f"{owner} lost {name}")
        elif kind in POSITIONAL and (now[place : place + 1] or [[None]])[0][:2] != [name, kind]:
            faults.append(f"{owner} moved {name}")
        elif default not in (None, named[name][1]) and f"{owner}.{name}" not in CHANGED_DEFAULTS:
            faults.append(f"{owner} changed the default of {name} from {default}")
    old = {name for name, _, _ in then}
    new = (each for each in now if each[0] not in old and not each[1].startswith("VAR_"))
    return faults + [f"{owner} now requires {name}" for name, _, default in new if default is None]


def broken_settings(owner, then, now):
    def as_keywords(fields):
        return [[name, "KEYWORD_ONLY", default] for name, default in fields.items()]

    return broken_calls(owner, as_keywords(then), as_keywords(now))


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        (lambda a, b=1, c=2, *, d=3: None, None),
        (lambda a: None, "f lost b"),
        (lambda a, c=0, b=1: None, "f moved b"),
        (lambda a, *, b=1: None, "f moved b"),
        (lambda a, b=2: None, "f changed the default of b from 1"),
        (lambda a, b=1, *, c: None, "f now requires c"),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(now, fault):
    then = surface.parameters(lambda a, b=1: None)
    assert broken_calls("f", then, surface.parameters(now)) == ([fault] if fault else [])


def stepped_program():
    program = scpf.Program(user_models.Plain(), method="bootstrap")
    smc = scpf.ParticleFilter(program, scpf.BootstrapGuide(), 2)
    smc.init()
    smc.step(user_models.controlled_scans()[0])
    return program, smc


# Attributes that a constructor sets can be seen on an instance alone.
INSTANCES = {
    "Birth": lambda: user_models.Plain.birth,
    "Box": lambda: scpf.Box([0, 1]),
    "Cardinality": lambda: scpf.Cardinality([0.5, 0.5]),
    "Checkpoint": lambda: scpf.Checkpoint("unused.npz", []),
    "Filter": lambda: scpf.Filter(user_models.Plain()),
    "Measurement": lambda: scpf.Position(0.1),
    "ParticleFilter": lambda: stepped_program()[1],
    "Profile": lambda: scpf.Profile([0, 1, 0, 1], torch.ones(2, 2)),
    "Program": lambda: stepped_program()[0],
    "Odometry": lambda: scpf.Odometry(np.arange(2.0), np.ones(2), np.zeros(2)),
}


def has_attribute(name, attribute):
    kind = getattr(scpf, name)
    declared = set(getattr(kind, "model_fields", ()))
    if dataclasses.is_dataclass(kind):
        declared |= {field.name for field in dataclasses.fields(kind)}
    if attribute in declared or hasattr(kind, attribute):
        return True
    return name in INSTANCES and hasattr(INSTANCES[name](), attribute)


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_documented_name_keeps_its_arguments_members_attributes_and_settings(name):
    then, value, faults = RELEASED["names"][name], getattr(scpf, name), []
    assert name in scpf.__all__
    if then["call"] is not None:
        faults += broken_calls(name, then["call"], surface.parameters(value))
    for member, parameters in then["members"].items():
        if not hasattr(value, member):
            faults.append(f"{name} lost {member}")
        elif parameters is not None:
            now = surface.parameters(getattr(value, member))
            faults += broken_calls(f"{name}.{member}", parameters, now)
        elif inspect.isroutine(getattr(value, member)) and callable(getattr(value, member)):
            faults.append(f"{name}.{member} is no longer a property")
    faults += [f"{name} lost {x}" for x in then["attributes"] if not has_attribute(name, x)]
    if then["settings"]:
        faults += broken_settings(name, then["settings"], surface.settings(value))
    assert faults == []


@pytest.mark.parametrize("model", RELEASED["models"])
def test_a_built_in_model_keeps_its_settings(model):
    now = surface.model_settings()[model]
    assert broken_settings(model, RELEASED["models"][model], now) == []


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_flags(command):
    then, now = RELEASED["commands"][command], surface.commands()[command]
    assert now["arguments"] == then["arguments"]
    assert {flag: now["flags"].get(flag) for flag in then["flags"]} == then["flags"]


def test_the_limits_keep_their_names():
    assert [name for name in RELEASED["limits"] if not hasattr(limits, name)] == []
