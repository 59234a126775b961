"""Faultless scans of any dose, number of views, beam and size, and the default's error on them over FBP's."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion, gaussian_filter1d

import gpurecon as gr
from tests import scenes, solids

WINDOWS = ("ramp", "cosine", "hann")


class Made(NamedTuple):
    scan: gr.Scan
    grid: gr.Grid
    truth: np.ndarray
    label: str


def limb(rng):
    """Discs of x, y, radius and 1/mm: soft tissue off the axis, with hollow bones and grains."""
    radius, tissue = rng.uniform(6.5, 9.5), rng.uniform(0.02, 0.11)
    middle = (10.5 - radius) * rng.random() * np.exp(2j * np.pi * rng.random())
    discs = [(middle.real, middle.imag, radius, tissue)]
    for turn in np.arange(5) / 5 + rng.random():
        at = middle + radius * rng.uniform(0.45, 0.62) * np.exp(2j * np.pi * turn)
        size, density = radius * rng.uniform(0.05, 0.25), tissue * rng.uniform(1, 4)
        discs.append((at.real, at.imag, size, density))
        if size > 0.12 * radius:
            discs.append((at.real, at.imag, size * rng.uniform(0.4, 0.85), -density))
    return discs


def made(seed, beam, size, views, photons, channels=1, blur=0.0):
    """`beam` is flat, curved, parallel, half fan or cone. `blur` is the detector's, in cells."""
    rng, cells = np.random.default_rng(seed), size + 5
    discs, grid = limb(rng), gr.Grid((size, size + 3), 23 / size, 5 if beam == "cone" else None)
    if beam == "cone":
        geometry = solids.cone(views, cells, 11, offset=0.3)
        rods = [((x, y, 0), (radius, radius, 1e3), value) for x, y, radius, value in discs]
        lines, truth = solids.line_integrals(geometry, rods)[:, None], solids.picture(grid, rods)[:, None]
    else:
        if beam == "half fan":
            geometry = scenes.geometry("flat", views, 2 * cells // 3, width=16, offset=6.8)
        else:
            geometry = scenes.geometry(beam, views, cells, 180 if beam == "parallel" else 360, offset=0.2)
        lines, truth = scenes.line_integrals(geometry, discs), scenes.picture(grid, discs)
    fading = np.linspace(1, 0.5, channels)[:, None, None]
    lines = gaussian_filter1d(lines, blur, axis=-1) if blur else lines
    scan = gr.Scan.from_counts(rng.poisson(photons * np.exp(-fading * lines)), geometry, photons)
    return Made(
        scan, grid, fading * truth, f"{beam}, {size}², {channels} ch, {views} views, {photons:.0f} photons"
    )


def drawn(seed, largest=150):
    """From 37 to 700 views, and 300 to a million photons."""
    rng = np.random.default_rng(seed)
    beam = (*scenes.BEAMS, "half fan", "cone")[seed % 5]
    size = int(rng.integers(47, 70) if beam == "cone" else rng.integers(67, largest))
    views = round(np.exp(rng.uniform(np.log(37), np.log(200 if beam == "cone" else 700))))
    photons = 10 ** rng.uniform(2.5, 6)
    return made(seed, beam, size, views, photons, int(rng.choice([1, 1, 2, 5])), rng.choice([0, 0.7]))


def errors(image, truth):
    """In the field of view, and in the soft tissue alone."""
    plane = truth.reshape(-1, *truth.shape[-2:])[0]
    values, counts = np.unique(plane[plane > 0].round(7), return_counts=True)
    tissue = binary_erosion(np.isclose(plane, values[counts.argmax()], atol=1e-6), iterations=2)
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in plane.shape)
    in_view = np.hypot(rows[:, None], columns) < len(rows) / 2 - 1
    return np.array([scenes.relative_error(image[..., at], truth[..., at]) for at in (in_view, tissue)])


def over_best_fbp(image, case):
    filtered = [gr.reconstruct(case.scan, gr.FBP(window), grid=case.grid).image for window in WINDOWS]
    return errors(image, case.truth) / np.min([errors(each, case.truth) for each in filtered], axis=0)
