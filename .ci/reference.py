"""Griffe extensions, so that the reference shows what `help` shows of the running package."""

import re
from typing import Any

import griffe

_SEVERAL_NAMES = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)


class AsAtRunTime(griffe.Extension):
    """Gives overrides their base's docstring, and a class of settings its fields' defaults."""

    def on_class(self, *, cls: griffe.Class, **others: Any) -> None:
        bases = cls.mro()
        cls.docstring = cls.docstring or next((x.docstring for x in bases if x.docstring), None)
        for name, member in cls.members.items():
            if not (member.is_alias or member.docstring) and member.is_function:
                overridden = (base.members[name] for base in bases if name in base.members)
                member.docstring = next((x.docstring for x in overridden if x.docstring), None)
        if any(base.name == "Settings" for base in bases) and "__init__" not in cls.members:
            cls.set_member("__init__", _constructor(cls))


class SeveralNames(griffe.Extension):
    """Keeps an entry "a, b: text" whole. Griffe would read all after the first space as a type."""

    def on_instance(self, *, obj: griffe.Object, **others: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = _SEVERAL_NAMES.sub(lambda x: x[0].replace(", ", ",\xa0"), text)


def _constructor(settings: griffe.Class) -> griffe.Function:
    """The signature that pydantic makes from the fields."""
    kind, parameters = griffe.ParameterKind.keyword_only, [griffe.Parameter("self")]
    for name, field in settings.attributes.items():
        if field.annotation is None or "property" in field.labels or name.startswith("_"):
            continue
        default = field.value
        if isinstance(default, griffe.ExprCall) and str(default.function) == "Field":
            named = {getattr(x, "name", ""): getattr(x, "value", x) for x in default.arguments}
            default = named.get("default")
        parameters.append(griffe.Parameter(name, kind=kind, default=default))
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
