"""How much work a dictionary method spends, and on which share of the views in each iteration.

Stored methods replay only while these stay as they are.
"""

import math
from typing import NamedTuple

from gpurecon.solver import tuning

_EARLY_START_ITERATIONS = 12
_LATE_PARTS_JOINED = 12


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


THOROUGH = Pace(
    iterations=20,
    lone_iterations=20,
    guide_renewals=(0, 5, 10),
    start_steps=tuning.TV_STEPS,
    weak_steps=tuning.TV_STEPS,
    stride=tuning.STRIDE,
    lone_atoms=tuning.ATOMS,
)
QUICK = Pace(
    iterations=12,
    lone_iterations=5,
    guide_renewals=(0, 3, 6),
    start_steps=4,
    weak_steps=12,
    stride=3,
    lone_atoms=128,
)

IN_PASSES = QUICK._replace(iterations=4, lone_iterations=2, guide_renewals=(0, 1, 2))


def power_of_two_near_root(number: int) -> int:
    return int(2 ** math.floor(math.log2(number) / 2 + 0.5))


def start_parts(parts: int, iteration: int) -> int:
    """A sweep over one part of each subset is cheap and noisy, so the parts grow as the image settles."""
    if iteration < _EARLY_START_ITERATIONS:
        return parts
    return power_of_two_near_root(parts)


def principal_parts(parts: int, iteration: int, channels: int) -> int:
    """The last of the usual iterations takes all views, as do any after it."""
    last = QUICK.iterations_for(channels) - 1
    if iteration <= last // 2:
        return power_of_two_near_root(parts)
    if iteration < last:
        return math.ceil(parts / _LATE_PARTS_JOINED)
    return 1
