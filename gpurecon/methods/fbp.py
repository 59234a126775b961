"""Filtered back-projection."""

from dataclasses import dataclass
from typing import ClassVar

from gpurecon.errors import InputError, check_choice, check_flag, check_number
from gpurecon.fbp.filter import WINDOWS, Filter
from gpurecon.methods.base import Method, setting
from gpurecon.methods.memory import Footprint, Shapes
from gpurecon.methods.plan import Plan


@dataclass(frozen=True)
class FBP(Method):
    """Filtered back-projection. Short-scan and offset-detector weights follow from the geometry.

    window: ramp, shepp-logan, cosine, hamming or hann.
    cutoff: where the window ends, as a share of the detector's Nyquist frequency.
    extrapolate: whether the views of an object that is wider than the detector are continued smoothly.
    """

    name: ClassVar[str] = "fbp"
    window: str = setting(check_choice, "ramp", choices=WINDOWS)
    cutoff: float = setting(check_number, 1.0, above=0)
    extrapolate: bool = setting(check_flag, True, earlier=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cutoff > 1:
            raise InputError(f"cutoff is a share of the Nyquist frequency, at most 1; got {self.cutoff:g}")

    def plan(self) -> Plan:
        return Plan(filter=Filter(window=self.window, cutoff=self.cutoff), extrapolate=self.extrapolate)

    def footprint(self, shapes: Shapes) -> Footprint:
        return Footprint(device=shapes.image, host_images=2.2)

    def view_pairs(self, views: float) -> float:
        return 0.8 * views
