"""FSIM: the agreement of phase congruency and gradient magnitude, with its authors' constants."""

import numpy as np
import scipy.fft
import scipy.ndimage

_WAVELENGTHS = 6.0 * 2.0 ** np.arange(4)
_ORIENTATIONS = 4
_SCHARR = np.outer([3, 10, 3], [1, 0, -1]) / 16
_TINY = np.finfo(float).eps


def _log_gabor_bank(rows: int, columns: int) -> np.ndarray:
    """(orientations, scales, rows, columns), in the frequency domain."""
    fy, fx = (np.fft.fftfreq(n) * n / (n - n % 2) for n in (rows, columns))
    radius = np.hypot(fy[:, None], fx)
    angle = np.arctan2(-fx, fy[:, None])
    radius[0, 0] = 1
    radial = np.exp(-(np.log(radius * _WAVELENGTHS[:, None, None]) ** 2) / (2 * np.log(0.55) ** 2))
    radial /= 1 + (radius / 0.45) ** 30
    radial[:, 0, 0] = 0
    turn = np.angle(np.exp(1j * (angle - np.pi / _ORIENTATIONS * np.arange(_ORIENTATIONS)[:, None, None])))
    return np.exp(-(turn**2) / (2 * (np.pi / _ORIENTATIONS / 1.2) ** 2))[:, None] * radial


def _phase_congruency(image: np.ndarray, bank: np.ndarray) -> np.ndarray:
    responses = scipy.fft.ifft2(scipy.fft.fft2(image) * bank)
    mean_phase = responses.sum(axis=1, keepdims=True)
    aligned = responses * np.conj(mean_phase) / (np.abs(mean_phase) + _TINY)
    energy = (aligned.real - np.abs(aligned.imag)).sum(axis=1)

    # The finest scale is mostly noise, whose energy follows a Rayleigh law.
    finest = np.median(np.abs(responses[:, 0]) ** 2, axis=(1, 2)) / np.log(2)
    noise_power = finest / (bank[:, 0] ** 2).sum(axis=(1, 2))
    gain = (scipy.fft.ifft2(bank.sum(axis=1)).real ** 2).sum(axis=(1, 2)) * image.size
    threshold = np.sqrt(noise_power * gain) * (np.sqrt(np.pi / 2) + 2 * np.sqrt(2 - np.pi / 2)) / 1.7
    above_noise = np.maximum(energy - threshold[:, None, None], 0).sum(axis=0)
    return (above_noise + _TINY) / (np.abs(responses).sum(axis=(0, 1)) + _TINY)


def _shrunk(image: np.ndarray) -> np.ndarray:
    """FSIM is defined at about 256 pixels across, and 255 grey levels."""
    factor = max(1, round(min(image.shape) / 256))
    rows, columns = (size // factor for size in image.shape)
    blocks = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    return 255 * blocks.mean(axis=(1, 3))


def _gradient_magnitude(image: np.ndarray) -> np.ndarray:
    return np.hypot(*(scipy.ndimage.convolve(image, k, mode="constant") for k in (_SCHARR, _SCHARR.T)))


def _similarity(a: np.ndarray, b: np.ndarray, stabiliser: float) -> np.ndarray:
    return (2 * a * b + stabiliser) / (a**2 + b**2 + stabiliser)


def feature_similarity(image: np.ndarray, reference: np.ndarray) -> float:
    """Of two images in which 1 is white."""
    image = _shrunk(image)
    reference = _shrunk(reference)
    bank = _log_gabor_bank(*image.shape)
    phase_a = _phase_congruency(image, bank)
    phase_b = _phase_congruency(reference, bank)
    edges = _similarity(_gradient_magnitude(image), _gradient_magnitude(reference), 160)
    return float(
        np.average(_similarity(phase_a, phase_b, 0.85) * edges, weights=np.maximum(phase_a, phase_b))
    )
