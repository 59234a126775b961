"""The plug-in in the real viewer. Without a screen, run these under `xvfb-run`."""

import os
import shlex
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.cli import main
from tests import scenes, solids

napari = pytest.importorskip("napari", reason='napari is not installed; add the "napari" extra')
if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
    pytest.skip("Qt needs a screen; use xvfb-run", allow_module_level=True)

CONE = solids.cone(40, 36, 14)
GRID = "--size 20x24 --pixel 0.9 --slices 6 --slice-spacing 1.3 --height 1"


@pytest.fixture(scope="module")
def window():
    made = napari.Viewer()
    yield made
    made.close()


@pytest.fixture
def viewer(window, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    window.layers.clear()
    return window


@pytest.fixture
def panel(viewer):
    dock, made = viewer.window.add_plugin_dock_widget("gpurecon", "Reconstruct")
    yield made
    settle(made)
    viewer.window.remove_dock_widget(dock)


def wait(condition, seconds=300):
    from qtpy.QtWidgets import QApplication

    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        QApplication.processEvents()
        time.sleep(0.01)


def settle(panel):
    page = panel.reconstructing
    wait(lambda: not (panel.jobs.is_busy or page.pause.isActive() or page.run.is_running))


def click(panel, button):
    button.click()
    settle(panel)
    return panel.error.text()


def cone_file():
    gr.save(gr.Scan.from_counts(solids.counts(CONE, 2), CONE, 3000, bin_edges_kev=(20, 33, 50)), "my scan.h5")
    return "my scan.h5"


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".nii", ".tif"])
def test_a_volume_opens_in_grey_at_its_place(viewer, suffix):
    grid = gr.Grid((20, 24), 0.5, 6, 1.3, 1, middle=(2, -1))
    gr.jobs.reconstruct(cone_file(), ["v" + suffix], gr.FBP(), grid=grid)
    right = gr.load_image("v" + suffix).values
    layers = viewer.open("v" + suffix, plugin="gpurecon")
    assert [(each.name, each.colormap.name) for each in layers] == [
        (f"v{suffix}: {name} keV", "gray") for name in ("20-33", "33-50")
    ]
    for channel, layer in enumerate(layers):
        values = np.asarray(layer.data[0] if layer.multiscale else layer.data)
        np.testing.assert_array_equal(values, right[:, channel])
        np.testing.assert_allclose(layer.data_to_world([2.5, 9.5, 11.5]), [1, 1, 2], atol=1e-5)
        np.testing.assert_allclose(layer.scale, [1.3, 0.5, 0.5], rtol=1e-5)
        assert (
            (values > layer.contrast_limits[1]).mean()
            < 0.1
            < 0.3
            < (values > 0.1 * layer.contrast_limits[1]).mean()
        )
    viewer.reset_view()
    drawn = viewer.screenshot(canvas_only=True, flash=False)[..., :3].astype(int)
    assert drawn.max() > 100 > 3 > np.ptp(drawn, axis=2).mean()


def test_a_folder_opens_lazily_and_fills_the_panel(viewer, panel, monkeypatch):
    import tifffile

    counts = solids.counts(CONE, 1)[:, 0].swapaxes(0, 1)
    Path("views").mkdir()
    for view, picture in enumerate(counts):
        tifffile.imwrite(f"views/{view}.tif", picture.astype(np.float32))
    (layer,) = viewer.open("views", plugin="gpurecon")
    tifffile.imwrite("views/33.tif", np.float32(counts[33] + 1))
    np.testing.assert_array_equal(layer.data[33], counts[33] + 1)
    assert panel.reconstructing.files.text() == str(Path("views").absolute())


def test_the_sliders_steer_a_slice_and_the_run_and_its_command(viewer, panel):
    page = panel.reconstructing
    viewer.open(cone_file(), plugin="gpurecon")
    page.flags.setText(GRID)
    assert click(panel, page.read_button) == ""
    assert "repairs" in panel.report.toPlainText()
    first = np.asarray(viewer.layers[0].data)
    assert first.shape == (20, 24)
    page.axis.setValue(6)
    settle(panel)
    moved = np.asarray(viewer.layers[0].data)
    page.strength.setValue(4)
    settle(panel)
    assert len({each.tobytes() for each in (first, moved, np.asarray(viewer.layers[0].data))}) == 3

    shares = []
    page.progress.valueChanged.connect(shares.append)
    assert click(panel, page.run_button) == ""
    result = gr.load_result("image.h5")
    assert (result.geometry.axis_cell, result.method.strength) == (pytest.approx(CONE.axis_cell + 1.5), 2)
    assert shares[-1] == 100
    assert [each.name for each in viewer.layers if each.visible] == ["image.h5: 20-33 keV"]
    with pytest.raises(SystemExit):
        main(shlex.split(page.command.toPlainText().replace("image.h5", "again.h5"))[1:])
    np.testing.assert_allclose(gr.load_result("again.h5").image[:, 1], viewer.layers[-1].data, atol=1e-4)


