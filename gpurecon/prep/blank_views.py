"""Views that show nothing of the object: dropped, dark, saturated, or taken with the object away."""

import numpy as np

from gpurecon.arrays import Array, to_host

_BANDS = 8
_FEWEST_LIT = 6  # cells of a usual band that see a photon; with fewer, a view may be dark by chance


def find_blank_views(sinogram: Array, signal: Array, picture: bool) -> np.ndarray:
    """(…, channels, views, 1). A `picture`'s rows are judged together."""
    *leading, views, cells = sinogram.shape
    if views < 8 or cells < _BANDS:
        return np.zeros((*leading, views, 1), bool)
    width = cells // _BANDS
    bands, lights, lit = (
        to_host(each[..., : width * _BANDS].reshape(*leading, views, _BANDS, width).mean(axis=-1))
        for each in (sinogram, signal, signal > 0)
    )
    usual_lit = np.median(lit, axis=(-2, -1))[..., None]
    light = np.median(lights, axis=-1)
    contrast = bands.var(axis=-1)
    noise = np.median(np.diff(bands, axis=-2) ** 2, axis=(-2, -1))[..., None]
    if picture:
        light, contrast, noise = (each.mean(axis=0, keepdims=True) for each in (light, contrast, noise))
        usual_lit = usual_lit.sum(axis=0, keepdims=True)
    usual_light, usual = (np.median(each, axis=-1, keepdims=True) for each in (light, contrast))
    # An object that leaves the beam fades from the views; one that was taken away does not.
    plain = contrast < usual / 25
    fading = (contrast < usual / 4).sum(axis=-1, keepdims=True)
    plain &= (usual > 25 * noise) & (fading == plain.sum(axis=-1, keepdims=True))
    dark = light < 0.03 * usual_light
    telling = usual_lit * width >= min(_FEWEST_LIT, width / 2)
    return np.broadcast_to(((plain | dark) & telling)[..., None], (*leading, views, 1))
