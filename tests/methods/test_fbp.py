import numpy as np
import pytest

import gpurecon as gr
from gpurecon.fbp.filter import WINDOWS
from tests import scenes
from tests.scenes import BEAMS

DISC = [(2.0, -1.0, 6.0, 0.02)]
GRID = gr.Grid((37, 41), 0.5)


def check_disc(geometry, backend="numba", grid=GRID, method=None):
    scan = gr.Scan(scenes.line_integrals(geometry, DISC), geometry)
    image = gr.reconstruct(scan, method or gr.FBP(), grid=grid, backend=backend).image[0]
    inside = image[scenes.picture(grid, [(2.0, -1.0, 4.0, 1)]) == 1]
    assert inside.mean() == pytest.approx(0.02, rel=0.01)
    assert inside.std() < 0.02 * 0.02
    assert scenes.relative_error(image, scenes.picture(grid, DISC)) < 0.15


@pytest.mark.parametrize("beam", BEAMS)
def test_disc_with_falling_angles(backend, beam):
    check_disc(scenes.geometry(beam, 90, 83, span=-360, offset=0.7), backend)


@pytest.mark.parametrize("beam", BEAMS)
def test_short_scan_with_an_offset(backend, beam):
    span = 180 if beam == "parallel" else 180 + 2 * np.degrees(np.arctan(28 / 100))
    check_disc(scenes.geometry(beam, 90, 103, span=span, width=30, offset=3.0), backend)


@pytest.mark.parametrize("beam", BEAMS)
def test_shuffled_uneven_and_repeated_angles(beam):
    rng = np.random.default_rng(0)
    angles = np.concatenate([np.arange(0, 120, 1.0), np.arange(120, 360, 2.0), np.arange(360, 400, 1.0)])
    check_disc(scenes.geometry(beam, detectors=83, angles_deg=rng.permutation(angles) - 200))


def test_half_fan():
    check_disc(scenes.geometry("flat", 240, 61, width=14, offset=8.5))


@pytest.mark.parametrize("detectors", [61, 250])
@pytest.mark.parametrize("distance", [61, 300])
@pytest.mark.parametrize(("size", "views"), [(24, 90), (96, 500)])
def test_scale_holds_at_any_pitch_magnification_pixel_and_views(detectors, distance, size, views):
    pitch = 24 * distance / 60 / detectors
    geometry = scenes.geometry("flat", views, detectors, pitch=pitch, source_to_detector=distance)
    check_disc(geometry, grid=gr.Grid(size, 20 / size))


def test_windows_keep_the_value_and_lower_the_noise_in_their_usual_order():
    geometry = scenes.geometry("flat", 120, 83)
    noise = gr.Scan(np.random.default_rng(0).standard_normal((120, 83)), geometry)
    spreads = []
    for window in WINDOWS:
        check_disc(geometry, method=gr.FBP(window))
        spreads.append(gr.reconstruct(noise, gr.FBP(window)).image.std())
    assert spreads == sorted(spreads, reverse=True)
