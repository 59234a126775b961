"""Beam hardening of single channels, corrected with no spectrum.

FBP is linear, so that of y + a·y² + b·y³ is a sum of three images. The coefficients are those that make the
object's main material most uniform. It is exact only for an object of one material.
"""

import warnings

import numpy as np

from gpurecon.arrays import as_volume, to_host
from gpurecon.errors import InputWarning, check_type
from gpurecon.geometry import ConeBeam, Grid
from gpurecon.methods import FBP
from gpurecon.preprocessing import Polynomials, with_polynomials
from gpurecon.reconstruct import reconstructed
from gpurecon.run.options import Options
from gpurecon.run.stack import guide_slice
from gpurecon.scan import Scan

_SIDE = 128  # pixels
_MOST_VIEWS = 240
_FIRST_SPREAD = 0.1  # of the main material's level, within which a pixel counts as that material
_LEAST_SPREAD = 0.01
_LEAST_AREA = 0.15  # of the object


def _powers_in_one_slice(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The FBP of y, y² and y³ as (channels, 3, rows, columns); and each channel's thickest y."""
    geometry = scan.geometry
    if isinstance(geometry, ConeBeam):
        row = geometry.central_row
    elif scan.slices:
        row = guide_slice(scan)
    else:
        row = 0
    lines = to_host(as_volume(scan.filled_sinogram())[row].copy())
    views = geometry.path_order
    if geometry.is_helical:
        turn = round(360 / geometry.angle_step_deg)
        views = views[max(0, (len(views) - turn) // 2) :][:turn]
    views = np.sort(views[:: max(1, len(views) // _MOST_VIEWS)])
    lines = lines[:, views]
    powers = np.concatenate([np.stack([own, own**2, own**3]) for own in lines])
    fan = geometry.select_views(views).middle_fan()
    grid = Grid(min(_SIDE, fan.detectors))
    ramp = FBP("hann", min(1.0, grid.shape[0] / fan.detectors), extrapolate=False)
    image = reconstructed(Scan(powers, fan), ramp, grid, Options(backend="numba", checked=False)).image
    return image.reshape(len(lines), 3, *grid.shape), np.quantile(lines, 0.999, axis=(1, 2))


def _fitted(images: np.ndarray, thickest: float) -> tuple[float, float] | None:
    """By least squares on the pixels of the main material, which are chosen more narrowly each time."""
    from scipy import ndimage
    from skimage.filters import threshold_otsu

    images = ndimage.gaussian_filter(images.astype(float), (0, 1, 1))
    solid = images[0] > threshold_otsu(np.minimum(images[0], np.quantile(images[0], 0.9)))
    inner = ndimage.binary_erosion(solid, iterations=3)
    if inner.sum() < 50 or thickest <= 0:
        return None
    scales = np.array([1, 1 / thickest, 1 / thickest**2])
    terms = images * scales[:, None, None]
    coefficients = np.array([1.0, 0, 0])
    spread = _FIRST_SPREAD
    for _ in range(8):
        image = np.tensordot(coefficients, terms, 1)
        level = np.median(image[inner])
        main = inner & ndimage.binary_erosion(np.abs(image / level - 1) < 2 * spread)
        if main.sum() < _LEAST_AREA * inner.sum():
            return None
        values = terms[:, main]
        # The noise grows with the slope, so each term is judged at the same mean, and the cubic is held back.
        shapes = values / values.mean(axis=1, keepdims=True) - 1
        scatter = shapes @ shapes.T / main.sum() + np.diag([0, 0, (_LEAST_SPREAD / 4) ** 2])
        coefficients = np.linalg.solve(scatter + 1e-12 * np.eye(3), np.ones(3)) / values.mean(axis=1)
        coefficients /= coefficients[0]
        rest = coefficients @ values
        spread = max(_LEAST_SPREAD, min(spread, 2 * np.median(np.abs(rest / np.median(rest) - 1))))
    shares = np.linspace(0, 1, 20)
    slopes = 1 + 2 * coefficients[1] * shares + 3 * coefficients[2] * shares**2
    if slopes.min() < 0.9 or slopes.max() > 6:  # no spectrum does that
        return None
    return float(coefficients[1] * scales[1]), float(coefficients[2] * scales[2])


def hardening_polynomials(scan: Scan) -> Polynomials:
    images, thickest = _powers_in_one_slice(scan)
    fits = [_fitted(own, float(top)) for own, top in zip(images, thickest, strict=True)]
    if None in fits:
        warnings.warn(
            f"channel {fits.index(None)} shows no uniform material with cupping, so its beam hardening is "
            "left as it is",
            InputWarning,
            stacklevel=3,
        )
    return tuple(fit or (0.0, 0.0) for fit in fits)


def correct_beam_hardening(scan: Scan) -> Scan:
    """Take the cupping out of each channel, with no spectrum. The object should be mostly of one material.

    Returns a new scan, whose line integrals y have become y + a·y² + b·y³. Thin parts keep their attenuation.
    Its `notes` give a and b. For concentrations use `gr.reconstruct_materials`, on the scan as it was.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    return with_polynomials(scan, hardening_polynomials(scan))
