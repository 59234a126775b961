"""Channels with angles of their own. Their scan has all views; a channel is masked in the others'."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpurecon.geometry import ConeBeam, Geometry, changed


def _heights(geometry: Geometry) -> np.ndarray:
    return geometry.view_heights if isinstance(geometry, ConeBeam) else np.zeros(geometry.views)


def joined_views(geometries: Sequence[Geometry]) -> tuple[Geometry, list[np.ndarray]]:
    """The first with the views of all, and the rising places that each one's views have there.

    Each channel's views stay in runs, so that every n-th view is a fair sample of all channels.
    """
    keys = [(each.angles_deg.tobytes(), _heights(each).tobytes()) for each in geometries]
    distinct = dict(zip(keys, geometries, strict=True))
    first = geometries[0]
    if len(distinct) == 1:
        return first, [np.arange(first.views)] * len(geometries)
    kept = list(distinct.values())
    angles = np.concatenate([each.angles_deg for each in kept])
    order = np.arange(len(angles))
    if first.is_helical:  # whose neighbouring views must stay near in height
        travelled = [np.abs(np.diff(np.unwrap(each.angles_deg, period=360))).cumsum() for each in kept]
        order = np.argsort(np.concatenate([np.append(0, each) // 180 for each in travelled]), kind="stable")
    values: dict[str, Any] = {"angles_deg": angles[order]}
    if isinstance(first, ConeBeam) and first.heights is not None:
        values["heights"] = np.concatenate([_heights(each) for each in kept])[order]
    if poses := [each.poses for each in kept if hasattr(each, "poses")]:
        values["poses"] = np.concatenate(poses)[order]
    places = np.split(np.argsort(order), np.cumsum([each.views for each in kept])[:-1])
    by_key = dict(zip(distinct, places, strict=True))
    return changed(first, **values), [by_key[key] for key in keys]
