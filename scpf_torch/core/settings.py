"""Named settings, checked by pydantic, with one message for a mistake."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from scpf_torch.errors import InputError


class Settings(BaseModel):
    """The base of a model's settings: declare each as a pydantic field.

    A float may be given as a tensor () that requires grad. It is checked, and kept as it is.
    """

    # A field with an alias goes by its own name too, which is how settings are saved and copied.
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True
    )

    def __init__(self, /, **values: Any) -> None:
        tensors = {
            name: x
            for name, x in values.items()
            if getattr(x, "requires_grad", False) is True and x.dim() == 0
        }
        try:
            super().__init__(**values | {name: x.item() for name, x in tensors.items()})
        except ValidationError as error:
            raise InputError(self._explain(error.errors()[0])) from None
        for name, value in values.items():  # pydantic reads true as 1
            if isinstance(value, bool) and type(vars(self).get(self.field_of(name))) in (
                int,
                float,
            ):
                raise InputError(f"bad setting {name} = {value}: it should be a number")
        vars(self).update({self.field_of(name): x for name, x in tensors.items()})

    @classmethod
    def field_of(cls, name: str) -> str:
        """The field that goes by this alias, or else the name itself."""
        for field, info in cls.model_fields.items():
            aliases = getattr(info.validation_alias, "choices", [info.validation_alias])
            if name in aliases:
                return field
        return name

    @classmethod
    def from_file(cls, values: dict[str, Any]) -> dict[str, Any]:
        """What to take of a settings file's values. Override it to read another model's files."""
        return values

    @classmethod
    def _explain(cls, error: Any) -> str:
        name = ".".join(map(str, error["loc"]))
        if error["type"] == "extra_forbidden":
            close = get_close_matches(name, cls.model_fields, n=1)
            known = ", ".join(cls.model_fields) or "none"
            hint = f"did you mean {close[0]!r}?" if close else f"the settings are: {known}"
            return f"unknown setting {name!r}; {hint}"
        if error["type"] == "missing":
            return f"the setting {name!r} is required"
        reason = error["msg"].removeprefix("Value error, ")
        return f"bad setting {name} = {error['input']!r}: {reason}" if name else reason

    def replace(self, **changes: Any) -> Self:
        """A checked copy with these changes."""
        kept = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**kept | {self.field_of(name): x for name, x in changes.items()})
