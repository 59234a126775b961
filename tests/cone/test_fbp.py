import numpy as np
import pytest

import gpurecon as gr
from tests import solids
from tests.scenes import relative_error

BALL = [((2.0, -1.0, 1.0), (5.0, 5.0, 5.0), 0.02)]
GRID = gr.Grid((31, 35), 0.5, 25, 0.55, 0.7)


def check_ball(geometry, backend="numba", grid=GRID):
    image = gr.reconstruct(
        gr.Scan(solids.line_integrals(geometry, BALL), geometry), gr.FBP(), grid=grid, backend=backend
    ).image[:, 0]
    inside = image[solids.picture(grid, [(BALL[0][0], (3.0, 3.0, 3.0), 1)]) == 1]
    assert inside.mean() == pytest.approx(0.02, rel=0.01)
    assert inside.std() < 0.02 * 0.02
    assert relative_error(image, solids.picture(grid, BALL)) < 0.17


@pytest.mark.parametrize("curved", [False, True])
def test_a_ball_with_falling_angles_offsets_and_roll(backend, curved):
    check_ball(
        solids.cone(48, 53, 39, -360, offset=0.7, row_offset=1.1, roll_deg=2, row_pitch=0.7, curved=curved),
        backend,
    )


@pytest.mark.parametrize(
    "geometry",
    [
        solids.cone(90, 83, 51, 180 + 2 * np.degrees(np.arctan(28 / 100)), 30, offset=3.0, roll_deg=-1.5),
        solids.cone(180, 51, 61, width=14, offset=8.0, roll_deg=2),
        solids.cone(360, 61, 14, 4 * 360, feed=22, offset=0.4),
        solids.cone(500, 61, 14, -7 * 360 + 31, feed=20, row_offset=1.0, curved=True),
        solids.cone(270, 61, 14, 3 * 360, feed=21),
        solids.cone(240, 61, 17, 4 * 360, heights=np.repeat([-6.0, -1.5, 3, 7.5], 60)),
    ],
    ids=["short scan", "offset detector", "helix", "slow helix", "fast helix", "stepped"],
)
def test_a_ball_on_other_paths(geometry):
    check_ball(geometry)


def test_a_helix_on_every_backend(backend):
    check_ball(solids.cone(150, 41, 9, 3 * 360, feed=17), backend, gr.Grid((21, 23), 0.7, 9, 1.0, 1.0))


@pytest.mark.parametrize(
    ("detectors", "distance", "pixel"), [(45, 61, 0.8), (120, 300, 0.8), (61, 100, 0.25)]
)
def test_scale_holds_at_any_pitch_magnification_and_voxel(detectors, distance, pixel):
    geometry = solids.cone(
        120, detectors, detectors * 2 // 3, pitch=0.4 * distance / detectors, source_to_detector=distance
    )
    check_ball(geometry, grid=gr.Grid(round(16 / pixel), pixel, round(14 / pixel)))


@pytest.mark.parametrize(
    "method", [gr.FBP("hann"), gr.SART(), gr.TV(), None], ids=["fbp", "sart", "tv", "default"]
)
@pytest.mark.parametrize("feed", [0, 14])
def test_a_long_object_has_no_bright_or_dark_end_slices(method, feed):
    geometry = solids.cone(72, 41, 10 if feed else 24, 720 if feed else 360, feed=feed)
    scan = gr.Scan.from_counts(solids.counts(geometry, 1, 1e5, solids=solids.LONG), geometry, 1e5)
    result = gr.reconstruct(scan, method, grid=gr.Grid(24, 0.8))
    middle = solids.picture(result.grid, [((0.5, -0.3, 0), (6.0, 5.0, 999), 1)])[0] == 1
    assert result.grid.slices >= 15
    np.testing.assert_allclose(result.image[:, 0, middle].mean(axis=1), 0.02, rtol=0.02)
