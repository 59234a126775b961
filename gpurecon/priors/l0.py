"""The ℓ0 norm of the image gradient, by Algorithm I."""

from dataclasses import dataclass

from gpurecon.arrays import Array
from gpurecon.backends.base import Backend
from gpurecon.solver.data_term import DataTerm

# Values on a GPU, for each one that is smoothed.
KEPT_TO_SMOOTH = 4.7  # as in cuFFT's plans
HELD_WHILE_SMOOTHING = 5.1


@dataclass(frozen=True, kw_only=True)
class L0Smoother:
    backend: Backend
    shape: tuple[int, ...]  # in which the backend sees the image
    penalty: float
    schedule: list[float]
    joint: bool
    aspect: float

    def __call__(self, image: Array) -> Array:
        smooth = self.backend.l0_smooth(
            image.reshape(self.shape), self.penalty, self.schedule, joint=self.joint, aspect=self.aspect
        )
        return smooth.reshape(image.shape)


def _smoothed_shape(shape: tuple[int, ...], *, slices_apart: bool) -> tuple[int, ...]:
    """Separate slices of one channel pass as channels, and so need no transform along z."""
    rows, columns, slices, _ = shape
    return (rows, columns, 1, slices) if slices_apart else shape


def l0_smoother(
    data: DataTerm, *, channels: int, penalty: float, schedule: list[float], joint: bool, slices_apart: bool
) -> L0Smoother:
    """For images of so many `channels`."""
    shape = _smoothed_shape((*data.problem.image_shape[:3], channels), slices_apart=slices_apart)
    data.backend.prepare_smoothing(shape, data.problem.aspect, schedule)
    return L0Smoother(
        backend=data.backend,
        shape=shape,
        penalty=penalty,
        schedule=schedule,
        joint=joint and not slices_apart,
        aspect=data.problem.aspect,
    )
