"""Whether a model and a choice of materials suit a scan."""

import warnings
from collections.abc import Sequence

import numpy as np

from gpurecon.arrays import Array, as_volume, hand_back, to_host
from gpurecon.backends.lazy import lazy
from gpurecon.errors import InputError, InputWarning
from gpurecon.materials.attenuation import Material, material
from gpurecon.materials.basis import Basis
from gpurecon.materials.decomposition import WORST_CONDITION
from gpurecon.materials.model import ScannerModel
from gpurecon.scan import Scan

_SAME_SPECTRUM = 1e5  # a condition number at which float32 images say nothing of the difference
_BEYOND_SLABS = 1.15
_UNEXPLAINED = 0.04  # of the image's RMS


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)


def check_same_channels(model: ScannerModel, scan: Scan) -> None:
    if model.channels != scan.channels:
        raise InputError(f"the model has {model.channels} channels, but the scan has {scan.channels}")
    own = model.bin_edges_kev
    other = scan.bin_edges_kev
    if (
        own and other and not np.allclose(own[:-1], other[:-1], rtol=0, atol=0.51)
    ):  # the last is often nominal
        raise InputError(f"the model's bins are {own} keV, but the scan's are {other}")


def check_distinguishable(basis: Basis) -> None:
    channels, count = basis.matrix.shape
    if count > channels:
        raise InputError(f"{count} materials cannot be told apart with {channels} channels; use fewer")
    matrix = basis.matrix.astype(float) / np.linalg.norm(basis.matrix, axis=0)
    _, values, vectors = np.linalg.svd(matrix)
    alike = " and ".join(name for name, part in zip(basis.names, vectors[-1], strict=True) if abs(part) > 0.1)
    if values[0] > _SAME_SPECTRUM * values[-1]:
        raise InputError(f"these channels cannot tell {alike} apart; drop one of them")
    if values[0] > WORST_CONDITION * values[-1]:
        _warn(
            f"these channels can hardly tell {alike} apart (condition number {values[0] / values[-1]:.3g}), "
            "so noise will pass between their maps; drop one of them"
        )


def _has_k_edge(element: str, energies: np.ndarray) -> bool:
    attenuation = material(element).attenuation(energies)
    return bool((attenuation[1:] > 1.5 * attenuation[:-1]).any())


def check_slabs_span(model: ScannerModel, materials: Sequence[Material], lines: np.ndarray) -> None:
    """`lines` are (channels, rays)."""
    if (slabs := model.calibration) is None:
        return
    ratios = np.quantile(lines, 0.99, axis=1) / np.maximum(slabs.thickest, 1e-9)
    if np.median(ratios) > _BEYOND_SLABS:
        _warn(
            f"the slabs do not span the scan: its line integrals reach {np.median(ratios):.1f} times theirs, "
            "so the model is extrapolated; calibrate with thicker stacks"
        )
    counted = model.energies_kev[(model.shares.max(axis=0) > 1e-4) & (model.energies_kev > 15)]
    for each in materials:
        main = [
            element
            for element, share in each.mass_fractions
            if share > 0.01 and element not in slabs.elements
        ]
        if len(counted) and any(_has_k_edge(element, counted) for element in main):
            _warn(f"the slabs do not span the scan: none holds {each.name}, so its K-edge is not calibrated")


def check_explained(image: Array, fractions: Array, basis: Basis, noise: np.ndarray) -> None:
    rest = 0.0
    total = 0.0
    spectra = hand_back(basis.matrix.T[:, :, None, None].astype(np.float32), image, torch=False)
    for channels, maps in zip(as_volume(image), as_volume(fractions), strict=True):
        fitted = sum(lazy(spectrum) * own for spectrum, own in zip(spectra, maps, strict=True))
        rest += (to_host(((fitted - channels) ** 2).sum(axis=(1, 2))) / noise**2).sum()
        total += (to_host((lazy(channels) ** 2).sum(axis=(1, 2))) / noise**2).sum()
    if rest > _UNEXPLAINED**2 * total:
        _warn(
            f"the materials leave {np.sqrt(rest / total):.0%} of the channels unexplained; a material may be "
            "missing, or the model may be of other channels or in another order"
        )


def check_scale_known(length_unit: str) -> None:
    if length_unit != "mm":
        _warn(
            "the scan's pitch is not known, so the concentrations hold only if a detector cell is 1 mm "
            "wide; give --pitch with the scan"
        )
