"""A rig's lenses and poses, read from and written to Anipose's `calibration.toml`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

from scpf_torch.core.sampling import Floats
from scpf_torch.errors import InputError
from scpf_torch.io.toml import read_toml
from scpf_torch.parts.lenses import Lens

_FORMAT = "each camera needs a table such as [cam_0] with name, size, matrix and distortions"


class Poses(NamedTuple):
    """Those of C cameras. A camera without one has NaN.

    Attributes:
        rotations: (C, 3, 3) from the world's axes to the camera's.
        positions: (C, 3) in the world.
        lags: (C,) how long after a frame's time each camera takes its picture.
    """

    rotations: Floats
    positions: Floats
    lags: Floats

    @property
    def known(self) -> np.ndarray:
        """(C,) whether each camera has a pose."""
        return np.isfinite(self.positions.sum(1))

    @property
    def vectors(self) -> Floats:
        """(C, 3) the rotations as Rodrigues vectors."""
        return Rotation.from_matrix(self.rotations).as_rotvec()


def degrees_between(one: Floats, other: Floats) -> Floats:
    """(...) the angles between rotations (..., 3, 3)."""
    return np.degrees(np.arccos((((one * other).sum((-2, -1)) - 1) / 2).clip(-1, 1)))


@dataclass(frozen=True, eq=False)
class Rig:
    """Some cameras of a calibration file.

    Attributes:
        content: The whole file.
        keys: The names of those cameras' tables in it.
        names: The cameras' own names.
        lenses: For each, the arguments of `Pinhole` that describe its lens and its image.
        poses: Theirs.
    """

    content: Mapping[str, Any]
    keys: list[str]
    names: list[str]
    lenses: list[dict[str, Any]]
    poses: Poses

    @classmethod
    def read(cls, source: Path | Mapping[str, Any]) -> Rig:
        """The rig in a file, or in a table of the same form."""
        content = source if isinstance(source, Mapping) else read_toml(source)
        label = "the calibration" if isinstance(source, Mapping) else str(source)
        keys = [key for key in content if key != "metadata"]
        cameras = [_camera(content[key], f"{label}, [{key}]") for key in keys]
        if len(cameras) < 2:
            raise InputError(f"{label} has fewer than two cameras: {_FORMAT}")
        names, lenses, rotations, positions = map(list, zip(*cameras, strict=True))
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{label} has two cameras called {repeated[0]!r}")
        places = np.array(positions)
        if (places == places[0]).all():  # Anipose gives uncalibrated cameras poses of zero
            places[:] = np.nan
        poses = Poses(np.array(rotations), places, np.zeros(len(keys)))
        return cls(content, keys, names, lenses, poses)

    def only(self, seen: set[str]) -> Rig:
        """The cameras of these names, each of which must be known."""
        if unknown := sorted(seen - set(self.names)):
            raise InputError(
                f"the detections name the camera {unknown[0]!r}, which the calibration lacks; "
                f"it has {', '.join(map(repr, self.names))}"
            )
        if len(seen) < 2:
            raise InputError("the detections must come from two cameras or more")
        kept = [k for k, name in enumerate(self.names) if name in seen]
        keys, names = ([x[k] for k in kept] for x in (self.keys, self.names))
        lenses = [self.lenses[k] for k in kept]
        return Rig(self.content, keys, names, lenses, Poses(*(x[kept] for x in self.poses)))

    def at(self, poses: Poses) -> Rig:
        """The same lenses at other poses."""
        return replace(self, poses=poses)

    def to_toml(self) -> str:
        """The file with these cameras' poses, and all else as it was."""
        content, poses = dict(self.content), self.poses
        moved = -(poses.rotations @ poses.positions[..., None])[..., 0]
        for key, vector, shift in zip(self.keys, poses.vectors, moved, strict=True):
            own = {"rotation": vector.tolist(), "translation": shift.tolist()}
            content[key] = {"distortions": self._no_distortion(key), **content[key]} | own
        return tomli_w.dumps(content | {"metadata": content.get("metadata", {})})

    def _no_distortion(self, key: str) -> list[float]:
        return [0.0] * (4 if self.content[key].get("fisheye") else 5)


def _camera(table: Any, where: str) -> tuple[str, dict[str, Any], Floats, Floats]:
    """A camera's name, lens, rotation (3, 3) and position (3,)."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} is not a camera: {_FORMAT}")
    for field in ("name", "size", "matrix"):
        if table.get(field, "") == "":
            raise InputError(f"{where} has no {field}: {_FORMAT}")

    def numbers(field: str, count: int | None) -> Floats:
        try:
            values = np.array(table[field]).astype(np.float64, casting="same_kind").ravel()
        except (TypeError, ValueError):
            values = np.full(1, np.nan)
        if not np.isfinite(values).all() or count not in (None, len(values)):
            raise InputError(f"{where}: {field} must be {count or 'a list of'} finite numbers")
        return values

    size, matrix = numbers("size", 2), numbers("matrix", 9).reshape(3, 3)
    if (size <= 0).any() or (matrix.diagonal() <= 0).any() or (matrix[2] != [0, 0, 1]).any():
        raise InputError(
            f"{where}: size must be [width, height] in pixels, and matrix must be "
            "[[fx, 0, cx], [0, fy, cy], [0, 0, 1]] with positive focal lengths"
        )
    if not isinstance(fisheye := table.get("fisheye", False), bool):
        raise InputError(f"{where}: fisheye must be true or false")
    bend = numbers("distortions", None) if "distortions" in table else np.zeros(0)
    lens: dict[str, Any] = {"matrix": matrix, "size": tuple(size), "fisheye": fisheye}
    lens["distortion"] = bend if bend.any() else None
    try:
        Lens.of(lens["distortion"], fisheye)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if ("rotation" in table) != ("translation" in table):
        raise InputError(f"{where} needs both rotation and translation, or neither")
    if "rotation" not in table:
        return str(table["name"]), lens, np.eye(3), np.full(3, np.nan)
    rotation = Rotation.from_rotvec(numbers("rotation", 3)).as_matrix()
    return str(table["name"]), lens, rotation, -numbers("translation", 3) @ rotation
