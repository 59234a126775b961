import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpurecon as gr
from gpurecon.readers.angles import read_angles
from gpurecon.readers.calibration_tables import read_basis, read_slabs, read_vials
from gpurecon.readers.description import Description
from gpurecon.readers.toml import read_description

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
NEWLINES = st.sampled_from(["\n", "\r\n", "\r"])


@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n-45\n", "0,0\n22,5\n-45,0", "0\n22,5\n-45", "Winkel (°)\n0\n22,5\n−45\n\n", "0, 22.5, -45",
        "0,0;22,5;-45,0", "0 22,5 -45", "# scan 7\n0 # first\n2.25e1\n-45°\n", "[0, 22.5, -45]",
        "0.0,\n22.5,\n-45,",
        "index,angle\n0,0\n1,22.5\n2,-45", "1;0\n2;22,5\n3;-45", 'n,theta\n1,"0"\n2,"22,5"\n3,"-45"',
        "Scan of 3 May\ntime\tangle\n7\t0\n9\t22,5\n15\t-45", "angle, deg\n0,0\n22,5\n-45,0",
        "file,angle\nfirst view.tif,0\nnext view.tif,22.5\nlast view.tif,-45",
        "a.tif;0\nb.tif;22,5\nc.tif;-45",
        "time,angle\ns,deg\n7,0\n9,22.5\n15,-45",
        f"theta [rad]\n0\n{np.pi / 8}\n{-np.pi / 4}",
    ],
)  # fmt: skip
def test_angle_files_as_people_write_them(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    assert read_angles(tmp_path / "a.txt").degrees(None) == pytest.approx([0, 22.5, -45])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n10\nten\n30", "line 3.*ten"), ("0,0\n1,20\n2,40", "two columns or one number"),
        ("5 7\n9 3\n4 4", "which holds the angles"), ("angles", "no numbers"), ("0\n1 2\n3", "line 2"),
        ("0\nnan\n4", "line 2"), ("0.O\n2\n4", "line 1"),
        ("n,angle\n1,ca. 0.0\n2,7.5\n3,15", "line 2"), ("n,angle\n#REF!,0.0\n2,7.5\n3,15", "line 2"),
        ("n,angle\n1,0deg\n2,7deg", "angle holds text"), ("n,angle\n1,n/a\n2,7.5\n3,15", "line 2"),
    ],
)  # fmt: skip
def test_doubtful_angle_files_name_the_cause(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(gr.InputError, match=cause):
        read_angles(tmp_path / "a.txt")


@given(
    encoding=ENCODINGS, newline=NEWLINES, mark=st.sampled_from(".,"),
    header=st.sampled_from(["", "angle °\n"]), pitch=st.floats(0.001, 2), distance=st.floats(50, 900),
    start=st.floats(-400, 400), order=st.permutations(range(3)),
)  # fmt: skip
def test_a_description_means_the_same_however_it_is_saved(
    tmp_path_factory, encoding, newline, mark, header, pitch, distance, start, order
):
    folder, sinogram = tmp_path_factory.mktemp("scan"), np.random.default_rng(0).random((2, 5, 7)) / 2
    angles = np.round(start + 31.25 * np.arange(5), 3)
    np.save(folder / "ü.npy", sinogram.transpose(order))

    def written(number):
        return f"{number:.17f}".replace(".", mark)

    files = {
        "angles.txt": header + "\n".join(map(written, angles)),
        "scan.toml": f"""files = "ü.npy"
            axes = {[("channels", "views", "detectors")[axis] for axis in order]}
            bins = [20, 33.5, 50]
            [geometry]
            angles = "angles.txt"
            pitch = {written(pitch)}  # mm
            source-to-axis = {written(distance)}
            source_to_detector = "{written(2 * distance)}"
            """,
    }
    for name, text in files.items():
        (folder / name).write_text(text, encoding=encoding, newline=newline)
    scan = gr.load(folder / "scan.toml", offset=pitch)
    np.testing.assert_array_equal(scan.sinogram, sinogram.astype(np.float32))
    assert scan.geometry.angles_deg == pytest.approx(angles)
    found = (
        scan.geometry.pitch,
        scan.geometry.offset,
        scan.geometry.source_to_axis,
        scan.geometry.magnification,
    )
    assert found == pytest.approx((pitch, pitch, distance, 2))
    assert scan.bin_edges_kev == (20, 33.5, 50)


SCALARS = st.one_of(
    st.booleans(), st.integers(-3, 400), st.floats(), st.text("0123456789:.,;- aeuto", max_size=9)
)


@pytest.mark.parametrize("name", Description.__dataclass_fields__)
@given(value=SCALARS | st.lists(SCALARS | st.lists(SCALARS, max_size=2), max_size=3))
def test_any_setting_gives_a_scan_or_names_its_fault(tmp_path_factory, name, value):
    path = tmp_path_factory.getbasetemp() / "small.npy"
    np.save(path, np.random.default_rng(0).random((6, 9)) / 2)
    known = {"angles": "0:360", "axes": "views,detectors", "beam": "parallel", "pitch": 1}
    try:
        assert np.isfinite(gr.open_source(path, **known | {name: value}).scan().sinogram).all()
    except gr.InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("header", "columns", "right"),
    [
        ("position,current", (np.arange(180.0), 300 - np.arange(180) / 10), None),
        ("position,temperature (°C)", (np.arange(180) + 0.5, 21 + np.arange(180) / 100), None),
        ("", (np.arange(180.0), 300 - np.arange(180) / 10), None),
        ("radiograph,position", (np.arange(1, 181), 2.0 * np.arange(180)), 1),
        ("rotation speed,RotationAngle,dose (rad)", (np.ones(180), np.arange(180.0), np.ones(180)), 1),
        ("gradient,stage (°)", (np.arange(180) + 0.5, 2.0 * np.arange(180)), 1),
        ("target angle,actual angle", (np.arange(180.0), np.arange(180) + 0.01), None),
    ],
)
def test_which_column_holds_the_angles(tmp_path, header, columns, right):
    np.savetxt(
        tmp_path / "a.csv", np.transpose(columns), "%.2f", ",", header=header, comments="", encoding="utf-8"
    )
    if right is None:
        with pytest.raises(gr.InputError, match="--angle-column"):
            read_angles(tmp_path / "a.csv")
    found = read_angles(tmp_path / "a.csv", column="0" if right is None else None)
    assert found.degrees(None) == pytest.approx(columns[right or 0])


