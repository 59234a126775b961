"""Some rows and views of a cone, in a form that a worker can read and prepare."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.errors import InputError
from gpurecon.preprocessing import Preprocessing, Readings
from gpurecon.readers.source import Source
from gpurecon.run.stack import amount_in
from gpurecon.scan import Scan


class PieceReadings(NamedTuple):
    """The first four are fingerprinted."""

    values: np.ndarray
    flat: np.ndarray | None
    dark: np.ndarray | None
    weights: np.ndarray | None
    changing_flat: np.ndarray | None
    steps: Preprocessing
    rows: range  # of the whole scan, once it is binned

    def scan(self) -> Scan:
        return self.steps.prepare(Readings(*self[:5]))


class Piece(NamedTuple):
    source: Source | Scan  # a source has only these rays, and a scan all
    steps: Preprocessing  # of the whole
    views: np.ndarray
    rows: range

    @classmethod
    def of(cls, source: Source | Scan, steps: Preprocessing, views: np.ndarray, rows: range) -> "Piece":
        """Nothing is read yet, and a scan's values are not copied."""
        if isinstance(source, Source):
            joined = min(steps.binning, source.shape[0])
            source = source.piece(range(rows.start * joined, rows.stop * joined), views)
        return cls(source=source, steps=steps, views=views, rows=rows)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A worker is sent only its own part of a scan."""
        if isinstance(self.source, Scan):
            return _Sent, (self.read(),)
        return Piece, tuple(self)

    def read(self) -> PieceReadings:
        source = self.source
        if isinstance(source, Source):
            values, flat, dark, weights, changing_flat, _ = source.read()
            steps = source.preprocessing
        else:
            rows = slice(self.rows.start, self.rows.stop)
            values = to_host(source.sinogram[rows])[:, :, self.views]
            weights = None if source.weights is None else to_host(source.weights[rows])[:, :, self.views]
            flat = dark = changing_flat = None
            geometry = self.steps.geometry.select_views(self.views).select_rows(self.rows)
            steps = replace(self.steps, recorded_geometry=geometry)
        return PieceReadings(
            values=values,
            flat=flat,
            dark=dark,
            weights=weights,
            changing_flat=changing_flat,
            steps=steps,
            rows=self.rows,
        )

    def amount(self) -> float:
        try:
            return amount_in(self.read().scan())
        except InputError:  # which is reported when the piece is needed
            return 0.0


class _Sent(NamedTuple):
    readings: PieceReadings

    def read(self) -> PieceReadings:
        return self.readings
