"""The memory that a run is said to need against its emulated peak, and its image against NumPy's."""

import gc
import re
from dataclasses import replace

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends import get_backend
from gpurecon.methods import METHODS
from gpurecon.run.options import Options
from gpurecon.run.stack import separate_slices
from gpurecon.solver import tuning
from tests import faults, scenes, solids
from tests.materials.test_concentrations import NAMES, REAL, scanned
from tests.methods.test_shortcuts import many_channels

pytestmark = [pytest.mark.emulated, pytest.mark.filterwarnings("ignore::gpurecon.InputWarning")]


def brief(kind=gr.L0TDL, channels=3, depth=1):
    if not issubclass(kind, gr.TDL):
        return kind() if kind is gr.FBP else kind(iterations=2)
    return kind(
        iterations=2, start_iterations=2, dictionary=scenes.random_dictionary(12, 6, channels, depth=depth)
    )


@pytest.fixture
def checked(machine, monkeypatch):
    """Runs `work(backend)` on a device that has just the bytes which it is said to need."""
    from gpurecon.backends.cuda.backend import CudaBackend

    said, require = [], CudaBackend.require_memory

    def shrink_to_fit(self, needed, free=None):
        if free is not None:
            said.append(needed)
            machine.capacity = said[0] + needed
        require(self, needed, free)

    def run(work, made_before=0):
        """`made_before` are bytes that the work takes before the run asks what is free."""
        gc.collect()
        machine.peak, machine.capacity = machine.in_use, 2**33
        said[:] = [machine.in_use + made_before]
        found = work("cuda")
        assert 1 <= said[-1] / (machine.peak - said[0]) <= 1.3
        return found

    monkeypatch.setattr(CudaBackend, "require_memory", shrink_to_fit)
    return run


def assert_fits_and_agrees(checked, scan, method, grid, **options):
    found = checked(lambda backend: gr.reconstruct(scan, method, grid=grid, backend=backend, **options))
    options.pop("checkpoint", None)
    method = replace(method, dictionary=found.method.dictionary) if isinstance(method, gr.TDL) else method
    right = gr.reconstruct(scan, method, grid=grid, backend="numpy", **options)
    assert scenes.relative_error(found.image, right.image) < 5e-3
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", METHODS.values())
def test_every_method(checked, kind):
    for scan, grid, _ in (scenes.noisy(3, (48, 52), 8), scenes.noisy(3, (12, 13), 150), solids.noisy(3, 8)):
        assert_fits_and_agrees(checked, scan, brief(kind, depth=1 + bool(grid.slices)), grid)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3])
def test_a_dictionary_that_is_learned(checked, channels):
    scan, grid, _ = scenes.noisy(channels, (30, 33), 8)
    assert_fits_and_agrees(checked, scan, gr.L0TDL(iterations=1, start_iterations=1), grid)


@pytest.mark.slow
@pytest.mark.parametrize("principal", [False, True])
def test_a_slice_that_goes_to_cufft(checked, principal):
    scan, grid, _ = scenes.noisy(1, (71, 30), 8)
    assert_fits_and_agrees(checked, scan, replace(brief(channels=1), principal=principal), grid)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3])
def test_a_batch_of_slices(checked, channels):
    (scan, grid, _), method = scenes.noisy(channels, (24, 26), 8), brief(channels=channels)
    stack = scan.replace(sinogram=[scan.sinogram] * 8, weights=[scan.weights] * 8)
    method = replace(method, volumetric=False, iterations=4)
    checked(lambda backend: separate_slices(stack, method, grid, get_backend(backend), Options()))


@pytest.mark.slow
def test_two_channels_whose_guide_is_renewed(checked):
    scan, grid, _ = scenes.noisy(2, (40, 42), 8)
    assert_fits_and_agrees(checked, scan, replace(brief(channels=2), iterations=4), grid)


@pytest.mark.slow
def test_the_papers_settings_with_a_checkpoint(checked, tmp_path):
    scan, grid, _ = scenes.noisy(3, (40, 36), 10)
    method = replace(gr.L0TDL.paper(brief().dictionary, iterations=3), tau_growth=4)
    assert_fits_and_agrees(checked, scan, method, grid, checkpoint=tmp_path / "run.h5")


@pytest.mark.slow
def test_a_start_that_screening_takes_further(checked, monkeypatch):
    monkeypatch.setattr(tuning, "OUTLIER_ITERATIONS", 2)
    monkeypatch.setattr(tuning, "SCREENING_ROUNDS", 2)
    monkeypatch.setattr(tuning, "LEAST_HARM", -1)
    scan, grid, _ = scenes.noisy(8, (40, 42), 8)
    assert assert_fits_and_agrees(checked, scan, brief(gr.TDL, 8), grid).notes


