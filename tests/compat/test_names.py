"""Every name, argument, attribute, setting and flag that a release documents is still there.

More may be added. Each release wrote its own record: see make_first.py and make_second.py.
"""

import dataclasses
import inspect
import pickle
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
import torch

import scpf_torch as scpf
from scpf_torch import limits
from scpf_torch.compat import first_names, paths
from tests.compat import surface, user_models
from tests.compat.releases import RELEASES, each_of

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Defaults that were changed on purpose, as "owner.name", each with its reason.
CHANGED_DEFAULTS = {
    f"{reader}.axes": "None is x and y as before, or x alone in a table that was refused before"
    for reader in ("read_scans", "read_table")
}
DOCUMENTED_PATHS = [
    "apps.drift.batch:__name__",
    "kernels.eager.room:Room",
    "limits:MAX_SCANS",
    "models.clutter:ChangingClutter",
    "models.drift:Drift",
    "models.registration:Registration",
    "models.slam:Slam",
    "models.track:Track",
]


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
    "DaughterFilter": lambda: scpf.DaughterFilter(scpf.Poisson),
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


@pytest.mark.parametrize(("release", "name"), each_of("names"))
def test_a_documented_name_keeps_its_arguments_members_attributes_and_settings(release, name):
    then, value, faults = RELEASES[release]["names"][name], getattr(scpf, name), []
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


@pytest.mark.parametrize(("release", "model"), each_of("models"))
def test_a_built_in_model_keeps_its_settings(release, model):
    then = RELEASES[release]["models"][model]
    assert broken_settings(model, then, surface.model_settings(model)) == []


@pytest.mark.parametrize(("release", "command"), each_of("commands"))
def test_a_command_keeps_its_arguments_and_flags(release, command):
    then, now = RELEASES[release]["commands"][command], surface.commands()[command]
    assert now["arguments"] == then["arguments"]
    assert {flag: now["flags"].get(flag) for flag in then["flags"]} == then["flags"]


def test_the_limits_keep_their_names():
    assert [name for _, name in each_of("limits") if not hasattr(limits, name)] == []


def test_a_star_import_gives_every_released_name_though_dir_lists_only_todays():
    names = {}
    exec("from scpf_torch import *", names)
    assert {name for _, name in each_of("names")} <= set(names)
    assert ("infer" in dir(scpf), "take_census" in dir(scpf)) == (True, False)


def test_every_moved_module_imports_and_so_do_its_successors():
    for old, homes in paths.MOVED.items():
        module, *successors = (import_module(f"scpf_torch.{x}") for x in (old, *homes.split()))
        assert any(hasattr(module, x) for x in vars(successors[0]) if x[0] != "_"), old


def test_a_public_name_is_found_where_it_was_first_defined():
    for name in {name for _, name in each_of("names")} - {"Parent"}:
        module, then = first_names.first_name(getattr(scpf, name))
        assert callable(getattr(import_module(module), then)), name


@pytest.mark.parametrize("path", DOCUMENTED_PATHS)
def test_a_module_that_a_released_page_names_is_still_there(path):
    module, _, name = path.partition(":")
    assert hasattr(import_module(f"scpf_torch.{module}"), name)


def test_a_public_name_is_found_at_its_old_path_after_its_module_moves_again(monkeypatch):
    monkeypatch.setitem(paths.MOVED, "parent.plan", "gone.plan")
    assert paths.old_attribute("scpf_torch.parent.plan", "Plan") is scpf.Plan


def test_renamed_classes_and_pickles_follow_the_move():
    from scpf_torch.parent.driven import Driven
    from scpf_torch.parent.moves import Mover

    assert (Driven.__name__, Mover.__name__) == ("Reparameterised", "Rejuvenated")
    assert pickle.loads(b"cscpf_torch.parent.plan\nPlan\n.") is scpf.Plan
    with pytest.raises(ImportError):
        from scpf_torch.parent.plan import Nothing  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import_module("scpf_torch.parent.nothing")


def test_an_old_path_imports_nothing_until_it_is_used():
    check = "import sys, scpf_torch.parent.model; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)
