"""Finding a scan's offset, direction and roll from the scan itself."""

from gpurecon.align.mirror import find_cone_axis
from gpurecon.align.opposites import Axis, find_fan_axis
from gpurecon.align.posed import find_posed_axis
from gpurecon.align.upright import upright
from gpurecon.errors import check_type
from gpurecon.geometry import ConeBeam, PosedCone
from gpurecon.scan import Scan

__all__ = ["Axis", "align", "direction_is_reversed", "estimate_offset", "find_axis", "upright"]


def find_axis(scan: Scan, *, keep_offset: bool = False, keep_roll: bool = False) -> Axis:
    """A cone's search holds fixed what it is told to keep."""
    check_type("scan", scan, Scan, "a gr.Scan")
    if not isinstance(cone := scan.geometry, ConeBeam):
        return find_fan_axis(scan)
    if isinstance(cone, PosedCone):
        return find_posed_axis(scan, keep_offset=keep_offset, keep_roll=keep_roll)
    return find_cone_axis(scan, cone.offset if keep_offset else None, cone.roll_deg if keep_roll else None)


def align(scan: Scan) -> Scan:
    """Find the offset, the direction and the roll from the scan itself, whatever its geometry now says.

    Returns a new scan. Its geometry has the offset in mm, negated angles if it turned the other way and, for
    a cone, `roll_deg`. A stack with a tilted axis has its views turned upright instead. A roll that the scan
    does not show is 0, and a note says so.

    It needs half a turn or more, and raises `InputError` if no rays match their opposites.
    """
    axis = find_axis(scan)
    geometry = axis.applied_to(scan.geometry, ("offset", "direction", "roll"))
    if geometry.crosses_slices:
        return scan.replace(geometry=geometry, notes=(*scan.notes, *axis.doubts(("direction", "roll"))))
    return upright(scan.replace(geometry=geometry))[0]


def estimate_offset(scan: Scan) -> float:
    """The detector's offset in mm, whatever the scan's geometry now says.

    It needs half a turn or more, and raises `InputError` if no rays match their opposites.
    """
    return find_axis(scan).require_offset()


def direction_is_reversed(scan: Scan) -> bool:
    """Whether a fan or cone scan clearly turned the other way than its angles say.

    A parallel scan cannot tell, and gives False: its other direction only mirrors the image.
    """
    return find_axis(scan).is_reversed
