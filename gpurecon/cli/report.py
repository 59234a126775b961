"""What the commands say about scans and images."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpurecon import metrics
from gpurecon.errors import InputError, InputWarning
from gpurecon.geometry import FanBeam, Geometry
from gpurecon.io.image import channel_labels
from gpurecon.io.source import Source
from gpurecon.prep.offset import direction_is_reversed
from gpurecon.scan import Scan


def describe_geometry(geometry: Geometry) -> str:
    beam = "parallel beam"
    if isinstance(geometry, FanBeam):
        beam = (
            f"{'curved' if geometry.curved else 'flat'} fan, source to axis {geometry.source_to_axis:g} mm, "
            f"to detector {geometry.source_to_detector:g} mm"
        )
    return (
        f"{beam}; {geometry.views} views from {geometry.angles_deg[0]:g}° to {geometry.angles_deg[-1]:g}°; "
        f"{geometry.detectors} cells of {geometry.pitch:g} mm"
    )


def examine(source: Source, asked_for_auto: bool) -> tuple[Source, Scan]:
    """Say what was read, and find the offset if nothing states it. Also returns a sample of the slices."""
    recipe, (slices, channels, _, _) = source.recipe, source.shape
    print(f"read: {'; '.join(dict.fromkeys(source.kinds))}")
    print(f"scan: {slices} slice(s), {channels} channel(s); {describe_geometry(recipe.geometry)}")
    for channel, label in enumerate(channel_labels(recipe, channels)):
        origin = (
            f", from {recipe.channel_names[channel]}" if recipe.bin_edges_kev and recipe.channel_names else ""
        )
        print(f"channel {channel}: {label}{origin}")
    for note in source.notes:
        print(f"note: {note}")

    sample, how = source.sample(), "estimated" if asked_for_auto else "as stated"
    try:
        if direction_is_reversed(sample):
            warnings.warn(
                "the scan seems to have turned the other way; try --reverse", InputWarning, stacklevel=1
            )
        if not source.offset_is_known:
            source, how = source.centred(sample), "estimated"
    except InputError as error:
        how = how if source.offset_is_known else f"assumed, since {error}"
    geometry = source.recipe.recorded_geometry
    print(f"offset: {geometry.offset:.4g} mm, with the axis at column {geometry.axis_cell:.2f} ({how})")
    return source, sample


def print_scores(images: Mapping[str, Any], reference: np.ndarray, by_channel: Sequence[str] = ()) -> None:
    """RMSE, SSIM and FSIM of each image: their means, and before them a row for each named channel."""
    rows = []
    for label, image in images.items():
        scores = np.stack(
            [score(image, reference) for score in (metrics.rmse, metrics.ssim, metrics.fsim)], -1
        )
        scores = scores.reshape(-1, *scores.shape[-2:]).mean(axis=0)
        rows += [(f"{label}, {name}", row) for name, row in zip(by_channel, scores, strict=False)]
        rows.append((f"{label}, mean" if by_channel else label, scores.mean(axis=0)))
    width = max(len(label) for label, _ in rows)
    digits = max(1, 2 - math.floor(math.log10(max(row[0] for _, row in rows) or 1e-3))) + 1
    print(f"{'':{width}}  {'RMSE':>10}  {'SSIM':>6}  {'FSIM':>6}")
    for label, (rmse, ssim, fsim) in rows:
        print(f"{label:{width}}  {rmse:10.{digits}f}  {ssim:6.3f}  {fsim:6.3f}")
