"""The steps from what a detector recorded to a scan."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.align.moves import Moves, moved_back_across
from gpurecon.align.upright import shifted
from gpurecon.arrays import hand_back, module_of, on_device_of
from gpurecon.errors import check_count, check_type
from gpurecon.geometry import ConeBeam, Geometry, changed
from gpurecon.prep.binning import binned, counters_to_bins
from gpurecon.prep.filling import fill_from_all_sides, fill_masked
from gpurecon.prep.report import Repairs
from gpurecon.prep.rings import without_stripes
from gpurecon.scan import Scan


def _binned_geometry(geometry: Geometry, factor: int) -> Geometry:
    """Cells that do not fill a group are dropped from the end, which moves the detector's middle."""
    cells, dropped = divmod(geometry.detectors, check_count("binning", factor, most=geometry.detectors))
    if factor == 1:
        return geometry
    offset = geometry.offset - dropped * geometry.pitch / 2
    geometry = changed(geometry, detectors=cells, pitch=factor * geometry.pitch, offset=offset)
    if not isinstance(geometry, ConeBeam):
        return geometry
    high = min(factor, geometry.rows)
    rows, dropped = divmod(geometry.rows, high)
    row_offset = geometry.row_offset - dropped * geometry.row_pitch / 2
    return changed(geometry, rows=rows, row_pitch=high * geometry.row_pitch, row_offset=row_offset)


def bin_detectors(scan: Scan, factor: int) -> Scan:
    """Read each `factor` neighbouring cells of a row as one, by adding their photons; for a cone, rows too.

    Returns a new scan, whose geometry has the fewer and wider cells.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    geometry = _binned_geometry(scan.geometry, factor)
    with on_device_of(scan.sinogram):
        sinogram, weights = binned(scan.sinogram, scan.weights, factor)
        if geometry.crosses_slices:
            sinogram, weights = binned(sinogram, weights, min(factor, len(sinogram)), axis=0)
    return scan.replace(sinogram=sinogram, weights=weights, geometry=geometry)


def with_joined_cells(scan: Scan, factor: int) -> Scan:
    """As `bin_detectors`, but a cone keeps its rows."""
    with on_device_of(scan.sinogram):
        sinogram, weights = binned(scan.sinogram, scan.weights, factor)
    return scan.replace(sinogram=sinogram, weights=weights, geometry=scan.geometry.with_joined_cells(factor))


def suppress_rings(scan: Scan, width: int = 9) -> Scan:
    """Remove the stripes that uneven cells leave, if they are narrower than about half of `width` cells.

    Returns a new scan. A thin object that is centred on the axis looks like a ring, and is removed too.
    """
    check_type("scan", scan, Scan, "a gr.Scan")
    with on_device_of(scan.sinogram):
        return scan.replace(sinogram=without_stripes(scan.sinogram, check_count("width", width, least=3) | 1))


Polynomials = tuple[tuple[float, float], ...]
"""For each channel, the a and b that turn its line integrals y into y + a·y² + b·y³."""


def hardening_note(polynomials: Polynomials) -> str:
    terms = "; ".join(f"y {a:+.4g} y^2 {b:+.4g} y^3" for a, b in polynomials)
    return f"beam hardening: the line integrals y became {terms}"


def with_polynomials(scan: Scan, polynomials: Polynomials) -> Scan:
    """The noise grows with the slope, so the weights fall with its square."""
    with on_device_of(scan.sinogram):
        a, b = (
            hand_back(each[:, None, None], scan.sinogram, torch=False)
            for each in np.array(polynomials, np.float32).T
        )
        lines = scan.sinogram
        weights = module_of(lines).exp(-lines.clip(-12, 12)) if scan.weights is None else scan.weights
        slopes = (1 + lines * (2 * a + 3 * b * lines)).clip(0.5, None)
        return scan.replace(
            sinogram=lines * (1 + lines * (a + b * lines)),
            weights=weights / (slopes * slopes),
            notes=(*scan.notes, hardening_note(polynomials)),
        )


class Readings(NamedTuple):
    """Each is (slices, channels, views, detectors), or one slice of that. `flat` and `dark` have one view."""

    values: np.ndarray  # counts if there is a flat, and line integrals if not
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None
    weights: np.ndarray | None = None
    changing_flat: np.ndarray | None = None  # for each view, if the flat's frames differ
    rows: np.ndarray | None = None  # (slices,): of the detector

    def select(self, slices: int | slice | list[int]) -> "Readings":
        return Readings(*(None if part is None else part[slices] for part in self))  # type: ignore[arg-type]

    def of(self, channels: np.ndarray, views: np.ndarray) -> "Readings":
        def part(values: np.ndarray | None) -> np.ndarray | None:
            if values is None:
                return None
            return values[..., channels[:, None], views if values.shape[-2] > 1 else [0], :]

        return Readings(*map(part, self[:5]), self.rows)  # type: ignore[arg-type, call-arg]


class Tilt(NamedTuple):
    """In each detector row, a stack's axis lies `slope` cells further on than in the row before."""

    slope: float
    row: float  # where it lies as the geometry says


