"""Comparing every operation of a backend with the NumPy one, on a tiny, lopsided problem."""

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.numpy import NumpyBackend
from gpurecon.backends.operands import Lattice, Pull
from gpurecon.geometry import FanBeam, Grid

TOLERANCE = 1e-3


def _results(backend: Backend, channels: int, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(channels)
    image, other, positive = (backend.asarray(rng.random((*shape, channels)) + low) for low in (0, -0.5, 0.1))
    sinogram = backend.asarray(rng.random((5, 37, channels)))
    out = {}
    for name, curved in (("flat", False), ("curved", True)):
        geometry = FanBeam(
            angles_deg=np.array([-20, 0, 47, 90, 215]), detectors=37, pitch=36 / 37, offset=1.3,
            source_to_axis=40, source_to_detector=65, curved=curved,
        )  # fmt: skip
        rays = backend.rays(geometry, Grid(shape, 17 / max(shape)))
        out[f"project ({name})"] = backend.project(image, rays)
        out[f"back-project ({name})"] = backend.back_project(sinogram, rays)
        out[f"FBP back-project ({name})"] = backend.back_project(sinogram, rays, fbp=True)
    out["residual"] = backend.residual(image, rays, sinogram, sinogram)
    out["descend"] = backend.descend(image, sinogram, rays, 0.1 * positive, 0.0)
    out["Eq. 15"] = backend.surrogate(image, other, positive, [Pull(positive, other), Pull(image, positive)])

    lattice = Lattice(*shape, 6, stride=2, row_shift=1)
    factors = [rng.standard_normal((150, length)) for length in (6, 6, channels)]
    atoms = backend.atoms(*(factor / np.linalg.norm(factor, axis=1, keepdims=True) for factor in factors))
    moments = backend.patch_moments(image, lattice)
    out["patch means"], out["patch energy"] = moments
    out["extract patches"] = backend.extract_patches(
        image, lattice, moments.means, (np.array([0, 2]), np.array([1, 0]))
    )
    codes = backend.code_patches(image, lattice, moments, atoms, 4, 2.75 * channels)
    out["MOMP"] = codes.misfit
    out["patch trust"], out["rebuild patches"] = backend.rebuild_patches(
        lattice, moments.means, codes, atoms, codes.misfit
    )

    for name, joint in (("ℓ0 smoothing", False), ("joint ℓ0 smoothing", True)):
        out[name] = backend.l0_smooth(image, 0.03, [0.1, 1.0, 30.0], joint=joint)
    out["TV"] = backend.tv_denoise(image, 0.1 * positive, backend.xp.zeros((2, *image.shape), np.float32), 3)
    out["low rank"] = backend.shrink_singular_values(image, 4.0)
    return {name: to_host(values) for name, values in out.items()}


def disagreement(
    backend: Backend, channels: tuple[int, ...] = (3, 8), shape: tuple[int, int] = (19, 14)
) -> dict[str, float]:
    """For each operation, its largest error over the largest right value."""
    errors: dict[str, float] = {}
    for count in channels:
        with backend.active():
            found = _results(backend, count, shape)
        for name, right in _results(NumpyBackend(), count, shape).items():
            error = np.abs(found[name] - right).max() / np.abs(right).max()
            errors[name] = float(np.maximum(error, errors.get(name, 0)))  # keeps a NaN
    return errors
