import errno
import json
import tracemalloc

import h5py
import numpy as np
import pytest

import gpurecon as gr
from gpurecon.align import opposites
from gpurecon.readers.source import Source
from gpurecon.storage import zarr as store
from gpurecon.storage.writing import replace_whole
from gpurecon.volume import stack as stacks
from gpurecon.volume import workers
from tests import scenes

QUICK = gr.SART(iterations=2)


@pytest.fixture
def written(monkeypatch):
    indices, write = [], store.Volume.write
    monkeypatch.setattr(
        store.Volume, "write", lambda v, index, *rest: indices.append(index) or write(v, index, *rest)
    )
    return indices


def change(description, row, value):
    with h5py.File(description.with_suffix(".h5"), "r+") as file:
        file["exchange/data"][:, row] *= value


def test_a_volume_equals_the_stack_in_memory_and_its_slices_share_their_settings(write_stack, tmp_path):
    scan = gr.load(description := write_stack(4))
    stack = gr.reconstruct(scan)
    np.testing.assert_array_equal(stack.image[0], gr.reconstruct(scan.select_slice(0), stack.method).image)
    for name, source in (("files", description), ("memory", scan)):
        np.testing.assert_array_equal(
            gr.reconstruct_volume(source, tmp_path / f"{name}.zarr")[:], stack.image
        )


def test_a_command_reads_its_sample_finds_the_axis_and_makes_its_guide_slice_once(write_stack, monkeypatch):
    calls = []

    def counted(owner, name):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or work(*a, **k))

    counted(Source, "sample"), counted(opposites, "_planes"), counted(stacks, "_guide")
    description = write_stack(3)
    gr.jobs.reconstruct(description, description.with_suffix(".zarr"), QUICK, offset="auto")
    assert calls == ["sample", "_planes", "_planes", "_guide"]  # for the offset, and for the tilt


def test_what_is_assumed_of_bare_files_is_said(write_stack, tmp_path):
    with pytest.warns(gr.InputWarning, match="--beam|--pitch"):
        gr.reconstruct_volume(write_stack(2).with_suffix(".h5"), tmp_path / "a.zarr", gr.FBP())


def test_a_stack_on_every_backend(backend):
    scan, grid, _ = scenes.noisy()
    stack = gr.Scan([scan.sinogram, 2 * scan.sinogram], scan.geometry)
    image = gr.reconstruct(stack, QUICK, grid=grid, backend=backend).image
    np.testing.assert_allclose(image[1], 2 * image[0], atol=1e-6)


def test_the_metadata_is_ome_zarr(write_stack, tmp_path):
    import zarr

    source = gr.open_source(write_stack(6), rows="::2", bins=[20, 50])
    volume = gr.reconstruct_volume(source, tmp_path / "a.zarr", gr.FBP(), grid=gr.Grid((9, 11), 2.0))
    stated = json.loads((tmp_path / "a.zarr" / ".zattrs").read_text())
    (scales,) = stated["multiscales"]
    assert [axis["name"] for axis in scales["axes"]] == list("czyx")
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 1.2, 2, 2]
    assert stated["omero"]["channels"][0]["label"] == "20-50 keV"
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a.zarr" / "0", mode="r")[:, 2], volume[2])
    models = pytest.importorskip("ome_zarr_models.v04.image")
    assert models.Image.from_zarr(zarr.open_group(tmp_path / "a.zarr", mode="r")).attributes.omero


def test_only_what_is_missing_or_damaged_is_done_again(write_stack, tmp_path, written):
    description, path = write_stack(8), tmp_path / "a.zarr"
    whole = gr.reconstruct_volume(description, path, QUICK)[:]
    chunk, record = path / "0/0/1/0/0", path / "gpurecon/records/5.0.0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    record.write_bytes(record.read_bytes()[:40])
    (path / "0/0/2/0/0").unlink()
    (path / "0/0/3/0/0").write_bytes((path / "0/0/4/0/0").read_bytes())
    (path / "0/0/7/0/0").write_bytes(b"")
    assert gr.open_volume(path).missing() == [1, 2, 3, 5, 7]
    written.clear()
    np.testing.assert_array_equal(gr.reconstruct_volume(description, path, QUICK)[:], whole)
    assert written == [1, 2, 3, 5, 7]


