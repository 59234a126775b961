"""Folders and stacks of TIFF files, whose names and labels may mislead."""

import numpy as np
import pytest
import tifffile

import gpurecon as gr
from tests.readers.common import DEGREES, FRAMES, KNOWN, LINES, OPEN, check, load, write_views

STACK = KNOWN | {"angles": "0:180", "axes": "views,rows,detectors"}


@pytest.mark.parametrize(
    ("own", "other"),
    [("mouse_black", "mouse_white"), ("mouse", "mouse_dark"), ("black", "white"), ("worm", "flat_worm")],
)
def test_another_specimen_is_no_flat_or_dark(tmp_path, own, other):
    write_views(tmp_path / own)
    write_views(tmp_path / other, frames=FRAMES[::-1])
    scan, said = load(tmp_path / own, **STACK)
    check(scan)
    assert "the open beam as the air beside the object (40000)" in said
    with pytest.raises(gr.InputError, match="several places"):
        gr.load(tmp_path, **STACK)


def test_a_specimen_may_be_called_white(tmp_path):
    write_views(tmp_path / "white_mouse", "white_mouse_{}.tif")
    write_views(tmp_path / "white_mouse", "white_mouse_flat_{}.tif", [OPEN] * 2)
    check(load(tmp_path / "white_mouse", **STACK)[0])


def test_a_flat_from_outside_the_folder_is_named(tmp_path):
    write_views(tmp_path / "views")
    write_views(tmp_path / "flats", frames=[OPEN])
    scan, said = load(tmp_path / "views", **STACK)
    check(scan)
    assert "views: the flat is taken as flats" in said
    assert gr.load(tmp_path, **STACK).notes == (f"{tmp_path.name}: the flat is taken as flats",)


def test_flats_in_stacks_of_any_length(tmp_path):
    write_views(tmp_path)
    for name, frames in (("flat_a", [OPEN - 6] * 5), ("flat_b", [OPEN + 15] * 2), ("FlatField", OPEN)):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.array(frames), photometric="minisblack")
    check(load(tmp_path, **STACK)[0])


@pytest.mark.parametrize("given", ["", "*.tif"])
def test_files_that_are_named_as_flat_or_dark_are_no_views(tmp_path, given):
    write_views(tmp_path, "scan_{}.tif", np.concatenate([FRAMES, [OPEN, 0 * OPEN]]) + 100)
    check(gr.load(tmp_path / given, flat=tmp_path / "scan_24.tif", dark=tmp_path / "s*25.tif", **STACK))


def test_previews_and_slices_are_left_out_and_named(tmp_path):
    write_views(tmp_path)
    write_views(tmp_path, "slice{}.tif", np.ones((20, 31, 31), "u2"))
    scan, said = load(tmp_path, flat=40_000, **STACK)
    check(scan)
    assert "without slice0.tif and others" in said


@pytest.mark.parametrize(("second", "cause"), [("p{:03}.tif", "gap at 11"), ("q{:03}.tif", "several ways")])
def test_views_that_may_not_be_evenly_spaced(tmp_path, second, cause):
    write_views(tmp_path, frames=FRAMES[:11])
    write_views(tmp_path, second, FRAMES[12:], 12)
    with pytest.raises(gr.InputError, match=cause):
        gr.load(tmp_path, flat=40_000, **STACK)
    angles = np.delete(DEGREES, 11)
    check(gr.load(tmp_path, flat=40_000, **STACK | {"angles": angles}), np.delete(LINES, 11, 0), angles)


def test_names_that_are_angles(tmp_path):
    for angle, frame in zip(np.arange(-12, 12) / 4, FRAMES, strict=True):
        tifffile.imwrite(tmp_path / f"view_{angle}.tif", frame)
    check(gr.load(tmp_path, flat=40_000, **STACK))


@pytest.mark.parametrize("compression", ["lzw", "packbits", "zstd", "jpeg2000"])
def test_compression(tmp_path, compression):
    write_views(tmp_path, compression=compression)
    check(gr.load(tmp_path, flat=40_000, **STACK))


