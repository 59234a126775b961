"""What the jobs say about scans and images."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from gpurecon import metrics
from gpurecon.geometry import ConeBeam, FanBeam, Geometry
from gpurecon.materials import ScannerModel
from gpurecon.materials.from_scan import BOWTIE_FOUND
from gpurecon.readers.source import Source
from gpurecon.solver.bands import BANDED
from gpurecon.start.screening import MENDED
from gpurecon.storage.image import channel_labels

Say: TypeAlias = Callable[[str], Any]


_ORIENTATIONS = {
    False: "orientation: slices and z rise with the rows' numbers. If the pictures' first row is their top, "
    "the volume is a mirror image; --top-first prevents that",
    True: "orientation: slices and z rise from the pictures' last row to their first",
}


def silently(_line: str) -> None:
    """The `say` of a job that nobody watches."""


def length(value: float, unit: str) -> str:
    return f"{value:.4g} {'mm' if unit == 'mm' else 'cells'}"


def describe_geometry(geometry: Geometry, unit: str = "mm") -> str:
    pitch = f"{geometry.pitch:g} mm" if unit == "mm" else "unknown size"
    beam = "parallel beam"
    cells = f"{geometry.detectors} cells of {pitch}"
    if isinstance(geometry, FanBeam):
        beam = (
            f"{'curved' if geometry.curved else 'flat'} "
            f"{'cone' if geometry.crosses_slices else 'fan'}, "
            f"source to axis {geometry.source_to_axis:g} mm, to detector {geometry.source_to_detector:g} mm"
        )
    if isinstance(geometry, ConeBeam):
        cells += f" in {geometry.rows} rows of {geometry.row_pitch:g} mm"
        if geometry.heights is not None:
            cells += f"; heights from {geometry.heights.min():g} to {geometry.heights.max():g} mm"
        if not geometry.is_upright:
            cells += "; a pose for each view"
    angles = geometry.angles_deg
    return f"{beam}; {geometry.views} views from {angles[0]:zg}° to {angles[-1]:zg}°; {cells}"


def describe_model(model: ScannerModel, say: Say) -> None:
    say(repr(model))
    if model.calibration:
        say(f"calibration: {model.calibration}")
    if model.cells and model.cells.bowtie_mm.max() > 0.5:
        say(f"bowtie: up to {model.cells.bowtie_mm.max():.1f} mm of Al")
    if model.scatter:
        say(f"scatter: {model.scatter.strength:.1%} of the counts for each unit of line integral")
    if model.dead_time and model.dead_time.open_loss:
        say(f"dead time: {model.dead_time.open_loss:.0%} of the open beam is missed, at the slabs' current")
    elif model.dead_time:
        say(f"dead time: {model.dead_time.per_count:.3g} of a view for each count")


def describe_source(source: Source, say: Say) -> None:
    steps = source.preprocessing
    slices, channels, _, _ = source.shape
    say(f"read: {'; '.join(dict.fromkeys(source.kinds))}")
    count = "" if steps.geometry.crosses_slices else f"{slices} slice(s), "
    say(f"scan: {count}{channels} channel(s); {describe_geometry(steps.geometry, steps.length_unit)}")
    for channel, label in enumerate(channel_labels(steps, channels)):
        say(f"channel {channel}: {label}")
    if slices > 1:
        say(_ORIENTATIONS[any("rows" in part.data.flipped for part in source.parts)])
    for note in steps.notes:
        say(f"{'note' if note in source.notes else 'assumed'}: {note}")


def findings(notes: Sequence[str]) -> list[str]:
    """What a run mended. Its doubts have been given as warnings."""
    return [note for note in notes if note.startswith((MENDED, BANDED, BOWTIE_FOUND))]


def scores_of(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(channels, 3): RMSE, SSIM and FSIM, each over all slices."""
    scores = metrics.rmse, metrics.ssim, metrics.fsim
    return np.stack([score(image, reference, whole=True) for score in scores], axis=-1)


def describe_scores(scores: Mapping[str, np.ndarray], say: Say, by_channel: Sequence[str] = ()) -> None:
    """Each image's mean scores, and before them a row for each named channel."""
    rows = []
    for label, own in scores.items():
        rows += [(f"{label}, {name}", row) for name, row in zip(by_channel, own, strict=False)]
        rows.append((f"{label}, mean" if by_channel else label, own.mean(axis=0)))
    width = max(len(label) for label, _ in rows)
    digits = max(1, 2 - math.floor(math.log10(max(row[0] for _, row in rows) or 1e-3))) + 1
    say(f"{'':{width}}  {'RMSE':>10}  {'SSIM':>6}  {'FSIM':>6}")
    for label, (rmse, ssim, fsim) in rows:
        say(f"{label:{width}}  {rmse:10.{digits}f}  {ssim:6.3f}  {fsim:6.3f}")
