"""How long each pass takes, counted in projections of one voxel of one channel into one view."""

import math

from gpurecon.passes.layout import HALO, Layout

PREPARING = 130  # for each reading
TRAINING = 4e8  # the dictionary
_LANES = 8
_GROUP_OF_CHANNELS = 4.0  # in the projector, up to eight channels take as long as so many single ones


def _readings(layout: Layout) -> int:
    return math.prod(layout.sinogram_shape)


def _voxels(layout: Layout) -> float:
    """Those that the projector visits."""
    plane = min(math.prod(layout.grid.shape), math.pi * layout.support**2)
    return plane * (layout.grid.slices or 1)


def _with_halos(layout: Layout) -> float:
    sides = zip(layout.image_shape, layout.sizes.tile, strict=False)
    return math.prod(side + 2 * HALO * (math.ceil(side / tile) - 1) for side, tile in sides)


def preparing(layout: Layout) -> float:
    return PREPARING * _readings(layout)


def weighing(layout: Layout) -> float:
    return 25 * _readings(layout)


def filtering(layout: Layout) -> float:
    return 30 * _readings(layout)


def examining(layout: Layout) -> float:
    return 50 * _readings(layout)


def projecting(layout: Layout, views: float | None = None) -> float:
    """Either way. Finer cells and rows than voxels cost more."""
    geometry = layout.geometry
    fineness = max(1.0, geometry.magnification * layout.grid.spacing / geometry.pitch)
    lanes = _GROUP_OF_CHANNELS * math.ceil(layout.channels / _LANES)
    if not geometry.crosses_slices:
        slices = layout.grid.slices or 1
        lanes = 1.5 * _GROUP_OF_CHANNELS * math.ceil(layout.channels * slices / _LANES) / slices
    elif layout.channels == 1:
        lanes = 1.0
    return _voxels(layout) * (views or geometry.views_per_voxel) * lanes * fineness**0.7


def iterating(layout: Layout, pairs: float) -> float:
    """A whole run on subsets, that takes as long as so many views there and back."""
    return 2 * projecting(layout, pairs) + 100 * _readings(layout)


def smoothing(layout: Layout) -> float:
    return 65 * layout.channels * _with_halos(layout)


def refining(layout: Layout) -> float:
    return (500 if layout.channels == 1 else 1200 + 500 * layout.channels) * _with_halos(layout)


def writing(layout: Layout) -> float:
    return 50 * math.prod(layout.image_shape)
