"""What headers state of a scanner's pose, with either sign."""

import h5py
import numpy as np
import pytest

import gpurecon as gr
from tests import solids
from tests.readers.common import load, write_views

ROWS, CELLS, PITCH, VIEWS = 36, 56, 0.7, 60
SOLIDS = (((0.5, -0.3, 0.2), (8.0, 7.0, 4.0), 0.04), *((c, a, 3 * v) for c, a, v in solids.INSERTS))
STILL = solids.cone(VIEWS, CELLS, ROWS, pitch=PITCH, span=-360)
NIKON = (
    f"[XTekCT]\nName=a\nSrcToObject=60\nSrcToDetector=100\nDetectorPixelSizeX={PITCH}\nProjections={VIEWS}\n"
    "AngularStep=6\nWhiteLevel=40000\n"
)
BRUKER = (
    f"[System]\nScanner=SkyScan\nNumber Of Files={VIEWS}\nCamera to Source (mm)=100\nObject to Source "
    "(mm)=60\nImage Pixel Size (um)=420\nRotation Step (deg)=6\nRotation Direction=CC\nReference "
    "Intensity=40000\n"
)
WANDER = np.c_[np.sin(np.arange(VIEWS) / 3), np.cos(np.arange(VIEWS) / 4)] * 1.5
WANDER -= np.median(WANDER, axis=0)


def frames_of(cone):
    lines = solids.chords(cone.vectors, CELLS, ROWS, SOLIDS)
    return np.round(40_000 * np.exp(-lines.swapaxes(0, 1))).astype("u2")


def check_pose(found, true):
    lengths = np.repeat([1, 1, CELLS / 2, ROWS / 2], 3)
    np.testing.assert_allclose(found.vectors * lengths, true.vectors * lengths, atol=0.3 * PITCH)


@pytest.mark.parametrize(("lean", "stated", "span"), [(4, 4, -360), (4, -4, 360), (30, -30, 360)])
@pytest.mark.slow
def test_nikons_tilt(tmp_path, lean, stated, span):
    true = solids.cone(VIEWS, CELLS, ROWS, pitch=PITCH, span=span).moved(lean_deg=lean)
    write_views(tmp_path, "a_{:04}.tif", frames_of(true), 1)
    (tmp_path / "a.xtekct").write_text(f"{NIKON}ObjectTilt={stated}\n")
    scan, _ = load(tmp_path)
    check_pose(scan.geometry, true)
    assert any("ObjectTilt" in note and "is applied" in note for note in scan.notes)


def test_nikons_roll_beyond_what_the_search_covers(tmp_path):
    true = solids.cone(VIEWS, CELLS, ROWS, pitch=PITCH, span=-360, roll_deg=-16)
    write_views(tmp_path, "a_{:04}.tif", frames_of(true), 1)
    (tmp_path / "a.xtekct").write_text(f"{NIKON}ObjectRoll=16\n")
    check_pose(load(tmp_path)[0].geometry, true)


@pytest.mark.slow
def test_a_tilt_that_the_scan_does_not_show_is_named_and_left(tmp_path):
    write_views(tmp_path, "a_{:04}.tif", frames_of(STILL), 1)
    (tmp_path / "a.xtekct").write_text(f"{NIKON}ObjectTilt=5\n")
    scan, said = load(tmp_path)
    check_pose(scan.geometry, STILL)
    assert "ObjectTilt of 5° is not applied" in said


@pytest.mark.parametrize("signs", [(1, -1), (-1, 1)])
@pytest.mark.slow
def test_brukers_drift_table(tmp_path, signs):
    true = STILL.moved(shifts=WANDER * PITCH)
    write_views(tmp_path, "a{:08}.tif", frames_of(true))
    (tmp_path / "a.log").write_text(BRUKER)
    rows = (f"a{view:08}.tif, {x:.3f}, {y:.3f}" for view, (x, y) in enumerate(WANDER * signs))
    (tmp_path / "a_TS.csv").write_text("\n".join(["reference scan", "file, X, Y", *rows]))
    check_pose(load(tmp_path)[0].geometry, true)


@pytest.mark.parametrize(("axes", "sign", "beam"), [("xy", 1, "cone"), ("yz", -1, "cone"), ("xy", -1, "fan")])
@pytest.mark.slow
def test_nxtomos_translations(tmp_path, axes, sign, beam):
    true = STILL.moved(stage_shifts=WANDER * 0.4)
    with h5py.File(tmp_path / "a.nx", "w") as file:
        file["entry/instrument/detector/data"] = frames_of(true)
        lengths = {
            "instrument/detector/x_pixel_size": PITCH,
            "instrument/detector/distance": 40,
            "instrument/source/distance": -60,
            **{
                f"sample/{axis}_translation": 7 + sign * 0.4 * own
                for axis, own in zip(axes, WANDER.T, strict=True)
            },
        }
        for name, values in lengths.items():
            file.create_dataset(f"entry/{name}", data=values).attrs["units"] = "mm"
        file["entry/sample/rotation_angle"] = STILL.angles_deg
    scan, _ = load(tmp_path / "a.nx", flat=40_000, beam=beam)
    if beam == "cone":
        check_pose(scan.geometry, true)
        return
    still = -np.log(frames_of(STILL).swapaxes(0, 1) / 40_000)
    assert np.linalg.norm(scan.sinogram[:, 0] - still) < 0.03 * np.linalg.norm(still)


def test_nikons_angle_file(tmp_path):
    angles = 6.0 * np.arange(VIEWS) + 2 * np.sin(np.arange(VIEWS))
    write_views(tmp_path, "a_{:04}.tif", frames_of(STILL.with_angles(-angles)), 1)
    (tmp_path / "a.xtekct").write_text(f"{NIKON}[CTPro]\nAngleFile_Use=True\n")
    with pytest.raises(ValueError, match=r"a\.ang is not beside it; or give --angles"):
        load(tmp_path)
    (tmp_path / "a.ang").write_text(
        "Proj\tAngle(deg)\n" + "".join(f"{n}:\t{a}\n" for n, a in enumerate(angles, 1))
    )
    np.testing.assert_allclose(load(tmp_path)[0].geometry.angles_deg, -angles)


def test_top_first_gives_a_volume_that_is_no_mirror_image(tmp_path):
    true = solids.cone(VIEWS, CELLS, ROWS, pitch=PITCH, span=-360, row_offset=-1.4)
    write_views(tmp_path, "scan_{:06}.tif", frames_of(true)[:, ::-1])
    write_views(tmp_path, "io{:06}.tif", np.full((1, ROWS, CELLS), 40_000, "u2"))
    (tmp_path / "scan settings.txt").write_text(
        "VC : 16\nSDD : 100\nSOD : 60\nVoxel size : 420\n# projections: 60\nStart angle : 0\nLast angle : "
        "360\n"
    )
    grid = gr.Grid(24, 0.8, 12)
    right = solids.picture(grid, SOLIDS)
    for top_first, expected in ((True, right), (None, right[::-1])):
        image = gr.reconstruct(gr.load(tmp_path, top_first=top_first), gr.FBP(), grid=grid).image[:, 0]
        assert np.linalg.norm(image - expected) < 0.15 * np.linalg.norm(right)
