"""Latitude and longitude as metres east and north of an origin, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from scpf_torch.io.tables.roles import Roles
from scpf_torch.io.tables.sheet import Floats, Mask

GEOGRAPHIC = {"x": "longitude", "y": "latitude"}
EARTH_RADIUS = 6.371e6  # metres
NOTABLE_STRETCH = 0.01


@dataclass(frozen=True)
class Projection:
    """The azimuthal equidistant projection of WGS 84 about an origin, in degrees.

    Attributes:
        from_zero: Whether longitudes are written from 0 to 360, and not from -180 to 180.
    """

    latitude: float
    longitude: float
    from_zero: bool = False

    @classmethod
    def about(cls, longitudes: Floats, latitudes: Floats) -> Projection:
        """The one about the middle of these (R,) places, which may lie across the date line."""
        turned = np.exp(1j * np.radians(np.sort(longitudes)))
        middle = np.angle(turned.mean())
        longitude = np.degrees(middle + np.median(np.angle(turned * np.exp(-1j * middle))))
        # Rounded, so that a row more or less seldom moves the origin.
        origin = round(float(np.median(latitudes)), 2), round(float(longitude), 2)
        return cls(*origin, from_zero=bool(longitudes.max() > 180))

    def _map(self) -> Any:
        from pyproj import Proj  # only tables of places pay for the import

        return Proj(proj="aeqd", lat_0=self.latitude, lon_0=self.longitude, ellps="WGS84")

    def to_plane(self, longitudes: Floats, latitudes: Floats) -> Floats:
        """(R, 2) x and y from (R,) degrees."""
        return np.column_stack(self._map()(longitudes.tolist(), latitudes.tolist()))

    def to_globe(self, x: Floats, y: Floats) -> Floats:
        """(R, 2) longitudes and latitudes from (R,) metres."""
        places = np.column_stack(self._map()(x.tolist(), y.tolist(), inverse=True))
        if self.from_zero:
            places[:, 0] %= 360
        return places

    def describe(self, points: Floats) -> str:
        """A note on the projection, given the projected points (R, 2)."""
        text = (
            f"x and y are metres east and north of latitude {self.latitude:g}, "
            f"longitude {self.longitude:g}"
        )
        arc = min(float(np.hypot(*points.T[:2]).max()) / EARTH_RADIUS, 3.0)
        stretch = 1 / np.sinc(arc / np.pi) - 1
        far = f"; the farthest lengths are stretched by up to {stretch:.0%}"
        return text + far * bool(stretch > NOTABLE_STRETCH)


def find_places(roles: Roles) -> bool:
    """Give x and y to longitude and latitude, if those were chosen or the table has no others."""
    if not roles.chosen & set(GEOGRAPHIC.values()) and any(map(roles.has, GEOGRAPHIC)):
        return False
    if not any(map(roles.has, GEOGRAPHIC.values())):
        return False
    for axis, role in GEOGRAPHIC.items():
        roles.require(role)
        roles.index[axis], roles.twins[axis] = roles.index.pop(role), roles.twins.pop(role)
    return True


def off_the_globe(longitudes: Floats, latitudes: Floats) -> Mask:
    """(R,) which places do not exist. AIS writes latitude 91 and longitude 181 for "unknown"."""
    return (np.abs(latitudes) > 90) | (longitudes < -180) | (longitudes > 360)
