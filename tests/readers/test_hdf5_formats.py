"""NXtomo, Data Exchange and HelTomo as their writers fill them, and values that HDF5 would make up."""

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io

import gpurecon as gr
from tests.readers.common import DEGREES, FRAMES, KNOWN, LINES, OPEN, check, load

MIXED, KEYS, EACH_FRAME = np.concatenate([[OPEN] * 2, FRAMES]), [1, 1] + [0] * 24, np.r_[0, 0, DEGREES]


def put(group, name, value, **attributes):
    group[name] = value
    group[name].attrs.update(attributes)


def nxtomo(file, frames=MIXED, entry="entry"):
    detector = file.require_group(f"{entry}/instrument/detector")
    detector["image_key"] = KEYS
    if frames is not None:
        detector["data"] = frames
    put(file, f"{entry}/sample/rotation_angle", EACH_FRAME, units="degree")
    file[f"{entry}/data/data"] = h5py.SoftLink(f"{detector.name}/data")
    return detector


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as opened:
        yield opened


def loaded(file, **settings):
    path = file.filename
    file.close()
    return load(path, **settings)


@pytest.mark.parametrize(
    ("at_detector", "at_sample", "distances", "pitch"),
    [
        (0.2, 0.05, True, 0.2), (0.2, None, True, 0.2), (None, 0.05, True, 0.2), (0.02, 0.05, True, 0.2),
        (6.5e-3, 6.5e-4, False, 6.5e-4), (6.5e-3, None, False, 6.5e-3),
    ],
)  # fmt: skip
def test_nxtomo_tells_the_detectors_pixel_from_the_samples(file, at_detector, at_sample, distances, pitch):
    detector = nxtomo(file)
    for group, size in ((detector, at_detector), (file["entry/sample"], at_sample)):
        if size:
            put(group, "x_pixel_size", size / 1000, units="m")
    if distances:
        put(detector, "distance", 30.0, units="cm")
        put(file, "entry/instrument/source/distance", -100.0, units="millimetre")
    geometry = loaded(file)[0].geometry
    assert (geometry.pitch, geometry.magnification) == pytest.approx((pitch, 4 if distances else 1))


def test_a_length_with_no_unit_is_named_and_not_used(file):
    nxtomo(file)["x_pixel_size"] = 6.5
    scan, said = loaded(file, beam="parallel")
    assert scan.length_unit == "cell"
    assert "a.h5: its x_pixel_size of 6.5 has no known unit" in said


@pytest.mark.parametrize(("stated", "column"), [(17.25, 17.25), (np.nan, 15), ("NaN", 15), (-1.0, 15)])
@pytest.mark.parametrize("pitch", [1, 0.3])
def test_nxtomo_states_the_axis(file, stated, column, pitch):
    nxtomo(file)["x_rotation_axis_pixel_position"] = stated
    path = file.filename
    assert loaded(file, beam="parallel", pitch=pitch)[0].geometry.axis_cell == pytest.approx(column)
    assert load(path, offset=0, **KNOWN)[0].geometry.axis_cell == 15


@pytest.mark.parametrize(
    ("system", "vector", "axes"),
    [
        ("McStas", (0, 1, 0), (2,)),
        ("McStas", (1, 0, 0), (1,)),
        (None, (0.0, 0.0, 1.0), (2,)),
        (None, None, (2,)),
    ],
)
def test_flipped_frames_are_turned_back(file, system, vector, axes):
    detector = nxtomo(file, np.flip(MIXED, axes))
    file["entry"].attrs.update({"NeXus_Coordinate_System": system} if system else {})
    if vector:
        put(detector, "transformations/flip", 180, vector=vector)
        put(detector, "transformations/none", 0, vector=(0, 0, 1))
    else:
        detector["x_flipped"] = True
    check(loaded(file, rows="1:5:2", **KNOWN)[0], LINES[:, 1:5:2])


def test_each_entry_keeps_its_own_fields(file):
    put(nxtomo(file, entry="entry0000"), "x_pixel_size", 2.0, units="mm")
    nxtomo(file, MIXED[:, ::-1], "entry0001")
    path = file.filename
    with pytest.raises(gr.InputError, match=r"entry0000.*entry0001.*--dataset"):
        loaded(file)
    scan = load(path, dataset="entry0001")[0]
    check(scan, LINES[:, ::-1])
    assert scan.length_unit == "cell"


def test_angles_by_dataset_or_with_one_for_each_frame(file, tmp_path):
    file["entry/cam/data"], file["entry/cam/image_key"] = MIXED, KEYS
    put(file, "entry/motor", np.radians(EACH_FRAME), units="rad")
    put(file, "entry/fine", EACH_FRAME, units="mrad")
    file.close()
    np.savetxt(tmp_path / "all.txt", EACH_FRAME)
    (tmp_path / "a.toml").write_text('files = "a.h5"\nangles = "entry/motor"')
    for angles in ("/entry/motor", tmp_path / "all.txt", EACH_FRAME, DEGREES):
        check(gr.load(tmp_path / "a.h5", angles=angles, **KNOWN))
    check(gr.load(tmp_path / "a.toml", **KNOWN))
    for angles, cause in (("entry/moter", r"does not exist.*entry/motor"), ("entry/fine", "in mrad")):
        with pytest.raises(gr.InputError, match=cause):
            gr.load(tmp_path / "a.h5", angles=angles, **KNOWN)