@pytest.mark.parametrize(
    ("how", "axes"), [("imagej", "TCYX"), ("imagej", "ZCYX"), ("ome", "CTYX"), ("ome", "TCYX")]
)
def test_a_hyperstack_states_its_axes(tmp_path, how, axes):
    values = np.stack([LINES, LINES / 2], axes.index("C"))
    tifffile.imwrite(tmp_path / "a.tif", values, metadata={"axes": axes}, **{how: True})
    scan = load(tmp_path / "a.tif", angles="0:180", **KNOWN)[0]
    check(scan)
    np.testing.assert_array_equal(scan.sinogram[:, 1], scan.sinogram[:, 0] / 2)


@pytest.mark.parametrize("how", ["imagej", "ome"])
def test_a_stack_that_is_labelled_as_channels_by_default(tmp_path, how):
    tifffile.imwrite(tmp_path / "a.tif", LINES, **{how: True})
    with pytest.raises(gr.InputError, match="--axes views,rows,detectors"):
        gr.load(tmp_path / "a.tif", angles="0:180", **KNOWN)
    check(gr.load(tmp_path / "a.tif", angles=DEGREES, **KNOWN | {"axes": "views,rows,detectors"}))


@pytest.mark.parametrize(
    "how",
    [
        {"imagej": True, "resolution": (1 / 6.5, 1 / 6.5), "metadata": {"axes": "ZYX", "unit": "micron"}},
        {"imagej": True, "resolution": (1 / 6.5, 1 / 6.5), "metadata": {"axes": "ZYX", "unit": "\\u00B5m"}},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 6.5}},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 6500, "PhysicalSizeXUnit": "nm"}},
    ],
)
def test_a_tiffs_scale(tmp_path, how):
    tifffile.imwrite(tmp_path / "a.tif", LINES, **how)
    assert load(tmp_path / "a.tif", angles="0:180")[0].geometry.pitch == pytest.approx(0.0065)
    assert gr.load_image(tmp_path / "a.tif").pixel == pytest.approx(0.0065)


def test_an_ome_set_of_files_with_one_gone(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{at}" PlaneCount="1">'
        f'<UUID FileName="p{at}.ome.tif">urn:uuid:{at}</UUID></TiffData>'
        for at in range(24)
    )
    for at, frame in enumerate(FRAMES):
        text = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{at}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" '
            'SizeX="31" SizeY="5" '
            f'SizeC="1" SizeZ="1" SizeT="24"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"p{at}.ome.tif", frame, description=text, metadata=None)
    for given in (tmp_path, tmp_path / "p3.ome.tif"):
        check(gr.load(given, flat=40_000, **STACK))
    (tmp_path / "p23.ome.tif").unlink()
    with pytest.raises(gr.InputError, match="24 frames, of which 1 are missing"):
        gr.load(tmp_path / "p3.ome.tif", flat=40_000, **STACK)


def test_brackets_in_a_name_are_no_pattern(tmp_path, monkeypatch):
    write_views(tmp_path / "scan [1]", "p[a]_{}.tif")
    (tmp_path / "scan [1]" / "a.toml").write_text('files = "p*.tif"')
    for name in ("*.tif", "p[a]_*.tif", "a.toml"):
        check(gr.load(tmp_path / "scan [1]" / name, flat=40_000, **STACK))


def test_compressed_views_are_decoded_a_fixed_number_of_times(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    tall, decode, decoded = np.tile(FRAMES[::4], (1, 20, 1)), tifffile.TiffPage.asarray, []
    write_views(tmp_path / "views", frames=tall, compression="zlib")
    monkeypatch.setattr(tifffile.TiffPage, "asarray", lambda page: decoded.append(1) or decode(page))
    source = gr.open_source(tmp_path / "views", flat=40_000, rows="3::2", **STACK)
    volume = gr.reconstruct_volume(source, tmp_path / "a.zarr", gr.FBP())
    assert len(decoded) <= 2 * len(tall)
    np.testing.assert_array_equal(volume[:], gr.reconstruct(source.scan(), gr.FBP()).image)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "views"]
