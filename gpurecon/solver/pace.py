"""How much work a dictionary method spends, and on which share of the views in each iteration.

Stored methods replay only while these stay as they are.
"""

import math
from typing import NamedTuple

from gpurecon.solver import tuning


class Pace(NamedTuple):
    iterations: int  # past the guide's renewals, and enough for the anchor to settle the run
    lone_iterations: int  # for one channel, which has no weak components to restore
    guide_renewals: tuple[int, ...]  # after the last the guide is fixed, so that the run converges
    start_steps: int  # on TV's dual
    weak_steps: int  # the same for the weak components, whose weight is larger
    stride: int  # of the patches that give a slice's principal component; in a volume 3 costs 5% of the error
    lone_atoms: int  # for one channel

    def iterations_for(self, channels: int) -> int:
        return self.iterations if channels > 1 else self.lone_iterations


THOROUGH = Pace(20, 20, (0, 5, 10), tuning.TV_STEPS, tuning.TV_STEPS, tuning.STRIDE, tuning.ATOMS)
QUICK = Pace(12, 5, (0, 3, 6), 4, 12, 3, 128)


def fewer(parts: int) -> int:
    """A power of two near the root."""
    return int(2 ** math.floor(math.log2(parts) / 2 + 0.5))


def start_parts(parts: int, iteration: int) -> int:
    """A sweep over one part of each subset is cheap and noisy, so the parts grow as the image settles."""
    return parts if iteration < 12 else fewer(parts)


def principal_parts(parts: int, iteration: int, channels: int) -> int:
    """The last of the usual iterations takes all views, as do any after it."""
    last = QUICK.iterations_for(channels) - 1
    return fewer(parts) if iteration <= last // 2 else math.ceil(parts / 12) if iteration < last else 1
