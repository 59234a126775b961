"""Algorithm I: smoothing by the ℓ0 norm of the gradient, with periodic boundaries."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from gpurecon.backends.operands import laplacian_eigenvalues


def l0_smooth(
    image: np.ndarray, penalty: float, schedule: Sequence[float], *, joint: bool, aspect: float = 1.0
) -> np.ndarray:
    target = image.transpose(3, 2, 0, 1).copy()
    shape = target.shape[1:]
    axes = (1, 2, 3)
    eigenvalues = laplacian_eigenvalues(shape, aspect)[..., : shape[2] // 2 + 1]
    scales = {3: 1.0, 2: 1.0} | ({1: aspect} if shape[0] > 1 else {})
    smooth = target.copy()
    for tau in schedule:
        gradient = {axis: scale * (smooth - np.roll(smooth, 1, axis)) for axis, scale in scales.items()}
        strength = np.sum([part**2 for part in gradient.values()], axis=0)
        flat = (strength.mean(axis=0) if joint else strength) <= penalty / tau  # Eq. 23
        # Eq. 24, solved for the change in u: at τ = 1e5 its own right side would swamp float32.
        divergence = np.zeros_like(smooth)
        for axis, part in gradient.items():
            part *= flat * np.float32(scales[axis])
            divergence += np.roll(part, -1, axis)
            divergence -= part
        spectrum = scipy.fft.rfftn(target - smooth + np.float32(tau) * divergence, axes=axes)
        spectrum *= (1 / (1 + tau * eigenvalues)).astype(np.float32)
        smooth += scipy.fft.irfftn(spectrum, s=shape, axes=axes)
    return smooth.transpose(2, 3, 1, 0).copy()
