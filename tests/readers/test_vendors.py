"""Lab scanners' folders: headers that describe a small cone, with its exact views beside them."""

import re

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import gpurecon as gr
from tests import solids
from tests.readers.common import load, write_views

ROWS, CELLS, PITCH = 14, 64, 0.625
# Each vendor's header with its name; the views' names and first number; their count and step in degrees.
SCANS = {
    "nikon": (
        "my scan.xtekct", "my scan_{:04}.tif", 1, 60, 6.02,
        "[XTekCT]\nName=my scan\nSrcToObject=60\nSrcToDetector=100\nDetectorPixelsX=64\nDetectorPixelsY=14\n"
        "DetectorPixelSizeX=0.625\nDetectorPixelSizeY=0.625\nProjections=60\nInitialAngle=0\nAngularStep=6.02\n"
        "WhiteLevel=40000\nObjectOffsetX=0.7\n[Xrays]\nXraykV=80\n",
    ),
    "bruker": (
        "a~00.log", "a~00{:08}.tif", 0, 110, 2.0,
        "[System]\nScanner=SkyScan1272\n[Acquisition]\nFilename Prefix=a~00\nNumber of Files=  110\n"
        "Number Of Rows=  14\nNumber Of Columns=  64\nOptical Axis (line)=  8\nCamera to Source (mm)=100\n"
        "Object to Source (mm)=60\nImage Pixel Size (um)=375\nRotation Step (deg)=2.000\n"
        "Source Voltage (kV)=  80\nRotation Direction=CC\n",
    ),
    "waygate": (
        "b2.pca", "b2{:05}.tif", 1, 61, 6.0,
        "[General]\nSystemName=µCT\n[Geometry]\nFDD=100\nFOD=60\nVoxelSizeX=0.375\nCalibValue=2\n"
        "[CalibValue]\nNumberImages=18\n[CT]\nNumberImages=60\nRotationSector=360\n[Image]\nDimX=64\nDimY=14\n"
        "FreeRay=40000\n[Xray]\nVoltage=80\n",
    ),
    "tescan": (
        "scan settings.txt", "scan_{:06}.tif", 0, 60, 6.0,
        "COR : 30.1\nVC : 7.0\nSDD : 100\nSOD : 60\nVoxel size : 375\nTube voltage : 80.0\n"
        "# projections: 60\nStart angle : 0\nLast angle : 360\n",
    ),
}  # fmt: skip


def write_scan(folder, vendor, sign=1, text=None, fade=1.0):
    """Returns the true geometry and line integrals."""
    name, pattern, first, views, step, own = SCANS[vendor]
    lift = PITCH * (vendor == "bruker")  # line 8 of 14, from the last row
    cone = solids.cone(1, CELLS, ROWS, angles_deg=sign * step * np.arange(views), offset=1.2, row_offset=lift)
    lines, dark = fade * solids.line_integrals(cone), 200 * (vendor == "tescan")
    write_views(folder, pattern, np.round(dark + 40_000 * np.exp(-lines.swapaxes(0, 1))).astype("u2"), first)
    tifffile.imwrite(folder / pattern.replace("{", "_rec{").format(7), np.ones((CELLS, CELLS), "u2"))
    for prefix, level in (("io", 40_200), ("di", 200)) if dark else ():
        write_views(folder, prefix + "{:06}.tif", np.full((2, ROWS, CELLS), level, "u2"))
    (folder / name).write_text(text or own, encoding="latin-1", newline="\r\n")
    return cone, lines


def check(scan, cone, lines):
    found = scan.geometry
    np.testing.assert_allclose(scan.sinogram[:, 0], lines, atol=2e-4)
    np.testing.assert_allclose(found.angles_deg, cone.angles_deg, atol=1e-6)
    for name in ("pitch", "row_pitch", "source_to_axis", "source_to_detector", "row_offset"):
        assert getattr(found, name) == pytest.approx(getattr(cone, name), abs=1e-6), name
    assert found.offset == pytest.approx(cone.offset, abs=0.3 * PITCH)


