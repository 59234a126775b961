"""Painting objects as maps of material fractions."""

from collections.abc import Mapping, Sequence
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

    `regions` name places whose contents are known, for measuring bias and contrast. With `slices` it is
    a volume of cubic voxels, whose z is 0 in the middle and has the unit of x and y.
    """

    size: int
    fractions: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    slices: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size) if self.slices is None else (self.slices, self.size, self.size)

    @property
    def heights(self) -> np.ndarray:
        """The z of each slice."""
        return (np.arange(self.slices or 1) - ((self.slices or 1) - 1) / 2) * 2 / self.size

    def ellipsoid(
        self, centre: Sequence[float], half_axes: Sequence[float] | float, tilt_deg: float = 0
    ) -> np.ndarray:
        """A mask round (x, y, z), with half-axes along x, y and z before it is turned about z."""
        axis = (np.arange(self.size) + 0.5) * 2 / self.size - 1
        radii = np.broadcast_to(half_axes, 3)
        z = self.heights - centre[2]
        y = -axis - centre[1]
        x = axis - centre[0]
        near = np.abs(z) <= radii[2], np.abs(y) <= radii[:2].max(), np.abs(x) <= radii[:2].max()
        plane = (x[near[2]] + 1j * y[near[1], None]) * np.exp(-1j * np.radians(tilt_deg))
        room = 1 - (plane.real / radii[0]) ** 2 - (plane.imag / radii[1]) ** 2
        mask = np.zeros((len(z), self.size, self.size), bool)
        mask[np.ix_(*near)] = (z[near[0], None, None] / radii[2]) ** 2 <= room
        return mask.reshape(self.shape)

    def ellipse(
        self, x: float, y: float, a: float, b: float | None = None, tilt_deg: float = 0, ripple: float = 0
    ) -> np.ndarray:
        """A mask with half-axes `a` and `b`. `ripple` makes its outline uneven, by that share of its size."""
        b = a if b is None else b
        axis = (np.arange(self.size) + 0.5) * 2 / self.size - 1
        extent = max(a, b) * (1 + 2 * ripple)
        rows = np.abs(-axis - y) <= extent
        columns = np.abs(axis - x) <= extent
        z = (axis[columns] - x + 1j * (-axis[rows, None] - y)) * np.exp(-1j * np.radians(tilt_deg))
        z = z.real / a + 1j * z.imag / b
        outline = 1 + ripple * (np.sin(3 * np.angle(z) + 1) + 0.6 * np.sin(5 * np.angle(z) + 2.5))
        mask = np.zeros((self.size, self.size), bool)
        mask[np.ix_(rows, columns)] = np.abs(z) <= outline
        return mask

    def texture(self, rng: np.random.Generator, grain: float) -> np.ndarray:
        """A smooth random field of unit variance, with features about `grain` across."""
        frequency = np.hypot(np.fft.fftfreq(self.size)[:, None], np.fft.rfftfreq(self.size)) * self.size / 2
        if self.slices is not None:
            frequency = np.hypot(np.fft.fftfreq(self.slices)[:, None, None] * self.size / 2, frequency)
        spectrum = np.fft.rfftn(rng.standard_normal(self.shape)) * np.exp(-((2 * frequency * grain) ** 2))
        values = np.fft.irfftn(spectrum, self.shape, range(len(self.shape)))
        return ((values - values.mean()) / values.std()).astype(np.float32)

    def paint(self, mask: np.ndarray, mix: Mix, region: str | None = None) -> None:
        """Replace whatever is under `mask`. In a volume, a mask of one slice goes through them all."""
        mask = np.broadcast_to(mask, self.shape)
        at = np.unravel_index(np.flatnonzero(mask), self.shape)
        for name in mix:
            self.fractions.setdefault(name, np.zeros(self.shape, np.float32))
        for name, fraction in self.fractions.items():
            fraction[at] = np.maximum(np.broadcast_to(mix.get(name, 0), mask.shape)[at], 0)
        for covered in self.regions.values():
            covered[at] = False
        if region is not None:
            self.regions.setdefault(region, np.zeros(self.shape, bool))[at] = True
