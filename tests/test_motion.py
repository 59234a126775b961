"""Drift, jitter, and channels that moved or have angles of their own."""

import dataclasses

import numpy as np
import pytest

import gpurecon as gr
from tests import scenes, solids
from tests.readers.common import load

GRID = gr.Grid(48, 0.42)
VOLUME = gr.Grid(48, 0.42, 10)
FAN = {"pitch": 0.5, "source_to_axis": 60, "source_to_detector": 100}
# As tissue, bone and 10 mg/mL of iodine at two voltages, in 1/mm.
BASIS = np.array([[0.030, 0.0012], [0.021, 0.00045]])
TISSUE = (((0.5, -0.3, 0), (8.0, 7.0, 60), 1.0), ((-3.0, 2.5, 0), (2.0, 1.6, 3), -0.7))
IODINE = (((3.0, 2.0, 0.5), (1.8, 1.8, 2.5), 10.0), ((0, -4.0, -0.5), (1.0, 1.0, 1.5), 10.0))


def solids_of(channel, move=(0, 0, 0)):
    return [
        (np.add(centre, move), axes, amount * BASIS[channel, material])
        for material, own in enumerate((TISSUE, IODINE))
        for centre, axes, amount in own
    ]


def cone(angles, rows=1, **changes):
    return gr.ConeBeam(angles_deg=angles, detectors=72, rows=rows, **FAN | changes)


def counted(geometry, channel, move=(0, 0, 0), photons=50_000):
    """(rows, views, cells)"""
    lines = solids.chords(geometry.vectors, 72, geometry.rows, solids_of(channel, move))
    return np.random.default_rng(channel).poisson(photons * np.exp(-lines)).astype("f4")


def saved(folder, name, counts, geometry, **more):
    np.savez(
        folder / name, counts=counts.swapaxes(0, 1), angles_deg=geometry.angles_deg, flat=50_000, **FAN | more
    )
    return folder / name


def truth(grid):
    return np.stack(
        [solids.picture(dataclasses.replace(grid, slices=grid.slices or 1), solids_of(c)) for c in (0, 1)], 1
    )


def error(image, right):
    return np.linalg.norm(np.squeeze(image) - np.squeeze(right)) / np.linalg.norm(right)


def false_iodine(image):
    """The most, in mg/mL, beyond that of the truth; over 2×2 pixels, and away from the iodine's own edges."""
    from scipy.ndimage import maximum_filter, uniform_filter

    found = np.einsum("c,...cyx->...yx", np.linalg.inv(BASIS)[1], image).reshape(-1, 48, 48)
    grid = VOLUME if len(found) > 1 else dataclasses.replace(GRID, slices=1)
    return np.abs(
        uniform_filter(found, (1, 2, 2))[maximum_filter(solids.picture(grid, IODINE), 5) == 0]
    ).max()


TURN = np.arange(90) * 4.0
MOVES = {
    "specimen": lambda g: counted(g, 1, (0.45, -0.45, 0)),
    "axis": lambda g: counted(dataclasses.replace(g, offset=0.8), 1),
    "magnification": lambda g: counted(dataclasses.replace(g, source_to_detector=103), 1),
}


@pytest.mark.parametrize("name", MOVES)
def test_a_channel_that_moved_is_lined_up_and_said(tmp_path, name):
    geometry = cone(TURN)
    files = saved(tmp_path, "low.npz", counted(geometry, 0), geometry), tmp_path / "high.npz"
    saved(tmp_path, "high.npz", MOVES[name](geometry), geometry)
    scan, said = load(*files, axes="views,rows,detectors")
    assert f"channel 1 was lined up with channel 0: the {name}" in said
    assert false_iodine(gr.reconstruct(scan, grid=GRID).image) < 2

    as_recorded = gr.load(*files, axes="views,rows,detectors", line_up=False)
    with pytest.warns(gr.InputWarning) as warned:
        assert false_iodine(gr.reconstruct(as_recorded, grid=GRID).image) > 5
    assert "does not line up" in str(warned[-1].message)
    np.testing.assert_allclose(gr.line_up(as_recorded).sinogram, scan.sinogram, atol=1e-6)