@pytest.mark.parametrize("sign", [pytest.param(1, marks=pytest.mark.thorough), -1])
@pytest.mark.parametrize("vendor", SCANS)
def test_a_folder_is_a_cone_whichever_way_it_turned(tmp_path, vendor, sign):
    truth = write_scan(tmp_path, vendor, sign)
    scan, said = load(tmp_path if sign > 0 else tmp_path / SCANS[vendor][0])
    check(scan, *truth)
    assert ("air beside the object" in said) == bool(said) == (vendor == "bruker")


def shrunk(text, values):
    for key, value in values.items():
        text, count = re.subn(rf"(?m)^({re.escape(key)} ?[=:]).*$", rf"\g<1>{value}", text)
        assert count, key
    return text


REAL = {
    "nikon/Lego_alignment test_1.xtekct": {
        "InputName": "my scan",
        "SrcToObject": 60,
        "SrcToDetector": 100,
        "DetectorPixelsX": CELLS,
        "DetectorPixelsY": ROWS,
        "DetectorPixelSizeX": PITCH,
        "DetectorPixelSizeY": PITCH,
        "Projections": 60,
        "InitialAngle": 0,
        "AngularStep": 6.02,
        "WhiteLevel": 40_000,
    },
    "bruker/DRP_P21_3.log": {
        "Filename Prefix": "a~00",
        "Number Of Files": 110,
        "Number Of Rows": ROWS,
        "Number Of Columns": CELLS,
        "Optical Axis (line)": 8,
        "Camera to Source (mm)": 100,
        "Object to Source (mm)": 60,
        "Image Pixel Size (um)": 375,
        "Reference Intensity": 40_000,
        "Rotation Step (deg)": 2,
    },
    "waygate/sample.pca": {
        "FDD": 100,
        "FOD": 60,
        "VoxelSizeX": 0.375,
        "NumberImages": 60,
        "DimX": CELLS,
        "DimY": ROWS,
        "FreeRay": 40_000,
    },
    "tescan/scan settings.txt": {
        "VC": 7,
        "HC": CELLS / 2,
        "SDD": 100,
        "SOD": 60,
        "Binned pixel size": PITCH,
        "# projections": 60,
    },
    "tescan/Acquisition settings XRE.txt": {
        "VC": '"7"',
        "HC": f'"{CELLS / 2}"',
        "SDD": '"100"',
        "SOD": '"60"',
        "Pixel size": PITCH,
        "total projections": 60,
        "Rows": ROWS,
        "Columns": CELLS,
    },
}


@pytest.mark.parametrize("name", REAL)
def test_real_headers_shrunk(tmp_path, data, name):
    path, vendor = data.DATA / "vendors" / name, name.partition("/")[0]
    truth = write_scan(tmp_path, vendor, text=shrunk(path.read_text(encoding="latin-1"), REAL[name]))
    if "XRE" in name:
        (tmp_path / SCANS[vendor][0]).rename(tmp_path / path.name)
    scan, said = load(tmp_path)
    check(scan, *truth)
    assert ("Optical Axis" in said) == bool(said) == (vendor == "bruker")


@pytest.mark.parametrize(
    ("vendor", "name", "head", "row"),
    [
        (
            "nikon",
            "_ctdata.txt",
            "Projections\tFrames\tExposure(ms)\n60\t1\t708.00\nProjection\tAngle(deg)\tTime(s)",
            "{}\t{}\t3.5",
        ),
        (
            "waygate",
            "b2.pcp",
            "datos|x 2 acquisition 2.4.0\nImgNr\tRotPos\tU\tTime",
            "{}\t{}\t80\t2023-05-30 11:12:37",
        ),
    ],
)
def test_logged_angles_and_a_missing_view(tmp_path, vendor, name, head, row):
    write_scan(tmp_path, vendor)
    logged = 6.0 * np.arange(61) + np.sin(np.arange(61))
    (tmp_path / name).write_text("\n".join([head, *(row.format(at + 1, a) for at, a in enumerate(logged))]))
    (tmp_path / SCANS[vendor][1].format(8)).unlink()
    scan, said = load(tmp_path, offset=1.2, roll=0)
    np.testing.assert_allclose(scan.geometry.angles_deg, np.delete(logged, 7)[: scan.geometry.views])
    assert ("only 59 of its 60 views" in said) == (vendor == "nikon")


