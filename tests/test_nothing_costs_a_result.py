"""A check, a note, a save or a picture that fails leaves the result; and only the same run resumes."""

import errno
from dataclasses import replace

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.run import fit_warnings
from tests import scenes, solids

SCAN, GRID, _ = scenes.noisy()
BRIEF = gr.TV(iterations=15)
MODEL = gr.ScannerModel.from_bins(gr.Spectrum.tube(50), (20, 33.2, 40, 50))


def broken(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("views", [41, 47, 59])
def test_subsets_of_unequal_size_are_checked(monkeypatch, views):
    scan, grid, _ = solids.noisy(1, views)
    monkeypatch.setattr(
        fit_warnings, "_MOST_VALUES", views // 10 * 25 * 9
    )  # which only the larger subsets exceed
    assert gr.reconstruct(scan, BRIEF, grid=grid).notes == ()


@pytest.mark.parametrize(
    "step", ["run.single.scan_warnings", "run.fit_warnings.fit_warnings", "storage.checkpoint.write"]
)
def test_a_step_that_fails_is_named_and_the_image_is_the_same(monkeypatch, tmp_path, step):
    right = gr.reconstruct(SCAN, BRIEF, grid=GRID).image
    monkeypatch.setattr(f"gpurecon.{step}", broken)
    with pytest.warns(gr.InputWarning, match="failed, and was left out.*No space"):
        result = gr.reconstruct(SCAN, BRIEF, grid=GRID, checkpoint=tmp_path / "run.h5")
    np.testing.assert_array_equal(result.image, right)


def test_maps_outlive_their_check(monkeypatch):
    monkeypatch.setattr("gpurecon.materials.from_scan.misfit_doubts", broken)
    with pytest.warns(gr.InputWarning, match="check of the maps"):
        assert gr.reconstruct_materials(SCAN, ["water"], MODEL, grid=GRID, method=BRIEF).concentrations.any()


def test_a_pipe_that_closes_during_the_work_costs_no_output(tmp_path):
    def say(line):
        if line.startswith(("fbp:", "wrote")):
            raise BrokenPipeError

    gr.save(SCAN, tmp_path / "scan.h5")
    with pytest.raises(BrokenPipeError):
        gr.jobs.reconstruct(tmp_path / "scan.h5", [tmp_path / "a.h5", tmp_path / "a.npy"], gr.FBP(), say=say)
    np.testing.assert_array_equal(gr.load_result(tmp_path / "a.h5").image, np.load(tmp_path / "a.npy"))


@pytest.mark.filterwarnings("ignore:the materials leave")
def test_only_the_same_command_model_and_materials_resume(tmp_path):
    pytest.importorskip("zarr")
    source, path = tmp_path / "scan.h5", tmp_path / "a.zarr"
    gr.save(gr.Scan([SCAN.sinogram] * 3, SCAN.geometry), source)
    gr.save(MODEL, tmp_path / "model.h5")
    gr.save(
        gr.ScannerModel.from_bins(gr.Spectrum.tube(50, {"Al": 3}), MODEL.bin_edges_kev), tmp_path / "other.h5"
    )
    water, iodine = map(gr.materials.material, ("water", "iodine"))

    def maps(**changes):
        given = {"model": tmp_path / "model.h5", "materials": [water, iodine], "method": BRIEF, "grid": GRID}
        return gr.jobs.materials(source, path, **given | changes)

    whole = maps()[:]
    (path / "gpurecon/records/2.0.0").unlink()
    for run, cause in [
        (lambda: gr.jobs.reconstruct(source, path, BRIEF, grid=GRID), "command"),
        (lambda: maps(model=tmp_path / "other.h5"), "model"),
        (lambda: maps(materials=[iodine, water]), "list of materials"),
        (lambda: maps(materials=[replace(water, density=1.1), iodine]), "densities"),
        (lambda: maps(method=replace(BRIEF, strength=2)), "method"),
    ]:
        with pytest.raises(gr.InputError, match=f"begun with another.* {cause}"):
            run()
    np.testing.assert_array_equal(maps(threads=1)[:], whole)


def test_a_decomposition_with_other_concentrations_is_refused(tmp_path):
    pytest.importorskip("zarr")
    volume = gr.reconstruct_volume(SCAN, tmp_path / "a.zarr", gr.FBP(), grid=GRID)
    basis = gr.Basis(np.eye(3, 2), ("a", "b"), mg_per_ml=(1, 1))
    gr.decompose_volume(volume, tmp_path / "b.zarr", basis, unit="mg/mL")
    with pytest.raises(gr.InputError, match="densities"):
        gr.decompose_volume(volume, tmp_path / "b.zarr", replace(basis, mg_per_ml=(1, 2)), unit="mg/mL")


def test_a_checkpoint_of_another_revision_is_refused(tmp_path):
    options = {"grid": GRID, "checkpoint": tmp_path / "run.h5"}
    gr.reconstruct(SCAN, gr.L0TDL(revision=1), callback=lambda _: True, **options)
    with pytest.raises(gr.InputError, match="another revision"):
        gr.reconstruct(SCAN, **options)
