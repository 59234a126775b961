"""Procedural objects. Each takes the size of its canvas and a seed that places its fine structure."""

import numpy as np

from gpurecon.simulate.canvas import Mix, Phantom, dissolved

_SOFT: Mix = {"soft tissue": 1.0}
_FAT: Mix = {"soft tissue": 0.72}  # as fat attenuates at these energies; keeps the basis at three materials
_BONE: Mix = {"bone": 1.0}
_MARROW: Mix = {"soft tissue": 0.7, "bone": 0.3}
IODINE_IN_BLOOD_MG_PER_ML = 0.012 * 1060  # 1.2% by weight


def _bone(phantom: Phantom, x: float, y: float, a: float, b: float, tilt_deg: float, wall: float) -> None:
    phantom.paint(phantom.ellipse(x, y, a, b, tilt_deg), _BONE, "bone")
    if min(a, b) > wall:
        phantom.paint(phantom.ellipse(x, y, a - wall, b - wall, tilt_deg), _MARROW)


def _vessels(phantom: Phantom, rng: np.random.Generator, within: np.ndarray, count: int, mix: Mix) -> None:
    rows, columns = np.nonzero(within)
    for index in rng.choice(len(rows), count):
        x = 2 * columns[index] / phantom.size - 1
        y = 1 - 2 * rows[index] / phantom.size
        radius = 0.006 + 0.016 * rng.random() ** 2
        vessel = phantom.ellipse(x, y, radius * rng.uniform(1, 3), radius, rng.uniform(0, 180))
        phantom.paint(vessel & within, mix)


def thorax(
    size: int, seed: int = 0, agent: str = "iodine", mg_per_ml: float = IODINE_IN_BLOOD_MG_PER_ML
) -> Phantom:
    """A mouse's chest: lungs with fine vessels, a heart, ribs and spine, and an agent in the blood."""
    rng = np.random.default_rng(seed)
    phantom = Phantom(size)
    blood = {"soft tissue": 1.0, agent: dissolved(agent, mg_per_ml)}
    phantom.paint(phantom.ellipse(0, 0, 0.75, 0.66, 4, ripple=0.02), _SOFT)
    phantom.paint(phantom.ellipse(0, 0, 0.72, 0.63, 4, ripple=0.02), _FAT)
    phantom.paint(phantom.ellipse(0, -0.01, 0.68, 0.59, 4, ripple=0.025), _SOFT, "soft tissue")
    lungs = phantom.ellipse(-0.23, 0, 0.23, 0.34, -12, 0.04) | phantom.ellipse(
        0.25, -0.02, 0.21, 0.32, 14, 0.04
    )
    phantom.paint(lungs, {"soft tissue": 0.28 + 0.02 * phantom.texture(rng, 0.04)})
    _vessels(phantom, rng, lungs, 10, {})
    _vessels(phantom, rng, lungs, 70, blood)
    phantom.paint(phantom.ellipse(0.04, 0.17, 0.23, 0.2, -25), {**blood, agent: 0.25 * blood[agent]})
    for chamber in (
        (0.11, 0.14, 0.1, 0.075, -50),
        (-0.07, 0.21, 0.1, 0.045, 65),
        (-0.05, -0.2, 0.04, 0.035, 0),
    ):
        phantom.paint(phantom.ellipse(*chamber), blood, agent)
    for angle in np.radians(np.linspace(-58, 238, 13) + rng.uniform(-4, 4, 13)):
        _bone(
            phantom, 0.55 * np.cos(angle), 0.46 * np.sin(angle), 0.046, 0.027, np.degrees(angle) + 90, 0.017
        )
    _bone(phantom, 0.01, -0.48, 0.02, 0.07, 5, 1)
    _bone(phantom, 0, -0.37, 0.1, 0.085, 0, 1)
    phantom.paint(phantom.ellipse(0, -0.39, 0.05, 0.04), _SOFT)
    _bone(phantom, 0, -0.305, 0.07, 0.04, 0, 0.016)
    _bone(phantom, -0.46, -0.36, 0.12, 0.013, -42, 1)
    _bone(phantom, 0.48, -0.35, 0.1, 0.014, 47, 1)
    return phantom


