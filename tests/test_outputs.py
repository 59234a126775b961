"""What is written keeps what was assumed, what others own, and the user's words."""

import json
import os
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile

import gpurecon as gr
from gpurecon.cli import main
from gpurecon.plot import images
from gpurecon.volume import stack as stacks
from tests import scenes

SCAN, GRID, TRUTH = scenes.noisy()
STACK = gr.Scan([SCAN.sinogram] * 4, SCAN.geometry)
FILES = {"angles": "0:360", "axes": "channels,views,detectors", "beam": "parallel", "offset": 0}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("s.npy", SCAN.sinogram)


def test_an_unknown_pitch_is_never_written_as_millimetres():
    pytest.importorskip("zarr")
    result = gr.jobs.reconstruct("s.npy", ["a.h5", "a.tif", "a.png"], gr.FBP(), **FILES)
    volume = gr.jobs.reconstruct("s.npy", "a.zarr", gr.FBP(), **FILES)
    for image in (
        gr.load_image("a.h5"),
        gr.load_image("a.tif"),
        volume.image(0),
        gr.Image.of(gr.load_result("a.h5")),
    ):
        assert (image.pixel, image.unit, image.notes) == (None, "1/cell", result.notes)
    assert any(note.startswith("s.npy: no pixel size is stated") for note in result.notes)
    assert "milli" not in Path("a.zarr/.zattrs").read_text()
    assert not any(
        "mm" in text.get_text() for text in gr.plot.channels(result).findobj(lambda a: hasattr(a, "get_text"))
    )
    with pytest.warns(gr.InputWarning, match="pitch is not known|unexplained"):  # of no real material
        gr.jobs.decompose("a.h5", "m.h5", materials=["water", "iodine"], bins="25,33,40,60")
    with pytest.warns(gr.InputWarning) as said:
        gr.jobs.regions("m.h5", circles={"middle": gr.Circle(row=5, column=5, radius=2)})
    assert "pitch is not known" in str(said[0].message)
    with pytest.warns(gr.InputWarning, match="no pixel size"):
        gr.save(gr.load("s.npy", **FILES), "scan.h5")
    assert (gr.load("scan.h5").length_unit, gr.load("scan.h5", pitch=2).length_unit) == ("cell", "mm")


def test_viewers_get_a_range_for_one_channel_and_a_whole_name():
    pytest.importorskip("zarr")
    gr.save(gr.Image(TRUTH[:1], ["low"]), "a.tif")
    with tifffile.TiffFile("a.tif") as file:
        assert file.imagej_metadata["max"] == pytest.approx(TRUTH[0].max(), rel=0.05)
    gr.reconstruct_volume(STACK, "a.zarr", gr.FBP())
    assert json.loads(Path("a.zarr/.zattrs").read_text())["multiscales"][0]["name"] == "gpurecon, per mm"


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
def test_overwriting_keeps_permissions_and_links():
    Path("private.h5").touch(0o600)
    Path("link.h5").symlink_to("private.h5")
    gr.save(SCAN, "link.h5", overwrite=True)
    assert Path("link.h5").is_symlink()
    assert (Path("private.h5").stat().st_mode & 0o777, gr.load("private.h5").geometry) == (
        0o600,
        SCAN.geometry,
    )


def test_overwriting_a_volume_keeps_what_others_added():
    pytest.importorskip("zarr")
    path = gr.reconstruct_volume(STACK, "a.zarr", gr.FBP()).path
    (path / "labels/cells").mkdir(parents=True)
    for name in ("labels/cells/0", "gpurecon/notes.txt"):
        (path / name).write_text(name)
    (path / ".zattrs").write_text(json.dumps(json.loads((path / ".zattrs").read_text()) | {"owner": "lab"}))
    path.chmod(0o700)
    with pytest.warns(gr.InputWarning, match="labels"):
        volume = gr.reconstruct_volume(STACK, path, gr.FBP("hann"), overwrite=True)
    assert all((path / name).read_text() == name for name in ("labels/cells/0", "gpurecon/notes.txt"))
    assert json.loads((path / ".zattrs").read_text())["owner"] == "lab"
    assert (volume.plan["method"]["window"], path.stat().st_mode & 0o777) == ("hann", 0o700)