def test_only_links_that_are_needed_must_lead_somewhere(file):
    nxtomo(file)
    del file["entry/sample/rotation_angle"]
    for name in ("entry/temperature/data", "entry/sample/rotation_angle", "data"):
        file[name] = h5py.ExternalLink("gone.h5", "x")
    path = file.filename
    with pytest.raises(gr.InputError, match=r"rotation_angle links to gone\.h5.*--angles"):
        loaded(file, **KNOWN)
    check(gr.load(path, angles="0:180", **KNOWN))


@pytest.mark.parametrize(
    "source",
    [("two.h5", "d"), ("raw/two.h5", "d"), ("two.h5", "other"), (".", "link"), ("short.h5", "d"), None],
)
def test_frames_that_a_virtual_dataset_cannot_find(file, tmp_path, source):
    for name, frames in (("one", MIXED[:20]), ("two", MIXED[20:]), ("short", MIXED[20:23])):
        with h5py.File(tmp_path / f"{name}.h5", "w") as part:
            part["d"] = frames
    layout = h5py.VirtualLayout(MIXED.shape, "u2")
    layout[:20] = h5py.VirtualSource("one.h5", "d", MIXED[:20].shape)
    if source:
        layout[20:] = h5py.VirtualSource(*source, MIXED[20:].shape)
    nxtomo(file, None).create_virtual_dataset("data", layout)
    file["link"], path = h5py.ExternalLink("gone.h5", "d"), file.filename
    check(loaded(file, views=":18", **KNOWN)[0], LINES[:18], DEGREES[:18])
    if source == ("two.h5", "d"):
        return check(gr.load(path, **KNOWN))
    with pytest.raises(gr.InputError, match=r"of its 26 frames, from 2.*--views"):
        gr.load(path, **KNOWN)


def test_frames_that_were_never_written(file):
    nxtomo(file, None).create_dataset("data", MIXED.shape, "u2", chunks=(1, 2, 31))[:20] = MIXED[:20]
    with pytest.raises(gr.InputError, match=r"aborted \(6 of its 26 frames, from 20\)"):
        loaded(file, **KNOWN)


@pytest.mark.parametrize(
    "filter_", [hdf5plugin.Bitshuffle, hdf5plugin.Blosc, hdf5plugin.LZ4, hdf5plugin.Zstd]
)
def test_detectors_compression(file, filter_):
    nxtomo(file, None).create_dataset("data", data=MIXED, chunks=(1, 5, 31), **filter_())
    check(loaded(file, **KNOWN)[0])


def test_tomoscan_with_levels_for_fields_and_dropped_views(file):
    kept = np.delete(np.arange(24), [3, 17])
    file["exchange/data"] = FRAMES[kept] + 100
    file["exchange/data_white"] = file["exchange/data_dark"] = 0 * OPEN[None]
    for name, value in {
        "flat_fields/flat_field_value": 40_100, "dark_fields/dark_field_value": 100,
        "rotation/rotation_start": 0, "rotation/rotation_step": 7.5, "rotation/num_angles": 24,
    }.items():  # fmt: skip
        file[f"process/acquisition/{name}"] = [value]
    file["defaults/NDArrayUniqueId"] = np.r_[1, 2 + kept]
    file["defaults/HDF5FrameLocation"] = np.bytes_(["/exchange/data_dark"] + ["/exchange/data"] * 22)
    put(file, "measurement/instrument/detection_system/objective/resolution", [0.69], units="µm")
    scan, said = loaded(file, beam="parallel")
    check(scan, LINES[kept], DEGREES[kept])
    assert scan.geometry.pitch == pytest.approx(0.00069)
    assert "2 views were dropped" in said
    assert any("dark_field_value of 100" in note for note in scan.notes)


STRUCT = {
    "distanceSourceOrigin": 410.0,
    "distanceSourceDetector": 550.0,
    "angles": DEGREES,
    "pixelSize": 0.05,
}


def test_heltomo_in_3d_with_equal_sides(tmp_path):
    lines, parameters = LINES[:, [0, 1, 2, 3] * 6, 4:28], STRUCT | {"binningPost": 4}
    struct = {"type": "3D", "sinogram": lines.transpose(2, 0, 1), "parameters": parameters}
    scipy.io.savemat(tmp_path / "a.mat", {"CtData": struct})
    scan = gr.load(tmp_path / "a.mat", beam="cone")
    check(scan, lines)
    assert scan.geometry.pitch == pytest.approx(0.2)


def test_heltomos_photon_counting_bins_are_channels(tmp_path):
    bins = {f"sinogram{name}": LINES[:, row] for row, name in ((2, "Total"), (1, "High"), (0, "Low"))}
    scipy.io.savemat(tmp_path / "a.mat", {"CtData": {"type": "2D", **bins, "parameters": STRUCT}})
    scan, total = (gr.load(tmp_path / "a.mat", dataset=name) for name in (None, "CtData.sinogramTotal"))
    np.testing.assert_array_equal(scan.sinogram, LINES[:, :2].swapaxes(0, 1))
    np.testing.assert_array_equal(total.sinogram[0], LINES[:, 2])
    assert (scan.channel_names, scan.geometry) == (("a.mat (low)", "a.mat (high)"), total.geometry)
    assert scan.geometry.source_to_axis == 410