def test_another_input_or_settings_are_refused(write_stack, tmp_path):
    description, path = write_stack(5), tmp_path / "a.zarr"
    whole = gr.reconstruct_volume(description, path, QUICK)[:]
    (path / "gpurecon/records/3.0.0").unlink()
    for settings, method, grid, cause in [
        ({}, gr.SART(iterations=3), None, "method"),
        ({}, QUICK, gr.Grid(30), "grid"),
        ({"offset": 0.1}, QUICK, gr.Grid(40, 0.6), "geometry"),
        ({"rings": True}, QUICK, None, "preparation"),
        ({"rows": "1:"}, QUICK, None, "input shape"),
    ]:
        with pytest.raises(gr.InputError, match=f"begun with another {cause};"):
            gr.reconstruct_volume(gr.open_source(description, **settings), path, method, grid=grid)
    for row in (3, 1):  # one that is not done, then one that is
        change(description, row, 1.01)
        with pytest.raises(gr.InputError, match=f"slice {row} differs"):
            gr.reconstruct_volume(description, path, QUICK)
    np.testing.assert_array_equal(gr.open_volume(path)[:], whole)
    assert not np.array_equal(gr.reconstruct_volume(description, path, QUICK, overwrite=True)[1], whole[1])
    with pytest.raises(gr.InputError, match="never replaced"):
        gr.reconstruct_volume(description, tmp_path, QUICK, overwrite=True)


def test_a_bad_slice_is_named_the_rest_complete_and_it_can_be_mended(write_stack, tmp_path, written):
    description, path = write_stack(5), tmp_path / "a.zarr"
    change(description, 2, np.nan)
    with pytest.raises(gr.VolumeError, match=r"slice 2 failed.*no signal") as caught:
        gr.reconstruct_volume(description, path, QUICK)
    assert list(caught.value.failed) == gr.open_volume(path).missing() == [2]
    assert np.isnan(gr.open_volume(path)[2]).all()
    write_stack(5)
    assert gr.reconstruct_volume(description, path, QUICK).missing() == []
    assert written == [3, 0, 1, 4, 2]


def test_a_full_disk_loses_nothing_finished(write_stack, tmp_path, monkeypatch, written):
    def fills_up(file, content):
        if file.as_posix().endswith("0/0/4/0/0"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace_whole(file, content)

    description, path = write_stack(6), tmp_path / "a.zarr"
    with monkeypatch.context() as patched, pytest.raises(OSError, match="No space"):
        patched.setattr("gpurecon.storage.chunks.replace_whole", fills_up)
        gr.reconstruct_volume(description, path, QUICK)
    resumed = gr.reconstruct_volume(description, path, QUICK)[:]
    assert written == [3, 0, 1, 2, 4, 4, 5]
    np.testing.assert_array_equal(resumed, gr.reconstruct(gr.load(description), QUICK).image)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_slices(write_stack, tmp_path):
    peaks = []
    for slices in (2, 20, 200):  # the first warms up
        description = write_stack(slices)
        tracemalloc.start()
        gr.reconstruct_volume(description, tmp_path / f"{slices}.zarr", gr.FBP(), grid=gr.Grid(200))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.05 * 180 * 4 * 200**2


def test_decomposing_a_volume(write_stack, tmp_path):
    scan, grid, _ = scenes.noisy()
    stack = gr.Scan([scan.sinogram, 2 * scan.sinogram, 3 * scan.sinogram], scan.geometry)
    images = gr.reconstruct_volume(stack, tmp_path / "a.zarr", gr.FBP(), grid=grid)
    basis = gr.Basis.from_materials(["water", "iodine"], [25, 33, 40, 60])
    maps = gr.decompose_volume(images, tmp_path / "b.zarr", basis, unit="mg/mL")
    assert (maps.names, maps.unit, maps.pixel) == (("water", "iodine"), "mg/mL", grid.pixel)
    np.testing.assert_array_equal(maps[:], basis.concentrations(gr.decompose(images[:], basis)))
    (tmp_path / "a.zarr/0/2/1/0/0").unlink()
    with pytest.raises(gr.VolumeError, match=r"slice 1 of .* is not done"):
        gr.decompose_volume(images, tmp_path / "c.zarr", basis.matrix)


@pytest.mark.emulated
def test_each_worker_takes_a_gpu_of_its_own(machine, write_stack):
    import distributed

    def device():
        return __import__("cupy").cuda.runtime.getDevice()

    local = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:
        found = [client.submit(workers._on_own_gpu, device, workers=[n], pure=False).result() for n in (0, 1)]
    assert found == [0, 1]
