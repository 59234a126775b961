"""Filtered back-projection."""

from dataclasses import dataclass
from typing import ClassVar

from gpurecon.errors import InputError, check_choice, check_number
from gpurecon.methods.base import Method, setting
from gpurecon.methods.filtering import WINDOWS


@dataclass(frozen=True)
class FBP(Method):
    """`window` is ramp, shepp-logan, cosine, hamming or hann. It ends at `cutoff` times Nyquist."""

    name: ClassVar[str] = "fbp"
    window: str = setting(check_choice, "ramp", choices=WINDOWS)
    cutoff: float = setting(check_number, 1.0, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cutoff > 1:
            raise InputError(f"cutoff is a share of the Nyquist frequency, at most 1; got {self.cutoff:g}")
