"""What a newcomer does first: a preview, a region, a starting image, other viewers, a notebook."""

import dataclasses
import inspect

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.cli import main
from gpurecon.readers.description import Description
from tests import scenes, solids

SCAN, GRID, TRUTH = scenes.noisy()
LABELLED = SCAN.replace(bin_edges_kev=[20, 30, 40, 50], channel_names=["low", "mid", "high"])


@pytest.fixture(scope="module")
def result():
    return gr.reconstruct(LABELLED, gr.FBP(), grid=GRID)


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(each) for each in arguments])
    return stopped.value.code


@pytest.mark.parametrize("method", [gr.FBP("hann"), gr.TV()])
def test_a_region_away_from_the_axis(method, tmp_path):
    geometry = scenes.geometry(views=90, detectors=101)
    result = gr.reconstruct(
        gr.Scan(scenes.line_integrals(geometry), geometry),
        method,
        grid=gr.Grid((21, 24), 0.25, middle=(3.1, 2.0)),
    )
    assert result.grid.middle == (3.125, 2.0)
    moved = [(x - 3.125, y - 2.0, *rest) for x, y, *rest in scenes.DISCS]
    assert scenes.relative_error(result.image[0], scenes.picture(result.grid, moved)) < 0.09
    gr.save(result, tmp_path / "a.h5")
    assert gr.load_result(tmp_path / "a.h5").grid == result.grid


def test_the_projector_takes_a_region():
    geometry, grid, disc = scenes.geometry(), gr.Grid((25, 28), 0.25, middle=(3, 2)), scenes.DISCS[1]
    operator, image = gr.Projector(geometry, grid), scenes.picture(grid, [(0, 0, *disc[2:])])
    assert scenes.relative_error(lines := operator(image), scenes.line_integrals(geometry, [disc])) < 0.03
    assert np.vdot(lines, lines) == pytest.approx(np.vdot(image, operator.T(lines)), rel=1e-4)


@pytest.mark.parametrize(
    "method",
    [gr.SART(iterations=1, relaxation=0.01), gr.TV(iterations=1), gr.L0TDL(iterations=1, start_iterations=1)],
)
def test_a_starting_image_is_where_the_iteration_begins(method):
    scan, grid, truth = scenes.noisy(views=6)
    plain, begun = (gr.reconstruct(scan, method, grid=grid, start=start).image for start in (None, truth))
    assert scenes.relative_error(begun, truth) < 0.5 * scenes.relative_error(plain, truth)


def test_a_starting_image_that_does_not_fit_is_refused(result):
    for method, grid, cause in (
        (gr.FBP(), GRID, "FBP"),
        (None, gr.Grid(9), "shape"),
        (None, gr.Grid(GRID.size, 0.5), "pixels"),
    ):
        with pytest.raises(gr.InputError, match=cause):
            gr.reconstruct(SCAN, method, grid=grid, start=result)


@pytest.mark.parametrize("most", [30_000, 2**24], ids=["rows left out", "rows joined"])
def test_a_preview_is_a_small_picture_of_the_same_object(most, tmp_path, monkeypatch):
    geometry = solids.cone(60, 61, 23, offset=0.4)
    gr.save(gr.Scan.from_counts(solids.counts(geometry, 1, 20_000), geometry, 20_000), tmp_path / "scan.h5")
    monkeypatch.setattr("gpurecon.jobs.preview._MOST_VALUES", most)
    assert command("reconstruct", tmp_path / "scan.h5", "--preview", "-o", tmp_path / "a.h5") == 0
    small = gr.load_result(tmp_path / "a.h5")
    assert small.grid.pixel == pytest.approx(2 * 24 / 61)
    assert scenes.relative_error(small.image[1:-1, 0], solids.picture(small.grid)[1:-1]) < 0.12


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_puts_an_insert_at_its_coordinates(name, tmp_path):
    import nibabel

    grid = gr.Grid((30, 34), 0.5, 20, 0.7, height=0.7)
    values = solids.picture(grid, solids.INSERTS[:1])[:, None]
    gr.save(gr.Image(values, ("a",), "mg/mL", 0.5, 0.7, middle_mm=(0, 0, 0.7)), tmp_path / name)
    stored = nibabel.load(tmp_path / name)
    voxels = stored.get_fdata()
    centroid = [np.average(index, weights=voxels) for index in np.indices(voxels.shape)]
    np.testing.assert_allclose(stored.affine[:3] @ [*centroid, 1], solids.INSERTS[0][0], atol=0.03)
    assert (nibabel.aff2axcodes(stored.affine), stored.header.get_xyzt_units()[0]) == (("R", "A", "S"), "mm")
    again = gr.load_image(tmp_path / name)
    np.testing.assert_array_equal(again.values, np.float32(values))
    assert (again.names, again.unit, again.pixel) == (("a",), "mg/mL", 0.5)


def test_npy_and_info_on_our_own_files(result, tmp_path, capsys):
    for name in ("a.npy", "a.tif", "a.nii"):
        gr.save(result, tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), result.image)
    for name in ("a.tif", "a.nii"):
        assert command("info", tmp_path / name) == 0
        assert "mid (30-40 keV)" in capsys.readouterr().out


def test_results_chain(result):
    image = gr.Image.of(result)
    for thing in (result, image):
        np.testing.assert_array_equal(gr.decompose(thing, np.eye(3)), gr.decompose(result.image, np.eye(3)))
        np.testing.assert_array_equal(gr.metrics.rmse(thing, TRUTH), gr.metrics.rmse(result.image, TRUTH))
        np.testing.assert_array_equal(np.asarray(thing), result.image)
        assert gr.plot.channels(thing).axes[1].get_title() == "mid (30-40 keV)"
    brief = {"atoms": 9, "patch": 4, "passes": 1}
    assert gr.train_dictionary(SCAN, **brief) == gr.train_dictionary(gr.reconstruct(SCAN, gr.FBP()), **brief)


def test_pictures_have_ticks_and_a_sinogram_its_axis(result):
    assert len(gr.plot.channels(result).axes[0].get_xticks()) > 2
    assert gr.plot.sinogram(SCAN).axes[0].lines[0].get_xdata()[0] == SCAN.geometry.axis_cell
    zoomed = gr.plot.zoom(result, [(5, 8, 6, 7)]).axes[1]
    assert (zoomed.get_xlim(), zoomed.get_ylim()) == ((7.5, 14.5), (10.5, 4.5))


def test_a_notebook_shows_a_line_and_a_picture(result):
    cone = solids.noisy(views=700)[0]
    for thing in (LABELLED, cone, cone.geometry, result, gr.Image.of(result)):
        assert len(repr(thing)) < 300
    for thing in (LABELLED, cone, result):
        assert thing._repr_png_().startswith(b"\x89PNG")
    assert "Result((3, 27, 22)" in result._repr_html_()


def test_editors_see_every_setting_of_a_scan():
    settings = {field.name for field in dataclasses.fields(Description)}
    assert set(inspect.signature(gr.load).parameters) == settings | {"paths", "settings"}


def test_help_groups_the_flags_in_plain_words(capsys):
    assert command("reconstruct", "--help") == 0
    text = capsys.readouterr().out
    assert "--output FILE" in text
    assert "<" not in text
    assert text.index("Image grid:") < text.index("--pixel MM") < text.index("Method:")
