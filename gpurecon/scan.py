"""A measured or simulated scan: line integrals and the geometry that they were taken in."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpurecon.arrays import Array, as_float32, device_of, hand_back, is_torch, on_device_of
from gpurecon.errors import InputError, brief, check_choice, check_length, check_type, plain_text
from gpurecon.geometry import ConeBeam, Geometry
from gpurecon.notebook import Shown
from gpurecon.prep.counts import line_integrals
from gpurecon.prep.filling import without_masked_values
from gpurecon.prep.report import Repairs

_AXES = {
    2: "(views, detectors)",
    3: "(channels, views, detectors)",
    4: "(slices, channels, views, detectors)",
}


def check_geometry(geometry: object) -> None:
    check_type("geometry", geometry, Geometry, "a gr.FanBeam, gr.ConeBeam or gr.ParallelBeam")


def _as_cone_sinogram(name: str, array: Array, cone: ConeBeam) -> Array:
    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) in (3, 4) and (shape[0], *shape[-2:]) == (cone.rows, cone.views, cone.detectors)

    if fits(array.shape):
        return array[:, None] if array.ndim == 3 else array
    orders = itertools.permutations(range(min(array.ndim, 5)))
    fitting = next((order for order in orders if fits(tuple(array.shape[i] for i in order))), None)
    raise InputError(
        f"{name} has shape {array.shape}, but a cone's axes must be (detector rows, channels, views, "
        "detectors) "
        f"and the geometry has {cone.rows} rows, {cone.views} views and {cone.detectors} detectors; "
        + (f"{name}.transpose{fitting} would fit" if fitting else "check rows, angles_deg and detectors")
    )


def as_sinogram(name: str, values: Any, geometry: Geometry, *, finite: bool = True) -> Array:
    """`values` as float32 with a channel axis, once its shape is known to suit `geometry`."""
    check_geometry(geometry)
    array = as_float32(name, values, finite=finite)
    if isinstance(geometry, ConeBeam):
        return _as_cone_sinogram(name, array, geometry)
    if array.ndim not in _AXES:
        raise InputError(f"{name} has shape {array.shape}; it must be {' or '.join(_AXES.values())}")
    wanted = (geometry.views, geometry.detectors)
    if array.shape[-2:] == wanted:
        return array[None] if array.ndim == 2 else array
    orders = itertools.permutations(range(array.ndim))
    fitting = next((order for order in orders if tuple(array.shape[i] for i in order[-2:]) == wanted), None)
    raise InputError(
        f"{name} has shape {array.shape}, but its axes must be {_AXES[array.ndim]} and the geometry has "
        f"{wanted[0]} views and {wanted[1]} detectors; "
        + (f"{name}.transpose{fitting} would fit" if fitting else "check angles_deg and detectors")
    )


def check_bin_edges(bin_edges_kev: Any, channels: int | None = None) -> tuple[float, ...]:
    try:
        edges = np.array(bin_edges_kev, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"bin_edges_kev must be a list of numbers: {error}") from error
    if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges, prepend=0) > 0).all() or edges[-1] > 1e5:
        raise InputError(
            f"bin_edges_kev must be two or more positive, rising energies in keV; got {brief(bin_edges_kev)}"
        )
    if channels is not None and len(edges) != channels + 1:
        raise InputError(f"{channels} channels need {channels + 1} bin_edges_kev, got {len(edges)}")
    return tuple(edges.tolist())


def sample_slices(slices: int) -> list[int]:
    """Up to nine slices, evenly spread, that stand for a stack."""
    count = min(slices, 9)
    return [(2 * index + 1) * slices // (2 * count) for index in range(count)]


class Scan(Shown):
    """Line integrals and their geometry. The arrays are copied, on their own device.

    sinogram: ([[slices,] channels,] views, detectors), as NumPy, CuPy or torch. For a cone,
        (detector rows, [channels,] views, detectors).
    weights: of the same shape, and proportional within each channel to the inverse variance of each value,
        as photon counts are. A weight of zero masks the value.
    bin_edges_kev: one more than the channels. channel_names: where each channel came from.
    repairs: what preparation found. slice_spacing: a stack's step in mm.
    notes: what was assumed about the scan. They are stored with its result.
    length_unit: "mm", or "cell" if the pitch is not known and the geometry's lengths count detector cells.
    """

    def __init__(
        self,
        sinogram: Any,
        geometry: Geometry,
        *,
        weights: Any = None,
        bin_edges_kev: Sequence[float] | None = None,
        channel_names: Sequence[str] | None = None,
        repairs: Repairs | None = None,
        slice_spacing: float | None = None,
        notes: Sequence[str] = (),
        length_unit: str = "mm",
    ) -> None:
        self.geometry = geometry
        self.from_torch = is_torch(sinogram)
        with on_device_of(sinogram):
            self.sinogram = as_sinogram("sinogram", sinogram, geometry).copy()
            self.weights = None if weights is None else self._checked_weights(weights)
        self.bin_edges_kev = None if bin_edges_kev is None else check_bin_edges(bin_edges_kev, self.channels)
        self.channel_names = None if channel_names is None else tuple(map(plain_text, channel_names))
        if self.channel_names is not None and len(self.channel_names) != self.channels:
            raise InputError(f"{self.channels} channels need as many channel_names, got {channel_names}")
        self.repairs = repairs or Repairs()
        self.slice_spacing = None if slice_spacing is None else check_length("slice_spacing", slice_spacing)
        self.notes = tuple(map(plain_text, [notes] if isinstance(notes, str) else notes))
        self.length_unit = check_choice("length_unit", length_unit, ("mm", "cell"))

    def _checked_weights(self, values: Any) -> Array:
        weights = as_sinogram("weights", values, self.geometry)
        if weights.shape != self.sinogram.shape:
            raise InputError(f"weights have shape {weights.shape}, the sinogram {self.sinogram.shape}")
        if float(weights.min()) < 0:
            raise InputError("weights must not be negative")
        same_place = device_of(weights) == device_of(self.sinogram)
        return weights.copy() if same_place else hand_back(weights, self.sinogram, torch=False)

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        geometry: Geometry,
        flat: Any = None,
        dark: Any = None,
        *,
        repair: bool = True,
        bin_edges_kev: Sequence[float] | None = None,
        channel_names: Sequence[str] | None = None,
    ) -> "Scan":
        """A scan from photon counts or intensities, shaped as a sinogram.

        `flat` and `dark` are each a number, (channels,), (channels, detectors), or a stack of frames laid
        out like `counts`; for a cone also a picture, ([frames,] rows, [channels,] detectors). As many flat
        frames as
        views are one for each, and two halves that differ are from before and after the scan. With no flat,
        the open beam is that of the air beside the object.

        Cells without a value get no weight and are filled in from their neighbours. With `repair`, so are
        dead and hot ones, stray readings and blank views, and each view is scaled by its air if the beam
        changed. `scan.repairs` reports them.

        Returns a scan of −log((counts − dark) / (flat − dark)), weighted by the counts.
        """
        with on_device_of(counts):
            values = as_sinogram("counts", counts, geometry, finite=False)
            sinogram, weights, repairs = line_integrals(values, flat, dark, repair, geometry)
        scan = cls(
            sinogram,
            geometry,
            weights=weights,
            bin_edges_kev=bin_edges_kev,
            channel_names=channel_names,
            repairs=repairs,
        )
        scan.from_torch = is_torch(counts)
        return scan

    @property
    def channels(self) -> int:
        return self.sinogram.shape[-3]

    @property
    def slices(self) -> int | None:
        """How many slices a stack has, or detector rows a cone; None for a single slice."""
        return len(self.sinogram) if self.sinogram.ndim == 4 else None

    def replace(self, **changes: Any) -> "Scan":
        """A copy with some of the constructor's arguments changed."""
        current = {name: value for name, value in vars(self).items() if name != "from_torch"}
        scan = Scan(**current | changes)
        scan.from_torch |= self.from_torch
        return scan

    def _indexed(self, key: Any, geometry: Geometry) -> "Scan":
        with on_device_of(self.sinogram):
            weights = None if self.weights is None else self.weights[key]
            return self.replace(sinogram=self.sinogram[key], weights=weights, geometry=geometry)

    def select_views(self, index: Any) -> "Scan":
        """The scan with only the views that a slice or an index array picks."""
        geometry = self.geometry.select_views(index)
        return self._indexed((..., np.arange(self.geometry.views)[index], slice(None)), geometry)

    def select_slice(self, index: int) -> "Scan":
        """One slice of a stack, as a scan of (channels, views, detectors)."""
        if self.geometry.crosses_slices:
            raise InputError("a cone's rows are not slices; ask for slices with gr.Grid(slices=, height=)")
        if self.slices is None or not -self.slices <= index < self.slices:
            raise InputError(f"there is no slice {index} in a scan of shape {self.sinogram.shape}")
        return self._indexed(index, self.geometry)

    def filled_sinogram(self) -> Array:
        """The sinogram, with each masked value replaced by one from its neighbours."""
        with on_device_of(self.sinogram):
            return without_masked_values(self.sinogram, self.weights, self.geometry)

    def held_array(self) -> Array:
        return self.sinogram

    def __repr__(self) -> str:
        return f"Scan(shape={self.sinogram.shape}, {type(self.geometry).__name__})"