@pytest.mark.parametrize("output", ["r.h5", "r.zarr"])
def test_a_cones_channel_is_lined_up_along_z_too(tmp_path, output):
    geometry = cone(TURN, rows=22)
    low = saved(tmp_path, "low.npz", counted(geometry, 0), geometry)
    high = saved(tmp_path, "high.npz", counted(geometry, 1, (0.3, 0.3, 0.6)), geometry)
    said = []
    made = gr.jobs.reconstruct(
        [low, high], tmp_path / output, grid=VOLUME, beam="cone", axes="views,rows,detectors", say=said.append
    )
    assert any("lined up" in line for line in said)
    assert false_iodine(made.held_array()) < 2


@pytest.mark.parametrize("seed", range(6))
def test_channels_that_only_differ_in_contrast_and_noise_are_left(seed):
    geometry = cone(np.arange(40 + 30 * seed) * (360 if seed % 2 else 200) / (40 + 30 * seed))
    photons = 30 * 4**seed
    counts = np.stack([counted(geometry, channel, photons=photons)[0] for channel in (0, 1)])
    scan = gr.Scan.from_counts(counts, geometry.middle_fan(), photons)
    assert gr.line_up(scan).notes == ()


def test_stated_geometries_that_differ_a_little_are_resampled(tmp_path):
    first, other = cone(TURN), cone(TURN, source_to_detector=102.0, offset=-0.6)
    low = saved(tmp_path, "low.npz", counted(first, 0), first, offset=0.0)
    high = saved(tmp_path, "high.npz", counted(other, 1), other, source_to_detector=102.0, offset=-0.6)
    scan = gr.load(low, high, axes="views,rows,detectors", line_up=False)
    assert false_iodine(gr.reconstruct(scan, grid=GRID).image) < 2


@pytest.mark.parametrize(
    ("rows", "views", "feed", "method"),
    [(1, 16, 0, None), (1, 120, 0, None), (1, 90, 0, gr.FBP("hann")), (22, 16, 0, None), (10, 60, 9, None)],
)
def test_interleaved_angles_are_no_worse_than_shared_ones(tmp_path, rows, views, feed, method):
    both = cone(np.arange(2 * views) * (540 if feed else 180) / views, rows)
    both = dataclasses.replace(both, heights=np.linspace(-feed / 2, feed / 2, 2 * views) if feed else None)
    even, odd = both.select_views(slice(0, None, 2)), both.select_views(slice(1, None, 2))
    grid = VOLUME if rows > 1 else GRID
    settings = {"axes": "views,rows,detectors", "beam": "cone" if rows > 1 else "fan"}

    def file(name, geometry, channel):
        heights = {"heights": geometry.heights} if feed else {}
        return saved(tmp_path, name, counted(geometry, channel), geometry, **heights)

    def error_of(*files):
        return error(gr.reconstruct(gr.load(*files, **settings), method, grid=grid).image, truth(grid))

    low = file("low.npz", even, 0)
    assert error_of(low, file("odd.npz", odd, 1)) < 1.03 * error_of(low, file("even.npz", even, 1))


