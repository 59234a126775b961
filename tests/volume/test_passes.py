"""Cones that are streamed in passes over the whole scan."""

import shutil

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.arrays import host_memory
from gpurecon.passes import layout
from gpurecon.volume import choice, disk, intake
from gpurecon.volume.memory import bytes_of
from tests import scenes, solids

pytest.importorskip("zarr")
WIDE = solids.cone(48, 45, 44, offset=0.3, roll_deg=1, source_to_axis=40, source_to_detector=200 / 3)
HELIX = solids.cone(120, 45, 10, 1080, feed=10.5)
GRID = gr.Grid((36, 34), 0.55)
BRIEF = gr.L0TDL(rounds=2)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(layout, "_TILE_VALUES", (2**13, 2**13))
    monkeypatch.setattr(layout, "_CHUNK_VALUES", 2**14)
    monkeypatch.setattr(layout, "_ROWS_IN_CHUNK", 6)
    monkeypatch.setattr(intake, "_BAND_VALUES", (2**16, 2**16))
    monkeypatch.setattr(choice, "_SMALL_SLAB", 0)


def scan_of(geometry, channels=1):
    return gr.Scan.from_counts(solids.counts(geometry, channels, 20_000), geometry, 20_000)


def streamed(scan, path, method=BRIEF, **options):
    return gr.reconstruct_volume(scan, path, method, **{"grid": GRID, "backend": "numba"} | options)


@pytest.mark.parametrize(
    ("geometry", "grid"),
    [
        (WIDE, GRID),
        (
            solids.cone(40, 30, 20, 220, width=13, offset=0.4),
            gr.Grid((31, 27), 0.5, 9, height=1, middle=(1.0, -2.5)),
        ),
    ],
    ids=["wide", "truncated region"],
)
def test_fdk_is_that_in_memory(geometry, grid, tmp_path, recwarn):
    scan = scan_of(geometry, 2)
    volume = streamed(scan, tmp_path / "a.zarr", gr.FBP("hann"), grid=grid)
    whole = gr.reconstruct(scan, gr.FBP("hann"), grid=grid)
    assert "slab" not in volume.plan
    assert scenes.relative_error(volume[:], whole.image) < (1e-5 if geometry is WIDE else 0.01)
    assert volume.notes == whole.notes
    assert [each.name for each in tmp_path.iterdir()] == ["a.zarr"]


@pytest.mark.parametrize("geometry", [WIDE, HELIX], ids=["circle", "helix"])
def test_tiles_leave_no_seam(geometry, tmp_path):
    scan = scan_of(geometry, 2)
    whole = gr.reconstruct(scan, BRIEF, grid=GRID)
    volume = streamed(scan, tmp_path / "a.zarr", gr.L0TDL(rounds=2, dictionary=whole.method.dictionary))
    assert max(map(scenes.relative_error, volume[:], whole.image)) < 0.008


@pytest.mark.slow
def test_few_views_are_as_good_as_by_subsets(tmp_path):
    geometry = WIDE.select_views(slice(None, None, 3))
    scan = scan_of(geometry)
    volume = streamed(scan, tmp_path / "a.zarr", None)
    truth = solids.picture(GRID.fitted_to(geometry))[:, None]
    whole = gr.reconstruct(scan, grid=GRID)
    assert volume.plan["method"]["rounds"] > 10
    assert not whole.method.rounds
    assert scenes.relative_error(volume[:], truth) < 1.1 * scenes.relative_error(whole.image, truth)


def stop_after(monkeypatch, files):
    """As a kill would, once so many files are written. Returns the list of those."""
    written = []
    write = disk._write_whole

    def counted(path, content):
        if len(written) >= files:
            raise KeyboardInterrupt
        written.append(path)
        write(path, content)

    monkeypatch.setattr(disk, "_write_whole", counted)
    return written