@pytest.mark.parametrize(
    "text",
    [
        "keV,water,iodine\n30,0.04,4.2\n40,0.03,9.5\n50,0.02,6.1",
        ",water,iodine\n0,0.04,4.2\n1,0.03,9.5\n2,0.02,6.1",
        "bin;water;iodine\n20-30;0,04;4,2\n30-40;0,03;9,5\n40-50;0,02;6,1",
        "1 0.04 4.2\n2 0.03 9.5\n3 0.02 6.1",
        "water\tiodine\tenergy (keV)\n0.04\t4.2\t30\n0.03\t9.5\t40\n0.02\t6.1\t50",
    ],
)
def test_a_basis_tables_labels_are_no_material(tmp_path, text):
    (tmp_path / "b.csv").write_text(text)
    basis = read_basis(tmp_path / "b.csv")
    np.testing.assert_allclose(basis, [[0.04, 4.2], [0.03, 9.5], [0.02, 6.1]], rtol=1e-6)
    assert getattr(basis, "names", None) == (("water", "iodine") if "water" in text else None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("30 0.04\n40 0.03", "may be energies"), ("water,0.04,0.03\niodine,4.2,9.5", "row for each")],
)
def test_a_doubtful_basis_table_is_asked(tmp_path, text, cause):
    (tmp_path / "b.csv").write_text(text)
    with pytest.raises(gr.InputError, match=cause):
        read_basis(tmp_path / "b.csv")


@pytest.mark.parametrize(
    ("line", "table", "cause"),
    [
        ('flat = "flat.txt"', "5000\n4000\n3000", None),
        ('flat = "flat.txt"', "bin,flat\n1,5e3\n2,4e3\n3,3e3", None),
        ('flat = "flat.txt"', "5,000\n4,000\n3,000", "thousands"),
        ("flat = 5,000", "", "thousands"),
        ('flat = "5,000"', "", "thousands"),
        ('source_to_axis = "1,200"', "", "thousands"),
        ("[a]\nflat = 5000\n[b]\nFlat = 4000", "", "flat is given twice"),
        ("binning = " + "9" * 5000, "", "TOML"),
        ("centre = " + "9" * 400, "", "at most"),
        ('flat = "C:\\data"', "", "single quotes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_flats_in_text_and_doubtful_descriptions(tmp_path, line, table, cause):
    np.save(tmp_path / "c.npy", np.full((3, 12, 16), 2500))
    (tmp_path / "flat.txt").write_text(table)
    start = (
        'files = "c.npy"\naxes = "channels,views,detectors"\nangles = "0:180"\nbeam = "parallel"\npitch = 0,5'
    )
    (tmp_path / "a.toml").write_text(start + "\n" * 200_000 + line)
    if cause:
        with pytest.raises(gr.InputError, match=cause):
            gr.load(tmp_path / "a.toml")
    else:
        assert gr.load(tmp_path / "a.toml").sinogram[:, 0, 0] == pytest.approx(
            np.log([2, 1.6, 1.2]), abs=1e-6
        )


PIECES = st.sampled_from(
    [*'0123456789.,;\t \n\n\n"#=[]-e', "angle", "water", "x", "radius", "label", "pitch", "1e999"]
)


@pytest.mark.parametrize(
    "read", [read_angles, read_basis, read_description, read_vials, lambda path: read_slabs(path, 1)]
)
@settings(max_examples=150)
@given(content=st.lists(PIECES, max_size=30).map("".join).map(str.encode) | st.binary(max_size=12))
def test_only_input_errors_escape_a_parser(tmp_path_factory, read, content):
    (path := tmp_path_factory.getbasetemp() / "any.txt").write_bytes(content)
    try:
        assert read(path) is not None
    except gr.InputError as error:
        assert "any.txt" in str(error)
