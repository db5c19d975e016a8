"""MOTChallenge boxes: frame, id, left, top, width, height, confidence and up to three more."""

from __future__ import annotations

from scpf_torch.io.roles import Roles
from scpf_torch.io.text import TextSheet

PLACES = {"frame": 0, "x": 2, "y": 3, "width": 4, "height": 5}
SIDES = {"x": "width", "y": "height"}


def find_boxes(roles: Roles) -> None:
    """If the table holds boxes, give x and y to their corners and add roles for their sides."""
    if roles.chosen & {"x", "y"}:
        return
    if roles.tool == "MOTChallenge":
        # Its columns called x, y and z are world coordinates, which are -1 in 2-D.
        names = {"x": "bbleft", "y": "bbtop", "width": "bbwidth", "height": "bbheight"}
        places = {role: roles.keys.index(name) for role, name in names.items()}
    elif _has_the_shape(roles):
        roles.tool, places = "MOTChallenge", dict(PLACES)
        if "time" in roles.chosen:
            del places["frame"]
    else:
        return
    roles.index = places | roles.index
    roles.ignored.add("z")
    for axis in SIDES:
        roles.units[roles.index[axis]] = "px"
    roles.sheet.notes.append("each detection is the centre of its box")


def _has_the_shape(roles: Roles) -> bool:
    sheet = roles.sheet
    if not isinstance(sheet, TextSheet) or sheet.named or not 7 <= len(sheet.names) <= 10:
        return False

    def is_box(row: list[bytes]) -> bool:
        try:
            frame, identity, _, _, width, height = (float(c.replace(b",", b".")) for c in row[:6])
        except ValueError:
            return False
        return frame.is_integer() and identity.is_integer() and min(frame, width, height) >= 0

    sample = sheet.layout.sample
    return sum(map(is_box, sample)) > 0.9 * len(sample)
