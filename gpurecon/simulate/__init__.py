"""Simulated spectral scans whose answer is known."""

from gpurecon.simulate import bodies, phantoms
from gpurecon.simulate.canvas import Phantom, dissolved
from gpurecon.simulate.detector import Simulation, measure
from gpurecon.simulate.protocols import evenly, full_turn, gold_mouse, mouse_cone, mouse_helix, mouse_thorax

__all__ = [
    "Phantom",
    "Simulation",
    "bodies",
    "dissolved",
    "evenly",
    "full_turn",
    "gold_mouse",
    "measure",
    "mouse_cone",
    "mouse_helix",
    "mouse_thorax",
    "phantoms",
]
