"""Column names and units, however they are spelled."""

from __future__ import annotations

import math
import re
import unicodedata

NANOMETRES = {"nm": 1.0, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9, "km": 1e12}
RADIANS = {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "rad/s": 1.0, "deg/s": math.pi / 180}
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
# Speeds whose length is no unit of position, in metres a second.
NAMED_SPEEDS = {"kn": 1852 / 3600, "mph": 0.44704, "km/h": 1 / 3.6, "ft/s": 0.3048}
_SPELLINGS = {
    "nm": "nanometer nanometre",
    "um": "μm micron micrometer micrometre",
    "mm": "millimeter millimetre",
    "cm": "centimeter centimetre",
    "m": "meter metre",
    "km": "kilometer kilometre",
    "px": "pix pixel",
    "rad": "radian",
    "mrad": "",
    "deg": "degree °",
    "deg/s": "°/s deg/sec",
    "rad/s": "rad/sec",
    "m/s": "mps m/sec",
    "mm/s": "",
    "cm/s": "",
    "km/h": "kmh kph kmph km/hr",
    "kn": "knot kt",
    "mph": "",
    "us": "μs usec microsecond",
    "ns": "nsec nanosecond",
    "s": "sec second",
    "ms": "msec milli millisecond",
    "min": "minute",
    "h": "hr hour",
}
# After a name, without brackets, these more often mean something else: x_min, bbox_h.
_ONLY_OF_TIMES = ("min", "h")
UNITS = {unit: unit for unit in _SPELLINGS} | {
    word + plural: unit
    for unit, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")
}

# Earlier names win. rapidSTORM calls its axes Position-0-0, Position-1-0 and Position-2-0.
ALIASES = {
    "frame": "frame frames framenumber frameno framenr frameindex frameidx frameid "
    "firstframe imagenumber00 frameix",
    "time": "time t timestamp datetime positiont date tim basedatetime",
    "sensor": "sensor sensorid sensorname camera cameraid cameraname cam",
    "bearing": "bearing azimuth",
    "speed": "speed forwardvelocity velocity",
    "turn_rate": "turnrate angularvelocity yawrate",
    "steering": "steering steeringangle",
    "uncertainty": "uncertainty uncertaintyxy precision localizationprecision ep "
    "laterallocalizationaccuracy locprecnm",
    "heading": "heading yaw theta orientation",
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "channel": "channel channelname channelid colour color fluo",
    "score": "score confidence conf detectionscore prob",
    "elevation": "elevation elevationangle elev",
    "altitude": "altitude alt geoaltitude baroaltitude",
    "range_rate": "rangerate doppler radialvelocity",
    "left": "bbleft left",
    "top": "bbtop top",
    "width": "bbwidth width",
    "height": "bbheight height",
}
for _index, _axis in enumerate("xyz"):
    ALIASES[_axis] = (
        f"{_axis} position{_axis} {_axis}position pos{_axis} {_axis}pos position{_index}0"
    )
    ALIASES[f"uncertainty_{_axis}"] = (
        f"uncertainty{_axis} {_axis}uncertainty lp{_axis} {_axis}precision precision{_axis} "
        f"ep{_axis} position{_index}0uncertainty {_axis}nmerr locprec{_axis}nm"
    )
    ALIASES[f"sensor_{_axis}"] = f"sensor{_axis} platform{_axis} radar{_axis}"


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def key(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _folded(name))


def aliases(role: str) -> list[str]:
    """The keys of the names that a role goes by, best first."""
    return ALIASES.get(role, key(role)).split()


def unit_of(text: str) -> str:
    """The usual short spelling of a unit, which may stand in brackets."""
    text = _folded(text).strip("[]() ")
    return UNITS.get(text, text)


def rate_of(unit: str) -> tuple[str, float] | None:
    """A unit such as "mm/min" as ("mm", 1 / 60): what changes, and by how much in a second."""
    top, _, bottom = (unit_of(part) for part in unit.partition("/"))
    return (top, 1 / SECONDS[bottom]) if bottom in SECONDS else None


def key_and_unit(name: str) -> tuple[str, str]:
    """Take apart "X [nm]", "x (nm)", "x_nm" or "x / nm". The unit is "" where there is none."""
    name = _folded(name)[:200]
    if found := re.fullmatch(r"(.+?)[\[(]([^\[\]()]*)[\])]", name, re.DOTALL):
        return key(found[1]), unit_of(found[2])
    for gap in re.finditer(r" in |[\s_/.,]+", name):
        head, unit = key(name[: gap.start()]), UNITS.get(name[gap.end() :].rstrip("."))
        if unit and (unit not in _ONLY_OF_TIMES or head in aliases("time")):
            return head, unit
    if found := re.fullmatch(r"([xyz])(nm|um|px|pix)", name):
        return found[1], UNITS[found[2]]
    return key(name), ""
