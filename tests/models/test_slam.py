import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scpf_torch.models.slam import Slam

import scpf_torch as scpf
from experiments import slam as study
from experiments import slam_errors
from scpf_torch.cli.problem import Request
from scpf_torch.cli.simulate import write_simulation

START, RATE = 1.2e9, 0.1  # a Unix time, and the turn rate on a circle of radius 5
LANDMARKS = np.array([3 - 2j, 8 + 1j, 7 + 7j, 3 + 12j, -3 + 12j, -8 + 7j, -7 + 1j, -2 - 3j, 1 + 5j])
SENSOR = {"max_range": 9.0, "field_of_view": 3.0, "range_noise": 0.05, "bearing_noise": 0.01}


def circling(seconds=70, mover=None, depth=False):
    """Drawn without the library's simulator. The odometry reports 5% too little of each turn."""
    random, times, rows = np.random.default_rng(0), np.arange(0, seconds, 0.5), []
    heading = RATE * times
    place = 5j * (1 - np.exp(1j * heading))
    for time, here, angle in zip(times, place, heading, strict=True):
        things = LANDMARKS if mover is None else np.r_[LANDMARKS, mover(time)]
        seen = (things - here) * np.exp(-1j * angle)
        seen = seen[
            (abs(seen) < 9) & (abs(np.angle(seen)) < 1.5) & (random.random(len(seen)) < 0.8)
        ]
        points = np.c_[abs(seen), np.angle(seen)] + random.normal(0, [0.05, 0.01], (len(seen), 2))
        points = np.r_[points, random.uniform([0.5, -1.5], [9, 1.5], (1, 2))]
        points[:, 0] *= 1.1 * np.cos(points[:, 1]) if depth else 1
        rows += [(START + time, *point) for point in points]
    odometry = pd.DataFrame({"time": START + times, "speed": 5 * RATE, "turn_rate": 0.95 * RATE})
    truth = pd.DataFrame({"time": START + times, "x": place.real, "y": place.imag, "turn": heading})
    return study.Drive("circle", pd.DataFrame(rows, columns=["time", *Slam.axes]), odometry, truth)


def run(drive, options=None, **settings):
    recording = scpf.read_scans(drive.detections, axes=list(drive.detections)[1:])
    given = scpf.RobotSettings(**SENSOR | settings).completed(recording)
    model = Slam(given, {name: column.to_numpy() for name, column in drive.odometry.items()})
    return scpf.infer(model, recording, **options or {})


def error(path, truth):
    apart = (
        path.set_index("time")[["x", "y"]] - truth.set_index("time").loc[path["time"], ["x", "y"]]
    )
    return np.linalg.norm(apart, axis=1).max()


def last_map(result):
    last = study.final_map(result)
    return last["x"].to_numpy() + 1j * last["y"].to_numpy()


@pytest.fixture(scope="module")
def lap():
    drive = circling()
    return drive, run(drive)


def test_a_lap_is_closed_and_mapped_where_dead_reckoning_is_off_by_over_a_metre(lap):
    drive, result = lap
    assert result.quantities == ["x", "y", "heading", *scpf.Odometry.BIASES]
    assert error(result.parent, drive.truth) < 0.2
    wrapped = np.angle(np.exp(1j * drive.truth["turn"]))
    assert result.parent["heading"].abs().max() <= math.pi
    assert np.median(abs(result.parent["heading"] - wrapped)) < 0.02
    assert abs(last_map(result) - LANDMARKS[:, None]).min(1).max() < 0.3
    assert result.objects.groupby("time").size().iloc[:-1].max() < len(LANDMARKS)


def test_a_smoothed_landmark_has_its_final_place_from_its_first_detection_on(lap):
    drive, result = lap
    assert (result.objects.groupby("label")[["x", "y"]].nunique() == 1).all(axis=None)
    rows = result.tables["associations"].assign(time=drive.detections["time"]).query("label >= 0")
    first = result.objects.groupby("label")["time"].min()
    assert first.to_dict() == rows.groupby("label")["time"].min().to_dict()


