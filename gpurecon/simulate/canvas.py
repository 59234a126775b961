"""Painting objects as maps of material fractions."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpurecon.materials import material

Mix = Mapping[str, float | np.ndarray]


def dissolved(agent: str, mg_per_ml: float) -> float:
    """The volume fraction of a pure agent that amounts to this concentration."""
    return mg_per_ml / (1000 * material(agent).density)


@dataclass
class Phantom:
    """Volume fractions of materials on a square of `size` pixels, whose coordinates run from −1 to 1.

    `regions` name places whose contents are known, for measuring bias and contrast.
    """

    size: int
    fractions: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)

    def ellipse(
        self, x: float, y: float, a: float, b: float | None = None, tilt_deg: float = 0, ripple: float = 0
    ) -> np.ndarray:
        """A mask with half-axes `a` and `b`. `ripple` makes its outline uneven, by that share of its size."""
        b = a if b is None else b
        axis = (np.arange(self.size) + 0.5) * 2 / self.size - 1
        extent = max(a, b) * (1 + 2 * ripple)
        rows, columns = np.abs(-axis - y) <= extent, np.abs(axis - x) <= extent
        z = (axis[columns] - x + 1j * (-axis[rows, None] - y)) * np.exp(-1j * np.radians(tilt_deg))
        z = z.real / a + 1j * z.imag / b
        outline = 1 + ripple * (np.sin(3 * np.angle(z) + 1) + 0.6 * np.sin(5 * np.angle(z) + 2.5))
        mask = np.zeros((self.size, self.size), bool)
        mask[np.ix_(rows, columns)] = np.abs(z) <= outline
        return mask

    def texture(self, rng: np.random.Generator, grain: float) -> np.ndarray:
        """A smooth random field of unit variance, with features about `grain` across."""
        frequency = np.hypot(np.fft.fftfreq(self.size)[:, None], np.fft.rfftfreq(self.size)) * self.size / 2
        spectrum = np.fft.rfft2(rng.standard_normal((self.size, self.size)))
        values = np.fft.irfft2(spectrum * np.exp(-((2 * frequency * grain) ** 2)), s=(self.size, self.size))
        return ((values - values.mean()) / values.std()).astype(np.float32)

    def paint(self, mask: np.ndarray, mix: Mix, region: str | None = None) -> None:
        """Replace whatever is under `mask`."""
        at = np.nonzero(mask)
        for name in mix:
            self.fractions.setdefault(name, np.zeros(mask.shape, np.float32))
        for name, fraction in self.fractions.items():
            fraction[at] = np.maximum(np.broadcast_to(mix.get(name, 0), mask.shape)[at], 0)
        for covered in self.regions.values():
            covered[at] = False
        if region is not None:
            self.regions.setdefault(region, np.zeros_like(mask))[at] = True