@dataclass(frozen=True, eq=False)
class Preprocessing:
    recorded_geometry: Geometry
    thresholds: bool = False
    repair: bool = True
    rings: bool = False
    binning: int = 1
    bin_edges_kev: tuple[float, ...] | None = None
    channel_names: tuple[str, ...] | None = None
    slice_spacing: float | None = None
    earlier_repairs: Repairs | None = None
    notes: tuple[str, ...] = ()
    length_unit: str = "mm"
    tilt: Tilt | None = None
    hardening: Polynomials | None = None
    moves: Moves | None = None  # those along the rows' direction are undone here, the others by the reader
    own_views: np.ndarray | None = None  # (channels, views): which were measured, if not all

    @property
    def geometry(self) -> Geometry:
        """That of the scan."""
        return _binned_geometry(self.recorded_geometry, self.binning)

    def of_views(self, views: np.ndarray) -> "Preprocessing":
        return replace(
            self,
            recorded_geometry=self.recorded_geometry.select_views(views),
            moves=self.moves and self.moves.of_views(views),
            own_views=None if self.own_views is None else self.own_views[:, views],
        )

    def _measured(self, readings: Readings) -> Scan:
        scan = self._from_line_integrals(readings) if readings.flat is None else self._from_counts(readings)
        return suppress_rings(scan) if self.rings else scan

    def _measured_apart(self, readings: Readings, own_views: np.ndarray) -> Scan:
        """Repairs compare a view with its neighbours, so channels with other views get their own."""
        sinogram, weights = np.zeros((2, *readings.values.shape), np.float32)
        repairs = Repairs()
        for is_own in np.unique(own_views[own_views.any(axis=1)], axis=0):
            channels = np.flatnonzero((own_views == is_own).all(axis=1))
            views = np.flatnonzero(is_own)
            scan = self.of_views(views)._measured(readings.of(channels, views))
            place = np.s_[..., channels[:, None], views, :]
            sinogram[place] = scan.sinogram
            weights[place] = np.exp(-scan.sinogram.clip(-12, 12)) if scan.weights is None else scan.weights
            repairs += scan.repairs.among(channels.tolist(), views.tolist())
        scan = Scan(sinogram, self.recorded_geometry, weights=weights, repairs=repairs)
        return scan.replace(sinogram=scan.filled_sinogram())

    def prepare(self, readings: Readings) -> Scan:
        own_views = self.own_views
        scan = self._measured(readings) if own_views is None else self._measured_apart(readings, own_views)
        if self.moves:
            scan = moved_back_across(scan, self.moves)
        if self.tilt and readings.rows is not None:
            scan = shifted(scan, self.tilt.slope * (readings.rows - self.tilt.row))
        if self.binning > 1:
            scan = bin_detectors(scan, self.binning)
        scan = scan.replace(
            bin_edges_kev=self.bin_edges_kev,
            channel_names=self.channel_names,
            slice_spacing=self.slice_spacing,
            notes=self.notes,
            length_unit=self.length_unit,
        )
        return with_polynomials(scan, self.hardening) if self.hardening else scan

    def _from_counts(self, readings: Readings) -> Scan:
        counts = readings.values
        dark = readings.dark
        flat = readings.flat if readings.changing_flat is None else readings.changing_flat
        assert flat is not None
        if self.thresholds:
            counts, flat = (
                counters_to_bins(part if dark is None else part - dark) for part in (counts, flat)
            )
            dark = None
        return Scan.from_counts(counts, self.recorded_geometry, flat, dark, repair=self.repair)

    def _from_line_integrals(self, readings: Readings) -> Scan:
        sinogram = readings.values
        weights = readings.weights
        repairs = self.earlier_repairs
        missing = ~np.isfinite(sinogram)
        if self.repair and missing.any() and not missing.all():
            fill = fill_from_all_sides if self.recorded_geometry.crosses_slices else fill_masked
            sinogram = fill(sinogram, missing)
            weights = np.where(
                missing, 0, np.exp(-np.clip(sinogram, -12, 12)) if weights is None else weights
            )
            repairs = Repairs(non_finite=int(missing.sum()), masked=int(missing.sum()))
        return Scan(sinogram, self.recorded_geometry, weights=weights, repairs=repairs)
