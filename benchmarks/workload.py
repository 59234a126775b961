"""The paper's problem, part-way through a run, with each step of an iteration ready to be called."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpurecon as gr
from gpurecon.arrays import channels_last
from gpurecon.backends import get_backend
from gpurecon.backends.operands import Lattice, Pull
from gpurecon.run.setup import set_up
from gpurecon.solver.problem import Problem
from tests import datasets


class Thorax(NamedTuple):
    scan: gr.Scan  # 80 views
    grid: gr.Grid
    truth: np.ndarray
    full_view: np.ndarray  # the FBP of all 640
    dictionary: gr.Dictionary


@functools.cache
def thorax() -> Thorax:
    """The reference thorax, or gpurecon's own where that is absent."""
    if datasets.DATA.is_dir():
        (full, truth), grid = datasets.thorax(), datasets.THORAX_GRID
    else:
        print(f"There is no {datasets.DATA}, so the thorax is gpurecon's own simulation.")
        made = gr.simulate.mouse_thorax()
        full, truth, grid = made.scan, made.truth, made.grid
    image = gr.reconstruct(full, gr.FBP(), grid=grid).image
    return Thorax(full.select_views(slice(None, None, 8)), grid, truth, image, gr.train_dictionary(image))


@functools.cache
def _tenth_iterate() -> np.ndarray:
    scan, grid, *_, dictionary = thorax()
    return channels_last(
        gr.reconstruct(scan, gr.L0TDL.paper(dictionary, iterations=10), grid=grid).image[None]
    )


class Workload:
    STEPS = ("project", "back-project", "code", "rebuild", "Eq. 15", "Algorithm I", "TV", "iteration")

    def __init__(self, backend: str, threads: int | None = None, projector: str = "native") -> None:
        scan, grid, *_, dictionary = thorax()
        self.engine = engine = get_backend(backend, threads=threads, projector=projector)
        self.method = method = gr.L0TDL.paper(dictionary)
        with engine.active():
            problem = Problem.of(scan, grid, engine, progress=False)
            setup = set_up(method, problem)
            solver = setup.solver
            data = setup.readings
            rays = problem.rays()
            sinogram = engine.asarray(problem.sinogram)
            self.image = image = engine.asarray(_tenth_iterate() * data.gains)
            state = {"image": image * grid.pixel, "smooth": image * grid.pixel}
            lattice, atoms = Lattice(*grid.shape, 8), engine.atoms(*dictionary.factors)
            limit, means = (1.128 * method.tolerance * 8) ** 2 * 8, engine.patch_moments(image, lattice).means

            def code() -> Any:
                moments = engine.patch_moments(image, lattice)
                return engine.code_patches(image, lattice, moments, atoms, method.sparsity, limit)

            self.codes = codes = code()
            trust, dual = engine.xp.ones_like(codes.misfit), engine.xp.zeros((2, *image.shape), np.float32)
            arrays = [image + 0.01 * shift for shift in range(1, 7)]
        self._steps: dict[str, Callable[[], Any]] = {
            "project": lambda: engine.project(image, rays),
            "back-project": lambda: engine.back_project(sinogram, rays),
            "code": lambda: code().misfit,
            "rebuild": lambda: engine.rebuild_patches(lattice, means, codes, atoms, trust).target,
            "Eq. 15": lambda: engine.surrogate(image, *arrays[:2], [Pull(*arrays[2:4]), Pull(*arrays[4:])]),
            "Algorithm I": lambda: engine.l0_smooth(image, method.edge_penalty, method.schedule, joint=False),
            "TV": lambda: engine.tv_denoise(image, arrays[0], dual, 8),
            "iteration": lambda: solver.step(state | {"dual": 0 * image}, 0)["image"],
        }

    def run(self, *steps: str) -> None:
        with self.engine.active():
            for step in steps:
                float(self._steps[step]()[0, 0].sum())  # which waits for a GPU

    def needs(self) -> dict[str, tuple[float, float]]:
        """By step, one iteration's least arithmetic, and the bytes that it reads and writes once."""
        values, counts, steps = self.image.size, self.codes.counts.astype(float), len(self.method.schedule)
        image, sinogram, correlations = 4 * values, 4 * 80 * 512 * 8, 4 * 1024 * np.count_nonzero(counts)
        rays = 256**2 * 80 * (45 + 4 * (12 + 2 * 8))  # a shadow, then four cells' weights and channels
        return {
            "project": (rays, 10 * image + 3 * sinogram),
            "back_project": (rays, 28 * image + sinogram),
            "patch_moments": (4 * 8 * values, 2 * image),
            "correlate": (2 * 32 * correlations / 4, 2 * image + correlations),
            "pursue": (1024 * (counts * (counts + 1)).sum(), correlations + 4 * 1024**2),
            "rebuild_patches": (2 * 512 * counts.sum(), 3 * image + 8 * counts.sum()),
            "surrogate": (10 * values, 8 * image),
            "l0_right_side": (steps * 20 * values, steps * 3 * image),
            "cuFFT": (steps * 5 * 16 * values, steps * 4 * image),
            "l0_solve": (steps * 2 * values, steps * 4 * image),
        }
