"""Algorithm I: smoothing by the ℓ0 norm of the gradient, with periodic boundaries."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from gpurecon.arrays import channels_first, channels_last
from gpurecon.backends.operands import laplacian_eigenvalues


def l0_smooth(image: np.ndarray, penalty: float, schedule: Sequence[float], *, joint: bool) -> np.ndarray:
    rows, columns, _ = image.shape
    eigenvalues = laplacian_eigenvalues(rows)[:, None] + laplacian_eigenvalues(columns)[: columns // 2 + 1]
    target = channels_first(image)
    smooth = target.copy()
    for tau in schedule:
        across, down = smooth - np.roll(smooth, 1, axis=2), smooth - np.roll(smooth, 1, axis=1)
        strength = across**2 + down**2
        flat = (strength.mean(axis=0) if joint else strength) <= penalty / tau  # Eq. 23
        across *= flat
        down *= flat
        # Eq. 24, solved for the change in u: at τ = 1e5 its own right side would swamp float32.
        divergence = np.roll(across, -1, axis=2) - across + np.roll(down, -1, axis=1) - down
        spectrum = scipy.fft.rfft2(target - smooth + np.float32(tau) * divergence)
        spectrum *= (1 / (1 + tau * eigenvalues)).astype(np.float32)
        smooth += scipy.fft.irfft2(spectrum, s=(rows, columns))
    return channels_last(smooth)
