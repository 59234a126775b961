"""The last step: putting back what the prior took and the data still show.

A prior flattens whatever is near the noise, and a faint lesion with it. The lesion is then in the residual.
Its filtered back-projection, at a lesion's scale, is added to the image, with the noise of that scale.
"""

from dataclasses import dataclass

from gpurecon.arrays import Array
from gpurecon.backends.edges import blurred
from gpurecon.backends.lazy import computed, lazy, shifted
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm
from gpurecon.solver.loop import Solver, State

_PIXEL_VARIANCE = 1 / 12  # of a square pixel's width


def blurred_by_axes(image: Array, in_plane: float, along_z: float) -> Array:
    """One axis at a time, or a GPU would read each neighbour many times."""
    for widths in ((in_plane,), (0, in_plane), (0, 0, along_z)):
        image = computed(blurred(image, widths))
    return image


def _as_pixel_means(image: Array, share: float, axes: int) -> Array:
    """Square pixels that fit a sharp edge overshoot it. The mean over a pixel's width undoes that."""
    side = _PIXEL_VARIANCE * share / 2
    for axis in range(axes):
        before, own, after = shifted(image, axis, (-1, 0, 1))
        image = computed((before + after) * side + own * (1 - 2 * side))
    return image


@dataclass(frozen=True, kw_only=True)
class Finished(Solver):
    """`solver`, whose images are finished as they leave it. Its state stays that of the iteration."""

    solver: Solver
    data: DataTerm
    restoration: float
    strength: float
    pixel_error_share: float

    def start(self, image: Array) -> State:
        return self.solver.start(image)

    def step(self, state: State, iteration: int) -> State:
        return self.solver.step(state, iteration)

    def attenuation(self, image: Array) -> Array:
        lost = self._lost(image) if self.restoration else 0
        image = _as_pixel_means(image, self.pixel_error_share, 3 if self.data.problem.volumetric else 2)
        image = self.data.clipped(lazy(image) + lost)
        del lost
        return self.solver.attenuation(image)

    def _lost(self, image: Array) -> Array:
        """A change of density is restored in full, and one of the spectrum more broadly and in part."""
        data = self.data
        aspect = self.data.problem.aspect
        widening = max(self.strength, 1.0) ** 0.5
        residual = data.residual_image(image, widening * tuning.RESTORED_BLUR)
        residual = blurred_by_axes(residual, 0, widening * tuning.RESTORED_BLUR_ALONG_Z * aspect)
        energy = self._dot(image, image)
        # Both parts are multiplied by the energy here, and divided by it below.
        denser = min(self.restoration, 1.0) * lazy(self._dot(image, residual))
        if data.problem.channels == 1:
            lost = denser * image
        else:
            share = min(self.restoration * self._spectral_share(), 1.0)
            residual = blurred_by_axes(residual, tuning.SPECTRAL_BLUR, tuning.SPECTRAL_BLUR_ALONG_Z * aspect)
            denser = denser - share * lazy(self._dot(image, residual))
            lost = denser * image
            lost += share * lazy(energy) * residual
        # The noise term fades it out in air, where it would be clipped at zero and so raise the level.
        lost /= lazy(energy) + data.noise**2 / data.problem.channels
        seen = data.seen_share()
        if seen is not None:
            lost *= seen
        return computed(lost)

    def _dot(self, first: Array, second: Array) -> Array:
        """For each voxel, the mean product of the two spectra."""
        return self.data.backend.channel_mean(computed(lazy(first) * second))

    def _spectral_share(self) -> float:
        problem = self.data.problem
        share = tuning.MATERIALS_SPECTRAL_SHARE if problem.for_maps else tuning.SPECTRAL_SHARE
        share /= problem.weak_noise
        return share * (tuning.VOLUME_SPECTRAL_GAIN if problem.volumetric else 1)