def test_a_run_resumes_from_anywhere_with_less_memory_and_loses_little(tmp_path, monkeypatch):
    scan = scan_of(WIDE)
    with monkeypatch.context() as patch:
        all_files = stop_after(patch, np.inf)
        expected = streamed(scan, tmp_path / "a.zarr", memory="8GB")[:]
    path = tmp_path / "b.zarr"
    total = 0
    for stops in range(20):
        with monkeypatch.context() as patch:
            written = stop_after(patch, len(all_files) // 6)
            try:
                volume = streamed(scan, path, memory="8GB" if stops < 2 else "310MB")
                break
            except KeyboardInterrupt:
                assert gr.open_volume(path).missing()
            finally:
                total += len(written)
    np.testing.assert_array_equal(volume[:], expected)
    assert 5 <= stops <= 9
    assert total < 1.3 * len(all_files)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.zarr", "b.zarr"]


@pytest.fixture
def begun(tmp_path, monkeypatch):
    scan = scan_of(WIDE)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(patch, 25)
        streamed(scan, tmp_path / "a.zarr", gr.FBP())
    return scan, tmp_path / "a.zarr"


def test_another_input_or_method_is_refused(begun):
    scan, path = begun
    other = scan.sinogram.copy()
    other[-1, 0, 3, 7] += 0.01
    with pytest.raises(gr.InputError, match=r"another input: detector rows \d+ to 43 differ"):
        streamed(scan.replace(sinogram=other), path, gr.FBP())
    with pytest.raises(gr.InputError, match="another method"):
        streamed(scan, path, gr.FBP("hann"))
    made = streamed(scan.replace(sinogram=2 * scan.sinogram), path, gr.FBP(), overwrite=True)
    assert scenes.relative_error(made[:], 2 * gr.reconstruct(scan, gr.FBP(), grid=GRID).image) < 1e-5


@pytest.mark.parametrize("harm", ["cut", "removed"])
def test_work_that_was_harmed_is_never_used(begun, harm):
    scan, path = begun
    folder = path.with_name("a.zarr.work")
    if harm == "removed":
        shutil.rmtree(folder)
    else:
        for file in folder.glob("*/[lf]i*/*"):
            file.write_bytes(file.read_bytes()[:-4])
        with pytest.raises(gr.VolumeError, match="is damaged"):
            streamed(scan, path, gr.FBP())
    whole = gr.reconstruct(scan, gr.FBP(), grid=GRID).image
    assert scenes.relative_error(streamed(scan, path, gr.FBP())[:], whole) < 1e-5


def test_a_folder_of_the_same_name_is_left_alone(tmp_path):
    (tmp_path / "a.zarr.work").mkdir()
    (notes := tmp_path / "a.zarr.work" / "notes.txt").write_text("mine")
    with pytest.raises(gr.InputError, match="holds others"):
        streamed(scan_of(WIDE), tmp_path / "a.zarr")
    assert notes.read_text() == "mine"


def test_what_cannot_fit_is_refused_before_the_work(tmp_path, monkeypatch):
    with pytest.raises(
        gr.InputError, match=r"needs 3\d\d MB of memory in each process, and --memory .* is 200 MB"
    ):
        streamed(scan_of(WIDE), tmp_path / "a.zarr", memory="200MB")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(10**9, 10**9, 10**6))
    with pytest.raises(gr.InputError, match=r"MB of disk in .* and 1 MB are free"):
        streamed(scan_of(WIDE), tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_rows_behind_a_slit_are_left_out(tmp_path, recwarn):
    counts = solids.counts(WIDE, 1, 20_000)
    counts[:26] = 0
    np.save(tmp_path / "counts.npy", counts[:, 0])
    stated = {
        "pitch": WIDE.pitch,
        "source_to_axis": 40,
        "source_to_detector": 200 / 3,
        "offset": 0.3,
        "roll": 1,
    }
    source = gr.open_source(
        tmp_path / "counts.npy",
        beam="cone",
        angles="0:360",
        axes="rows,views,detectors",
        flat=20_000,
        **stated,
    )
    image = streamed(source, tmp_path / "a.zarr", gr.FBP("hann"))[:][:, 0]
    truth = solids.picture(GRID.fitted_to(WIDE))
    assert scenes.relative_error(image[30:34], truth[30:34]) < 0.15


@pytest.mark.slow
def test_material_maps(tmp_path):
    made = gr.simulate.mouse_cone(size=24)
    edges = made.scan.bin_edges_kev
    gr.save(made.scan, tmp_path / "scan.h5")
    gr.save(gr.ScannerModel.from_bins(gr.Spectrum.tube(edges[-1], {"Al": 1}), edges), tmp_path / "model.h5")
    given = {"model": tmp_path / "model.h5", "materials": ["water", "bone", "iodine"], "grid": made.grid}
    whole = gr.jobs.materials(tmp_path / "scan.h5", [], **given).concentrations
    volume = gr.jobs.materials(tmp_path / "scan.h5", tmp_path / "a.zarr", memory="1GB", **given)
    assert (volume.names, volume.unit) == (("water", "bone", "iodine"), "mg/mL")
    assert volume.plan["method"]["rounds"] > 0
    assert scenes.relative_error(volume[:], whole) < 0.1
    blood = made.fractions[:, 1] > 0.6 * made.fractions[:, 1].max()  # vessels of one voxel, which read low
    assert volume[:][:, 2][blood].mean() > 0.9 * whole[:, 2][blood].mean()


@pytest.mark.slow
def test_many_channels_are_streamed_as_bands(tmp_path):
    geometry = solids.cone(40, 30, 8)
    scan, grid = scan_of(geometry, 24), gr.Grid(26, 0.8)
    volume = streamed(scan, tmp_path / "a.zarr", grid=grid)
    assert len(volume.plan["method"]["bands"]) == 8
    assert scenes.relative_error(volume[:], gr.reconstruct(scan, BRIEF, grid=grid).image) < 0.01


@pytest.mark.slow
def test_workers_give_the_same_volume_and_their_limit_counts(tmp_path):
    distributed = pytest.importorskip("distributed")
    scan = scan_of(WIDE)
    expected = streamed(scan, tmp_path / "a.zarr")[:]
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp://",
        "n_workers": 1,
    }
    with distributed.Client(threads_per_worker=2, memory_limit="20GB", **local) as client:
        np.testing.assert_array_equal(streamed(scan, tmp_path / "b.zarr", scheduler=client)[:], expected)
        (worker,) = client.cluster.workers.values()
        worker.memory_manager.memory_pause_fraction = worker.memory_manager.memory_spill_fraction = False
        worker.memory_manager.memory_limit = 500_000_000
        with pytest.raises(gr.InputError, match="the Dask worker's limit is 250 MB"):
            streamed(scan, tmp_path / "c.zarr", scheduler=client)


@pytest.mark.parametrize(
    ("given", "size"),
    [("700MB", 7e8), (" 1.5 gb", 1.5e9), ("4GiB", 2**32), ("2G", 2e9), (3e9, 3e9), ("9000000", 9e6)],
)
def test_sizes_of_memory(given, size):
    assert bytes_of(given) == size


@pytest.mark.parametrize("given", ["lots", "700", 4, "0GB", "1,5GB", -1e9, True])
def test_what_is_no_size_is_refused(given):
    with pytest.raises(gr.InputError, match="memory"):
        bytes_of(given)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("7:memory:/a/b", "memory/a/b/memory.limit_in_bytes")],
)
def test_the_limit_of_any_cgroup_above_the_process_counts(line, file, tmp_path):
    for name, text in (
        ("proc/self/cgroup", line),
        (f"sys/fs/cgroup/{file}", "123456789"),
        ("sys/fs/cgroup/memory.max", "max"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert host_memory(tmp_path) == 123456789
