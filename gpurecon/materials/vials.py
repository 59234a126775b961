"""A basis from an image of vials of known concentration."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, InputWarning, check_number
from gpurecon.materials.attenuation import material
from gpurecon.metrics.regions import masks_of, region_mean, warn_of_uneven_slices

_OFF_THE_LINE = 0.05  # of the largest difference that the agents make


def vial_contents(
    mg_per_ml: Mapping[Any, Mapping[str, float]], solvent: str
) -> tuple[list[str], list[str], np.ndarray]:
    """The vials' names, the agents' names, and (vials, 1 + agents): 1 for the solvent, then each mg/mL."""
    if not isinstance(mg_per_ml, Mapping) or not all(
        isinstance(each, Mapping) for each in mg_per_ml.values()
    ):
        raise InputError('mg_per_ml must give each vial\'s contents, such as {1: {}, 2: {"iodine": 10}}')
    vials = {str(name): held for name, held in mg_per_ml.items()}
    agents = list(dict.fromkeys(agent for held in vials.values() for agent in held))
    amounts = np.array(
        [
            [1, *(check_number(f"{agent} in vial {name}", held.get(agent, 0), least=0) for agent in agents)]
            for name, held in vials.items()
        ]
    )
    if not agents or np.linalg.matrix_rank(amounts) <= len(agents):
        raise InputError(
            f"these vials do not separate {', '.join([solvent, *agents])}; each agent needs a vial of its "
            "own, and there must be one more, such as the pure solvent"
        )
    return list(vials), agents, amounts


def fitted_to_vials(
    image: Any, regions: Any, mg_per_ml: Mapping[Any, Mapping[str, float]], solvent: str
) -> tuple[np.ndarray, tuple[str, ...], tuple[float, ...]]:
    """The (channels, materials) matrix, the materials' names, and their mg/mL where a map is 1."""
    values = as_host_float32("image", image)
    if values.ndim not in (3, 4):
        raise InputError(f"image must be ([slices,] channels, rows, columns), got {values.shape}")
    vials, agents, amounts = vial_contents(mg_per_ml, solvent)
    masks = masks_of(regions, values.shape)
    if absent := [name for name in vials if name not in masks]:
        raise InputError(f"there is no region for vial {absent[0]}; the regions are {', '.join(masks)}")
    warn_of_uneven_slices(values, masks, vials)
    means = np.array([region_mean(values, masks[name], f"region {name}") for name in vials])
    matrix = np.linalg.lstsq(amounts, means)[0]
    errors = (
        np.linalg.norm(means - amounts @ matrix, axis=1) / np.linalg.norm(means - matrix[0], axis=1).max()
    )
    if errors.max() > _OFF_THE_LINE:
        warnings.warn(
            f"vial {vials[errors.argmax()]} lies {errors.max():.0%} of the largest contrast off the "
            "fit; check the concentrations and the regions",
            InputWarning,
            stacklevel=3,
        )
    return matrix.T, (solvent, *agents), (1000 * material(solvent).density, *[1.0] * len(agents))