def abdomen(size: int, seed: int = 0, agent: str = "iodine", mg_per_ml: float = 8.0) -> Phantom:
    """Textured organs that take up an agent unevenly, gas pockets and a spongy vertebra."""
    rng = np.random.default_rng(seed)
    phantom = Phantom(size)
    full = dissolved(agent, mg_per_ml)
    mottle = phantom.texture(rng, 0.025)
    phantom.paint(phantom.ellipse(0, 0, 0.88, 0.66, -3, ripple=0.015), _FAT)
    inside = phantom.ellipse(0, -0.02, 0.79, 0.57, -3, ripple=0.02)
    phantom.paint(inside, {"soft tissue": 1 + 0.03 * mottle}, "soft tissue")
    phantom.paint(inside & (phantom.texture(rng, 0.07) > 0.7), _FAT)
    liver = phantom.ellipse(-0.36, 0.14, 0.35, 0.28, 35, ripple=0.08)
    phantom.paint(liver, {"soft tissue": 1.02, agent: full * (0.25 + 0.06 * mottle)})
    _vessels(phantom, rng, liver, 25, {"soft tissue": 1.0, agent: 0.8 * full})
    for x, tilt in (-0.33, 30), (0.36, -40):
        phantom.paint(
            phantom.ellipse(x, -0.27, 0.15, 0.1, tilt), {**_SOFT, agent: full * (0.7 + 0.15 * mottle)}
        )
        phantom.paint(phantom.ellipse(0.9 * x, -0.25, 0.07, 0.04, tilt, ripple=0.2), _FAT)
    for x, y, radius in rng.uniform((0.1, 0, 0.04), (0.5, 0.33, 0.08), (7, 3)):
        phantom.paint(phantom.ellipse(x, y, radius, ripple=0.08), {**_SOFT, agent: 0.4 * full})
        phantom.paint(phantom.ellipse(x, y, 0.7 * radius, ripple=0.1), {"soft tissue": 0.5 + 0.4 * mottle})
    phantom.paint(phantom.ellipse(0.05, -0.11, 0.05), {**_SOFT, agent: full}, agent)
    _bone(phantom, 0, -0.46, 0.13, 0.025, 0, 1)
    _bone(phantom, 0, -0.3, 0.12, 0.1, 0, 1)
    spongy = np.clip(0.3 + 0.12 * phantom.texture(rng, 0.012), 0, 1)
    phantom.paint(phantom.ellipse(0, -0.3, 0.1, 0.08), {"bone": spongy, "soft tissue": 1 - spongy})
    for angle in np.radians([-40, -10, 160, 190, 220]):
        _bone(phantom, 0.73 * np.cos(angle), 0.52 * np.sin(angle), 0.05, 0.02, np.degrees(angle) + 90, 0.012)
    return phantom


def limb(size: int, seed: int = 0, agent: str = "gadolinium", mg_per_ml: float = 10.0) -> Phantom:
    """A long bone with trabeculae, in marbled muscle."""
    rng = np.random.default_rng(seed)
    phantom = Phantom(size)
    body = phantom.ellipse(0.03, 0, 0.8, 0.72, 30, ripple=0.04)
    phantom.paint(body, {"soft tissue": 0.97 + 0.04 * phantom.texture(rng, 0.03)}, "soft tissue")
    phantom.paint(body & (np.abs(phantom.texture(rng, 0.2)) < 0.12), _FAT)
    _vessels(phantom, rng, body, 20, {**_SOFT, agent: dissolved(agent, mg_per_ml)})
    phantom.paint(phantom.ellipse(-0.12, 0.08, 0.36, 0.29, 20, ripple=0.06), _BONE, "bone")
    cavity = phantom.ellipse(-0.12, 0.08, 0.32, 0.25, 20, ripple=0.06)
    phantom.paint(cavity & (np.abs(phantom.texture(rng, 0.06)) > 0.3), _FAT)
    _bone(phantom, 0.42, -0.25, 0.11, 0.08, -30, 0.03)
    return phantom


def rock(size: int, seed: int = 0) -> Phantom:
    """A core of porous stone, with veins of calcite and some water-filled pores."""
    rng = np.random.default_rng(seed)
    phantom = Phantom(size)
    core = phantom.ellipse(0, 0, 0.85, ripple=0.005)
    pores = phantom.texture(rng, 0.06) > 0.9
    phantom.paint(core, {"SiO2@2.65": 0.9 + 0.04 * phantom.texture(rng, 0.02)})
    phantom.paint(core & (np.abs(phantom.texture(rng, 0.3)) < 0.15), {"CaCO3@2.71": 1.0})
    phantom.paint(core & pores, {"water": (phantom.texture(rng, 0.3) > 0).astype(np.float32)})
    return phantom


PHANTOMS = {"thorax": thorax, "abdomen": abdomen, "limb": limb, "rock": rock}
