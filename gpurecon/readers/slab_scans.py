"""Slabs that were scanned: a table names each stack's file, and the files give each cell's line integrals."""

from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.arrays import as_volume
from gpurecon.errors import InputError
from gpurecon.prep.binning import counters_to_bins
from gpurecon.preprocessing import bin_detectors
from gpurecon.readers.opening import open_as_stated
from gpurecon.readers.source import Source
from gpurecon.scan import Scan

_ROWS_AT_ONCE = 8


class SlabScans:
    """`settings` are those of `gr.load`. A stack does not turn, so the files need no angles."""

    def __init__(self, files: list[Path], settings: dict[str, Any]) -> None:
        given = {name: value for name, value in settings.items() if value is not None}
        self._sources = [self._opened(file, given) for file in files]
        first = self._sources[0]
        for file, source in zip(files, self._sources, strict=True):
            if (source.shape[:2], source.shape[3]) != (first.shape[:2], first.shape[3]):
                raise InputError(f"{file} has other rows, channels or cells than {files[0]}")

    @staticmethod
    def _opened(file: Path, settings: dict[str, Any]) -> Source:
        if settings.get("flat") in ("air", ["air"]):
            raise InputError("slabs cover the whole detector, so they need a flat; give it with --flat")
        return open_as_stated([file], {"angles": "0:360"} | settings)

    @property
    def files(self) -> set[Path]:
        return {file for source in self._sources for file in source.files}

    @property
    def slant(self) -> np.ndarray:
        """For each cell, its path through a flat slab over the slab's thickness."""
        geometry = self._sources[0].preprocessing.geometry
        return 1 / geometry.middle_fan().ray_cosines()[:, 0]

    def lines_and_flat(self) -> tuple[np.ndarray, np.ndarray | None]:
        """(rows, channels, stacks, detectors), and the counts of the open beam if the files have them."""
        stacks = [_mean_view(source) for source in self._sources]
        lines = [
            np.where(own.weights > 0, own.sinogram, np.nan) for own, _ in stacks if own.weights is not None
        ]
        first, is_counted = stacks[0]
        flat = as_volume(first.weights * np.exp(first.sinogram))[:, :, 0] if is_counted else None
        return np.concatenate([as_volume(each) for each in lines], axis=2), flat


def _mean_counts(source: Source, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Over the views, behind the stack and in the open beam."""
    readings = source.read(rows)
    if readings.flat is None:
        passed = np.exp(-readings.values).mean(axis=2, keepdims=True)
        return passed, np.ones_like(passed)
    dark = 0 if readings.dark is None else readings.dark
    counts = readings.values.mean(axis=2, keepdims=True) - dark
    flat = readings.flat - dark
    if source.preprocessing.thresholds:
        return counters_to_bins(counts), counters_to_bins(flat)
    return counts, flat


def _mean_view(source: Source) -> tuple[Scan, bool]:
    """As a scan of one view, with no repairs; and whether its weights are counts."""
    steps = source.preprocessing
    parts = [
        _mean_counts(source, slice(row, row + _ROWS_AT_ONCE))
        for row in range(0, source.shape[0], _ROWS_AT_ONCE)
    ]
    counts, flat = (np.concatenate(each) for each in zip(*parts, strict=True))
    is_read = (counts > 0) & (flat > 0)
    lines = np.log(np.where(is_read, flat, 1) / np.where(is_read, counts, 1))
    scan = Scan(lines, steps.recorded_geometry.select_views([0]), weights=np.where(is_read, counts, 0))
    return bin_detectors(scan, steps.binning), source.parts[0].flat is not None
