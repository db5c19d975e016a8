"""The model `cameras`, from a table and a calibration file to a calibrated rig."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy.spatial.transform import Rotation
from scpf_torch.models.cameras import Cameras

import scpf_torch
from scpf_torch.apps.cameras.rig import Rig, degrees_between

pytestmark = pytest.mark.usefixtures("drift")

LENS = {"size": [1280, 720], "matrix": [[800.0, 0, 640], [0, 800, 360], [0, 0, 1]]}
LENS["distortions"] = [-0.1, 0.02, 0.0, 0.0, 0.0]
AROUND = np.array([0.0, 0.9, 2.4])
TURNS = Rotation.from_euler("yx", np.c_[AROUND, [0.1, 0.3, -0.2]]).as_matrix()
PLACES = -6 * TURNS[:, 2]


def calibration(turns=TURNS, places=PLACES, **changes):
    content = {f"cam_{k}": {"name": name} | LENS for k, name in enumerate("abc")}
    for table, turn, place in zip(content.values(), turns, places, strict=False):
        table["rotation"] = Rotation.from_matrix(turn).as_rotvec().tolist()
        table["translation"] = (-turn @ place).tolist()
    content["cam_1"] = {k: x for k, x in (content["cam_1"] | changes).items() if x is not None}
    Path("rig.toml").write_text(tomli_w.dumps(content))
    return "rig.toml"


def detections(boxes, frames=40):
    """Six objects on wavy paths, of which camera c takes its pictures 0.4 of a frame late."""
    rng, rows = np.random.default_rng(0), []
    rates, phases = rng.uniform(0.04, 0.12, (6, 3)), rng.uniform(0, 7, (6, 3))
    for name, turn, place, lag in zip("abc", TURNS, PLACES, (0, 0, 0.4), strict=True):
        vector = Rotation.from_matrix(turn).as_rotvec()
        camera = scpf_torch.Pinhole(
            1.0, LENS["matrix"], vector, position=place, distortion=LENS["distortions"]
        )
        for frame in range(frames):
            points = 1.3 * np.sin(rates * (frame + lag) + phases)
            seen = rng.normal(camera(scpf_torch.Scan(0, points).detections).numpy(), 0.5)
            if boxes:
                sides = (
                    rng.lognormal(0, 0.03, (6, 2))
                    * [240, 400]
                    / ((points - place) @ turn[2])[:, None]
                )
                seen = np.c_[seen - sides / 2, sides]
            else:
                seen = np.r_[seen, rng.uniform(0, LENS["size"], (1, 2))]
            rows += [(frame, name, *x) for x in seen[rng.random(len(seen)) < 0.95]]
    columns = ["left", "top", "width", "height"] if boxes else ["x", "y"]
    pd.DataFrame(rows, columns=["frame", "camera", *columns]).to_csv("seen.csv", index=False)
    return "seen.csv"


@pytest.mark.slow
def test_a_bumped_camera_is_found_with_its_lag_and_the_others_stay(scpf):
    bumped = TURNS.copy()
    bumped[0] = Rotation.from_rotvec([0.1, -0.15, 0.05]).as_matrix() @ TURNS[0]
    answer = scpf(
        f"run cameras {detections(False)} --set calibration={calibration(bumped)} --out o"
    )
    assert answer.status == 0 and "the scale comes from the given poses" in answer.out
    poses, table = Rig.read(Path("o/calibration.toml")).poses, pd.read_csv("o/cameras.csv")
    assert degrees_between(poses.rotations, TURNS).max() < 0.15
    assert abs(poses.positions - PLACES).max() < 0.02
    assert table["turned"].round().tolist() == [11, 0, 0]
    assert table["lag"][2] - table["lag"][1] == pytest.approx(0.4, abs=0.03)
    assert tomllib.loads(Path("o/settings.toml").read_text())["noise"] == pytest.approx(
        0.5, rel=0.2
    )
    objects = pd.read_csv("o/objects.csv")
    assert (objects.groupby("label").size() > 35).sum() == 6
    assert objects[["x", "y", "z"]].abs().quantile(0.99).max() < 1.35
    assert "The cameras with the directions" in Path("o/report.html").read_text("utf-8")


@pytest.mark.slow
def test_boxes_and_lenses_alone_give_a_start_in_the_first_cameras_frame():
    table = scpf_torch.read_table(detections(True), other_axes=Cameras.other_axes, sensor=True)
    baseline = float(np.linalg.norm(PLACES[1] - PLACES[0]))
    settings = Cameras.Settings(calibration=calibration(()), baseline=baseline)
    model = Cameras.build(settings, table.recording)
    poses = model.scene.rig.poses
    assert degrees_between(poses.rotations, TURNS @ TURNS[0].T).max() < 0.3
    assert abs(poses.positions - (PLACES - PLACES[0]) @ TURNS[0].T).max() < 0.05
    assert model.settings.object_size == pytest.approx((0.3, 0.5), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "more", "message"),
    [
        (
            {"name": "left"},
            "",
            "name the camera 'b', which the calibration lacks; it has 'a', 'left'",
        ),
        ({"name": "a"}, "", "two cameras called 'a'"),
        ({"matrix": None}, "", "[cam_1] has no matrix"),
        ({"matrix": [[1, 0], [0, 1]]}, "", "matrix must be 9 finite numbers"),
        ({"size": ["wide", 720]}, "", "size must be 2 finite numbers"),
        ({"distortions": [0.1]}, "", "coefficients of distortion"),
        ({"rotation": None}, "", "both rotation and translation"),
        ({"rotation": None, "translation": None}, "", "the poses cannot be found"),
        ({"rotation": None, "translation": None}, "--set calibrate=false", "'b' has none"),
        ({}, "--set fixed=d", "fixed names 'd'"),
        ({}, "", "noise, acceleration, speed, depth cannot be estimated"),
    ],
)
def test_a_rig_that_cannot_be_used_is_refused_with_the_cause(scpf, changes, more, message):
    file = calibration(**changes)
    answer = scpf(f"run cameras {detections(False, 3)} --set calibration={file} --out o {more}")
    assert answer.refused(message)
