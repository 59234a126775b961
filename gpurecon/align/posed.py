"""Finding the axis of a cone with a pose for each view, on its views as an upright detector sees them."""

import math
from dataclasses import fields

import numpy as np

from gpurecon.align.mirror import find_cone_axis
from gpurecon.align.opposites import Axis, masked_rays
from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.backends.operands import Warp
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, PosedCone
from gpurecon.scan import Scan


def find_posed_axis(scan: Scan, *, keep_offset: bool, keep_roll: bool) -> Axis:
    cone = scan.geometry
    assert isinstance(cone, PosedCone)
    if not cone.is_near_plain:
        raise InputError(
            "opposite rays do not meet on this orbit, so its axis cannot be told; give the offset"
        )
    upright = cone.upright()
    lines = to_host(scan.sinogram).mean(axis=1)
    masked = 0 * lines if scan.weights is None else masked_rays(scan.weights)
    pictures = np.ascontiguousarray(np.stack([lines, masked], axis=3).transpose(1, 2, 0, 3), np.float32)
    lines, masked = (
        get_backend("numba").warped(pictures, Warp.onto(cone, upright).undone()).transpose(3, 2, 0, 1)
    )
    plain = ConeBeam(**{each.name: getattr(upright, each.name) for each in fields(ConeBeam)})
    axis = find_cone_axis(
        Scan(lines, plain, weights=masked < 0.5),
        plain.offset if keep_offset else None,
        0.0 if keep_roll else None,
    )
    if axis.offset is None:
        return axis
    # Each roll is about its own detector's origin.
    moved = axis.offset - plain.offset - (plain.row_offset - cone.row_offset) * math.radians(axis.roll_deg)
    along = np.sign(np.diff(cone.upright_cells()).sum())
    return axis._replace(offset=cone.offset + along * moved, roll_deg=cone.roll_deg + axis.roll_deg)