def test_scans_passed_over_get_their_pose_from_odometry_and_depths_become_ranges():
    drive = circling(depth=True)
    result = run(drive, scan_interval=1.4, range_is_depth=True, range_scale=1.1)
    assert len(result.diagnostics) == 47
    assert result.parent["time"].tolist() == drive.truth["time"].tolist()
    assert error(result.parent, drive.truth) < 0.25
    # Their detections are labelled too. The last of each scan is false.
    rows = scpf.read_scans(drive.detections, axes=Slam.axes).rows
    found = result.tables["associations"]
    false = ~drive.detections["time"].duplicated("last").to_numpy()[rows]
    assert (found["label"][false] == -1).mean() > 0.97
    assert (found["label"][~false] >= 0).mean() > 0.97
    assert found["label"][~false].value_counts().gt(5).sum() == len(LANDMARKS)
    assert found["probability"].mean() > 0.97


def test_particles_follow_the_robot_too():
    drive = circling(15)
    assert error(run(drive, {"method": "guided", "particles": 50}).parent, drive.truth) < 0.3


def test_something_that_moves_gets_its_velocity_and_leaves_the_path_alone():
    drive = circling(15, mover=lambda time: 8 + 3j + 0.2j * time)
    result = run(drive, mover_speed=0.2)
    last = result.objects[result.objects["time"] == START + 12].set_index("label")
    fastest = last.loc[last["vy"].idxmax()]
    assert [fastest["x"], fastest["y"]] == pytest.approx([8, 5.4], abs=0.3)
    assert fastest["vy"] > 0.1
    assert error(result.parent, drive.truth) < 0.25


def test_a_run_that_the_first_release_began_keeps_its_state_of_four_numbers():
    model = Slam(scpf.RobotSettings(**SENSOR, mover_speed=0.2, landmark_density=1), {})
    assert model.state_size() == 5
    model.as_released()
    assert (model.state_size(), type(model.birth)) == (4, scpf.DetectionBirth)


def test_a_long_silence_makes_a_new_landmark_no_likelier():
    odometry = {"time": np.array([0, 99.0]), "speed": np.zeros(2), "turn_rate": np.zeros(2)}
    model = Slam(scpf.RobotSettings(**SENSOR, birth_rate=0.25, clutter_rate=0.75), odometry)
    point = torch.tensor([[4.0, 0.5]])
    tracker, scans = scpf.Filter(model), [scpf.Scan(0, point[:0]), scpf.Scan(90, point)]
    counts = [tracker.step(x).count_mean for x in model.prepare(scans, tracker.options)]
    assert counts == pytest.approx([0, 0.25])


def test_the_count_is_that_of_the_landmarks_however_low_the_detection_probability_is_set():
    result = run(circling(), detection=0.1, birth_rate=0.02, scan_interval=1)
    assert result.counts["mean"].iloc[-1] == pytest.approx(len(LANDMARKS), abs=1)
    assert result.counts["mean"].iloc[5] < 6
    assert result.objects["weight"].max() == pytest.approx(1, abs=1e-12)
    assert result.warnings == ()


@pytest.mark.parametrize("detection", [0.05, 0.7])
def test_a_turn_that_the_odometry_missed_doubles_the_map_and_is_named(detection):
    drive = circling(130)
    drive.odometry.loc[128, "turn_rate"] += 1.5  # at 64 s, just after the first lap
    (warning,) = run(drive, detection=detection, scan_interval=1, retry=False).warnings
    time = float(warning.partition("lost its way near time ")[2].partition(":")[0])
    assert time == pytest.approx(START + 64, abs=3)


def test_a_missed_turn_within_reach_of_the_heading_noise_is_recovered():
    drive = circling(110)
    drive.odometry.loc[128, "turn_rate"] += 1.0
    result = run(drive, detection=0.05, scan_interval=1, heading_noise=0.1)
    assert error(result.parent, drive.truth) < 0.4


def test_a_landmark_outlasts_a_long_run_of_misses_only_if_it_may_be_hidden():
    odometry = {"time": np.array([0, 99.0]), "speed": np.zeros(2), "turn_rate": np.zeros(2)}
    point = torch.tensor([[4.0, 0.5]])
    scans = [scpf.Scan(time, point[: int(time < 4)]) for time in range(24)]

    def left(**given):
        model = Slam(scpf.RobotSettings(**SENSOR, detection=0.9, **given), odometry)
        return len(study.final_map(scpf.infer(model, scans)).query("time == 23"))

    assert (left(), left(hidden_share=0.2)) == (0, 1)


