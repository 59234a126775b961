"""Maps in mg/mL from counts."""

import functools

import numpy as np
import pytest

import gpurecon as gr
from tests import inserts
from tests.scenes import relative_error

TUBE, EDGES, AGENT = gr.Spectrum.tube(70, {"Al": 1.5}), (20, 27, 33.2, 44, 70), {"I": 10}
NAMES = ["soft tissue", "bone", "I"]
IDEAL = gr.ScannerModel.from_bins(TUBE, EDGES)
REAL = gr.ScannerModel.from_bins(TUBE, EDGES, gr.DetectorResponse.blurred(2.5, 0.25))
QUICK = gr.TV(iterations=8)


@functools.cache
def scanned(model, size, slices=None, diameters=(2, 4)):
    grid = gr.Grid(size, 24 / size, slices)
    common = {
        "angles_deg": gr.simulate.full_turn(72), "source_to_axis": 80, "source_to_detector": 110,
        "detectors": 3 * size // 2, "pitch": 23 / size, "offset": 0.1,
    }  # fmt: skip
    geometry = gr.ConeBeam(rows=3 * slices // 2, **common) if slices else gr.FanBeam(**common)
    phantom, placed = inserts.body(grid, AGENT, 3, diameters, fine=2 if slices else 4)
    made = gr.simulate.measure(phantom, geometry, grid, model=model, photons=30_000)
    return made, functools.partial(
        inserts.reading, truth=made.basis.concentrations(made.fractions), inserts=placed, pixel=grid.pixel
    )


@functools.cache
def calibrated():
    return IDEAL.calibrated(*inserts.slabs(REAL, AGENT, 26))


def test_small_inserts_keep_their_concentration_in_ideal_bins():
    made, read = scanned(IDEAL, 160, diameters=(1, 2, 4))
    shared, separate = (
        read(
            made.basis.concentrations(
                gr.decompose(gr.reconstruct(made.scan, method, grid=made.grid).image, made.basis)
            )
        )
        for method in (None, gr.L0TDL(joint_edges=False))
    )
    assert list(shared.reads.values()) == pytest.approx([1, 1, 1], abs=0.08)
    assert separate.reads[1] < shared.reads[1] - 0.1


@pytest.mark.parametrize("shape", [(96,), (48, 14)], ids=["slice", "cone"])
def test_a_blurring_detector_is_undone_by_slabs(shape):
    made, read = scanned(REAL, *shape)
    maps = gr.reconstruct_materials(made.scan, NAMES, calibrated(), grid=made.grid)
    found = read(maps.concentrations)
    assert list(found.reads.values()) == pytest.approx([1, 1], abs=0.1)
    assert found.agents_rmse < 0.45
    assert found.false_in_bone < 1
    assert maps.names == made.basis.names


def test_monoenergetic_images_have_no_cupping():
    grid, tubes = gr.Grid(64, 2), [gr.Spectrum.tube(kvp, {"Al": 1}) for kvp in (50, 80, 120)]
    phantom, model = gr.simulate.Phantom(256), gr.ScannerModel.from_tubes(tubes)
    phantom.paint(phantom.ellipse(0, 0, 0.85, 0.75), {"water": 1})
    geometry = gr.ParallelBeam(angles_deg=np.arange(90) * 2, detectors=100, pitch=1.4)
    scan = gr.simulate.measure(phantom, geometry, grid, model=model, photons=1e7).scan
    hounsfield = gr.reconstruct_materials(scan, ["water", "bone"], model, grid=grid).monoenergetic(60, "HU")
    plain, middle, rim = (
        gr.reconstruct(scan, gr.FBP(), grid=grid).image[0],
        np.s_[28:36, 28:36],
        np.s_[28:36, 8:12],
    )
    assert plain[rim].mean() > 1.05 * plain[middle].mean()
    assert [hounsfield[middle].mean(), hounsfield[rim].mean()] == pytest.approx([0, 0], abs=8)


def test_every_backend_gives_the_same_maps(tuned_backend):
    made, method = scanned(REAL, 24)[0], gr.L0TDL(start_iterations=5, iterations=2)
    maps = gr.reconstruct_materials(made.scan, NAMES, REAL, grid=made.grid, method=method, backend="numpy")
    again = gr.reconstruct_materials(
        made.scan, NAMES, REAL, grid=made.grid, method=maps.channels.method, backend=tuned_backend
    )
    assert relative_error(again.concentrations, maps.concentrations) < 0.01


def test_a_stack_gives_each_slice_its_maps():
    made = scanned(REAL, 24)[0]
    stack = made.scan.replace(sinogram=[made.scan.sinogram] * 2, weights=[made.scan.weights] * 2)
    one, two = (
        gr.reconstruct_materials(each, NAMES, REAL, grid=made.grid, method=QUICK)
        for each in (made.scan, stack)
    )
    assert relative_error(two.concentrations[1], one.concentrations) < 0.01


@pytest.mark.parametrize(
    ("names", "model", "cause"),
    [
        (["water", "H2O@0.5"], REAL, "cannot tell water and H2O"),
        ([*NAMES, "Gd", "Au"], REAL, "5 materials cannot be told apart with 4 channels"),
        (NAMES, gr.ScannerModel.from_bins(TUBE, EDGES[1:]), "model has 3 channels, but the scan has 4"),
        (NAMES, gr.ScannerModel.from_bins(TUBE, (20, 30, 40, 50, 70)), "model's bins"),
        ("iodine", REAL, "list of names"),
    ],
)
def test_what_cannot_work_is_refused(names, model, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.reconstruct_materials(scanned(REAL, 24)[0].scan, names, model)


@pytest.mark.parametrize(
    ("names", "model", "cause"),
    [
        ([*NAMES, "water"], lambda: REAL, "hardly tell soft tissue and water"),
        (NAMES, lambda: IDEAL.calibrated(*inserts.slabs(REAL, AGENT, 5)), "thicker stacks"),
        (NAMES, lambda: IDEAL.calibrated(*inserts.slabs(REAL, {}, 30)), "K-edge is not calibrated"),
        (NAMES[:2], lambda: gr.ScannerModel(REAL.energies_kev, REAL.spectra[::-1]), "another order"),
    ],
)
def test_what_is_doubtful_gives_a_warning(names, model, cause):
    made = scanned(REAL, 24)[0]
    with pytest.warns(gr.InputWarning) as caught:
        gr.reconstruct_materials(made.scan, names, model(), grid=made.grid, method=QUICK)
    assert cause in " ".join(str(each.message) for each in caught)


@pytest.mark.slow
def test_the_reference_body(data):
    arrays, grid = data.body_arrays("slice"), data.BODY_SLICE_GRID
    found = data.body_reading(
        gr.decompose(gr.reconstruct(data.body_slice(), grid=grid).image, arrays["basis"])
    )
    assert list(found.reads.values()) == pytest.approx([1, 1, 1], abs=0.08)
    assert found.agents_rmse <= 0.335

    names, model = arrays["materials"].tolist(), gr.Spectrum.tube(80, {"Al": 2})
    model = gr.ScannerModel.from_bins(model, arrays["bin_edges_kev"])
    model = model.calibrated(dict(zip(names, arrays["slab_mm"], strict=True)), arrays["slab_line_integrals"])
    found = data.body_reading(
        gr.reconstruct_materials(data.body_slice(True), names, model, grid=grid).concentrations
    )
    assert list(found.reads.values()) == pytest.approx([1, 1, 1], abs=0.1)
    assert found.agents_rmse <= 0.372
    assert found.false_in_bone < 1