def test_several_voltages_become_channels_of_one_result(tmp_path):
    cone, lines = write_scan(tmp_path / "low", "nikon")
    write_scan(
        tmp_path / "high",
        "nikon",
        text=shrunk(SCANS["nikon"][-1], {"XraykV": 120, "ObjectOffsetX": 0.6}),
        fade=0.5,
    )
    result = gr.jobs.reconstruct([tmp_path / "low", tmp_path / "high"], tmp_path / "a.h5", gr.FBP())
    right = gr.reconstruct(gr.Scan(np.stack([lines, lines / 2], 1), cone), gr.FBP(), grid=result.grid).image
    assert np.linalg.norm(result.image - right) < 0.05 * np.linalg.norm(right)
    assert result.channel_names == ("low/my scan.xtekct (80 kV)", "high/my scan.xtekct (120 kV)")
    assert "found from the scan itself: its axis at column" in gr.load_result(tmp_path / "a.h5").notes[-1]


@pytest.mark.parametrize(
    ("change", "cause", "remedy"),
    [
        ({"SrcToObject": ""}, "states no SrcToObject; or give --source-to-axis", {"source_to_axis": 60}),
        ({"DetectorPixelsX": 128}, "views of 128×14 cells.*--pitch", {"pitch": PITCH}),
        ({"WhiteLevel": "40,000"}, "thousands.*--flat", {"flat": 40_000}),
        ({"AngularStep": "n/a"}, "AngularStep is 'n/a'.*--angles", {"angles": "0:361.2"}),
    ],
)
def test_what_a_header_fails_to_state_is_asked(tmp_path, change, cause, remedy):
    truth = write_scan(tmp_path, "nikon", text=shrunk(SCANS["nikon"][-1], change))
    with pytest.raises(gr.InputError, match=cause):
        gr.load(tmp_path)
    check(gr.load(tmp_path, **remedy), *truth)


def test_stacked_scans_in_one_folder_are_asked(tmp_path):
    write_scan(tmp_path, "bruker")
    (tmp_path / "a~00_rec.log").write_text(SCANS["bruker"][-1])
    (tmp_path / "copy.log").write_bytes(bytes(range(256)))
    assert load(tmp_path, offset=0, roll=0, reverse=False)[0].channel_names == ("a~00.log (80 kV)",)
    (tmp_path / "a~01.log").write_text(SCANS["bruker"][-1].replace("~00", "~01"))
    write_views(tmp_path, "a~01{:08}.tif", np.ones((2, ROWS, CELLS), "u2"))
    with pytest.raises(gr.InputError, match=r"several scans: a~00\.log, a~01\.log"):
        gr.load(tmp_path)


@pytest.fixture(scope="module", params=SCANS)
def tiny(request, tmp_path_factory):
    folder, (name, pattern, first, *_, text) = tmp_path_factory.mktemp("scan"), SCANS[request.param]
    write_views(folder, pattern, np.full((3, ROWS, CELLS), 900, "u2"), first)
    return folder / name, text.split("\n")


VALUES = st.sampled_from(["0", "-1", "1e999", "1e-320", "9" * 5000, "", "1e8", "0,5"]) | st.text(max_size=6)


@given(changes=st.dictionaries(st.integers(0, 14), VALUES, max_size=4))
def test_any_header_gives_a_source_or_names_its_fault(tiny, changes):
    path, lines = tiny
    lines = [
        re.sub("(?<=[=:]).*", lambda _, at=at: changes[at], line) if at in changes else line
        for at, line in enumerate(lines)
    ]
    path.write_text("\n".join(lines), encoding="utf-8", errors="replace")
    try:
        assert gr.open_source(path, offset=0, roll=0, reverse=False).shape[-1] == CELLS
    except gr.InputError as error:
        assert len(str(error)) < 600