def test_a_robot_that_was_parked_for_a_while_is_left_out_of_the_map():
    drive = circling(70, mover=lambda time: 4 + 3j if time < 4 else 99)
    result = run(drive, mover_speed=0.05, hidden_share=0.3, hidden_time=60, scan_interval=1)
    assert abs(result.objects["x"] + 1j * result.objects["y"] - (4 + 3j)).min() < 0.2
    assert abs(last_map(result) - (4 + 3j)).min() > 1
    assert abs(last_map(result) - LANDMARKS[:, None]).min(1).max() < 0.5
    assert "mode" not in result.objects


def test_a_loop_closure_that_one_scan_leaves_open_is_settled_by_the_next_ones():
    """After a blind turn, one post is seen. It is the less likely of the two, as the rest show."""
    posts = np.array([5.0, 5 * np.exp(0.5j), 7 * np.exp(0.9j), 3 * np.exp(0.2j)])
    odometry = {"time": np.array([0, 4, 6, 8, 20.0]), "speed": np.zeros(5)}
    odometry["turn_rate"] = np.array([0, 1, -1, 0, 0.0])

    def scan(time, seen, turn):
        return scpf.Scan(time, np.c_[abs(seen), np.angle(seen) - turn])

    scans = [scan(time, posts, 0) for time in range(4)]
    scans += [scan(9, posts[1:2], 0.4), *(scan(time, posts, 0.4) for time in range(10, 14))]
    model = Slam(scpf.RobotSettings(**SENSOR, turn_noise=0.15, detection=0.7), odometry)
    result = scpf.infer(model, scans)
    assert result.filtered["heading_sd"][4] > 0.1  # two hypotheses, half a radian apart
    assert result.parent["heading"][4:].to_numpy() == pytest.approx(0.4, abs=0.02)
    assert len(last_map(result)) == len(posts)


def test_a_robot_that_turns_much_less_than_its_odometry_says_learns_and_reports_that():
    drive = circling(25)
    drive.odometry["turn_rate"] = RATE / 0.65
    result = run(drive)
    gain, deviation = result.parent[["turn_gain", "turn_gain_sd"]].iloc[0]
    assert abs(gain + 0.35) < 3 * deviation < 0.1
    assert result.parent["turn_gain"].nunique() == 1
    assert error(result.parent, drive.truth) < 0.2


def test_detections_as_x_and_y_and_odometry_as_poses_give_the_same_path_from_files(tmp_path):
    drive = circling(12)
    time, distance, bearing = drive.detections.to_numpy().T
    points = {"time": time, "x": distance * np.cos(bearing), "y": distance * np.sin(bearing)}
    turn = 0.95 * drive.truth["turn"].to_numpy()
    place = 5j / 0.95 * (1 - np.exp(1j * turn)) * np.exp(3j) + 100  # in a frame of its own
    heading = np.angle(np.exp(1j * (turn + 3)))
    poses = pd.DataFrame({"time": drive.truth["time"], "x": place.real, "y": place.imag})
    other = drive._replace(detections=pd.DataFrame(points), odometry=poses.assign(heading=heading))
    (tmp_path / "none.toml").touch()
    given = [f"{name}={x}" for name, x in SENSOR.items()]
    found = study.run(other, str(tmp_path / "none.toml"), given, tmp_path)
    assert error(found.parent, run(drive).parent) < 1e-4


@pytest.mark.parametrize(("facing", "given"), [(2.0, {}), (-math.pi / 2, {"view_centre": 1.57})])
def test_a_sensor_that_faces_another_way_maps_in_its_own_frame(facing, given):
    drive = circling(12)
    turned = drive.detections.assign(bearing=drive.detections["bearing"] - facing)
    result = run(drive._replace(detections=turned), sensor_heading=facing, **given)
    place = (result.parent["x"] + 1j * result.parent["y"]).to_numpy() * np.exp(1j * facing)
    assert error(result.parent.assign(x=place.real, y=place.imag), run(drive).parent) < 0.02


def test_a_point_noise_is_as_wide_across_the_beam_as_along_it():
    scans = [scpf.Scan(0, [[0.0, 2.0], [8.0, 0.0]])]
    given = scpf.RobotSettings(point_noise=0.02).completed(scpf.Recording.from_scans(scans))
    (scan,) = given.keyframes(scans, circling(2).odometry)
    np.testing.assert_allclose(scan.detections, [[2, math.pi / 2], [8, 0]])
    spread = np.hypot(scan.uncertainty.numpy(), [given.range_noise, given.bearing_noise])
    np.testing.assert_allclose(spread, [[0.02, 0.01], [0.02, 0.0025]], rtol=1e-3)


