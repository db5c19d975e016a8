"""What the installed package offers, as plain values that two releases can be compared by."""

import dataclasses
import inspect
import re

import typer

import scpf_torch as scpf
from scpf_torch.cli.main import app
from scpf_torch.cli.models import load_model


def parameters(function):
    """The name, kind and default of each parameter, in order. A required one has no default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]


def _shown(default):
    return re.sub(r"<function (\w+) at \w+>", r"\1", repr(default))


def settings(kind):
    """Each field's default."""
    return {
        name: None if field.is_required() else repr(field.get_default(call_default_factory=True))
        for name, field in kind.model_fields.items()
    }


def model_settings(model):
    return settings(load_model(model).Settings)


def constructor(value):
    """The parameters of a call, or None for a class whose call says nothing."""
    if inspect.isfunction(value):
        return parameters(value)
    if not inspect.isclass(value) or issubclass(value, scpf.Settings):
        return None
    own = inspect.isfunction(value.__init__) or dataclasses.is_dataclass(value)
    return parameters(value) if own or issubclass(value, tuple) else None


def commands():
    """For each command, its arguments in order, and the default of each of its flags."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        flags = [each for each in command.params if each.param_type_name == "option"]
        found[name] = {
            "arguments": [each.name for each in command.params if each not in flags],
            "flags": {
                flag: [str(each.default), each.is_flag, each.multiple, each.required]
                for each in flags
                for flag in each.opts
            },
        }
    return found
