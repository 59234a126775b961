"""Several recordings as the channels of one scan."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, Geometry
from gpurecon.readers.angles import Angles
from gpurecon.readers.description import Description
from gpurecon.readers.layout import Block, data_block
from gpurecon.readers.parts import flat_shape
from gpurecon.readers.recording import Recording

# Each value that channels must share, and the setting that overrules it.
_SHARED = {
    name: name
    for name in (
        "angles",
        "beam",
        "pitch",
        "source_to_axis",
        "source_to_detector",
        "offset",
        "row_pitch",
        "row_offset",
        "roll",
        "heights",
    )
} | {"parallel_pitch": "pitch", "centre": "centre", "central_row": "row_offset"}


_MOST_CHANGE = 0.05  # of a length, as between two calibrations of one scanner


def is_same(name: str, a: Any, b: Any) -> bool:
    """An encoder's readings differ a little from scan to scan, and so does a calibration."""
    if isinstance(a, Angles) and isinstance(b, Angles):
        step = np.median(np.abs(np.diff(a.values))) if len(a.values) > 1 else 0
        return a.values.shape == b.values.shape and np.allclose(
            a.values, b.values, 0, max(0.01, min(step / 4, 0.1))
        )
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-4, abs_tol=0.5 if name in ("centre", "central_row") else 0)
    return a == b


def _can_be_joined(name: str, a: Any, b: Any) -> bool:
    """Channels may have views of their own, and small moves are undone."""
    if a is None or b is None or isinstance(a, str):
        return False
    is_scale = name.endswith("pitch") or name.startswith("source")
    return not is_scale or math.isclose(a, b, rel_tol=_MOST_CHANGE)


def agreed(recordings: list[Recording], description: Description) -> list[dict[str, Any]]:
    """What each file states, once they are known to fit together. What hardly differs is the first's."""
    first = recordings[0]
    kept = (*_SHARED, "values", "length_unit", "poses")
    is_one_file = all(each.data is first.data for each in recordings)
    stated = {name: value for name, value in first.stated.items() if is_one_file or name in kept}
    axis_settled = (
        "offset" in first.doubted or description.offset is not None or description.centre is not None
    )
    own = [stated]
    for other in recordings[1:]:
        differing = {}
        for name, setting in _SHARED.items():
            settled = getattr(description, setting) is not None or description.vectors is not None
            settled |= axis_settled and name in ("offset", "centre")
            values = first.stated.get(name), other.stated.get(name)
            if settled or is_same(name, *values):
                continue
            if not _can_be_joined(name, *values) or name == "roll":
                raise InputError(
                    f"{first.path} and {other.path} differ in {setting}, but channels must share one "
                    f"geometry; --{setting.replace('_', '-')} overrules them"
                )
            differing[name] = values[1]
        if other.stated.get("poses") != first.stated.get("poses"):
            raise InputError(f"{first.path} and {other.path} differ in their views' poses; load them apart")
        own.append(stated | differing if differing else stated)
    return own


def stated_move(first: Geometry, other: Geometry) -> tuple[float, float, float, float]:
    """The parts of `Moves` that bring the other's pictures onto the first's detector."""
    cells = first.pitch / other.pitch
    up = 0.0
    if isinstance(first, ConeBeam) and isinstance(other, ConeBeam):
        up = first.row_offset - other.row_offset * first.row_pitch / other.row_pitch
    return first.offset - other.offset * cells, up, other.magnification / first.magnification * cells - 1, 0.0


def in_turns(recordings: list[Recording], count: int) -> list[Recording]:
    """Each one `count` times, for views that take turns among so many channels."""
    if count == 1:
        return recordings
    if len(recordings) > 1:
        raise InputError("--alternate is for one file or folder, whose views take turns; leave it out")
    (only,) = recordings
    return [replace(only, label=f"views {turn}::{count}") for turn in range(count)]


def channel_names(recordings: list[Recording], blocks: list[Block]) -> tuple[str, ...] | None:
    if len(recordings) == 1 and "channel_names" in recordings[0].stated:
        return recordings[0].stated["channel_names"]
    distinct = len({each.path.name for each in recordings}) == len({each.path for each in recordings})
    names = []
    for recording, block in zip(recordings, blocks, strict=True):
        name = recording.path.name if distinct else f"{recording.path.parent.name}/{recording.path.name}"
        name += f" ({recording.label})" if recording.label else ""
        count = block.size("channels")
        names += [name] if count == 1 else [f"{name}[{channel}]" for channel in range(count)]
    return tuple(names)


def data_blocks(
    recordings: list[Recording], description: Description, sizes: list[dict[str, int]]
) -> list[Block]:
    """`sizes` are what each one's angles and the bins imply."""
    axes = description.axes
    if (
        axes
        and len(recordings) > 1
        and len(axes) == len(recordings[0].data.shape) + 1
        and axes[0] == "channels"
    ):
        axes = axes[1:]
    blocks = [
        data_block(own, axes, sizes[at], () if axes or own.axes else flat_shape(recordings, at, description))
        for at, own in enumerate(recordings)
    ]
    if description.top_first:
        blocks = [replace(block, flipped=block.flipped ^ {"rows"}) for block in blocks]
    has_own_views = any(own != sizes[0] for own in sizes)
    for recording, block in zip(recordings, blocks, strict=True):
        shared = ("rows", "detectors") if has_own_views else ("rows", "views", "detectors")
        for axis in (a for a in shared if block.size(a) != blocks[0].size(a)):
            raise InputError(
                f"{recording.path} has {block.size(axis)} {axis}, "
                f"but {recordings[0].path} has {blocks[0].size(axis)}"
            )
    return blocks
