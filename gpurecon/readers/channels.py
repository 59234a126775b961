"""Several recordings as the channels of one scan."""

import math
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.readers.angles import Angles
from gpurecon.readers.description import Description
from gpurecon.readers.layout import Block, data_block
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


def _same(name: str, a: Any, b: Any) -> bool:
    """An encoder's readings differ a little from scan to scan, and so does a calibration."""
    if isinstance(a, Angles) and isinstance(b, Angles):
        step = np.median(np.abs(np.diff(a.values))) if len(a.values) > 1 else 0
        return a.values.shape == b.values.shape and np.allclose(
            a.values, b.values, 0, max(0.01, min(step / 4, 0.1))
        )
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-4, abs_tol=0.5 if name in ("centre", "central_row") else 0)
    return a == b


def agreed(recordings: list[Recording], description: Description) -> dict[str, Any]:
    """What the files state, once they are known to state the same."""
    first = recordings[0]
    stated = dict(recordings[0].stated)
    axis_settled = (
        "offset" in first.doubted or description.offset is not None or description.centre is not None
    )
    for other in recordings[1:]:
        for name, setting in _SHARED.items():
            settled = getattr(description, setting) is not None or (
                axis_settled and name in ("offset", "centre")
            )
            if not settled and not _same(name, first.stated.get(name), other.stated.get(name)):
                raise InputError(
                    f"{first.path} and {other.path} differ in {setting}, but channels must share one "
                    "geometry; "
                    f"--{setting.replace('_', '-')} overrules them"
                )
        stated = {
            name: value for name, value in stated.items() if name in (*_SHARED, "values", "length_unit")
        }
    return stated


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


def data_blocks(recordings: list[Recording], description: Description, sizes: dict[str, int]) -> list[Block]:
    axes = description.axes
    if (
        axes
        and len(recordings) > 1
        and len(axes) == len(recordings[0].data.shape) + 1
        and axes[0] == "channels"
    ):
        axes = axes[1:]
    blocks = [data_block(recording, axes, sizes) for recording in recordings]
    for recording, block in zip(recordings, blocks, strict=True):
        for axis in (a for a in ("rows", "views", "detectors") if block.size(a) != blocks[0].size(a)):
            raise InputError(
                f"{recording.path} has {block.size(axis)} {axis}, "
                f"but {recordings[0].path} has {blocks[0].size(axis)}"
            )
    return blocks
