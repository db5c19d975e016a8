"""Cameras, bearings, and the births along their rays."""

import math

import numpy as np
import pytest
import tomli_w
import torch
from scipy.spatial.transform import Rotation

import scpf_torch as scpf
from scpf_torch.apps.cameras.rig import Rig

MATRIX = np.array([[800.0, 0, 630], [0, 820, 350], [0, 0, 1]])
TURN, SHIFT = np.array([0.3, -2.9, 0.5]), np.array([0.4, -0.2, 1.5])
BROWN = [-0.25, 0.08, 0.002, -0.003, 0.01, 0.02, -0.01, 0.004, 0.001, -0.002, 0.003, 0.001]
LENSES = {
    "plain": {},
    "five": {"distortion": np.array(BROWN[:5])},
    "twelve": {"distortion": np.array(BROWN)},
    "fisheye": {"distortion": np.array([0.05, -0.02, 0.01, -0.003]), "fisheye": True},
}
LOCAL = np.random.default_rng(0).uniform([-2, -1, 3], [2, 1, 6], (20, 3))
POINTS = torch.tensor(Rotation.from_rotvec(TURN).inv().apply(LOCAL - SHIFT))


def camera(**more):
    return scpf.Pinhole(1.0, MATRIX, TURN, SHIFT, size=(1280, 720), **more)


def test_a_plain_camera_divides_by_the_depth_in_its_own_frame():
    expected = LOCAL @ MATRIX.T
    assert camera()(POINTS).numpy() == pytest.approx(expected[:, :2] / expected[:, 2:])
    position = -Rotation.from_rotvec(TURN).inv().apply(SHIFT)
    assert torch.allclose(
        scpf.Pinhole(1.0, MATRIX, TURN, position=position)(POINTS), camera()(POINTS)
    )


@pytest.mark.parametrize("lens", LENSES)
def test_aniposelib_loads_our_file_and_projects_as_pinhole_does(lens, tmp_path):
    anipose = pytest.importorskip("aniposelib.cameras")
    own = LENSES[lens]
    table = {"size": [1280, 720], "matrix": MATRIX.tolist(), "fisheye": lens == "fisheye"}
    table |= {"distortions": own["distortion"].tolist()} if own else {}
    poses = (
        {"rotation": TURN.tolist(), "translation": SHIFT.tolist()},
        {"rotation": [0, 0, 0], "translation": [1, 0, 0]},
    )
    file = tmp_path / "calibration.toml"
    file.write_text(
        tomli_w.dumps({f"cam_{k}": {"name": "ab"[k]} | table | poses[k] for k in (0, 1)})
    )
    file.write_text(Rig.read(file).to_toml())
    group = anipose.CameraGroup.load(str(file))
    assert group.get_names() == ["a", "b"]
    assert abs(group.project(POINTS.numpy())[0] - camera(**own)(POINTS).numpy()).max() < 1e-8


@pytest.mark.parametrize("lens", LENSES)
def test_the_jacobians_are_autograds_and_a_ray_leads_back_to_its_pixel(lens):
    seen = camera(depth=(2, 9), **LENSES[lens])
    pixels, jacobian, _ = seen.linearise(POINTS, torch.zeros(20, 3, 3, dtype=torch.float64))
    exact = torch.autograd.functional.jacobian(lambda x: seen(x).sum(0), POINTS)
    assert torch.allclose(jacobian, exact.transpose(0, 1))
    located = seen.locate(pixels)
    assert torch.allclose(seen(located.mean), pixels)
    back = seen.linearise(located.mean, located.noise).jacobian
    assert torch.allclose(back @ located.jacobian, torch.eye(2, dtype=torch.float64), atol=1e-6)
    assert (back @ located.noise).abs().max() < 1e-6  # what is left open lies along the ray


def test_nothing_behind_a_camera_or_folded_back_by_its_lens_is_visible():
    seen = scpf.Pinhole(1.0, MATRIX, distortion=[-0.25, 0, 0, 0], size=(1280, 720))
    states = torch.tensor(
        [[0, 0, 1.0], [0, 0, -1], [0.1, 0, -1], [0, 0.6, 1], [1.9, 0, 1], [2.1, 0, 1]]
    )
    assert seen.visible(states).tolist() == [1, 0, 0, 0, 0, 0]
    assert (seen(states)[-2:, 0] - 630).abs().max() < 630


@pytest.mark.parametrize("kind", ["camera", "bearing"])
def test_a_ray_births_gaussians_share_a_detections_density_evenly_in_log_depth(kind):
    seen = (
        scpf.Pinhole(1.0, MATRIX, depth=(1, 16))
        if kind == "camera"
        else scpf.Bearing(0.01, depth=(1, 16))
    )
    points = torch.tensor([[630.0, 350.0]] if kind == "camera" else [[0.0]], dtype=torch.float64)
    axes = points.shape[1] + 1
    sensor = scpf.Sensor(seen, 0.9, scpf.Clutter(scpf.Poisson(1.0), density=0.01))
    born = scpf.RayBirth(scpf.Poisson(1.0), axes=axes).newborn(sensor, scpf.Scan(0, points), axes)
    depths = born.means.norm(dim=-1).ravel()
    assert float(born.density.sum()) == pytest.approx(0.01)
    assert len(depths) == 5
    assert (depths[1:] / depths[:-1]).tolist() == pytest.approx([16**0.2] * 4)
    assert float(depths.mean()) == pytest.approx(15 / math.log(16))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: camera(distortion=[0.1, 0.2]), "4 or 5 or 8 or 12 coefficients"),
        (lambda: camera(position=[0, 0, 0]), "not both"),
        (lambda: camera(depth=(5, 2)), "near < far"),
        (lambda: camera().locate(torch.zeros(1, 2)), r"need its depth=\(near, far\)"),
        (lambda: scpf.Pinhole(1.0, MATRIX, np.eye(2)), "a rotation vector"),
        (lambda: camera()(torch.zeros(1, 2)), "axes=3"),
    ],
)
def test_a_camera_that_cannot_work_is_refused_with_the_cause(make, message):
    with pytest.raises(scpf.InputError, match=message):
        make()
