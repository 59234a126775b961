"""Finding a scan's offset and direction from the scan itself."""

from gpurecon.align.opposites import find_axis
from gpurecon.scan import Scan

__all__ = ["direction_is_reversed", "estimate_offset", "find_axis"]


def estimate_offset(scan: Scan) -> float:
    """The detector's offset in mm, whatever the scan's geometry now says.

    It needs half a turn or more, and raises `InputError` if no rays match their opposites.
    """
    return find_axis(scan).require_offset()


def direction_is_reversed(scan: Scan) -> bool:
    """Whether a fan scan clearly turned the other way than its angles say.

    A parallel scan cannot tell, and gives False: its other direction only mirrors the image.
    """
    return find_axis(scan).is_reversed
