"""Columns beside the coordinates: those that a model asks for, and those that it ignores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from scpf_torch.io.tables.grouping import named_codes
from scpf_torch.io.tables.names import aliases
from scpf_torch.io.tables.roles import Roles
from scpf_torch.io.tables.sheet import Floats, Mask, Request, listed, shown
from scpf_torch.io.tables.values import Values

# Roles that would change the answer of a model that used them.
MEANINGFUL = (
    "z sensor channel score elevation altitude sensor_x sensor_y sensor_z range_rate".split()  # noqa: SIM905
)
# Other versions of the coordinates: Nikon's drift-corrected (c) and warped (w) ones.
OTHER_COORDINATES = ("xc", "yc", "zc", "xw", "yw", "xwc", "ywc", "zw", "zwc")
# Columns that tell apart rows which may not belong together.
SOURCES = ("channel", "sensor")


def extra_requests(roles: Roles, wanted: Sequence[str]) -> dict[str, Request]:
    """How to read the further columns that the table has. Channel and sensor always are."""
    names = dict.fromkeys([*wanted, *SOURCES])
    return {
        name: Request("text" if name in SOURCES else "number", required=False)
        for name in names
        if roles.find(name)
    }


def read_extras(
    values: Values, wanted: Sequence[str], first_axis: str, kept: Mask
) -> tuple[dict[str, Floats], tuple[str, ...] | None]:
    """The (R,) values of the wanted columns that are not empty, and the channels' names."""
    extras, channels = {}, None
    for name in (name for name in wanted if name in values.columns):
        if name in SOURCES:
            names, codes = named_codes(values.columns[name], kept)
            if len(names) > 1:
                extras[name] = codes.astype(np.float64)
                values.sheet.notes.append(f"the {name}s are {listed(names)}")
            channels = tuple(names) if name == "channel" else channels
        elif values.keeps_optional(name, must_vary=name == "score", among=kept):
            is_place = name.startswith("sensor_") and name[-1] in "xyz"
            extras[name] = values.converted(name, first_axis if is_place else name)
    return extras, channels


def name_unused(values: Values, asked: Sequence[str], kept: Mask) -> None:
    """Note the columns that look meaningful and that the model does not ask for."""
    roles, sheet, unused = values.roles, values.sheet, []
    for role in MEANINGFUL:
        if role in asked or role in roles.ignored or not roles.find(role):
            continue
        if role not in SOURCES:
            unused.append(roles.name(role) + f" ({role})" * (not sheet.named))
        elif len(names := named_codes(values.columns[role], kept)[0]) > 1:
            usual = roles.keys[roles.index[role]] in aliases(role)
            column = role if usual else sheet.names[roles.index[role]]
            sheet.warnings.append(
                f"{roles.name(role)} names {len(names)} {role}s ({listed(names)}), which were "
                "read as one; if they were not recorded together, run each with "
                f"--only {column}=NAME, and if they were, say so with --column {role}=none"
            )
    if unused:
        sheet.notes.append(f"not used by this model: {', '.join(unused)}")
    if others := [sheet.names[i] for i in roles.free() if roles.keys[i] in OTHER_COORDINATES]:
        sheet.notes.append(
            f"{', '.join(map(shown, others))}: neither read nor corrected; "
            f"take one in place of a coordinate as in --column {others[0][0].lower()}={others[0]}"
        )
