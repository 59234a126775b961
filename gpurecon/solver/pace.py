"""How much work a dictionary method spends, and on which share of the views in each iteration.

Stored methods replay only while these stay as they are.
"""

import math
from typing import NamedTuple

from gpurecon.solver import tuning


class Pace(NamedTuple):
    iterations: int  # past the guide's renewals, and enough for the anchor to settle the run
    guide_renewals: tuple[int, ...]  # after the last the guide is fixed, so that the run converges
    start_steps: int  # on TV's dual
    weak_steps: int  # the same for the weak components, whose weight is larger


THOROUGH = Pace(20, (0, 5, 10), tuning.TV_STEPS, tuning.TV_STEPS)
QUICK = Pace(12, (0, 3, 6), 4, 12)


def fewer(parts: int) -> int:
    """A power of two near the root."""
    return int(2 ** math.floor(math.log2(parts) / 2 + 0.5))


def start_parts(parts: int, iteration: int) -> int:
    """A sweep over one part of each subset is cheap and noisy, so the parts grow as the image settles."""
    return parts if iteration < 12 else fewer(parts)


def principal_parts(parts: int, iteration: int) -> int:
    """From the twelfth iteration on, each takes all views."""
    return (parts, fewer(parts), math.ceil(parts / 6), 1)[sum(iteration >= first for first in (4, 8, 11))]
