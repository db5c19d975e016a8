import math

import numpy as np
import pytest
import torch

import scpf_torch as scpf

STILL = torch.zeros(3, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)


def final_pose(controls, biases=STILL[1]):
    pose = torch.zeros(3, dtype=torch.float64)
    for control in controls:
        pose = scpf.Odometry.drive(pose, control, STILL[0], biases)
    return pose.numpy()


def winding(times):
    return 1 + 0.5 * np.sin(times), 0.6 * np.cos(0.7 * times)


@pytest.mark.parametrize("scans", [2, 9])
def test_a_quarter_circle_is_exact_at_unix_times_however_it_is_cut(scans):
    odometry = scpf.Odometry(1.2e9 + np.array([0, 0.5, 4]), [math.pi / 4] * 3, [math.pi / 8] * 3)
    times = 1.2e9 + np.linspace(0, 4, scans)
    assert final_pose(odometry.controls(times)) == pytest.approx([2, 2, math.pi / 2])
    # From (1, 0.5) to (2 - 0.5, 2 + 1).
    mounted = odometry.controls(times, mount=(1, 0.5))
    assert final_pose(mounted) == pytest.approx([0.5, 2.5, math.pi / 2])


def test_a_reading_holds_until_the_next_and_nothing_moves_outside_them():
    odometry = scpf.Odometry([3, 1, 2], [9, 1, 5], [0, 0, 0])
    steps = odometry.controls([0, 1.5, 1.5, 2.5, 10])[:, 0, 0]
    assert steps.tolist() == pytest.approx([0, 0.5, 0, 3, 2.5])


def test_a_car_turns_about_a_point_on_its_rear_axle():
    columns = {"time": np.arange(2.0), "speed": np.full(2, 3.0), "steering": np.full(2, 0.5)}
    car = scpf.Odometry.from_columns(columns, wheelbase=2.0, encoder_offset=0.7, delay=0.25)
    radius = 2.0 / math.tan(0.5)
    assert car.turn_rate == pytest.approx(3.0 / (radius - 0.7))
    assert car.speed == pytest.approx(radius * car.turn_rate)
    assert car.times.tolist() == [0.25, 1.25]


def test_the_biases_change_a_step_as_they_would_the_readings():
    times = np.linspace(0, 6, 601)
    speed, turn = winding(times)
    biases = 1e-4 * np.array([1, -2, 3, 4])
    true = scpf.Odometry(
        times,
        speed * (1 + biases[0]) - biases[3] * abs(turn),
        turn * (1 + biases[1]) + biases[2] * speed,
    )
    controls = scpf.Odometry(times, speed, turn).controls([0, 6], mount=(1, 0.5))
    change = final_pose(controls, torch.from_numpy(biases)) - final_pose(controls)
    wanted = final_pose(true.controls([0, 6], mount=(1, 0.5))) - final_pose(controls)
    assert change == pytest.approx(wanted, rel=0.01)


def test_the_covariance_of_a_step_is_that_of_many_noisy_drives():
    times, dt, noise = np.linspace(0, 6, 121), 0.05, (0.02, 0.01, 0.02)
    speed, turn = (dt * rate[:-1] for rate in winding(times))
    draws = np.random.default_rng(0).standard_normal((3, 8000, 120))
    turns = turn + np.sqrt(noise[1] ** 2 * speed + noise[2] ** 2 * abs(turn)) * draws[0]
    steps = speed + noise[0] * np.sqrt(speed) * (draws[1] + 1j * draws[2])
    ends = (steps * np.exp(1j * (turns.cumsum(1) - turns / 2))).sum(1)
    root = scpf.Odometry(times, *winding(times)).controls([0, 6], noise)[1, :, 1:4].numpy()
    whitened = np.linalg.solve(root, [ends.real, ends.imag, turns.sum(1)])
    assert np.cov(whitened) == pytest.approx(np.eye(3), abs=0.06)


@pytest.mark.parametrize(
    ("columns", "wheelbase", "message"),
    [
        ({}, None, "turn_rate or steering"),
        ({"steering": [0.1, 0.1]}, None, "wheelbase"),
        ({"steering": [25.0, 0.1]}, 2.0, "degrees"),
        ({"turn_rate": [math.nan, 0.1]}, None, "NaN"),
        ({"turn_rate": [0.1, 0.1], "time": [50.0, 51.0]}, None, "one clock"),
    ],
)
def test_bad_odometry_is_named(columns, wheelbase, message):
    table = {k: np.array(x) for k, x in ({"time": [0, 1], "speed": [1, 1]} | columns).items()}
    with pytest.raises(scpf.InputError, match=message):
        scpf.Odometry.from_columns(table, wheelbase).controls([0, 1])


def test_poses_are_retraced_even_sideways_and_through_the_wrap_of_the_heading():
    poses = np.random.default_rng(0).normal(0, 0.5, (30, 3)).cumsum(0)
    poses -= poses[0]
    columns = {"time": np.arange(30.0), "x": poses[:, 0], "y": poses[:, 1]}
    odometry = scpf.Odometry.from_columns(columns | {"heading": poses[:, 2] % (2 * np.pi)})
    np.testing.assert_allclose(final_pose(odometry.controls([0, 7.5, 29])), poses[-1], atol=1e-9)
    with pytest.raises(scpf.InputError, match="looks like degrees"):
        scpf.Odometry.from_columns(columns | {"heading": np.degrees(poses[:, 2])})
