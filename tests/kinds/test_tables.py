"""Every table is read as it was meant, or refused with its name. No row or column is dropped in silence."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpurecon as gr
from gpurecon.readers import calibration_tables as tables
from gpurecon.readers import listed
from gpurecon.readers.angles import read_angles
from gpurecon.readers.formats import open_field
from gpurecon.readers.table_parser import read_table

RNG = np.random.default_rng(0)


class Kind(NamedTuple):
    names: list[str]
    values: np.ndarray
    read: Any  # gives the values again
    needs_header: bool = False


def random(rows, columns):
    return RNG.uniform(1.1, 9, (rows, columns)).round(3)


def slabs(path):
    thicknesses, lines = tables.read_slabs(path, 2)
    assert list(thicknesses) == ["water", "Al"]
    return np.c_[*thicknesses.values(), lines.T]


def vials(path):
    contents, circles = tables.read_vials(path)
    assert all(list(held) == ["iodine"] for held in contents.values())
    return np.array([[c.column, c.row, c.radius, contents[name]["iodine"]] for name, c in circles.items()])


def response(path):
    found = tables.read_response(path)
    assert not isinstance(found, gr.DetectorResponse) or found.recorded_kev[0] == 1
    return getattr(found, "matrix", found)


KINDS = {
    "angles": Kind(["angle"], 22.5 * np.arange(-4, 5)[:, None] - 0.5, lambda p: read_angles(p).degrees(None)),
    "heights": Kind(["height"], random(6, 1), lambda p: read_angles(p, "height").values),
    "shifts": Kind(["across", "up"], random(6, 2), lambda p: read_table(p).lengths_mm(p)),
    "vectors": Kind(
        [a + b for a in "sduv" for b in "xyz"], random(5, 12), lambda p: read_table(p).lengths_mm(p)
    ),
    "flat": Kind(["flat"], 1000.1 * random(5, 1), lambda p: open_field(p, "flat").whole()),
    "basis": Kind(["water", "iodine"], random(5, 2) / 10, lambda p: np.asarray(tables.read_basis(p))),
    "response": Kind(list("abcdef"), random(7, 6) / 10, response),
    "slabs": Kind(["water", "Al", "low", "high"], random(6, 4), slabs, True),
    "vials": Kind(["x", "y", "radius", "iodine"], random(5, 4), vials, True),
    "air scans": Kind(
        ["tube", "low", "high"], random(5, 3), lambda p: np.c_[tables.read_air_scans(p, 2)], True
    ),
}
STYLES = st.sampled_from(
    [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (", ", ".")]
)
TITLES = st.sampled_from(
    ["", "# 180 degree scan of a 5 cm phantom\n", "Measured on Monday by the night shift\n"]
)
each_kind = pytest.mark.parametrize("name", KINDS)


def written(factory, rows, style, title=""):
    mark, decimal = style

    def cell(value):
        return value if isinstance(value, str) else f"{value:.8g}".replace(".", decimal)

    path = factory.getbasetemp() / "table.csv"
    path.write_text(title + "".join(mark.join(map(cell, row)) + "\n" for row in rows), encoding="utf-8")
    return path


def check_right(kind, path):
    np.testing.assert_allclose(np.reshape(kind.read(path), kind.values.shape), kind.values, rtol=1e-5)


@each_kind
@given(
    style=STYLES, title=TITLES, headed=st.booleans(), numbering=st.sampled_from([None, "No", "index", "Nr."])
)
def test_a_title_or_a_numbering_changes_nothing(tmp_path_factory, name, style, title, headed, numbering):
    kind = KINDS[name]
    rows = [kind.names] * (headed or kind.needs_header or bool(numbering)) + kind.values.tolist()
    if numbering:
        rows = [[at or numbering, *row] for at, row in enumerate(rows)]
    check_right(kind, written(tmp_path_factory, rows, style, title))


@each_kind
@given(
    style=STYLES,
    headed=st.booleans(),
    row=st.sampled_from([0, 0, 2, -1]),
    column=st.integers(0, 11),
    bad=st.sampled_from(
        ["NaN", "#REF!", "#NV", "#¡VALOR!", "#DIV/0!", "~3.5", "O.5", "3.5?", "1.2.3", "n/a", "null", "-"]
    ),
    whole_row=st.booleans(),
)
def test_a_bad_cell_is_refused_wherever_it_is(
    tmp_path_factory, name, style, headed, row, column, bad, whole_row
):
    kind = KINDS[name]
    rows = kind.values.tolist()
    rows[row][column % len(kind.names)] = bad
    if whole_row:
        rows[row] = [bad] * len(kind.names)
    with pytest.raises(gr.InputError, match=r"table\.csv"):
        kind.read(written(tmp_path_factory, [kind.names] * (headed or kind.needs_header) + rows, style))


@each_kind
@given(style=STYLES, labelled=st.booleans())
def test_a_total_is_no_row(tmp_path_factory, name, style, labelled):
    kind = KINDS[name]
    values = np.abs(kind.values)
    rows = [kind.names, *values.tolist(), values.sum(axis=0).tolist()]
    if labelled:
        rows = [[label, *row] for label, row in zip(["name", *"a" * len(values), "Total"], rows, strict=True)]
    with pytest.raises(gr.InputError, match="total"):
        kind.read(written(tmp_path_factory, rows, style))


@pytest.mark.parametrize("name", ["shifts", "basis", "slabs", "vials"])
def test_empty_cells_shift_nothing(tmp_path_factory, name):
    kind = KINDS[name]
    rows = [[*row[:-2], *(["", row[-1]] if at % 2 else [row[-2], ""])] for at, row in enumerate(kind.values)]
    with pytest.raises(gr.InputError, match="line"):
        kind.read(written(tmp_path_factory, [kind.names, *rows], (",", ".")))


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("–90.0\n-87\n-84", -90),
        ("# 180 degree scan\n" + "\n".join(map(str, np.arange(1, 9) / 2)), "radians"),
        ("# values in radians\n1\n2\n3", 57.29578),
        ("start -90\n-87\n-84\n-81", "title or the first value"),
        ("angle\nabout -90.5\n-87\n-84", "line 2"),
        ("0 deg\n3\n6", 0),
    ],
)
def test_what_stands_above_the_angles(tmp_path, text, first):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    if isinstance(first, str):
        with pytest.raises(gr.InputError, match=first):
            read_angles(tmp_path / "a.txt").degrees(None)
    else:
        assert read_angles(tmp_path / "a.txt").degrees(None)[0] == pytest.approx(first)


@pytest.mark.parametrize("header", ["water (cm),Al [um],a,b", "water,Al,a,b\ncm,µm,,", "water_cm,Al/um,1,2"])
def test_slabs_may_state_their_units(tmp_path, header):
    (tmp_path / "s.csv").write_text(f"{header}\n2.5,500,0.9,0.7\n1.0,0,0.3,0.2\n", encoding="utf-8")
    np.testing.assert_allclose(slabs(tmp_path / "s.csv"), [[25, 0.5, 0.9, 0.7], [10, 0, 0.3, 0.2]])


@pytest.mark.parametrize("corner", [None, "", "keV", 0])
@pytest.mark.parametrize("beside", [False, True])
def test_a_response_may_state_its_energies(tmp_path_factory, corner, beside):
    kev, matrix = 10 + 2.0 * np.arange(8), random(8, 8) / 10
    rows = [[own] * beside + row for own, row in zip(kev, matrix.tolist(), strict=True)]
    if corner is not None or not beside:
        rows.insert(0, [corner] * beside + kev.tolist())
    found = tables.read_response(written(tmp_path_factory, rows, (",", ".")))
    np.testing.assert_allclose(
        [found.recorded_kev, found.incident_kev, *found.matrix], [kev, kev, *matrix], 1e-6
    )


@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if len(kind.names) > 1])
def test_a_column_that_is_empty_is_named(tmp_path_factory, name):
    kind = KINDS[name]
    rows = [kind.names, *([*row[:-1], ""] for row in kind.values.tolist())]
    with pytest.raises(gr.InputError, match=f"column {kind.names[-1]} is empty"):
        kind.read(written(tmp_path_factory, rows, (",", ".")))
    noted = [[*kind.names, "notes"], *([*row, ""] for row in kind.values.tolist())]
    check_right(kind, written(tmp_path_factory, noted, (",", ".")))


@pytest.mark.parametrize("name", ["shifts", "vectors"])
def test_named_columns_may_come_in_any_order(tmp_path_factory, name):
    kind = KINDS[name]
    path = written(tmp_path_factory, [row[::-1] for row in (kind.names, *kind.values.tolist())], (",", "."))
    np.testing.assert_allclose(read_table(path).lengths_mm(path, listed._COLUMNS[name]), kind.values)
