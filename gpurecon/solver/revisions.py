"""What differs between the releases' defaults. A stored method names its revision, so a row never changes."""

from typing import NamedTuple

from gpurecon.solver import tuning


class Revision(NamedTuple):
    start_weights: dict[int, float]  # n, of the start's TV, by channels; more is smoother
    focused_views_in_part: int  # where edges take long steps; with fewer, momentum makes those diverge
    measures_pixel_error: bool
    spares_round_things: bool  # when the cells' gains are fitted
    outliers_need_cliff: bool
    finishes: bool  # whether the image gets the last step of priors/finish.py


REVISIONS = {
    1: Revision(
        start_weights=tuning.PRINCIPAL_TV_WEIGHT,
        focused_views_in_part=1,
        measures_pixel_error=False,
        spares_round_things=False,
        outliers_need_cliff=False,
        finishes=False,
    ),
    2: Revision(
        start_weights=tuning.PRINCIPAL_TV_WEIGHT | {1: 0.7},
        focused_views_in_part=12,
        measures_pixel_error=True,
        spares_round_things=True,
        outliers_need_cliff=True,
        finishes=True,
    ),
}
LATEST = max(REVISIONS)
