"""A stopped run goes on only as the run that it was, whichever argument changes."""

import dataclasses
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.readers.description import Description
from tests import solids

pytest.importorskip("zarr")
pytestmark = pytest.mark.filterwarnings("ignore::gpurecon.InputWarning")

CONE = solids.cone(20, 24, 8)
BINS = (20, 33.2, 50)
SETTINGS = {
    "angles": "0:360",
    "axes": "rows,channels,views,detectors",
    "flat": 3000,
    "pitch": CONE.pitch,
    "source_to_axis": 60,
    "source_to_detector": 100,
    "offset": 0,
    "reverse": False,
    "bins": BINS,
}
OF_ANY_SCAN = {
    "pitch": 1.5,
    "source_to_axis": 61,
    "source_to_detector": 101,
    "offset": 0.4,
    "angles": "1:361",
    "reverse": True,
    "flat": 3100,
    "dark": 5,
    "bins": (20, 34, 50),
    "thresholds": True,
    "rows": "1:",
    "views": "1:",
    "binning": 2,
    "rings": True,
    "repair": False,
    "shifts": np.full((20, 2), 0.3),
    "top_first": True,
    "files": "other.npy",
    "grid": gr.Grid(15, 1.0),
    "method": gr.TV(iterations=2, strength=2),
}
OF_A_CONE = {
    "row_pitch": 1.5,
    "row_offset": 0.3,
    "roll": 1,
    "heights": "0..0.5",
    "slant": 2,
    "tilt": 2,
    "lean": 2,
    "axis_shift": 0.5,
}
OF_MAPS = {"model": "other.h5", "materials": ["water@1.1", "iodine"], "kev": 40}
# These change how the same values are read or where they are made, or are tried as one of those above.
HARMLESS_OR_COVERED = {
    *("beam", "centre", "vectors", "angle_lines", "angle_column", "angle_unit", "dataset", "axes", "values"),
    *("alternate", "line_up", "outputs", "overwrite", "backend", "threads", "workers", "scheduler", "memory"),
    *("say", "scan_settings", "checkpoint", "start", "preview", "repeats", "unit", "dictionary", "window"),
}
RUNS = {
    "stack": (gr.jobs.reconstruct, {"beam": "fan"}, {"beam": "curved", "beam_hardening": True}),
    "slabs": (gr.jobs.reconstruct, {"beam": "cone", "roll": 0, "slab": 3}, OF_A_CONE | {"slab": 4}),
    "passes": (gr.jobs.reconstruct, {"beam": "cone", "roll": 0, "method": gr.FBP()}, OF_A_CONE),
    "maps": (
        gr.jobs.materials,
        {"beam": "fan", "model": "model.h5", "materials": ["water", "iodine"]},
        OF_MAPS,
    ),
    "checkpoint": (gr.jobs.reconstruct, {"beam": "cone", "roll": 0, "checkpoint": "c.h5"}, OF_A_CONE),
}


def test_no_argument_is_left_untried():
    names = {*Description.__dataclass_fields__}
    names |= {name for job, *_ in RUNS.values() for name in inspect.signature(job).parameters}
    assert names <= {*OF_ANY_SCAN, *HARMLESS_OR_COVERED, *(name for *_, own in RUNS.values() for name in own)}


@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.slow
def test_each_argument_that_changes_is_refused(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    job, own, changes = RUNS[kind]
    for name, seed in (("scan.npy", 0), ("other.npy", 1)):
        counts = solids.counts(CONE, 2, seed=seed)
        np.save(name, counts * np.float32([1, 0.6])[:, None, None])
    for name, kvp in (("model.h5", 50), ("other.h5", 55)):
        gr.ScannerModel.from_bins(gr.Spectrum.tube(kvp), BINS).save(name)
    output = "v.h5" if kind == "checkpoint" else "v.zarr"
    begun = {"files": "scan.npy", "grid": gr.Grid(16, 1.0), "method": gr.TV(iterations=2)} | SETTINGS | own
    begun |= {"flat": (3000, 1800), "outputs": output}
    whole = job(**begun).held_array()
    Path("v.zarr/gpurecon/records/1.0.0" if output == "v.zarr" else output).unlink()

    for name, value in (OF_ANY_SCAN | changes).items():
        if kind == "checkpoint" and name in ("bins", "repair"):  # which leave its line integrals as they are
            continue
        with pytest.raises(gr.InputError, match=r"another|bins|edges") as refused:
            pytest.fail(f"{job(**begun | {name: value})} went on with another {name}")
        assert "another" in str(refused.value) or name == "bins", name
    if kind == "maps":
        with pytest.raises(gr.InputError, match="another command"):
            gr.jobs.reconstruct(**{name: value for name, value in begun.items() if name not in OF_MAPS})
    assert np.array_equal(job(**begun, threads=1).held_array(), whole)


def test_a_decomposition_goes_on_only_with_its_own_basis(tmp_path):
    scan = gr.Scan(solids.spectral(solids.line_integrals, CONE, 2), CONE)
    volume = gr.reconstruct_volume(scan, tmp_path / "v.zarr", gr.FBP(), grid=gr.Grid(12, 1.0, 3))
    basis = gr.Basis.from_materials(["water", "iodine"], BINS)
    gr.decompose_volume(volume, tmp_path / "m.zarr", basis)
    shutil.rmtree(tmp_path / "m.zarr/0/0/1")
    other = dataclasses.replace(basis, matrix=2 * basis.matrix)
    for changed in ({"basis": other}, {"noise": (1, 2)}, {"unit": "mg/mL"}, {"kev": 40, "unit": "HU"}):
        with pytest.raises(gr.InputError, match="another"):
            gr.decompose_volume(volume, tmp_path / "m.zarr", **{"basis": basis} | changed)
