"""Cones and helices, streamed in slabs."""

import h5py
import numpy as np
import pytest

import gpurecon as gr
from gpurecon.readers.source import Source
from gpurecon.volume import memory
from tests import scenes, solids

pytest.importorskip("zarr")
CIRCLE = solids.cone(48, 45, 32, offset=0.3, roll_deg=1)
HELIX = solids.cone(120, 45, 10, 1080, feed=10.5)
GRID = gr.Grid((36, 34), 0.55)


def saved(geometry, path, channels=2):
    gr.save(gr.Scan.from_counts(solids.counts(geometry, channels, 20_000), geometry, 20_000), path)
    return path


@pytest.mark.parametrize("geometry", [CIRCLE, HELIX], ids=["circle", "helix"])
@pytest.mark.parametrize(
    "method", [gr.FBP("hann"), pytest.param(gr.L0TDL(), marks=pytest.mark.slow)], ids=["fbp", "default"]
)
def test_slabs_match_the_whole_volume(geometry, method, tmp_path):
    path = saved(geometry, tmp_path / "scan.h5")
    whole = gr.reconstruct(gr.load(path), method, grid=GRID).image
    made = gr.reconstruct_volume(path, tmp_path / "a.zarr", method, grid=GRID, slab=7)[:]
    assert max(map(scenes.relative_error, made, whole)) < 0.015


@pytest.mark.parametrize(
    ("geometry", "axis"), [(CIRCLE, 0), (solids.cone(200, 45, 10, 2880, feed=28), 2)], ids=["rows", "views"]
)
def test_a_slab_reads_only_what_sees_it(geometry, axis, tmp_path, monkeypatch):
    source, shapes, read = gr.open_source(saved(geometry, tmp_path / "scan.h5")), [], Source.read
    monkeypatch.setattr(Source, "read", lambda self: shapes.append(self.shape) or read(self))
    gr.reconstruct_volume(source, tmp_path / "a.zarr", gr.FBP(), grid=GRID, slab=3)
    assert max(shape[axis] for shape in shapes) < 0.85 * source.shape[axis]


def test_a_run_resumes_with_its_own_slabs_whatever_the_memory(tmp_path, monkeypatch):
    path, volume, method = saved(CIRCLE, tmp_path / "scan.h5"), tmp_path / "a.zarr", gr.TV(iterations=2)
    monkeypatch.setattr(memory, "PROGRAM_BYTES", 0)
    with pytest.raises(gr.InputError, match=r"a slab of 4 slices needs \d+ MB") as refused:
        gr.reconstruct_volume(path, volume, method, grid=GRID, memory="0.1MB")
    needed = int(str(refused.value).split()[6])
    first = gr.reconstruct_volume(path, volume, method, grid=GRID, memory=f"{needed}MB")
    whole, slab = first[:], first.plan["slab"]
    assert slab < len(first)
    (volume / "0/0/9/0/0").unlink()
    assert first.missing() == [9]
    np.testing.assert_array_equal(gr.reconstruct_volume(path, volume, method, grid=GRID)[:], whole)
    with pytest.raises(gr.InputError, match="another slab"):
        gr.reconstruct_volume(path, volume, method, grid=GRID, slab=slab + 1)


def test_the_command_aligns_a_large_cone_from_some_rows_and_bins_its_slabs(tmp_path, monkeypatch):
    geometry = solids.cone(90, 100, 80, offset=0.9, roll_deg=1.5)
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["counts"] = solids.counts(geometry, 1, 20_000)[:, 0].swapaxes(0, 1)
    stated = {"beam": "cone", "pitch": 0.4, "source_to_axis": 60, "source_to_detector": 100, "binning": 2}
    stated |= {
        "angles": "0:360",
        "axes": "views,rows,detectors",
        "flat": 20_000,
        "grid": gr.Grid(40, 0.5, 20),
    }
    monkeypatch.setattr("gpurecon.jobs.reconstruction.SMALL_SAMPLE", 1)
    said = []
    made = gr.jobs.reconstruct(
        tmp_path / "raw.h5", tmp_path / "a.h5", gr.FBP("hann"), slab=6, say=said.append, **stated
    )
    assert (made.geometry.offset, made.geometry.roll_deg) == (
        pytest.approx(0.9, abs=0.1),
        pytest.approx(1.5, abs=0.4),
    )
    assert scenes.relative_error(made.image[:, 0], solids.picture(made.grid)) < 0.15
    assert made.grid == gr.load_result(tmp_path / "a.h5").grid == stated["grid"].fitted_to(geometry)
    assert [line.partition(":")[0] for line in said[-4:-2]] == ["slabs", "expected"]


@pytest.mark.slow
def test_material_maps_stream(tmp_path):
    made = gr.simulate.mouse_cone(size=24)
    model = gr.ScannerModel.from_bins(
        gr.Spectrum.tube(made.scan.bin_edges_kev[-1], {"Al": 1}), made.scan.bin_edges_kev
    )
    gr.save(made.scan, tmp_path / "scan.h5"), gr.save(model, tmp_path / "model.h5")
    given = {"model": tmp_path / "model.h5", "materials": ["water", "bone", "iodine"], "grid": made.grid}
    whole = gr.jobs.materials(tmp_path / "scan.h5", [], **given).concentrations
    volume = gr.jobs.materials(tmp_path / "scan.h5", tmp_path / "a.zarr", slab=6, **given)
    assert (volume.names, volume.unit) == (("water", "bone", "iodine"), "mg/mL")
    assert scenes.relative_error(volume[:], whole) < 0.05


def test_the_pyramid_holds_the_means_in_their_places(tmp_path):
    import zarr

    grid = gr.Grid((131, 140), 0.15, 9, 0.2, height=1, middle=(0.3, -0.6))
    gr.reconstruct_volume(saved(CIRCLE, tmp_path / "scan.h5"), tmp_path / "a.zarr", gr.FBP(), grid=grid)
    root = zarr.open_group(tmp_path / "a.zarr", mode="r")
    assert [root[level].shape[1:] for level in "012"] == [(9, 131, 140), (4, 65, 70), (2, 32, 35)]
    np.testing.assert_allclose(
        root["2"][:, 1, 3, 5], root["0"][:, 4:8, 12:16, 20:24].mean(axis=(1, 2, 3)), atol=1e-7
    )
    scale, shift = root.attrs["multiscales"][0]["datasets"][2]["coordinateTransformations"]
    assert scale["scale"] == pytest.approx([1, 0.8, 0.6, 0.6])
    assert shift["translation"] == pytest.approx([0, 1 - 2.5 * 0.2, 0.6 - 63.5 * 0.15, 0.3 - 68 * 0.15])
    assert {channel["color"] for channel in root.attrs["omero"]["channels"]} == {"FFFFFF"}


def test_ome_zarr_py_reads_an_object_the_right_way_round(tmp_path):
    reader, io = (pytest.importorskip(f"ome_zarr.{name}") for name in ("reader", "io"))
    volume = gr.reconstruct_volume(
        saved(CIRCLE, tmp_path / "scan.h5"), tmp_path / "a.zarr", gr.FBP("hann"), grid=GRID, slab=9
    )
    levels = next(reader.Reader(io.parse_url(volume.path))()).data
    assert len(levels) == 2
    assert scenes.relative_error(levels[0][0, 4:-4], solids.picture(GRID.fitted_to(CIRCLE))[4:-4]) < 0.2
