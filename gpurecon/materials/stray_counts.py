"""What adds to the primary counts or takes from them: smooth scatter, and a counter's dead time.

`lines` are ([rows,] channels, views, detectors), and `mixing` is (channels, channels): its rows give the
transmission of the whole beam that each channel is a part of.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.arrays import as_host_float32
from gpurecon.errors import InputError, check_number

MOST_LOSS = 0.9
_LEAST_PRIMARY = 0.2  # of a reading; a smooth model cannot be trusted to take more


def beam_mixing(spectra: np.ndarray, *, has_bins: bool) -> np.ndarray:
    """Bins share one beam. Channels without bins are separate exposures."""
    if not has_bins:
        return np.eye(len(spectra))
    return np.tile(spectra.sum(axis=1) / spectra.sum(), (len(spectra), 1))


def whole_beam(lines: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Its transmission, shaped as `lines`."""
    return np.einsum("cd,...dvn->...cvn", mixing.astype(lines.dtype), np.exp(-lines))


def whole_counts(counts: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    return np.einsum("cd,...dvn->...cvn", np.sign(mixing), counts) + 1e-30


def scattered_share(passed: np.ndarray) -> np.ndarray:
    """Over the strength: photons are scattered in proportion to the whole beam's line integral."""
    return -np.log(np.clip(passed, 1e-12, 1))


@dataclass(frozen=True, kw_only=True)
class Scatter:
    """Each channel's counts gain a blur of themselves, times the whole beam's line integral and `strength`.

    width: the blur's standard deviation, as a share of the detector's width.
    """

    strength: float
    width: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", check_number("strength", self.strength, least=0, most=1))
        object.__setattr__(self, "width", check_number("width", self.width, above=0, most=1))

    def removed(self, lines: np.ndarray, beam: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """`beam` is the open one, shaped as `lines` with one view, and in any unit."""
        from scipy.ndimage import gaussian_filter1d

        counts = (beam + 1e-30) * np.exp(-lines)
        sources = counts * scattered_share(whole_beam(lines, mixing))
        arriving = gaussian_filter1d(sources, self.width * lines.shape[-1], mode="constant")
        return lines - np.log(np.maximum(1 - self.strength * arriving / counts, _LEAST_PRIMARY))


def without_losses(lines: np.ndarray, passed: np.ndarray, open_loss: np.ndarray | float) -> np.ndarray:
    """For a counter that misses the share `open_loss` of the open beam, and counts `passed` of that here."""
    return lines + np.log1p(-np.minimum(open_loss * passed, MOST_LOSS)) - np.log1p(-open_loss)


@dataclass(frozen=True, kw_only=True)
class DeadTime:
    """A counter that records N counts over all its bins in one view has missed the share N·`per_count`.

    per_count: the dead time over the time of one view. The counter is taken to be non-paralysable.
    open_loss: in its place, the share that is missed in the middle of the open beam. It holds at one current.
    """

    per_count: float = 0.0
    open_loss: float = 0.0

    def __post_init__(self) -> None:
        for name in ("per_count", "open_loss"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), least=0, most=MOST_LOSS))
        if self.per_count and self.open_loss:
            raise InputError("give a dead time either per_count or as an open_loss")

    @classmethod
    def of(cls, nanoseconds: float, view_ms: float) -> "DeadTime":
        """From the dead time after each count, and the time for which one view counts."""
        seconds = 1e-9 * check_number("nanoseconds", nanoseconds, least=0)
        return cls(per_count=seconds / (1e-3 * check_number("view_ms", view_ms, above=0)))

    @classmethod
    def from_air_scans(cls, currents: Any, counts: Any) -> "DeadTime":
        """Fit it to the open beam at several tube currents, each counted for as long as a view of the scans.

        currents: (n,), in any unit. counts: (n,) or (n, channels[, detectors]), of one view. Bins are added.
        """
        tube = as_host_float32("currents", currents).astype(float)
        recorded = as_host_float32("counts", counts).astype(float)
        if tube.ndim != 1 or recorded.shape[:1] != tube.shape or recorded.ndim > 3:
            raise InputError(
                f"counts must be ({tube.size} currents[, channels[, detectors]]), got {recorded.shape}"
            )
        totals = recorded.reshape(*(*recorded.shape, 1)[:2], -1).sum(axis=1)
        totals = totals[:, (totals > 0).all(axis=0)]
        if len(set(tube)) < 2 or tube.min() <= 0 or not totals.size:
            raise InputError("a dead time needs counts at two or more different currents, all above zero")
        # In each cell, current / counts = a constant + per_count · current.
        slopes = np.polynomial.polynomial.polyfit(tube, tube[:, None] / totals, 1)[1]
        per_count = float(np.median(slopes))
        if per_count * np.median(totals.max(axis=0)) < -0.02:
            raise InputError(
                "the counts rise faster than the current; check their order, and subtract the dark"
            )
        return cls(per_count=max(per_count, 0.0))

    def removed(self, lines: np.ndarray, beam: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """`beam` is the open one, shaped as `lines` with one view."""
        from scipy.ndimage import uniform_filter1d

        brightness = whole_counts(beam, mixing)
        if self.open_loss:  # as it was fitted, with no cell's own brightness
            brightness = uniform_filter1d(brightness, max(1, brightness.shape[-1] // 10), mode="nearest")
            passed = whole_beam(lines, mixing)
        else:
            passed = whole_counts(beam * np.exp(-lines), mixing) / brightness
        return without_losses(lines, passed, self._losses(brightness))

    def arriving(self, beam: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """The open beam with the counts that were missed."""
        return beam / (1 - self._losses(whole_counts(beam, mixing)))

    def _losses(self, open_counts: np.ndarray) -> np.ndarray:
        """The share that is missed of (…, detectors) counts of the whole open beam."""
        if self.open_loss:
            cells = open_counts.shape[-1]
            middle = np.median(
                open_counts[..., cells * 9 // 20 : cells * 11 // 20 + 1], axis=-1, keepdims=True
            )
            return np.minimum(self.open_loss * open_counts / np.maximum(middle, 1e-30), MOST_LOSS)
        losses = self.per_count * open_counts
        if np.median(losses) > MOST_LOSS:
            raise InputError(
                f"with this dead time a view holds at most {1 / self.per_count:.4g} counts, but the open "
                f"beam has {np.median(open_counts):.4g}; check the time of a view, and allow for any binning"
            )
        return np.minimum(losses, MOST_LOSS)
