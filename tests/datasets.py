"""The reference scans that tests and benchmarks use when they are present. None is part of the project."""

import functools
import os
from pathlib import Path

import h5py
import numpy as np

import gpurecon as gr

DATA = Path(os.environ.get("GPURECON_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
QUAIL_FILES = [DATA / "quail" / f"QuailChestPhantomA{e}_ct_project_2d.mat" for e in ("Low", "Mid", "High")]
THORAX_GRID, QUAIL_GRID = gr.Grid(256, 0.15), gr.Grid(256, 0.24)


@functools.cache
def thorax_arrays():
    with np.load(DATA / "thorax" / "thorax.npz") as arrays:
        return dict(arrays)


@functools.cache
def thorax():
    """All 640 views, and the truth."""
    arrays = thorax_arrays()
    geometry = gr.FanBeam(
        angles_deg=arrays["angles_deg"], detectors=512, pitch=0.1, source_to_axis=132, source_to_detector=180
    )
    return gr.Scan.from_counts(arrays["counts"], geometry, arrays["flat"]), arrays["truth"]


@functools.cache
def quail():
    """All 720 views, read without gpurecon's loader, and the FBP of those that [::12] leaves out."""
    channels = []
    for path in QUAIL_FILES:
        with h5py.File(path) as file:
            channels.append(file["CtData/sinogram"][()].T)
    geometry = gr.FanBeam(
        angles_deg=np.arange(720) / 2,
        detectors=552,
        pitch=0.2,
        source_to_axis=252,
        source_to_detector=420,
        offset=0.1,
    )
    return gr.Scan(channels, geometry), np.load(DATA / "quail" / "reference_660_views.npy")


@functools.cache
def full_view_dictionary(scan, grid):
    return gr.train_dictionary(gr.reconstruct(scan, gr.FBP(), grid=grid).image)
