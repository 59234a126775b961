"""Whether a model and a choice of materials suit a scan. A doubt is a warning that is also stored."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpurecon.errors import InputError, warn_of
from gpurecon.geometry import Geometry
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.basis import Basis
from gpurecon.materials.decomposition import WORST_CONDITION
from gpurecon.materials.linearisation import Measurements
from gpurecon.materials.model import ScannerModel
from gpurecon.scan import Scan

DOUBT = "doubt: "
_SAME_SPECTRUM = 1e5  # a condition number at which float32 images say nothing of the difference
_BEYOND_SLABS = 1.15
_REGIONS_ACROSS = 10
_ALIKE = 60  # times the noise that a material's map would have if it were the only one
_TOO_NOISY = 0.025  # of the object's attenuation, in the mean of a region
_OTHER_SHARES = 0.3  # the RMS logarithm of the open beam's shares over the model's


def warned(doubts: Iterable[str]) -> tuple[str, ...]:
    """Warns of each. Returns them as notes, which later steps repeat."""
    texts = tuple(doubts)
    warn_of(texts)
    return tuple(DOUBT + text for text in texts)


def repeat_doubts(notes: Iterable[str]) -> None:
    warned(note.removeprefix(DOUBT) for note in notes if note.startswith(DOUBT))


def check_same_channels(model: ScannerModel, scan: Scan) -> None:
    if model.channels != scan.channels:
        raise InputError(f"the model has {model.channels} channels, but the scan has {scan.channels}")
    own = model.bin_edges_kev
    other = scan.bin_edges_kev
    if own and other and not np.allclose(own[:-1], other[:-1], rtol=0, atol=0.51):  # the last is nominal
        raise InputError(f"the model's bins are {own} keV, but the scan's are {other}")


def check_same_cells(model: ScannerModel, rows: int, detectors: int) -> None:
    if model.cells and (model.cells.detectors != detectors or model.rows not in (1, rows)):
        raise InputError(
            f"the model is of {model.rows} row(s) of {model.cells.detectors} cells, but the scan has "
            f"{rows} of "
            f"{detectors}; calibrate with the same binning and cells, and with the same rows or one row"
        )


def _region_noise(basis: Basis, measured: Measurements, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """The Cramér-Rao bound on each material's mean in a region, over the object's attenuation; and the factor
    by which the other materials raise it.
    """
    row = len(measured.lines) // 2
    depth = np.maximum(measured.lines[row].mean(axis=0), 0) + 1e-12
    precision = (measured.precision(row) * depth).sum(axis=(1, 2)) / depth.sum()
    slopes = basis.matrix / np.sqrt((basis.matrix.astype(float) ** 2).mean(axis=0))
    information = slopes.T * precision @ slopes
    path_noise = np.sqrt(np.abs(np.diag(np.linalg.pinv(information, hermitian=True))))
    region = max(1.0, (depth > 0.1 * depth.max()).sum(axis=1).mean() / _REGIONS_ACROSS)
    rays = geometry.views_per_voxel * region * min(region, geometry.rows_for(1))
    typical = np.average(depth, weights=depth)
    return path_noise * _REGIONS_ACROSS / (typical * np.sqrt(rays)), path_noise * np.sqrt(
        np.diag(information)
    )


def separation_doubts(basis: Basis, measured: Measurements, geometry: Geometry) -> list[str]:
    """Refuses materials that no counts could tell apart."""
    channels, count = basis.matrix.shape
    if count > channels:
        raise InputError(f"{count} materials cannot be told apart with {channels} channels; use fewer")
    matrix = basis.matrix.astype(float) / np.linalg.norm(basis.matrix, axis=0)
    _, values, vectors = np.linalg.svd(matrix)
    alike = " and ".join(name for name, part in zip(basis.names, vectors[-1], strict=True) if abs(part) > 0.1)
    if values[0] > _SAME_SPECTRUM * values[-1]:
        raise InputError(f"these channels cannot tell {alike} apart; drop one of them")
    if values[0] > WORST_CONDITION * values[-1]:
        return [
            f"these channels can hardly tell {alike} apart (condition number {values[0] / values[-1]:.3g}), "
            "so noise will pass between their maps; drop one of them"
        ]
    noise, raised = _region_noise(basis, measured, geometry)
    if ((noise > _TOO_NOISY) & (raised > _ALIKE)).any():
        return [
            f"in an object this thick the counts cannot separate {alike}: the mean of a region a tenth as "
            f"wide is unsure by {noise.max():.0%} of its attenuation; drop one of them"
        ]
    return []


def open_beam_doubts(model: ScannerModel, measured: Measurements) -> list[str]:
    """From how the air scan's counts are shared among the bins."""
    if measured.beam is None or model.bin_edges_kev is None or model.channels < 2:
        return []
    cells = measured.beam.shape[3]
    flat = np.median(measured.beam[..., cells * 2 // 5 : cells * 3 // 5 + 1], axis=(0, 2, 3))
    if not flat.all() or np.ptp(np.log(flat)) < 0.05:  # the channels were scaled alike
        return []

    def misfit(counts: np.ndarray) -> float:
        return float(np.std(np.log(flat / counts)))

    totals = model.spectra.sum(axis=1)
    own = misfit(totals)
    if own > _OTHER_SHARES / 2 and misfit(totals[::-1]) < own / 3:
        return ["the flat's shares fit the model's channels in the opposite order; check their order"]
    could_be_counters = own > _OTHER_SHARES / 2 and (np.diff(flat) < 0).all()
    if could_be_counters and misfit(np.cumsum(totals[::-1])[::-1]) < own / 3:
        return [
            "the flat's shares are those of threshold counters, and not of the model's bins; try --thresholds"
        ]
    if own > _OTHER_SHARES and model.calibration is None:
        return [
            "the flat's shares are far from the model's; check the voltage, the filter, the bins, the "
            "detector's response and --thresholds, or calibrate the model"
        ]
    return []


def _has_k_edge(element: str, energies: np.ndarray) -> bool:
    attenuation = material(element).attenuation(energies)
    return bool((attenuation[1:] > 1.5 * attenuation[:-1]).any())


def calibration_doubts(model: ScannerModel, materials: Sequence[Material], lines: np.ndarray) -> list[str]:
    """`lines` are (channels, rays)."""
    calibration = model.calibration
    if calibration is None:
        return []
    doubts = []
    kind, remedy = ("vials", "a wider phantom") if calibration.vials else ("slabs", "thicker stacks")
    ratio = np.median(np.quantile(lines, 0.99, axis=1) / np.maximum(calibration.thickest, 1e-9))
    if ratio > _BEYOND_SLABS:
        doubts.append(
            f"the {kind} do not span the scan: its line integrals reach {ratio:.1f} times theirs, "
            f"so the model is extrapolated; calibrate with {remedy}"
        )
    counted = model.energies_kev[(model.shares.max(axis=0) > 1e-4) & (model.energies_kev > 15)]
    for each in materials:
        new = {element for element, share in each.mass_fractions if share > 0.01} - set(calibration.elements)
        if len(counted) and any(_has_k_edge(element, counted) for element in new):
            doubts.append(
                f"the {kind} do not span the scan: none holds {each.name}, so its K-edge is not calibrated"
            )
    return doubts


def scale_doubts(length_unit: str) -> list[str]:
    if length_unit == "mm":
        return []
    return [
        "the scan's pitch is not known, so the concentrations hold only if a detector cell is 1 mm "
        "wide; give --pitch with the scan"
    ]
