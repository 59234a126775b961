"""Trying the axis and the strength on a scan's middle slice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpurecon.geometry import Grid, changed
from gpurecon.jobs import checks
from gpurecon.jobs.alignment import aligned_sample
from gpurecon.jobs.files import Name
from gpurecon.jobs.reconstruction import described_source
from gpurecon.jobs.report import Say, findings, silently
from gpurecon.methods import L0TDL
from gpurecon.preprocessing import with_joined_cells
from gpurecon.readers.source import SAMPLE
from gpurecon.reconstruct import reconstruct
from gpurecon.scan import Scan
from gpurecon.storage.image import Image

_MOST_CELLS = 1024


@dataclass(frozen=True)
class MiddleSlice:
    """A scan's middle slice, read and aligned. A cone's is its row in the source's plane, as a fan."""

    scan: Scan
    offset: float  # that a whole run would use, as for the setting of that name

    def offset_at(self, cells: float) -> float:
        """With the axis so many cells higher."""
        return self.offset - cells * self.scan.geometry.pitch

    def image(
        self, cells: float = 0.0, strength: float = 1.0, *, grid: Grid | None = None, say: Say = silently
    ) -> Image:
        """By the default, with the axis so many cells higher. Only the plane of `grid` counts."""
        geometry = self.scan.geometry
        scan = with_joined_cells(self.scan, math.ceil(geometry.detectors / _MOST_CELLS))
        plane = (grid or Grid()).in_plane().fitted_to(scan.geometry)  # the same at each place of the axis
        offset = scan.geometry.offset + self.offset_at(cells) - self.offset
        scan = scan.replace(geometry=changed(scan.geometry, offset=offset))
        result = reconstruct(scan, L0TDL(strength=strength), grid=plane, progress=False)
        for line in findings(result.notes[len(scan.notes) :]):
            say(line)
        return Image.of(result)


def middle_slice(files: Name | Sequence[Name], *, say: Say = silently, **scan_settings: Any) -> MiddleSlice:
    """Read and align a sample of a scan, and say what was assumed and mended. Returns a `MiddleSlice`.

    files, scan_settings: as for `gr.load`.
    """
    source = described_source(files, [], scan_settings, False, say)
    source, (sample, _) = aligned_sample(source, SAMPLE, say)
    say(f"repairs in a sample: {sample.repairs}")
    return MiddleSlice(checks.middle_slice(sample), source.preprocessing.recorded_geometry.offset)
