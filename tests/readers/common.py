"""A small scan for the readers' tests, and a way to hear what loading it says."""

import warnings

import numpy as np
import tifffile

import gpurecon as gr
from tests import scenes

BEAM = scenes.geometry("parallel", views=24, detectors=31, span=180)
DEGREES = BEAM.angles_deg
LINES = scenes.spectral(scenes.line_integrals, BEAM, 5).swapaxes(0, 1).astype("f4")  # views, rows, cells
FRAMES = np.round(40_000 * np.exp(-LINES)).astype("u2")
OPEN = np.full(LINES.shape[1:], 40_000, "u2")
KNOWN = {"beam": "parallel", "pitch": 1}


def load(*paths, **settings):
    """The scan, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        scan = gr.load(*paths, **settings)
    return scan, "\n".join(str(each.message) for each in said)


def check(scan, lines=LINES, degrees=DEGREES):
    np.testing.assert_allclose(scan.sinogram[:, 0], lines.swapaxes(0, 1), atol=1e-4)
    np.testing.assert_allclose(scan.geometry.angles_deg, degrees, atol=1e-4)


def write_views(folder, pattern="p{:03}.tif", frames=FRAMES, first=0, **how):
    folder.mkdir(parents=True, exist_ok=True)
    for index, frame in enumerate(frames, first):
        tifffile.imwrite(folder / pattern.format(index), frame, **how)