@pytest.mark.parametrize("rows", [3, 22])
def test_views_that_alternate_are_the_same_scan_as_two_files(tmp_path, rows):
    both = cone(np.arange(60) * 6.0, rows)
    counts = np.where((np.arange(60) % 2 == 0)[:, None], counted(both, 0), counted(both, 1))
    settings = {"axes": "views,rows,detectors", "beam": "cone" if rows > 3 else "fan"}
    one = saved(tmp_path, "both.npz", counts, both)
    two = [saved(tmp_path, f"{c}.npz", counts[:, c::2], both.select_views(slice(c, None, 2))) for c in (0, 1)]
    scan = gr.load(one, alternate=2, **settings)
    assert np.array_equal(scan.sinogram, gr.load(*two, **settings).sinogram)
    assert np.array_equal(scan.geometry.angles_deg[scan.weights[0, 1, :, 30] > 0], both.angles_deg[1::2])

    grid = VOLUME if rows > 3 else GRID
    fixed = settings | {"alternate": 2, "grid": grid, "offset": 0}
    whole = gr.jobs.reconstruct(one, tmp_path / "r.h5", **fixed).image
    assert error(gr.jobs.reconstruct(one, tmp_path / "r.zarr", **fixed)[:], whole) < 0.03
    preview = gr.jobs.reconstruct(one, tmp_path / "p.h5", preview=True, **fixed).image
    np.testing.assert_allclose(preview.mean(axis=(0, 2, 3)), whole.mean(axis=(0, 2, 3)), rtol=0.05)


def wandering(kind, views, rows):
    """(views, 2) in mm. What only moves the whole object is left out, since nothing can tell it."""
    rng, angles = np.random.default_rng(1), np.radians(np.arange(views) * 360 / views)
    if kind == "drift":
        return np.outer(np.linspace(-1.5, 1.5, views), [0.5, 0.5 * (rows > 1)])
    shifts = rng.normal(0, 0.5, (views, 2)) * [1, rows > 1]
    waves = np.c_[np.cos(angles), np.sin(angles)]
    return shifts - shifts.mean(axis=0) - waves @ np.linalg.pinv(waves) @ shifts


@pytest.mark.parametrize("kind", ["jitter", "drift"])
@pytest.mark.parametrize(("rows", "output"), [(1, "r.h5"), (26, "r.h5"), (26, "r.zarr")])
@pytest.mark.slow
def test_drift_and_jitter_are_found_on_request(tmp_path, kind, rows, output):
    still = cone(TURN, rows)
    grid = VOLUME if rows > 1 else GRID

    def error_of(geometry, **settings):
        file = saved(tmp_path, "scan.npz", counted(geometry, 0), still)
        beam = "cone" if rows > 1 else "fan"
        settings |= {"grid": grid, "beam": beam, "axes": "views,rows,detectors", "overwrite": True}
        return error(
            gr.jobs.reconstruct(file, tmp_path / output, **settings).held_array(), truth(grid)[:, :1]
        )

    shifts = wandering(kind, 90, rows)
    level = error_of(still)
    assert error_of(still.moved(shifts=shifts), shifts="auto") < 1.3 * level
    np.savetxt(tmp_path / "shifts.txt", shifts, header="across up")
    assert error_of(still.moved(shifts=shifts), shifts=tmp_path / "shifts.txt") < 1.3 * level


def test_jitter_is_suggested_when_the_residual_shows_it():
    still = cone(TURN)
    counts = counted(still.moved(shifts=wandering("jitter", 90, 1)), 0)
    scan = gr.Scan.from_counts(counts, still.middle_fan(), 50_000)
    with pytest.warns(gr.InputWarning, match="--shifts auto"):
        blurred = gr.reconstruct(scan, grid=GRID).image
    right = truth(GRID)[:, :1]
    assert error(gr.reconstruct(gr.correct_drift(scan), grid=GRID).image, right) < 0.6 * error(blurred, right)


def test_a_small_object_on_a_wide_detector_is_judged_by_its_own_edges():
    narrow = scenes.geometry(views=30, detectors=40)
    lines = np.pad(-np.log(scenes.counts(narrow, 3, 5000) / 5000), ((0, 0), (0, 0), (256, 256)))
    wide = gr.FanBeam(
        angles_deg=narrow.angles_deg, detectors=552, pitch=0.2, source_to_axis=252, source_to_detector=420
    )
    assert gr.line_up(gr.Scan(lines, wide)).notes == ()
