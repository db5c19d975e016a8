"""`scpf apply`, and the other files that speak the input's terms."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("drift", "no_pictures")
GIVEN = "--set object_motion=static --set measurement_noise=0.05 --set region=[0,50,0,50]"
ADDING = """

class Adding(Mine):
    def refine(self, result, scans):
        from dataclasses import replace

        index = pd.RangeIndex(len(scans.points))
        found = pd.DataFrame({"detection": index, "label": scans.scan_of_point, "probability": 0.5})
        limits = {"a": 9, "b": 0.5}.items()
        rows = [scpf.Check.at_most(x, "all", self.settings.noise, y, x) for x, y in limits]
        checks = pd.DataFrame(rows)
        return replace(result, tables={"associations": found}, checks=checks, estimator="mine")
"""


@pytest.fixture
def adding(drift):
    Path("adding.py").write_text(Path("mine.py").read_text() + ADDING)


def test_another_file_gets_the_runs_drift_in_its_own_frames_and_units(scpf):
    table = pd.read_csv("in.csv")
    table.rename(columns={"x": "x [nm]", "y": "y [nm]"}).to_csv("nm.csv", index=False)
    assert scpf(f"run drift nm.csv --out run {GIVEN}").status == 0
    path = pd.read_csv("run/parent.csv")[["x", "y"]].to_numpy()
    Path("um.csv").write_text("frame,x [um],y [um],z [um]\n3,1,2,5\n7,3,4,6\n11,5,6,7\n")
    answer = scpf("apply run um.csv nm.csv --out out")
    assert (answer.status, "1 row of um.csv outside" in answer.out) == (0, True)
    assert Path("out/nm/corrected.csv").read_bytes() == Path("run/corrected.csv").read_bytes()
    shift = pd.read_csv("um.csv") - pd.read_csv("out/um/corrected.csv")
    np.testing.assert_allclose(shift, np.c_[[0] * 3, path[[3, 7, 9]] / 1000, [0] * 3], atol=1e-12)
    assert scpf("apply run nm.csv --out out/nm").refused("--overwrite")
    assert scpf("apply run nm.csv --out run --overwrite").refused("holds the results of a run")
    Path("px.csv").write_text("frame,x [px],y [px]\n3,1,2\n")
    assert scpf("apply run px.csv --out px").refused("--pixel-size")
    Path("late.csv").write_text("frame,x [nm],y [nm]\n30,1,2\n")
    assert scpf("apply run late.csv --out late").refused("outside the run's frames, 0 to 9")


def test_a_users_model_is_run_only_where_it_is_named(scpf):
    scpf("run mine.py in.csv --out run")
    assert scpf("apply run in.csv --out out").refused("'mine.py'", "--model")
    assert scpf("apply run in.csv --out out --model mine.py").status == 0
    assert Path("out/corrected.csv").read_bytes() == Path("run/corrected.csv").read_bytes()


def test_picassos_drift_file_has_every_frame_and_gives_the_corrected_positions(scpf):
    table = pd.read_csv("in.csv").drop(columns="note").eval("frame = frame + 2")
    table = table.assign(z=100 * table["x"], lpx=0.02, lpy=0.02)
    with h5py.File("locs.hdf5", "w") as file:
        file["locs"] = table.to_records(index=False)
    Path("locs.yaml").write_text("Frames: 15\nPixelsize: 100\n")
    assert scpf("run drift locs.hdf5 --out run --set object_motion=static").status == 0
    drift, axes = np.loadtxt("run/picasso_drift.txt", delimiter=" "), ["x", "y", "z"]
    assert drift.shape == (15, 3)
    with h5py.File("run/corrected.hdf5") as file:
        corrected = pd.DataFrame(file["locs"][()])
    np.testing.assert_allclose(table[axes] - drift[table["frame"]], corrected[axes], atol=1e-5)


@pytest.mark.usefixtures("adding")
def test_associations_come_back_beside_their_rows_and_objects_on_the_globe(scpf):
    table = pd.read_csv("in.csv").sample(frac=1, random_state=0)
    places = table.assign(lat=(table.pop("y") - 25) / 110_574, lon=(table.pop("x") - 25) / 111_320)
    places.drop(columns=["x", "y"], errors="ignore").to_csv("places.csv", index=False)
    Path("adding.py").write_text(
        Path("adding.py").read_text().replace("0, 50, 0, 50", "-50, 50, -50, 50")
    )
    assert scpf("run adding.py places.csv --out out").status == 0
    labelled = pd.read_csv("out/labelled.csv")
    assert labelled["label"].tolist() == table["frame"].tolist()
    rows = pd.read_csv("out/associations.csv")
    assert rows["label"].tolist() == labelled["frame"][rows["row"]].tolist()
    objects = pd.read_csv("out/objects.csv").query("frame == 9")
    seen = pd.read_csv("out/corrected.csv").query("frame == 9")
    for short, name in (("lat", "latitude"), ("lon", "longitude")):
        np.testing.assert_allclose(np.sort(objects[name]), np.sort(seen[short]), atol=2e-6)


@pytest.mark.usefixtures("adding")
def test_strict_turns_a_failed_check_into_a_status_once_the_results_are_written(scpf):
    assert scpf("run adding.py in.csv --out good --strict").status == 0
    line = "run adding.py in.csv --out out --set noise=1 --resume"
    assert [scpf(line + more).status for more in (" --strict", "", " --strict")] == [3, 0, 3]
    assert pd.read_csv("out/checks.csv")["passed"].tolist() == [True, False]
    assert json.loads(Path("out/summary.json").read_text())["estimator"] == "mine"


def test_what_the_reader_doubts_is_a_warning_of_the_run(scpf):
    Path("in.csv").write_text(Path("in.csv").read_text() + "-9999,-9999,4,lost\n")
    assert "warning: left out 1 row" in scpf("run mine.py in.csv --out out").out
    assert "line 62" in json.loads(Path("out/summary.json").read_text())["warnings"][0]
