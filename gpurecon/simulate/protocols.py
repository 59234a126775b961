"""The paper's two scans, and a cone and a helix, simulated."""

import math
from typing import Any

import numpy as np

from gpurecon.arrays import host_memory
from gpurecon.errors import InputError, brief, check_count
from gpurecon.geometry import ConeBeam, FanBeam, Grid
from gpurecon.materials import Spectrum
from gpurecon.simulate import bodies, phantoms
from gpurecon.simulate.detector import Simulation, check_photons_and_seed, measure

THORAX_BINS_KEV = (16, 22, 25, 28, 31, 34, 37, 41, 50)
# The paper gives neither bins nor spectrum for its mouse. These put an edge at gold's K-edge, 80.7 keV.
GOLD_BINS_KEV = (22, 28, 33, 38, 43, 48, 53, 58, 63, 70, 80.7, 88, 98, 120)
CONE_BINS_KEV = (22, 28, 33.2, 40, 48, 58, 80)
MAX_VIEWS = 10**6
_BYTES_FOR_VOXEL = 500  # over all materials and channels
_BYTES_FOR_RAY = 500


def full_turn(views: int) -> np.ndarray:
    """So many evenly spread angles, in degrees from 0 up to 360."""
    return np.linspace(0, 360, check_count("views", views, most=MAX_VIEWS), endpoint=False)


def evenly(views: int, out_of: int) -> np.ndarray:
    """Indices for `Scan.select_views` that keep `views` of `out_of`, as evenly spread as they can be."""
    return np.arange(check_count("views", views, most=out_of)) * out_of // views


def _check_protocol(size: int, views: int, photons: float, seed: int, *, sides: int) -> None:
    """Before the phantom is painted. `sides` is 2 for a slice and 3 for a volume."""
    check_photons_and_seed(photons, seed)
    size = check_count("size", size, least=16)
    views = check_count("views", views, most=MAX_VIEWS)
    if (
        needed := _BYTES_FOR_VOXEL * size**sides + _BYTES_FOR_RAY * views * size ** (sides - 1)
    ) > host_memory():
        raise InputError(
            f"a simulation of size {brief(size)} with {views} views needs {brief(needed)} bytes, and this "
            f"machine has {host_memory():,}; use a smaller size or fewer views"
        )


def mouse_thorax(
    *, views: int = 640, photons: float = 5000, size: int = 256, seed: int = 0, noise: bool = True
) -> Simulation:
    """The paper's simulation: 1.2% iodine in the blood, 50 kVp, 8 bins, 512 cells, 256² pixels of 0.15 mm.

    Another `size` changes pixels and cells together, and keeps the field of view. The other arguments are
    those of `measure`. Returns a `Simulation`.
    """
    _check_protocol(size, views, photons, seed, sides=2)
    geometry = FanBeam(
        angles_deg=full_turn(views),
        detectors=2 * size,
        pitch=25.6 / size,
        source_to_axis=132,
        source_to_detector=180,
    )
    return measure(
        phantoms.thorax(4 * size, seed),
        geometry,
        Grid(size, 38.4 / size),
        spectrum=Spectrum.tube(50),
        bin_edges_kev=THORAX_BINS_KEV,
        photons=photons,
        noise=noise,
        seed=seed,
    )


def gold_mouse(
    *, views: int = 371, photons: float = 50_000, size: int = 512, seed: int = 0, noise: bool = True
) -> Simulation:
    """A simulated stand-in for the paper's measured mouse, in its geometry.

    Gold nanoparticles in the blood, 13 bins, 512² pixels over 18.41 mm, a 1.0 mm detector offset, and
    uneven cell gains that make rings. The arguments and the result are those of `mouse_thorax`.
    """
    _check_protocol(size, views, photons, seed, sides=2)
    geometry = FanBeam(
        angles_deg=full_turn(views),
        detectors=size,
        pitch=0.11 * 512 / size,
        offset=1.0,
        source_to_axis=158,
        source_to_detector=255,
    )
    return measure(
        phantoms.thorax(2 * size, seed, "gold", 15.0),
        geometry,
        Grid(size, 18.41 / size),
        spectrum=Spectrum.tube(120, {"Al": 1.8}),
        bin_edges_kev=GOLD_BINS_KEV,
        photons=photons,
        noise=noise,
        gain_spread=0.005 if noise else 0,
        seed=seed,
    )


def _cone_scan(geometry: ConeBeam, slices: int, size: int, seed: int, **settings: Any) -> Simulation:
    grid = Grid(size, 38.4 / size, slices)
    length = max(map(abs, geometry.crossed_heights(15.0)))
    phantom = bodies.mouse(2 * size, 4 * math.ceil(length / grid.spacing) + 2 * (slices % 2), seed)
    spectrum = Spectrum.tube(80, {"Al": 2})
    return measure(
        phantom, geometry, grid, spectrum=spectrum, bin_edges_kev=CONE_BINS_KEV, seed=seed, **settings
    )


def _cone(size: int, **values: Any) -> ConeBeam:
    return ConeBeam(
        detectors=3 * size // 2, pitch=34.0 / size, source_to_axis=90, source_to_detector=120, **values
    )


def mouse_cone(
    *, views: int = 60, photons: float = 4000, size: int = 96, seed: int = 0, noise: bool = True
) -> Simulation:
    """A cone-beam scan of a mouse that is longer than the beam: 80 kVp, 6 bins, `size`² × `size`/2 voxels.

    The arguments and the result are those of `mouse_thorax`.
    """
    _check_protocol(size, views, photons, seed, sides=3)
    geometry = _cone(size, angles_deg=full_turn(views), rows=round(0.8 * size))
    return _cone_scan(geometry, size // 2, size, seed, photons=photons, noise=noise)


def mouse_helix(
    *, views: int = 210, photons: float = 4000, size: int = 96, seed: int = 0, noise: bool = True
) -> Simulation:
    """As `mouse_cone`, with a third of its rows, on three and a half turns of a helix of pitch 1."""
    _check_protocol(size, views, photons, seed, sides=3)
    along = np.arange(views) / views
    rows = round(0.8 * size / 3)
    heights = 3.5 * (along - along.mean()) * np.ptp(_cone(size, angles_deg=[0], rows=rows).beam_limits)
    geometry = _cone(size, angles_deg=3.5 * 360 * along, rows=rows, heights=heights)
    return _cone_scan(geometry, size // 2, size, seed, photons=photons, noise=noise)
