"""The float32 values that the dictionary prior holds."""

import math
from dataclasses import dataclass

from gpurecon.backends.operands import MOST_CORRELATIONS
from gpurecon.methods.memory import Shapes
from gpurecon.solver import tuning


def _places(room: int, stride: int) -> int:
    """The most patches along an axis that is longer than a patch by `room`, for any origin."""
    if room == 0:
        return 1
    return math.ceil((max(room, 0) + stride - 1) / stride) + 1


@dataclass(frozen=True, kw_only=True)
class PatchSizes:
    shapes: Shapes
    side: int
    depth: int
    atoms: int
    stride: int
    sparsity: int

    def _patches(self, stride: int) -> int:
        in_plane = math.prod(_places(side - self.side, stride) for side in self.shapes.plane)
        return in_plane * _places(self.shapes.slices - self.depth, min(stride, self.depth))

    @property
    def _factors_and_gram(self) -> int:
        return self.atoms * (self.atoms + 2 * self.side + self.shapes.channels + self.depth)

    @property
    def kept(self) -> int:
        """The atoms, and each lattice's coverage."""
        return self._factors_and_gram + (self.stride**2 + 1) * math.prod(self.shapes.plane)

    @property
    def codes(self) -> int:
        """With the patches' means."""
        return self._patches(self.stride) * (self.shapes.channels + 2 * self.sparsity + 4)

    @property
    def correlations(self) -> int:
        return min(self._patches(self.stride) * self.atoms, MOST_CORRELATIONS)

    @property
    def coding(self) -> int:
        """The most while patches are coded, and an image is rebuilt from them."""
        return self.codes + max(self.correlations, 2 * self.shapes.image)

    @property
    def training(self) -> int:
        channels = self.shapes.channels
        patches = self._patches(1 if self.shapes.slices == 1 else tuning.STRIDE)
        codes_of_two_passes = patches * (channels + 6 + 4 * tuning.TRAINING_SPARSITY)
        examples = 2 * min(patches, tuning.VOLUME_EXAMPLES)
        correlations = min(patches * self.atoms, MOST_CORRELATIONS)
        residuals = 4 * self.atoms * self.side**2 * self.depth * channels
        return self._factors_and_gram + codes_of_two_passes + examples + max(correlations, residuals)