@pytest.mark.slow
def test_coarser_grids_and_air_that_is_left_out(checked, monkeypatch):
    monkeypatch.setattr(tuning, "COARSEST_SIDE", 16)
    geometry = scenes.geometry("parallel", 12, 90, width=60.0)
    scan, grid = gr.Scan.from_counts(scenes.counts(geometry), geometry, 3000), gr.Grid(80, 0.75)
    assert not assert_fits_and_agrees(checked, scan, brief(), grid).image[:, :10].any()


@pytest.mark.slow
@pytest.mark.parametrize("cone", [False, True])
def test_a_start_and_a_grid_away_from_the_axis(checked, cone):
    scan, grid, _ = (solids if cone else scenes).noisy(views=8)
    grid = replace(grid, size=(12, 14), middle=(2.0, -3.0))
    start = gr.reconstruct(scan, gr.FBP(), grid=grid, backend="numpy").image
    assert_fits_and_agrees(checked, scan.replace(weights=None), brief(depth=1 + cone), grid, start=start)


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen", [(faults.dropouts, faults.rings, faults.changing_flux), (faults.truncation,)]
)
def test_a_faulty_scan(checked, monkeypatch, chosen):
    monkeypatch.setattr(tuning, "OUTLIER_ITERATIONS", 1)
    monkeypatch.setattr(tuning, "SCREENING_ROUNDS", 3)
    trial, rng = faults.Trial(), np.random.default_rng(0)
    for fault in chosen:
        trial = fault(trial, rng)
    notes = " ".join(
        assert_fits_and_agrees(checked, trial.scan(repair=False), brief(), gr.Grid(24, 0.975)).notes
    )
    assert all(word in notes for word in (("no weight", "rings") if len(chosen) > 1 else ("wider",)))


@pytest.mark.slow
def test_bands(checked):
    scan, grid, _ = many_channels(3)
    grid = gr.Grid(16, grid.pixel * grid.shape[0] / 16)
    assert len(assert_fits_and_agrees(checked, scan, brief(channels=8), grid).method.bands) == 8


@pytest.mark.slow
def test_material_maps_stay_on_the_device(checked, monkeypatch):
    import cupy

    made, fetched, get = scanned(REAL, 24)[0], [], cupy.ndarray.get
    scan, settings = (
        made.scan.replace(sinogram=cupy.asarray(made.scan.sinogram)),
        {"grid": made.grid, "method": brief(channels=4)},
    )
    monkeypatch.setattr(cupy.ndarray, "get", lambda array: fetched.append(array.shape[-2:]) or get(array))
    found = checked(
        lambda backend: gr.reconstruct_materials(scan, NAMES, REAL, backend=backend, **settings),
        made_before=2 * made.scan.sinogram.nbytes,  # the scan without beam hardening, and its weights
    )
    assert made.grid.shape not in fetched
    right = gr.reconstruct_materials(made.scan, NAMES, REAL, backend="numpy", **settings)
    assert scenes.relative_error(found.concentrations.get(), right.concentrations) < 0.01


@pytest.mark.parametrize("kind", [gr.FBP, gr.TV, gr.L0TDL])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.7])
def test_a_job_that_cannot_fit_is_refused_with_its_bytes(machine, kind, share):
    (scan, grid, _), method = solids.noisy(), brief(kind, depth=2)
    free = round(share * method.bytes_needed((7, *grid.shape), scan.sinogram.shape))
    gc.collect()
    machine.capacity = machine.in_use + free
    with pytest.raises(
        gr.DeviceMemoryError, match=rf"needs [\d,]+ bytes on GPU 0, and {free:,} are free"
    ) as refusal:
        gr.reconstruct(scan, method, grid=grid, backend="cuda")
    assert int(re.findall(r"needs ([\d,]+)", str(refusal.value))[0].replace(",", "")) > free


@pytest.mark.slow
def test_a_cone_that_does_not_fit_goes_through_in_slabs(machine, tmp_path):
    pytest.importorskip("zarr")
    geometry, method = solids.cone(8, 21, 60, source_to_axis=300, source_to_detector=500), gr.TV(iterations=2)
    scan, grid = gr.Scan.from_counts(solids.counts(geometry, 1), geometry, 3000), gr.Grid(18, 1.15, 56)
    gc.collect()
    machine.capacity = machine.in_use + method.bytes_needed((40, 18, 18), scan.sinogram.shape)
    with pytest.raises(gr.DeviceMemoryError, match="slabs"):
        gr.reconstruct(scan, method, grid=grid, backend="cuda")
    found = gr.reconstruct_volume(scan, tmp_path / "a.zarr", method, grid=grid, backend="cuda")
    assert found.missing() == []
    assert (
        scenes.relative_error(found[:], gr.reconstruct(scan, method, grid=grid, backend="numpy").image) < 0.1
    )
