"""A pose for each view, beside exact chords, RTK and a plain circle: python -m benchmarks.poses [PART…]"""

import warnings

import numpy as np

import gpurecon as gr
from benchmarks.common import run_parts, table
from benchmarks.earlier import beside
from tests import solids

GRID = gr.Grid((96, 92), 0.21, 60)
SOLIDS = (((0.5, -0.3, 0.2), (8.0, 7.0, 4.5), 0.02), *solids.INSERTS)
CELLS, ROWS, PITCH = 144, 128, 0.3
CIRCLE = solids.circle_vectors(90, PITCH)
ORBITS = {
    "Circle": CIRCLE,
    "Shaken by 1 mm and 8°": solids.shaken(CIRCLE),
    "Laminography at 30°": solids.circle_vectors(90, PITCH, lean_deg=30),
}
_PAIR = (
    "(lambda p: float(p.T(p(__import__('numpy').ones((64, 1, 128, 128), 'f4'))).mean()))(gr.Projector("
    "__import__('tests.solids').solids.cone(240, 256, {rows}, span={span}, feed={feed}), gr.Grid(128, 0.18, "
    "64)))"
)


def _percent(found: np.ndarray, right: np.ndarray) -> float:
    return float(100 * np.linalg.norm(np.squeeze(found) - right) / np.linalg.norm(right))


def accuracy() -> None:
    from benchmarks.rtk import Rtk

    truth = solids.picture(GRID, SOLIDS)
    rows = []
    for name, vectors in ORBITS.items():
        cone = gr.ConeBeam.from_vectors(vectors, detectors=CELLS, rows=ROWS)
        chords = solids.chords(vectors, CELLS, ROWS, SOLIDS)
        ours = gr.Projector(cone, GRID)(truth[:, None])
        theirs = Rtk.posed(cone, GRID).project(truth)
        scan = gr.Scan.from_counts(np.random.default_rng(0).poisson(5000 * np.exp(-chords)), cone, 5000)
        with warnings.catch_warnings(action="ignore", category=gr.InputWarning):
            images = [gr.reconstruct(scan, method, grid=GRID).image for method in (None, gr.FBP("hann"))]
        distances = _percent(ours, chords), _percent(theirs, chords), _percent(ours, theirs)
        rows.append([name, *distances, *(_percent(image, truth) for image in images)])
    header = ["Orbit", "From chords", "RTK's from chords", "From RTK's", "Default's error", "FDK's error"]
    table("Projection and reconstruction, in %", header, rows)


def speed() -> None:
    for name, shape in (("circle", (96, 360, 0)), ("helix", (32, 1080, 12))):
        work = _PAIR.format(**dict(zip(("rows", "span", "feed"), shape, strict=True)))
        beside(
            "1206b7e", work, f"The projector's pair on a {name}, beside that before poses", "Mean", turns=9
        )


if __name__ == "__main__":
    run_parts(__doc__, {"accuracy": accuracy, "speed": speed})