def test_a_run_shows_its_progress_and_can_be_cancelled(viewer, panel):
    page = panel.reconstructing
    page.files.setText(cone_file())
    page.flags.setText("--method tv --iterations 100000")
    stages = []
    page.run.progressed.connect(lambda _, stage: stages.append(stage))
    page.run_button.click()
    wait(lambda: len(stages) > 1)
    assert not page.run_button.isEnabled()
    assert click(panel, page.cancel_button) == ""
    assert "cancelled" in panel.report.toPlainText()
    assert [each.name for each in Path().iterdir()] == ["my scan.h5"]
    assert page.run_button.isEnabled()


def test_an_error_is_one_line_and_loses_nothing(viewer, panel):
    page = panel.reconstructing
    viewer.open(cone_file(), plugin="gpurecon")
    Path("image.h5").write_text("mine")
    for flags, button, cause in [
        ("--pich 3", page.read_button, "--pich"),
        ('--angles "0:360', page.read_button, "quotation"),
        ("--rows 999", page.read_button, "rows"),
        ("", page.run_button, "image.h5"),
        ("", panel.measuring.measure_button, "open an image"),
    ]:
        page.flags.setText(flags)
        said = click(panel, button)
        assert cause in said
        assert "\n" not in said
    assert (len(viewer.layers), Path("image.h5").read_text()) == (2, "mine")


@pytest.mark.parametrize("how", ["circles", "labels"])
def test_what_is_drawn_gives_a_table_and_a_basis(viewer, panel, how):
    water, iodine = np.array([0.05, 0.03, 0.02]), np.array([0.001, 0.003, 0.002])
    values = np.zeros((5, 3, 30, 44), np.float32)
    for left, mg in ((2, 0), (16, 5), (30, 10)):
        values[3, :, 4:16, left : left + 12] = (water + mg * iodine)[:, None, None]
    gr.save(gr.Image(values, ("a", "b", "c"), pixel=0.2, slice_spacing=0.7, middle_mm=(3, 1, -2)), "v.h5")
    image = viewer.open("v.h5", plugin="gpurecon")[0]
    page = panel.measuring
    if how == "circles":  # in a layer of napari's own, whose coordinates are mm
        boxes = [
            [[3, 6, x], [3, 6, x + 7], [3, 13, x + wide], [3, 13, x + wide - 7]]
            for x, wide in ((4, 7), (18, 7), (31, 9))
        ]
        viewer.add_shapes(
            [[image.data_to_world(at) for at in box] for box in boxes], shape_type="ellipse", units="mm"
        )
        click(panel, page.circles_button)
    else:
        click(panel, page.labels_button)
        viewer.layers[-1].brush_size = 5
        for label, column in enumerate((8, 22, 36), 1):
            viewer.layers[-1].paint((3, 9, column), label)
    assert click(panel, page.measure_button) == ""
    assert [page.table.item(row, 2).text().split()[0] for row in range(3)] == ["0.03", "0.045", "0.06"]
    assert "iodine=5" in click(panel, page.basis_button)
    for row, text in enumerate(("0", "iodine=5", "iodine = 10")):
        page.table.item(row, 0).setText(text)
    assert click(panel, page.basis_button) == click(panel, page.table_button) == ""
    np.testing.assert_allclose(gr.Basis.load("basis.h5").matrix, np.c_[water, iodine], rtol=1e-4)
    assert "2,b,0.045," in Path("regions.csv").read_text(encoding="utf-8")
    assert "regions.csv" in click(panel, page.table_button)


def test_counts_become_concentrations_with_error_bars(viewer, panel):
    bins = (20, 33, 40, 50)
    gr.ScannerModel.from_bins(gr.Spectrum.tube(50), bins).save("model.h5")
    geometry = scenes.geometry(views=30, detectors=40)
    gr.save(gr.Scan.from_counts(scenes.counts(geometry, 3, 5000), geometry, 5000, bin_edges_kev=bins), "s.h5")
    panel.reconstructing.files.setText("s.h5")
    panel.reconstructing.flags.setText("--model model.h5 --materials water,iodine --repeats 5 --size 24")
    assert click(panel, panel.reconstructing.run_button) == ""
    click(panel, panel.measuring.circles_button)
    viewer.layers[-1].add_ellipses(np.array([[12, 12], [3, 3]]))
    assert click(panel, panel.measuring.measure_button) == ""
    assert "±" in panel.measuring.table.item(0, 2).text()
    assert panel.measuring.table.horizontalHeaderItem(2).text() == "iodine\nmg/mL"
