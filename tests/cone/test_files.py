"""Cones in files and on the command line."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpurecon as gr
from gpurecon.cli import main
from tests import solids
from tests.cone.test_preparation import SCATTERED
from tests.scenes import relative_error

TRUE = solids.cone(60, 61, 41, -360, offset=1.3, roll_deg=1.5, pitch=0.65)
FLAGS = "--beam cone --angles 0:360 --pitch 0.65 --source-to-axis 60 --source-to-detector 100 --flat 50000"
STATED = {
    "beam": "cone",
    "pitch": 0.65,
    "source_to_axis": 60,
    "source_to_detector": 100,
    "flat": 50000,
    "angles": "0:360",
}
COUNTS = solids.counts(TRUE, 1, 50_000, solids=SCATTERED)[:, 0].astype(np.uint16)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """In a folder with `views`, whose pictures lie on their side."""
    monkeypatch.chdir(tmp_path)
    Path("views").mkdir()
    for view in range(60):
        Image.fromarray(COUNTS[:, view].T.copy()).save(f"views/view{6 * view}.png")

    def command(line, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return out + err

    return command


def test_one_command_reads_pngs_aligns_and_reconstructs(run):
    said = run(
        f"reconstruct views --axes views,detectors,rows {FLAGS} --size 32 --pixel 0.6 --slices 18 -o a.h5 -o "
        "a.png"
    )
    result = gr.load_result("a.h5")
    assert "direction: reversed" in said
    assert f"roll: {result.geometry.roll_deg:.2f}° (estimated)" in said
    assert relative_error(result.image[:, 0], solids.picture(result.grid, SCATTERED)) < 0.12
    assert Image.open("a.png").width > 2 * Image.open("a.png").height  # three cuts


def test_what_is_told_is_kept_and_a_saved_scan_is_not_aligned_again(run):
    said = run(f"info views --axes views,detectors,rows {FLAGS} --offset 1 --roll 0.5 --no-reverse")
    assert all(part in said for part in ("offset: 1 mm", "roll: 0.50° (as stated)", "try --reverse"))
    scan = gr.load("views", axes="views,detectors,rows", **STATED)
    gr.save(scan, "scan.h5")
    run("reconstruct scan.h5 --method fbp -o a.h5")
    assert gr.load_result("a.h5").geometry == scan.geometry
    found = gr.load(
        "views", axes="views,detectors,rows", reverse=True, offset="auto", roll="auto", **STATED
    ).geometry
    assert (found.offset, found.roll_deg) == pytest.approx((1.3, 1.5), abs=0.25)


def test_rows_and_views_of_a_helix_keep_their_places(tmp_path):
    helix = solids.cone(12, 31, 14, feed=9, row_offset=1, row_pitch=0.9, roll_deg=3, curved=True)
    gr.save(gr.Scan(solids.line_integrals(helix), helix), tmp_path / "a.h5")
    assert gr.load(tmp_path / "a.h5").geometry == helix
    part = gr.load(tmp_path / "a.h5", rows="2:7", views="1::3")
    np.testing.assert_allclose(part.sinogram[:, 0], solids.line_integrals(part.geometry), atol=1e-6)


def test_heights_come_from_a_range_or_a_table(run):
    rows = "".join(f"{6 * view};{view / 4:.2f}\n".replace(".", ",") for view in range(60))
    Path("path.csv").write_text(f"angle (deg);height (mm)\n{rows}")
    for heights in ("0:15", "path.csv"):
        scan = gr.load("views", axes="views,detectors,rows", heights=heights, **STATED)
        np.testing.assert_allclose(scan.geometry.heights, np.arange(60) / 4)


def test_rows_with_distances_stay_fans_with_a_note(run):
    with pytest.warns(gr.InputWarning, match="--beam cone"):
        scan = gr.load("views", axes="views,detectors,rows", **STATED | {"beam": None})
    assert type(scan.geometry) is gr.FanBeam


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--beam fan --roll 1 -o a.h5", "add --beam cone"),
        ("--heights 1,2,3 -o a.h5", "3 heights for 60 views"),
        ("--size 9000 --pixel 0.002 -o a.h5", "bytes of memory"),
        ("--middle 1 -o a.h5", "--middle must be X,Y"),
    ],
)
def test_a_mistake_is_named(run, flags, cause):
    assert cause in run(f"reconstruct views --axes views,detectors,rows {FLAGS} {flags}", 1)


def test_a_colour_png_is_refused(run):
    Image.new("RGB", (41, 61)).save("views/view12.png")
    assert "view12.png is a colour picture" in run(f"info views --axes views,detectors,rows {FLAGS}", 1)


def test_cuts_have_z_up_and_y_to_the_right():
    volume = np.zeros((5, 1, 7, 9))
    volume[4, 0, 1, 6] = 1
    figure = gr.plot.cuts(volume, at=(4, 1, 6), pixel=1.0, slice_spacing=2.0)
    shown = [np.argwhere(axes.images[0].get_array()).tolist() for axes in figure.axes[:3]]
    assert (shown, figure.axes[1].get_aspect()) == ([[[1, 6]], [[4, 6]], [[4, 1]]], 2)
    inverted = [(bool(axes.xaxis_inverted()), bool(axes.yaxis_inverted())) for axes in figure.axes[:3]]
    assert inverted == [(False, True), (False, False), (True, False)]