def test_the_same_call_resumes_even_with_overwrite(monkeypatch):
    pytest.importorskip("zarr")
    path, make, made = gr.reconstruct_volume(STACK, "a.zarr", gr.FBP()).path, stacks._make, []
    (path / "0/0/3/0/0").unlink()
    monkeypatch.setattr(stacks, "_make", lambda *arguments: made.append(1) or make(*arguments))
    for count in (1, 4):  # then it is finished, and all but the guide slice are made again
        assert gr.reconstruct_volume(STACK, path, gr.FBP(), overwrite=True).missing() == []
        assert len(made) == count


@pytest.mark.parametrize(("outputs", "kept"), [(["a.png", "b.h5"], "b.h5"), (["a.png"], "a.h5")])
def test_a_picture_that_fails_does_not_cost_the_result(monkeypatch, outputs, kept):
    monkeypatch.setattr(images, "panels", lambda *_: 1 / 0)
    with pytest.raises(gr.InputError, match=r"cannot draw a\.png"):
        gr.jobs.reconstruct("s.npy", outputs, gr.FBP(), **FILES)
    assert gr.load_result(kept).image.shape[0] == 3


@pytest.mark.parametrize("name", [r"$\a$ run$1_$2", "_müller 50%", os.fsdecode(b"caf\xe9")])
def test_a_name_stays_text(name):
    names, shown = [name] * 3, name.replace("\udce9", "é")
    figures = [
        gr.plot.channels(TRUTH, names=names, unit=name),
        gr.plot.materials(TRUTH, names),
        gr.plot.compare({name: TRUTH}),
        gr.plot.cuts({name: np.stack([TRUTH] * 2)}),
        gr.plot.convergence({name: [2, 1]}),
    ]
    for figure in figures:
        figure.savefig("a.png", dpi=20)
        assert shown in [
            text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))
        ]
    for path in ("a.h5", "a.tif"):
        gr.save(gr.Image(TRUTH, names, notes=(name,)), path)
        assert (gr.load_image(path).names[0], gr.load_image(path).notes) == (shown, (shown,))


RUN = "reconstruct s.npy --angles 0:360 --axes channels,views,detectors --offset 0"


@pytest.mark.parametrize(
    "line",
    [
        *(f"simulate --size 16 {flag}" for flag in ("--seed -1", "--photons 1e30", "--views 100000000")),
        "simulate --protocol cone --size 4000",
        *(
            f"{RUN} {flag}"
            for flag in (
                "--pitch 1e308",
                "--pitch 1e-300",
                "--pixel 1e-7",
                "--pixel 1e7",
                "--size 32000",
                "--strength 1e300",
                "--threads 1000000",
                "--workers 1000000",
                "--set noise=" + "[" * 5000,
                "--set tau_start=1e-300",
                "--size " + "9" * 5000,
                "--rows " + "9" * 5000,
                "--angles 0:1e300",
                "--bins 1,2,3,1e30",
                "--iterations " + "9" * 30,
            )
        ),
    ],
    ids=lambda line: line.split(" --")[-1][:20],
)
def test_absurd_numbers_get_one_line(capsys, line):
    with pytest.raises(SystemExit) as stopped:
        main([*shlex.split(line), "-o", "a.h5"])
    said = capsys.readouterr().err
    assert (stopped.value.code, said.count("\n"), said[:6]) == (1, 1, "error:")
    assert len(said) < 300


def test_counts_given_as_line_integrals_are_named():
    with pytest.warns(gr.InputWarning, match="look like counts"):
        gr.reconstruct(gr.Scan(scenes.counts(SCAN.geometry), SCAN.geometry), gr.FBP())
    gr.reconstruct(gr.Scan(1000 * SCAN.sinogram, SCAN.geometry), gr.FBP())  # a simulation in other units
