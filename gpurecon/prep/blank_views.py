"""Views that show nothing of the object: dropped, dark, saturated, or taken with the object away."""

import numpy as np

from gpurecon.arrays import Array, to_host

_BANDS = 8


def find_blank_views(sinogram: Array, signal: Array, picture: bool) -> np.ndarray:
    """(…, channels, views, 1). A `picture`'s rows are judged together."""
    *leading, views, cells = sinogram.shape
    if views < 8 or cells < _BANDS:
        return np.zeros((*leading, views, 1), bool)
    bands, lights = (
        to_host(each[..., : cells // _BANDS * _BANDS].reshape(*leading, views, _BANDS, -1).mean(axis=-1))
        for each in (sinogram, signal)
    )
    light, contrast = np.median(lights, axis=-1), bands.var(axis=-1)
    noise = np.median(np.diff(bands, axis=-2) ** 2, axis=(-2, -1))[..., None]
    if picture:
        light, contrast, noise = (each.mean(axis=0, keepdims=True) for each in (light, contrast, noise))
    usual_light, usual = (np.median(each, axis=-1, keepdims=True) for each in (light, contrast))
    # An object that leaves the beam fades from the views; one that was taken away does not.
    plain, fading = contrast < usual / 25, (contrast < usual / 4).sum(axis=-1, keepdims=True)
    plain &= (usual > 25 * noise) & (fading == plain.sum(axis=-1, keepdims=True))
    dark = (light < 0.03 * usual_light) & (usual_light > 0)
    return np.broadcast_to((plain | dark)[..., None], (*leading, views, 1))
