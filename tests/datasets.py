"""The reference scans that tests and benchmarks use when they are present. None is part of the project."""

import functools
import os
from pathlib import Path

import h5py
import numpy as np

import gpurecon as gr
from tests import inserts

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


def thorax_iodine_error(image):
    """The RMSE in mg/mL, of which the stored basis has 1060 for a fraction of 1."""
    arrays = thorax_arrays()
    return 1060 * float(
        np.sqrt(np.mean((gr.decompose(image, arrays["basis"]) - arrays["fractions"])[3] ** 2))
    )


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


BODY_CONE_GRID, BODY_SLICE_GRID = gr.Grid(128, 0.3, 64), gr.Grid(256, 0.15)
JUDGED_SLICES = slice(12, 52)


@functools.cache
def body_arrays(name):
    with np.load(DATA / "body" / f"{name}.npz") as arrays:
        return dict(arrays)


@functools.cache
def body_slice(blurred=False):
    arrays, prefix = body_arrays("slice"), "blurred_" * blurred
    geometry = thorax()[0].geometry.with_angles(arrays["angles_deg"])
    return gr.Scan.from_counts(arrays[f"{prefix}counts"], geometry, arrays[f"{prefix}flat"])


def body_reading(maps):
    """Of the slice's four maps, with the agents in mg/mL."""
    arrays = body_arrays("slice")
    placed = [inserts.Insert(int(index), diameter, x, y) for index, diameter, _, x, y in arrays["inserts"]]
    return inserts.reading(maps, arrays["amounts"], placed, BODY_SLICE_GRID.pixel)


@functools.cache
def body_cone():
    """The scan, and the truth on BODY_CONE_GRID."""
    arrays = body_arrays("cone")
    geometry = gr.ConeBeam(
        angles_deg=arrays["angles_deg"],
        detectors=256,
        rows=96,
        pitch=0.2,
        source_to_axis=75,
        source_to_detector=100,
    )
    scan = gr.Scan.from_counts(
        arrays["counts"], geometry, arrays["flat"], bin_edges_kev=arrays["bin_edges_kev"]
    )
    return scan, np.einsum("cm,zmij->zcij", arrays["basis"], arrays["amounts"]).astype(np.float32)


@functools.cache
def cylinder_counts():
    """All 120 views as (rows, 1, views, cells), read without gpurecon's loader, and the stated geometry."""
    from matplotlib.image import imread

    angles = np.arange(0, 360, 3)
    views = 65535 * np.array([imread(DATA / "cylinder" / f"Projection{angle}.png") for angle in angles])
    geometry = gr.ConeBeam(
        angles_deg=angles,
        detectors=350,
        rows=350,
        pitch=0.37026,
        source_to_axis=308.7,
        source_to_detector=457.7,
    )
    return views.transpose(2, 0, 1)[:, None], geometry


def ring_free_error(image, reference, pixel, radius=40):
    """RMSE in 1/cm within `radius` mm of the axis, once each ring's mean difference is taken out."""
    planes = (image - reference).reshape(-1, *image.shape[-2:])
    distance = np.hypot(*(np.indices(planes.shape[1:]) - (planes.shape[1] - 1) / 2))
    rings, inside = np.rint(distance).astype(int), distance * pixel < radius
    counts = np.maximum(np.bincount(rings.ravel()), 1)
    rest = [(plane - (np.bincount(rings.ravel(), plane.ravel()) / counts)[rings])[inside] for plane in planes]
    return 10 * float(np.sqrt(np.mean(np.square(rest))))


@functools.cache
def walnut():
    with np.load(DATA / "walnut" / "walnut_cone.npz") as arrays:
        lines = arrays["sinogram"].transpose(1, 0, 2)[:, None]
        angles = -np.degrees(arrays["angles"])
    geometry = gr.ConeBeam(
        angles_deg=angles,
        detectors=256,
        rows=256,
        pitch=0.4,
        source_to_axis=210.66,
        source_to_detector=553.74,
    )
    return gr.Scan(lines, geometry)
