"""The exports of other tools: small files in each form, and real ones where SCPF_DATA has them."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml

from scpf_torch.errors import InputError
from scpf_torch.io.read import read_table
from scpf_torch.io.results.corrected import write_corrected

FIELD = '<field identifier="{}" semantic="a, b" unit="{}" />'
RAPIDSTORM = "".join(
    FIELD.format(*field)
    for field in [
        ("Position-0-0", "nanometer"),
        ("Position-0-0-uncertainty", "nanometer"),
        ("Position-1-0", "nanometer"),
        ("Position-1-0-uncertainty", "nanometer"),
        ("ImageNumber-0-0", "frame"),
    ]
)
# Each holds (10.5, 20.5) in frame 1 and (30.5, 40.5) in frame 2: text, unit, first uncertainty.
EXPORTS = {
    "ThunderSTORM": (
        '"id","frame","x [nm]","y [nm]","sigma [nm]","uncertainty_xy [nm]"\n'
        "1.0,1.0,10.5,20.5,140.0,7.0\n2.0,2.0,30.5,40.5,150.0,8.0\n",
        "nm",
        [7],
    ),
    "Elyra": (
        "Index\tFirst Frame\tNumber Frames\tPosition X [nm]\tPosition Y [nm]\tPrecision [nm]\t"
        "Z Slice\r\n1\t1\t1\t10.5\t20.5\t7\t1\r\n2\t2\t3\t30.5\t40.5\t8\t2\r\n"
        "\0\r\r\nVoxelSizeX : 0.1 \xb5m\r\r\n\r\nROI List : \r\r\n12\t13\r\n",
        "nm",
        [7],
    ),
    "Nanoimager": (
        "Channel,Frame,X (nm),Y (nm),Z (nm),X precision (nm),Y precision (nm),X (pix),Y (pix),"
        "Photons\n0,1,10.5,20.5,0.0,7,6,0.1,0.2,99\n0,2,30.5,40.5,0.0,8,9,0.3,0.4,99\n",
        "nm",
        [7, 6],
    ),
    "rapidSTORM": (
        f'# <localizations insequence="true">{RAPIDSTORM}</localizations>\n'
        "10.5 7 20.5 6 1\n30.5 8 40.5 1e+001 2\n",
        "nm",
        [7, 6],
    ),
    "TrackMate": (
        "LABEL,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
        "Label,Quality,X,Y,Z,T,Frame\nLabel,Quality,X,Y,Z,T,Frame\n"
        ",(quality),(micron),(micron),(micron),(sec),\n"
        "ID9,Infinity,30.5,40.5,0.0,0.2,2\nID4,3.0,10.5,20.5,0.0,0.1,1\n",
        "um",
        None,
    ),
    "trackpy": (
        "frame,y,x,mass,ep,frame,particle\n1,20.5,10.5,99,-0.2,1,0\n2,40.5,30.5,99,0.25,2,0\n",
        "",
        [0.25],
    ),
    "MOTChallenge": (
        "1,-1,8.5,15.5,4,10,0.9,-1,-1,-1\n2,-1,27.5,30.5,6,20,0.8,-1,-1,-1\n",
        "px",
        None,
    ),
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_an_export_is_known_and_changes_in_its_coordinates_alone(tool, tmp_path):
    text, unit, uncertainty = EXPORTS[tool]
    (tmp_path / "export.txt").write_bytes(text.encode("cp1252"))
    table = read_table(tmp_path / "export.txt")
    scans = table.recording
    assert (table.format.split(",")[0], table.units) == (tool, (unit, unit))
    assert (scans.times.tolist(), scans.points.tolist()) == ([1, 2], [[10.5, 20.5], [30.5, 40.5]])
    assert uncertainty == (None if scans.uncertainty is None else scans.uncertainty[0].tolist())
    path = write_corrected(table, scans.points + 0.25, tmp_path)
    assert path.name == "corrected.txt"
    assert path.read_bytes() == text.replace(".5", ".75").encode("cp1252")


def test_named_boxes_are_read_as_boxes_and_not_by_their_world_coordinates():
    names = ["frame", "id", "bb_left", "bb_top", "bb_width", "bb_height", "conf", "x", "y", "z"]
    frame = pd.DataFrame([[1, 1, 8, 15, 4, 10, 1, -1, -1, -1]], columns=names)
    assert read_table(frame).recording.points.tolist() == [[10, 20]]


def test_boxes_are_known_under_a_title_and_with_a_trailing_comma(tmp_path):
    (tmp_path / "det.txt").write_text('Street,,,,,,,,,,\n1,-1,"1,008.5",15,4,10,0.9,-1,-1,-1,\n')
    assert read_table(tmp_path / "det.txt").recording.points.tolist() == [[1010.5, 20]]


def test_axial_uncertainty_is_taken_from_its_own_column():
    names = ["frame", "x [nm]", "y [nm]", "z [nm]", "uncertainty_xy [nm]", "uncertainty_z [nm]"]
    frame = pd.DataFrame([[1, 1, 2, 3, 7, 30], [1, 4, 5, 6, 8, 40]], columns=names)
    assert read_table(frame).recording.uncertainty.tolist() == [[7, 7, 30], [8, 8, 40]]


LOCS = np.array(
    [(3, 4.5, 5.5, 50, 0.25, 0.5, 7), (1, 1.5, 2.5, -100, 0.125, 0.125, 8)],
    dtype=[
        ("frame", "u4"),
        *((name, "f4") for name in ("x", "y", "z", "lpx", "lpy")),
        ("group", "i4"),
    ],
)
STEPS = [{"Frames": 9, "Width": 8, "Height": 8, "Pixelsize": 160}, {"Pixelsize": 100}]


def picasso(folder, sidecar=True, embedded=False):
    with h5py.File(folder / "locs.hdf5", "w") as file:
        file["locs"] = LOCS
        if embedded:
            file["metadata"] = json.dumps(STEPS)
    if sidecar:
        (folder / "locs.yaml").write_text(yaml.safe_dump_all(STEPS))
    return folder / "locs.hdf5"


@pytest.mark.parametrize("embedded", [False, True])
def test_picasso_z_is_read_in_pixels_and_written_in_nanometres(embedded, tmp_path):
    table = read_table(picasso(tmp_path, sidecar=not embedded, embedded=embedded))
    np.testing.assert_allclose(table.recording.points, [[1.5, 2.5, -1], [4.5, 5.5, 0.5]])
    assert table.recording.uncertainty.tolist() == [[0.125, 0.125, 0.25], [0.25, 0.5, 0.75]]
    path = write_corrected(table, table.recording.points + 0.5, tmp_path / "out")
    with h5py.File(path) as file:
        assert file["locs"].dtype == LOCS.dtype
        expected = [(3, 5, 6, 100, 0.25, 0.5, 7), (1, 2, 3, -50, 0.125, 0.125, 8)]
        assert file["locs"][()].tolist() == expected
        assert ("metadata" in file) == embedded
    steps = list(yaml.safe_load_all(path.with_suffix(".yaml").read_text()))
    assert steps == [*STEPS, {"Generated by": "scpf-torch"}]


def test_picasso_in_three_dimensions_needs_a_pixel_size(tmp_path):
    path = picasso(tmp_path, sidecar=False)
    with pytest.raises(InputError, match="--pixel-size"):
        read_table(path)
    assert "found no locs.yaml" in read_table(path, columns={"z": "none"}).describe()


def test_python_tags_in_picasso_metadata_are_read_as_text(tmp_path):
    path = picasso(tmp_path)
    path.with_suffix(".yaml").write_text("ROI: !!python/tuple [1, 2]\nPixelsize: 50\n")
    assert read_table(path).recording.points[:, 2].tolist() == [-2, 1]


def test_rows_that_picasso_would_hide_are_kept_and_pointed_out(tmp_path):
    table = read_table(picasso(tmp_path))
    with pytest.warns(UserWarning, match="1 localisation outside"):
        path = write_corrected(table, table.recording.points - 2, tmp_path / "out")
    assert len(read_table(path).recording.points) == 2


def reference(path):
    """Frame, x and y of a real export, by a plain reading that is told the layout."""
    if path.suffix == ".hdf5":
        with h5py.File(path) as file:
            return pd.DataFrame(file["locs"][()])[["frame", "x", "y"]].to_numpy(float)
    columns, layout = REAL[path.name]
    table = pd.read_csv(path, header=None, encoding="latin-1", dtype=str, **layout)
    return table[columns].to_numpy(float)


REAL = {
    "Elyra_dstorm_data.txt": ([1, 4, 5], {"sep": "\t", "skiprows": 1, "nrows": 15}),
    "Nanoimager_dstorm_data.csv": ([1, 2, 3], {"skiprows": 1}),
    "Thunderstorm_dstorm_data.csv": ([1, 2, 3], {"skiprows": 1}),
    "rapidSTORM_dstorm_data.txt": ([2, 0, 1], {"sep": " ", "skiprows": 1}),
    "trackmate_spots.csv": ([8, 4, 5], {"skiprows": 4}),
    "testdata_locs.hdf5": None,
}


@pytest.mark.skipif("SCPF_DATA" not in os.environ, reason="SCPF_DATA is not set")
@pytest.mark.parametrize("name", REAL)
def test_a_real_export_is_read_exactly(name):
    path = Path(os.environ["SCPF_DATA"]) / "formats" / name
    scans, expected = read_table(path).recording, reference(path)
    assert sorted(scans.rows) == list(range(len(expected)))
    found = np.column_stack([scans.times[scans.scan_of_point], scans.points])
    np.testing.assert_array_equal(found, expected[scans.rows])
