"""Procedural objects in three dimensions."""

import numpy as np

from gpurecon.simulate.canvas import Mix, Phantom, dissolved

_SOFT: Mix = {"soft tissue": 1.0}
_BONE: Mix = {"bone": 1.0}


def _ribs(phantom: Phantom, rng: np.random.Generator) -> np.ndarray:
    """Hoops that sag towards the front."""
    axis = (np.arange(phantom.size) + 0.5) * 2 / phantom.size - 1
    x = axis
    y = -axis[:, None]
    off_hoop = (np.hypot(x / 0.6, y / 0.5) - 1) * 0.55
    along = (phantom.heights[:, None, None] + 0.25 * y + 0.05 * x + rng.uniform(0, 0.22)) % 0.22 - 0.11
    return ((off_hoop / 0.025) ** 2 + (along / 0.035) ** 2 <= 1) & (y < 0.38)


def mouse(size: int, slices: int, seed: int = 0, agent: str = "iodine", mg_per_ml: float = 10.0) -> Phantom:
    """A mouse's trunk on a canvas of `slices` × `size`², and longer than any canvas.

    It has lungs with vessels, a heart, a textured liver, ribs, vertebrae, and `mg_per_ml` of `agent` in its
    blood. `seed` places the fine structure.
    """
    rng = np.random.default_rng(seed)
    phantom = Phantom(size, slices=slices)
    full = dissolved(agent, mg_per_ml)
    mottle = phantom.texture(rng, 0.06)
    blood = {**_SOFT, agent: full}
    top = phantom.heights[-1]
    phantom.paint(phantom.ellipsoid((0, 0, 0.2), (0.76, 0.66, 3 + 2 * top), 4), {"soft tissue": 0.72})
    trunk = phantom.ellipsoid((0, -0.01, 0.2), (0.71, 0.61, 3 + 2 * top), 4)
    phantom.paint(trunk, {"soft tissue": 1 + 0.02 * mottle}, "soft tissue")
    lungs = phantom.ellipsoid((-0.25, -0.02, 0.2), (0.22, 0.32, 0.5), -12)
    lungs |= phantom.ellipsoid((0.27, -0.04, 0.25), (0.2, 0.29, 0.42), 14)
    phantom.paint(lungs, {"soft tissue": 0.28 + 0.03 * mottle})
    vessels = np.zeros(phantom.shape, bool)
    for x, y, z, radius in rng.uniform((-0.45, -0.3, -0.2, 0.012), (0.45, 0.25, 0.6, 0.03), (50, 4)):
        vessels |= phantom.ellipsoid((x, y, z), radius * rng.uniform(1, (3, 1.01, 5)), rng.uniform(0, 180))
    phantom.paint(vessels & lungs, blood)
    liver = phantom.ellipsoid((-0.08, 0.05, -0.45), (0.45, 0.35, 0.3), 20)
    phantom.paint(liver, {"soft tissue": 1.02, agent: full * (0.3 + 0.08 * mottle)})
    phantom.paint(
        phantom.ellipsoid((0.04, 0.17, 0.03), (0.22, 0.19, 0.24), -25), {**_SOFT, agent: 0.25 * full}
    )
    chambers = phantom.ellipsoid((0.1, 0.14, 0.02), (0.1, 0.075, 0.15), -50)
    chambers |= phantom.ellipsoid((-0.07, 0.21, 0.06), (0.09, 0.045, 0.12), 65) | phantom.ellipse(
        -0.04, -0.24, 0.04
    )
    phantom.paint(chambers, blood, agent)
    vertebrae = (phantom.heights[:, None, None] % 0.22 < 0.18) & phantom.ellipse(0, -0.42, 0.11, 0.1)
    phantom.paint(_ribs(phantom, rng) | vertebrae, _BONE, "bone")
    phantom.paint(phantom.ellipse(0, -0.45, 0.045, 0.035), _SOFT)
    return phantom
