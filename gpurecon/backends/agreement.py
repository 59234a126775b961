"""Comparing every operation of a backend with the NumPy one, on a tiny, lopsided problem."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.base import Backend
from gpurecon.backends.edges import GuideShape
from gpurecon.backends.lazy import computed, lazy, medians, shifted, taken
from gpurecon.backends.numpy import NumpyBackend
from gpurecon.backends.operands import Lattice, Momentum, Pull, Subset, gradient_axes
from gpurecon.geometry import ConeBeam, FanBeam, Grid

TOLERANCE = 1e-3
_LARGE = 2**16  # values
SHAPES = ((19, 14, 1, 8), (13, 10, 6, 3))  # a slice and a volume


def _beams(slices: int) -> Iterator[tuple[str, FanBeam]]:
    fan: dict[str, Any] = {
        "angles_deg": np.array([-20, 160, 90, 35, 215]),
        "detectors": 37,
        "pitch": 36 / 37,
        "offset": 1.3,
        "source_to_axis": 40,
        "source_to_detector": 65,
    }
    rows: dict[str, Any] = {"rows": 11, "row_pitch": 0.8, "row_offset": -0.7, "heights": [-3, 0, 0.4, 1, 5]}
    for name, curved in (("flat", False), ("curved", True)):
        yield name, FanBeam(**fan, curved=curved)
        if slices > 1:
            yield f"{name} cone", ConeBeam(**fan, **rows, curved=curved, roll_deg=9 if curved else -4)
    if slices > 1:
        yield "upright cone", ConeBeam(**fan, **rows, curved=True)
        spots = np.array([[0, 0], [1, -2], [-3, 1], [2, 2], [-1, 0.5]])
        pose = {"slant_deg": 12, "tilt_deg": -7, "lean_deg": 9, "axis_shift": 8}
        yield "posed cone", ConeBeam(**fan, **rows, roll_deg=5).moved(**pose, source_shifts=spots)


def _projections(
    backend: Backend, rng: np.random.Generator, image: Array, positive: Array
) -> dict[str, Array]:
    rows, columns, slices, channels = image.shape
    out = {}
    curvature = backend.asarray(3000 * lazy(positive))
    for name, geometry in _beams(slices):
        sinogram = backend.asarray(rng.random((5, 37, geometry.rows_for(slices), channels)))
        rays = backend.rays(geometry, Grid((rows, columns), 17 / max(rows, columns), slices, 0.9, 0.3))
        out[f"project ({name})"] = backend.project(image, rays)
        out[f"back-project ({name})"] = backend.back_project(sinogram, rays)
        out[f"FBP back-project ({name})"] = backend.back_project(sinogram, rays, fbp=True)
        out[f"added back-projection ({name})"] = total = backend.contiguous(positive)
        backend.add_back_projection(total, sinogram, rays, fbp=True)
        if rays.warp:
            undone = replace(rays.warp.undone(), matrices=backend.asarray(rays.warp.matrices[:, ::-1]))
            out["views set upright"] = backend.warped(out[f"project ({name})"], undone)
        if geometry.curved or rays.warp:
            out[f"residual ({name})"] = backend.residual(image, rays, sinogram, sinogram, 1.5)
            steps = [Subset(rays, sinogram, sinogram).part(index, 2) for index in (1, 0)]
            out[f"sweep ({name})"] = backend.sweep(image, steps, curvature, 0.1)
            need = backend.asarray(1 + rng.random((rows, columns, slices, 1)))
            out[f"curvature ({name})"], out[f"largest curvature ({name})"] = backend.curvatures(need, steps)
    return out


def _patches(backend: Backend, rng: np.random.Generator, image: Array) -> dict[str, Array]:
    rows, columns, slices, channels = image.shape
    depth = min(slices, 3)
    out = {}
    lattice = Lattice(
        rows, columns, 6, 2, row_shift=1, slices=slices, depth=depth, slice_shift=int(depth > 1)
    )
    factors = [rng.standard_normal((150, length)) for length in (6, 6, channels, depth)]
    factors = [
        (factor / np.linalg.norm(factor, axis=1, keepdims=True)).astype(np.float32)
        for factor in factors[: 3 + (depth > 1)]
    ]
    atoms = backend.atoms(*factors)
    moments = backend.patch_moments(image, lattice)
    out["patch means"], out["patch energy"] = moments
    codes = backend.code_patches(image, lattice, moments, atoms, 4, 2.75 * channels * depth)
    out["MOMP"] = codes.misfit
    at = np.unravel_index(np.arange(1, np.prod(lattice.shape)), lattice.shape)
    examples = backend.examples(image, lattice, moments.means, at, 3.0)
    sample = np.array([2, 0, len(at[0]) - 1])
    out["extract patches"] = examples.residuals(sample)
    out["uses of atoms"] = examples.refit(factors, codes)
    out["K-CPD's refit"] = np.hstack(factors)
    out["K-CPD's residuals"] = examples.residuals(sample)
    rebuilt = backend.rebuild_patches(lattice, moments.means, codes, atoms, codes.misfit)
    return out | {"patch trust": rebuilt.weight, "rebuild patches": rebuilt.target}


def _formulas(image: Array, other: Array) -> dict[str, Array]:
    a = lazy(image)
    b = lazy(other)
    before, after = shifted(a, 1, (-2, 1))
    mixed = np.where((a > 0.5) & ~(b < 0), np.sqrt(a) * np.exp(-b), np.log(a + 1) / (2 + abs(b)) ** 1.5)
    many = (
        a.reshape(-1, 1, a.shape[3]) * b.reshape(-1, 1)[: _LARGE // a.size + 1]
    )  # large arrays take other kernels
    large = lazy(computed(many))
    return {
        "large formula": np.where(large > 0, np.sqrt(abs(large)), 1 - shifted(large, 0, [1])[0]),
        "large sums": (large * large).sum(axis=1) + abs(large).mean() + large.max(axis=0)[:1],
        "large medians": medians(large, large > 0),
        "formula": np.maximum(mixed, before - after) + taken(b, np.array([2]), 0),
        "sums": (a * b).sum(axis=(0, 2)),
        "mean and extremes": (a + b).mean() + b.max(axis=3, keepdims=True) * a.min(),
        "medians": medians(a, b > 0),
    }


def _results(backend: Backend, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(shape[3])
    image, other, positive = (backend.asarray(rng.random(shape) + low) for low in (0, -0.5, 0.1))
    out = (
        _projections(backend, rng, image, positive) | _patches(backend, rng, image) | _formulas(image, other)
    )
    pulls = [Pull(positive, other), Pull(image, positive, 0.7)]
    out["Eq. 15"] = backend.surrogate(image, other.copy(), positive, pulls)
    for name, joint in (("ℓ0 smoothing", False), ("joint ℓ0 smoothing", True)):
        out[name] = backend.l0_smooth(image, 0.03, [0.1, 1.0, 30.0], joint=joint, aspect=0.8)
    dual = backend.xp.zeros((gradient_axes(shape), *shape), np.float32)
    out["TV"] = backend.tv_denoise(image, computed(0.1 * lazy(positive)), dual, 3, 0.8)
    guide = 3 * rng.standard_normal((gradient_axes(shape), *shape[:3]))
    guide[0, -1] = guide[1, :, -1] = guide[2:, :, :, -1] = 0
    out["guided TV"] = backend.tv_denoise(image, positive, dual, 3, 0.8, backend.asarray(guide))
    basis = backend.asarray(rng.standard_normal((shape[3],) * 2))
    first = backend.asarray(rng.random((*shape[:3], 1)))
    out["mix"] = backend.mix(other, basis)
    weak = backend.asarray(rng.random((*shape[:3], shape[3] - 1)))
    out["recombine"], out["momentum"] = backend.recombine(
        None, other, basis, -0.2, Momentum(image, 0.6, None)
    )
    out["recombine apart"], out["weak momentum"] = backend.recombine(
        first, weak, basis, 0.1, Momentum(image, 0.6, first)
    )
    out["three pulls"] = backend.pulled(other, [*pulls, Pull(positive, image, 0.2)])
    out["edge guide"] = backend.edge_guide(image, basis, 0.8, GuideShape(1.3, 0.5, 1.0, 2.0))
    out["FBP's filter"] = backend.contiguous(backend.convolution(rng.random(shape[1] + 2))(other))
    out["low rank"] = backend.shrink_singular_values(image, 4.0)
    return {name: to_host(values) for name, values in out.items()}


def disagreement(backend: Backend, shapes: Sequence[tuple[int, ...]] = SHAPES) -> dict[str, float]:
    """For each operation, its largest error over the largest right value, on images of these shapes."""
    errors: dict[str, float] = {}
    for shape in shapes:
        with backend.active():
            found = _results(backend, shape)
        for name, right in _results(NumpyBackend(), shape).items():
            error = np.abs(found[name] - right).max() / np.abs(right).max()
            errors[name] = float(np.maximum(error, errors.get(name, 0)))  # keeps a NaN
    return errors
