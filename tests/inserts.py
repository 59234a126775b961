"""A body with small inserts of known concentration, slabs to calibrate with, and what maps read of them."""

from typing import NamedTuple

import numpy as np

import gpurecon as gr
from gpurecon.simulate.canvas import dissolved


class Insert(NamedTuple):
    material: int
    diameter: float
    x: float
    y: float


def body(grid, agents, seed=0, diameters=(1, 2, 4), fine=3):
    """A phantom with bones and a lung, and each agent's {name: mg/mL} in a row of rods or balls."""
    rng, half = np.random.default_rng(seed), grid.shape[0] * grid.pixel / 2
    phantom = gr.simulate.Phantom(fine * grid.shape[0], slices=grid.slices and fine * grid.slices)

    def shape(x, y, a, b, c, tilt=0):
        return (
            phantom.ellipsoid((x, y, 0), (a, b, c), tilt)
            if grid.slices
            else phantom.ellipse(x, y, a, b, tilt)
        )

    tall = 0.8 * (grid.slices or 0) / grid.shape[0]
    phantom.paint(shape(0.02, 0, 0.86, 0.72, 1.15 * tall, rng.uniform(-8, 8)), {"soft tissue": 1})
    phantom.paint(shape(-0.35, -0.4, 0.2, 0.12, 0.6 * tall, -25), {"soft tissue": 0.3})
    for x, y, radius in ((0.1, -0.45, 0.12), (0.48, -0.3, 0.07)):
        phantom.paint(shape(x, y, radius, 0.8 * radius, 0.8 * tall, 30), {"bone": 1})
    inserts = []
    for index, (agent, mg_per_ml) in enumerate(agents.items()):
        for x, diameter in zip(
            np.linspace(-0.4, 0.4, len(diameters)), rng.permutation(diameters), strict=True
        ):
            x, y = np.array([x, 0.36 - 0.38 * index]) + rng.uniform(-0.03, 0.03, 2)
            phantom.paint(
                shape(x, y, *[diameter / 2 / half] * 3),
                {"soft tissue": 1, agent: dissolved(agent, mg_per_ml)},
            )
            inserts.append(Insert(2 + index, diameter, x * half, y * half))
    return phantom, inserts


def slabs(model, agents, width_mm, seed=0, stacks=50, photons=2e6):
    """Random stacks of water, aluminium and the agents, and their noisy line integrals in `model`."""
    rng = np.random.default_rng(seed)
    most = {"water": 1.1 * width_mm, "Al": 0.2 * width_mm}
    most |= {agent: dissolved(agent, 2 * mg_per_ml) * width_mm / 4 for agent, mg_per_ml in agents.items()}
    mm = {name: rng.uniform(0, top, stacks) * (rng.random(stacks) < 0.7) for name, top in most.items()}
    flat = photons * model.spectra.sum(axis=1, keepdims=True) / model.spectra.sum()
    return mm, -np.log(rng.poisson(flat * np.exp(-model.line_integrals(mm))) / flat)


class Reading(NamedTuple):
    reads: dict  # by diameter: the mean in the inner 70% of the radius, over the truth's
    agents_rmse: float
    false_in_bone: float


def reading(maps, truth, inserts, pixel):
    """Of ([slices,] materials, rows, columns) in mg/mL: tissue, bone, then the agents."""
    maps, truth = (np.moveaxis(np.reshape(each, (-1, *each.shape[-3:])), 1, 0) for each in (maps, truth))
    z, y, x = (pixel * (np.indices(maps.shape[1:]).T - (np.array(maps.shape[1:]) - 1) / 2)).T
    reads = {}
    for index, diameter, at_x, at_y in inserts:
        inner = np.sqrt((x - at_x) ** 2 + (y + at_y) ** 2 + z**2) < 0.35 * diameter
        reads.setdefault(float(diameter), []).append(maps[index][inner].mean() / truth[index][inner].mean())
    return Reading(
        {diameter: float(np.mean(reads[diameter])) for diameter in sorted(reads)},
        float(np.sqrt(np.mean((maps[2:] - truth[2:]) ** 2))),
        float(maps[2:, truth[1] > 0.5 * truth[1].max()].mean(axis=1).max()),
    )
