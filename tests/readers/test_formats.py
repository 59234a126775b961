"""Each format, written by another library as its scanners write it."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import gpurecon as gr
from tests import scenes

pytestmark = pytest.mark.filterwarnings("ignore:.*(stated|taken as):gpurecon.InputWarning")

FAN = scenes.geometry(views=12, detectors=23)
LINES = scenes.spectral(scenes.line_integrals, FAN, 3).astype(np.float32)  # as channels, or as rows
FLAT, DARK = 40_000 + 100.0 * np.arange(69).reshape(3, 23), np.full((3, 23), 100.0)
FRAMES = np.round(DARK + (FLAT - DARK) * np.exp(-LINES.swapaxes(0, 1))).astype(
    np.uint16
)  # views, rows, cells


def check_stack(scan):
    np.testing.assert_allclose(scan.sinogram, LINES[:, None], atol=1e-4)
    np.testing.assert_allclose(scan.geometry.angles_deg, FAN.angles_deg, atol=1e-4)


def write_mat(path, version, values):
    if version == 5:
        return scipy.io.savemat(path, values)

    def write(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                text = isinstance(value, str)
                group[name] = np.atleast_2d(np.uint16(list(map(ord, value))) if text else value).T
                group[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, values)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def ct_data(sinogram, **more):
    parameters = {"angles": FAN.angles_deg, "distanceSourceOrigin": 60, "distanceSourceDetector": 100}
    return {"type": "2D", "sinogram": sinogram, "parameters": parameters | {"pixelSize": FAN.pitch} | more}


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("turned", [False, True])
def test_ct_data_structs_become_channels_in_the_order_given(tmp_path, version, turned):
    paths = [tmp_path / f"{name}.mat" for name in ("low", "mid", "high")]
    for path, lines, kv in zip(paths, LINES, ("50", "80", 120), strict=True):
        binned = {"pixelSize": 0.05, "pixelSizePost": FAN.pitch, "voltage": kv}
        write_mat(path, version, {"AnyName": ct_data(lines.T if turned else lines, **binned)})
    scan = gr.load(*paths)
    np.testing.assert_array_equal(scan.sinogram, LINES)
    assert scan.geometry == FAN
    assert scan.channel_names == ("low.mat (50 kV)", "mid.mat (80 kV)", "high.mat (120 kV)")


@pytest.mark.parametrize("version", [5, 7.3])
def test_a_cone_beam_struct_is_a_stack_with_a_warning(tmp_path, version):
    cone = np.repeat(LINES, 3, axis=0).T
    write_mat(tmp_path / "a.mat", version, {"CtData": ct_data(cone, numDetectorsPost=23) | {"type": "3D"}})
    with pytest.warns(gr.InputWarning, match="cone angle reaches 4°"):
        np.testing.assert_array_equal(gr.load(tmp_path / "a.mat").sinogram[::3, 0], LINES)


def test_matlab_doubts_name_their_flag(tmp_path):
    write_mat(tmp_path / "two.mat", 5, {"Full": ct_data(LINES[0]), "Other": ct_data(LINES[1], pixelSize=0.5)})
    write_mat(tmp_path / "square.mat", 7.3, {"CtData": ct_data(LINES[0, :, 5:17])})
    write_mat(tmp_path / "far.mat", 5, {"CtData": ct_data(LINES[0], distanceSourceOrigin=70)})
    write_mat(tmp_path / "near.mat", 5, {"CtData": ct_data(LINES[0])})
    with pytest.raises(gr.InputError, match=r"Full/sinogram.*Other/sinogram.*--dataset"):
        gr.load(tmp_path / "two.mat")
    assert gr.load(tmp_path / "two.mat", dataset="Other").geometry.pitch == 0.5
    with pytest.raises(gr.InputError, match="--axes views,detectors or --axes detectors,views"):
        gr.load(tmp_path / "square.mat")
    square = gr.load(tmp_path / "square.mat", axes="views,detectors")
    np.testing.assert_array_equal(square.sinogram[0], LINES[0, :, 5:17])
    with pytest.raises(gr.InputError, match="differ in source_to_axis"):
        gr.load(tmp_path / "near.mat", tmp_path / "far.mat")


@pytest.mark.parametrize("order", ["theta:y:x", "y:theta:x"])
def test_data_exchange(tmp_path, order):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, frames in (("data", FRAMES), ("data_white", [FLAT - 9, FLAT + 9]), ("data_dark", [DARK])):
            file[f"exchange/{name}"] = np.swapaxes(frames, 0, order.split(":").index("theta"))
        file["exchange/data"].attrs["axes"] = order
        file["exchange/theta"] = np.radians(FAN.angles_deg)
    with pytest.raises(gr.InputError, match=r"look like radians.*--angle-unit"):
        gr.load(tmp_path / "a.h5")
    check_stack(gr.load(tmp_path / "a.h5", angle_unit="rad"))
    row = gr.load(tmp_path / "a.h5", angle_unit="rad", rows=-1, views="1::3")
    np.testing.assert_allclose(row.sinogram[0], LINES[2, 1::3], atol=1e-4)


@pytest.mark.parametrize("loose", [False, True])
def test_nxtomo(tmp_path, loose):
    frames = np.concatenate([[DARK, FLAT - 9], FRAMES[:5], [FLAT + 9, 0 * FLAT], FRAMES[5:], [FRAMES[0]]])
    keys = np.array([2, 1, *[0] * 5, 1, 3, *[0] * 7, 0])
    angles = np.concatenate([[0, 0], FAN.angles_deg[:5], [0, 0], FAN.angles_deg[5:], [0]])
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["raw"] = frames
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry" if loose else "entry")
        detector = entry.create_group("instrument/pco" if loose else "instrument/detector")
        detector["data"] = h5py.ExternalLink("frames.h5", "/raw")
        entry["data/data"], entry["loop"] = h5py.SoftLink(f"{detector.name}/data"), h5py.SoftLink(entry.name)
        detector["image_key"], detector["image_key_control"] = keys * 1.0, np.append(keys[:-1], -1)
        detector["x_pixel_size"] = 650.0
        detector["x_pixel_size"].attrs["units"] = "microns" if loose else "um"
        name = "data/rotation_angle" if loose else "sample/rotation_angle"
        entry[name] = np.radians(FAN.angles_deg) if loose else angles
        entry[name].attrs["units"] = np.array([b"rad"]) if loose else "degree"
    scan = gr.load(tmp_path / "a.nxs")
    check_stack(scan)
    assert scan.geometry.pitch == pytest.approx(0.65)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(gr.InputError, match="missing"):
        gr.load(tmp_path / "a.nxs")


def test_a_dark_with_no_frames_is_no_dark(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = FRAMES - DARK, FLAT - DARK
        file["exchange/data_dark"] = np.zeros((0, 3, 23))
    check_stack(gr.load(tmp_path / "a.h5", angles_deg=FAN.angles_deg))


def test_a_virtual_dataset_whose_source_is_gone(tmp_path):
    layout = h5py.VirtualLayout(LINES.shape, np.float32)
    layout[:] = h5py.VirtualSource("gone.h5", "x", LINES.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("sinogram", layout)
    with pytest.raises(gr.InputError, match=r"gone\.h5, which is missing"):
        gr.load(tmp_path / "a.h5", angles="0:360")


def test_hdf5_by_dataset_path(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/a"], file["run/b"], file["open"], file["shut"] = FRAMES, FRAMES[::-1], FLAT, DARK
    with pytest.raises(gr.InputError, match=r"run/a \(12, 3, 23\).*--dataset"):
        gr.load(tmp_path / "a.h5")
    settings = {"angles": "0:360", "axes": "views,rows,detectors", "flat": "/open", "dark": "shut"}
    check_stack(gr.load(tmp_path / "a.h5", dataset="/run/a", **settings))


@pytest.mark.parametrize("given", ["", "views", "views/*.tif"])
def test_a_tiff_folder_in_natural_order(tmp_path, given):
    (tmp_path / "views").mkdir()
    for index, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / "views" / f"p{index}.tif", frame, byteorder=">")
    (tmp_path / "views" / "._p0.tif").write_bytes(b"left by a Mac")
    home = tmp_path / "views" if "*" in given else tmp_path
    for name, frame in (("flat_1", FLAT - 9), ("Flat_2", FLAT + 9), ("dark", DARK)):
        tifffile.imwrite(home / f"{name}.tif", frame)
    check_stack(gr.load(tmp_path / given, angles=FAN.angles_deg))


@pytest.mark.parametrize(
    "how", [{}, {"compression": "zlib"}, {"bigtiff": True}, {"imagej": True}, "appended"]
)
def test_a_tiff_stack(tmp_path, how):
    for frames in FRAMES if how == "appended" else [FRAMES]:
        tifffile.imwrite(tmp_path / "a.tif", frames, **({"append": True} if how == "appended" else how))
    np.save(tmp_path / "open.npy", FLAT)
    settings = {"axes": "views,rows,detectors", "flat": tmp_path / "open.npy", "dark": 100}
    check_stack(gr.load(tmp_path / "a.tif", angles="0..330", **settings))


def test_one_tiff_for_each_channel_with_a_flat_for_each(tmp_path):
    for index in range(3):
        tifffile.imwrite(tmp_path / f"bin{index}.tif", FRAMES[:, index])
        np.save(tmp_path / f"open{index}.npy", FLAT[index])
    flats = [tmp_path / f"open{index}.npy" for index in range(3)]
    scan = gr.load(tmp_path / "bin*.tif", angles="0:360:30", flat=flats, dark="100,100,100")
    np.testing.assert_allclose(scan.sinogram, LINES, atol=1e-4)


def test_npz_with_threshold_counters(tmp_path):
    def counters(bins):
        return np.cumsum(bins[::-1], axis=0)[::-1]

    flat = np.array([900.0, 600, 300])
    counts = counters(flat[:, None, None] * np.exp(-LINES)).transpose(1, 0, 2)
    known = {"angles_deg": FAN.angles_deg, "bin_edges_kev": [20, 30, 40, 60]}
    np.savez_compressed(
        tmp_path / "a.npz", counts=counts, flat=counters(flat), truth=np.ones((9, 9)), **known
    )
    scan = gr.load(tmp_path / "a.npz", thresholds=True)
    np.testing.assert_allclose(scan.sinogram, LINES, atol=1e-5)
    assert scan.bin_edges_kev == (20, 30, 40, 60)


@pytest.mark.parametrize(
    ("values", "settings", "flag"),
    [
        (LINES, {"angles": None}, "--angles"),
        (LINES, {"angles": np.arange(20.0) * 9}, "--angle-lines"),
        (LINES.transpose(1, 2, 0), {}, "--axes views,detectors,"),
        (LINES.transpose(1, 2, 0), {"angles": "0:360"}, "--axes"),
        (1000 * np.exp(-9 * LINES[..., 6:17]), {}, "no air.*--flat"),
        (np.exp(-LINES), {}, "--values transmission"),
        (LINES, {"source_to_axis": 60}, "--pitch and --source-to-detector"),
        (LINES, {"flat": [1, 2]}, "flat"),
        (LINES, {"pich": 1}, "did you mean pitch"),
        (LINES, {"rows": 4}, "rows selects none"),
    ],
)
def test_doubts_name_the_flag_that_settles_them(tmp_path, values, settings, flag):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(gr.InputError, match=flag):
        gr.load(tmp_path / "a.npy", **{"angles": FAN.angles_deg} | settings)


def test_what_is_assumed_is_said(tmp_path):
    spoiled = LINES.copy()
    spoiled[1, 4, 11] = np.nan
    np.save(tmp_path / "a.npy", spoiled)
    with pytest.warns(gr.InputWarning) as caught:
        scan = gr.load(tmp_path / "a.npy", angles="0:360", centre=10, reverse=True)
    for flag, warning in zip(("--axes", "--beam", "--pitch"), caught, strict=True):
        assert flag in str(warning.message)
    assert (scan.repairs.non_finite, scan.weights[1, 4, 11]) == (1, 0)
    assert (scan.geometry.offset, scan.geometry.angles_deg[1]) == (1, -30)


def test_the_measured_sets_load(data):
    quail = gr.load(*data.QUAIL_FILES, offset=0.1)
    np.testing.assert_array_equal(quail.sinogram, data.quail()[0].sinogram)
    assert quail.geometry == data.quail()[0].geometry
    thorax = gr.load(
        data.DATA / "thorax" / "thorax.npz", pitch=0.1, source_to_axis=132, source_to_detector=180
    )
    np.testing.assert_array_equal(thorax.sinogram, data.thorax()[0].sinogram)