def test_the_odometry_biases_go_by_their_old_names_too():
    old = scpf.RobotSettings(flaws=(0, 0.1, 0, 0), flaws_sd=(1, 2, 3, 4), retry=False)
    assert (old.odometry_biases, old.odometry_biases_sd) == ((0, 0.1, 0, 0), (1, 2, 3, 4))
    new = Request.parse("slam", ["mrclam"], ["flaws=[0, 1, 0, 0]"]).load().settings
    assert new.odometry_biases == new.flaws == (0, 1, 0, 0)


def test_a_noise_that_is_far_too_small_gets_a_warning():
    warnings = run(circling(10), range_noise=0.001, bearing_noise=2e-4).warnings
    (warning,) = (x for x in warnings if "error bars were multiplied" not in x)
    assert "fit no landmark" in warning


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(bearing=np.degrees(x["bearing"])), "degrees"),
        (lambda x: x.assign(bearing=x["bearing"] + math.pi / 2), "subtract pi/2"),
        (lambda x: x.assign(range=100 * x["range"]), "check their unit"),
        (lambda x: x.assign(range=x["range"] - 5), "not positive"),
        (lambda x: x.assign(time=x["time"] - START), "one clock"),
    ],
)
def test_detections_in_another_convention_are_refused(change, message):
    drive = circling(10)
    with pytest.raises(scpf.InputError, match=message):
        run(drive._replace(detections=change(drive.detections)))


def test_odometry_that_ends_early_gets_a_warning():
    drive = circling(4)
    assert run(drive).warnings == ()
    warning = run(drive._replace(odometry=drive.odometry[:5])).warnings[-1]
    assert "only from time 1200000000 to 1200000002" in warning


def test_the_model_asks_for_its_odometry():
    recording = scpf.read_scans(circling(2).detections, axes=Slam.axes)
    with pytest.raises(scpf.InputError, match="odometry=FILE"):
        Slam.build(scpf.RobotSettings(), recording)


@pytest.mark.parametrize("preset", [[], ["victoria_park"], ["mrclam-0.1.0"]])
def test_a_simulated_drive_is_recovered_within_the_reported_deviations(tmp_path, preset):
    request = Request.parse("slam", preset, ["detection=0.5"])
    write_simulation(request.load(), tmp_path, 40, overwrite=False)
    tables = (pd.read_csv(tmp_path / f"{x}.csv") for x in ("detections", "odometry", "true_parent"))
    drive = study.Drive("simulated", *tables)
    result = study.run(drive, str(tmp_path / "settings.toml"), [], tmp_path / "again")
    path = result.parent.set_index("time")[1:]
    truth, deviation = drive.truth.set_index("time").loc[path.index], path[["x_sd", "y_sd"]].values
    assert abs((path - truth)[["x", "y"]].values / deviation).max() < 4
    assert deviation.max() < 0.1 * np.hypot(truth["x"], truth["y"]).max()


def test_the_error_bars_of_a_narrow_camera_among_close_landmarks_are_honest():
    """Over several drives, since in one the exact posterior can favour a false match."""
    z = np.array([slam_errors.errors(["mrclam"], [], 100 + run, 15)[0] for run in range(10)])
    assert 0.7 < np.sqrt(np.mean(z**2)) < 1.4


def test_the_score_is_blind_to_a_rigid_motion_and_not_to_a_scale():
    truth = circling().truth
    turned = truth.assign(x=3 - truth["y"], y=truth["x"])
    assert study.align(turned, truth)[0] == pytest.approx(0, abs=1e-9)
    grown = truth.assign(x=1.1 * truth["x"], y=1.1 * truth["y"])
    assert study.align(grown, truth)[0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.skipif("SCPF_DATA" not in os.environ, reason="needs the recordings")
def test_a_real_robot_is_followed_among_others(tmp_path):
    drive = study.mrclam(Path(os.environ["SCPF_DATA"]) / "mrclam6", 2)
    assert study.align(study.run(drive, "mrclam", [], tmp_path).parent, drive.truth)[0] < 0.4
