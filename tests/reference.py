"""Writes docs/api.md from the public names' signatures and docstrings: `make reference`."""

import dataclasses
import inspect
import re
from pathlib import Path

import scpf_torch as scpf

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
HEAD = """# API reference

Every name here is reached as `scpf.NAME` after `import scpf_torch as scpf`, and keeps working in
later releases. Anything else in the package may change. `make reference` writes this page from the
docstrings.

Shapes use N for particles, J for components, M for a scan's detections, Z for their coordinates,
D for the numbers of a state, P for those of a position, T for scans and R for all detections.
`...` stands for batch dimensions that broadcast.
"""
# Base classes that hold a part of a public class.
PARTS = ("Runner",)
# Methods that the package's own modules call on each other, and that are promised to nobody.
INTERNAL = {
    "Cardinality": "trimmed",
    "CountLaw": "given split reach",
    "GaussianMixture": "trusted",
    "Measurement": "batch_shape shared_noise",
    "Options": "reduction allowed completed",
    "Program": "blank stored entries daughter timed after call dynamics sensor predict innovate "
    "batched numbers unflatten quantities",
    "Filter": "reopen",
    "Plan": "plain runs_like replays estimator",
    "Result": "gather",
    "Sensor": "check",
}


def signature(function):
    """The parameters and their defaults, without annotations."""
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls") and not p.name.startswith("_")
    ]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def members(cls):
    """The public methods and properties that a class brings in, each with its heading."""
    internal = INTERNAL.get(cls.__name__, "").split()
    # A base class that shares the docstring, or holds a part, is the same class to a user.
    halves = [x for x in cls.__mro__ if x.__doc__ == cls.__doc__ or x.__name__ in PARTS]
    for name, value in {k: x for half in halves[::-1] for k, x in vars(half).items()}.items():
        value = getattr(value, "__func__", value)
        inherited = any(hasattr(base, name) for base in halves[-1].__bases__)
        if (name.startswith("_") and name != "__call__") or inherited or name in internal:
            continue
        if isinstance(value, property):
            yield f".{name}", value
        elif inspect.isfunction(value):
            yield f".{name}{signature(value)}", value


def heading(name, value):
    if not inspect.isclass(value):
        return name + signature(value)
    if issubclass(value, scpf.Settings):
        fields = value.model_fields.items()
        defaults = {k: f.get_default(call_default_factory=True) for k, f in fields}
        listed = (k if f.is_required() else f"{k}={defaults[k]!r}" for k, f in fields)
        return f"{name}({', '.join(listed)})"
    constructed = inspect.isfunction(value.__init__) or dataclasses.is_dataclass(value)
    return name + signature(value) if constructed or issubclass(value, tuple) else name


def entries(name):
    """The heading and docstring of a public name, and then of each of its members."""
    value = getattr(scpf, name)
    if not (inspect.isclass(value) or inspect.isfunction(value)) or name == "Parent":
        return [(f"{name} = dict[str, Tensor]", "A parent's tensors by name, each (N, ...).")]
    parts = [(heading(name, value), value), *(members(value) if inspect.isclass(value) else ())]
    return [(title, inspect.cleandoc(part.__doc__ or "")) for title, part in parts]


def render():
    index = " · ".join(f"[{name}](#{name.lower()})" for name in scpf.__all__)
    sections = [HEAD, index + "\n"]
    for name in scpf.__all__:
        blocks = (f"{title}\n{_indented(text)}" for title, text in entries(name))
        sections.append(f"## {name}\n\n```text\n" + "\n\n".join(blocks) + "\n```\n")
    return "\n".join(sections)


def _indented(text):
    return "\n".join(f"    {line}".rstrip() for line in text.splitlines())


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
