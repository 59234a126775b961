"""The paper's iteration from the fastest parts that other libraries offer, and svmbir.

ASTRA's system matrix in SciPy, split by subset, in float32, with all channels in one product and the
subset's rows on all cores. SPAMS's OMP on only the patches that need atoms. OpenCV's l0Smooth.
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor

import astra
import cv2
import numpy as np
import scipy.sparse
import spams
import svmbir
from numpy.lib.stride_tricks import sliding_window_view

import gpurecon as gr


def astra_projector(geometry: gr.FanBeam, grid: gr.Grid) -> int:
    half = grid.shape[0] * grid.spacing / 2
    rays = astra.create_proj_geom(
        "fanflat", geometry.pitch, geometry.detectors, np.radians(geometry.angles_deg),
        geometry.source_to_axis, geometry.source_to_detector - geometry.source_to_axis,
    )  # fmt: skip
    return astra.create_projector(
        "line_fanflat", rays, astra.create_vol_geom(*grid.shape, -half, half, -half, half)
    )


def astra_pair(projector: int, image: np.ndarray) -> None:
    """Project and back-project each channel, by ASTRA itself."""
    for channel in image:
        stored, sinogram = astra.create_sino(channel, projector)
        astra.data2d.delete([stored, astra.create_backprojection(sinogram, projector)[0]])


class Matrix:
    """A sparse matrix and its transpose, each by rows, cut into one band for each thread."""

    def __init__(self, matrix: scipy.sparse.csr_matrix, threads: int) -> None:
        def bands(whole: scipy.sparse.csr_matrix) -> list[scipy.sparse.csr_matrix]:
            return [whole[rows] for rows in np.array_split(np.arange(whole.shape[0]), threads)]

        self._forward, self._backward = bands(matrix), bands(matrix.T.tocsr())
        self._pool = ThreadPoolExecutor(threads)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self._pool.map(lambda band: band @ pixels, self._forward)))

    def T(self, rays: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self._pool.map(lambda band: band @ rays, self._backward)))


class Pipeline:
    """ℓ0TDL with a row of Table 1. Images are (rows, columns, channels), scaled to equal RMS."""

    def __init__(self, scan: gr.Scan, grid: gr.Grid, method: gr.L0TDL, threads: int) -> None:
        self.method, self.threads, self.shape = method, threads, (*grid.shape, scan.channels)
        cv2.setNumThreads(threads)
        self._pool = ThreadPoolExecutor(threads)
        self.projector = astra_projector(scan.geometry, grid)
        matrix = astra.matrix.get(astra.projector.matrix(self.projector)).astype(np.float32)
        self.whole = Matrix(matrix, threads)
        squares = (scan.sinogram**2).mean(axis=(1, 2))
        self.gains = np.sqrt(squares.mean() / squares)
        measured = scan.sinogram.transpose(1, 2, 0) * self.gains
        rays = np.arange(matrix.shape[0]).reshape(measured.shape[:2])
        self.subsets = [
            (Matrix(matrix[rays[first::10].ravel()], threads), measured[first::10].reshape(-1, scan.channels))
            for first in (0, 5, 2, 7, 4, 9, 1, 6, 3, 8)
        ]
        self.curvature = np.maximum(self.whole.T(self.whole(np.ones((matrix.shape[1], 1), np.float32))), 1e-6)

        atoms = np.einsum("ki,kj,kc->kijc", *method.dictionary.factors)
        self.patch, self.atoms = atoms.shape[1], np.ascontiguousarray(atoms.reshape(len(atoms), -1))
        covering = np.convolve(np.ones(grid.shape[0] - self.patch + 1), np.ones(self.patch))
        self.coverage = np.float32(np.outer(covering, covering))[..., None]
        self.rho = self.curvature.sum() / self.coverage.sum()
        self.image = gr.reconstruct(scan, gr.FBP(), grid=grid).image.transpose(1, 2, 0) * self.gains
        self.smooth, self.dual = self.image.copy(), np.zeros_like(self.image)

    def coded_sum(self, image: np.ndarray) -> np.ndarray:
        """The sum of all coded patches over each pixel. Means and energies come from box filters."""
        size, (rows, columns, channels) = self.patch, self.shape

        def box(values: np.ndarray, anchor: int) -> np.ndarray:
            return cv2.boxFilter(values, -1, (size, size), None, (anchor, anchor), False, cv2.BORDER_CONSTANT)

        means = box(image, 0) / size**2
        means[rows - size + 1 :] = means[:, columns - size + 1 :] = 0
        energy = (box(image * image, 0) - size**2 * means**2).sum(axis=2)[: 1 - size, : 1 - size]
        limit = (1.128 * self.method.tolerance * size) ** 2 * channels
        tops, lefts = np.nonzero(energy > limit)
        patches = sliding_window_view(image, (size, size, channels))[tops, lefts, 0]
        patches -= means[tops, lefts][:, None, None]
        codes = spams.omp(
            patches.reshape(len(tops), -1).T,
            self.atoms.T,
            L=self.method.sparsity,
            eps=limit,
            numThreads=self.threads,
        )
        rebuilt = (codes.T @ self.atoms).reshape(len(tops), size * size, channels)
        within = np.add.outer(np.arange(size) * columns, np.arange(size)).ravel()
        pixels = np.add.outer(tops * columns + lefts, within).ravel()
        spread = scipy.sparse.csc_matrix(
            (np.ones(len(pixels), np.float32), pixels, np.arange(len(pixels) + 1)),
            (rows * columns, len(pixels)),
        )
        return box(means, size - 1) + (spread @ rebuilt.reshape(-1, channels)).reshape(self.shape)

    def smoothed(self, image: np.ndarray) -> np.ndarray:
        def one(plane: np.ndarray) -> np.ndarray:
            return cv2.ximgproc.l0Smooth(plane, None, self.method.edge_penalty, self.method.tau_growth)

        return np.stack(list(self._pool.map(one, np.ascontiguousarray(image.transpose(2, 0, 1)))), axis=2)

    def step(self) -> None:
        pixels = self.image.reshape(-1, self.shape[2])
        for index, (matrix, measured) in enumerate(self.subsets):
            gradient = 10 * matrix.T(matrix(pixels) - measured)
            if index < 9:
                pixels = np.maximum(pixels - gradient / self.curvature, 0)
        image, curvature = pixels.reshape(self.shape), self.curvature.reshape(self.coverage.shape)
        weight, beta = self.method.dictionary_weight * self.rho, self.method.smoothing_weight * self.rho
        slope = gradient.reshape(self.shape) + weight * (self.coverage * image - self.coded_sum(image))
        image = image - (slope + beta * (image - self.smooth - self.dual)) / (
            curvature + weight * self.coverage + beta
        )
        self.smooth = self.smoothed(image - self.dual)
        self.dual += self.smooth - image
        self.image = np.maximum(image, 0)

    def attenuation(self) -> np.ndarray:
        return (self.image / self.gains).transpose(2, 0, 1)


class Svmbir:
    """svmbir's default on each channel, with all slices at once and transmission weights.

    It keeps its system matrix on disk."""

    def __init__(self, scan: gr.Scan, grid: gr.Grid, threads: int) -> None:
        self._scan, self._grid, self._threads, self._cache = (
            scan,
            grid,
            threads,
            tempfile.TemporaryDirectory(),
        )

    def __call__(self) -> np.ndarray:
        geometry, (rows, columns) = self._scan.geometry, self._grid.shape
        stack = self._scan.sinogram.reshape(-1, *self._scan.sinogram.shape[-3:])
        return np.stack([
            svmbir.recon(
                channel, np.pi / 2 - np.radians(geometry.angles_deg), geometry="fan-flat",
                dist_source_detector=geometry.source_to_detector, magnification=geometry.magnification,
                num_rows=rows, num_cols=columns, delta_channel=geometry.pitch, delta_pixel=self._grid.spacing,
                weight_type="transmission", num_threads=self._threads, svmbir_lib_path=self._cache.name,
                verbose=0,
            )
            for channel in stack.transpose(1, 2, 0, 3)
        ], axis=1).reshape(*self._scan.sinogram.shape[:-2], rows, columns)  # fmt: skip
