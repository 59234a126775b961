"""From what is drawn and typed in a viewer to regions and their contents."""

import re
from collections.abc import Sequence

import numpy as np

from gpurecon.errors import InputError
from gpurecon.metrics.regions import Circle
from gpurecon.readers.text import parse_number

_ROUND = 0.01  # by this share a circle's axes may differ


def _ellipse(corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    half_axes = np.stack([corners[1] - corners[0], corners[3] - corners[0]]) / 2
    places = np.moveaxis(np.indices(shape), 0, -1) - corners.mean(axis=0)
    return np.square(places @ np.linalg.pinv(half_axes)).sum(axis=-1) <= bool(np.linalg.det(half_axes)) - 1e-9


def region_of_shape(kind: str, corners: np.ndarray, shape: tuple[int, ...]) -> Circle | np.ndarray:
    """`corners` are (points, [slice,] row, column) on an image of `shape`. An ellipse has those of its box.

    With no slice, the region goes through all.
    """
    from skimage.draw import polygon2mask

    if kind not in ("ellipse", "rectangle", "polygon"):
        raise InputError(f"a {kind} has no inside; draw an ellipse, a rectangle or a polygon")
    flat = corners[:, -2:]
    slices = None
    if len(shape) == 3 and corners.shape[1] >= 3:
        if np.ptp(corners[:, -3]) > 0.5:
            raise InputError("a shape must lie in one slice; draw it with z as the slider")
        index = round(corners[0, -3])
        if not 0 <= index < shape[0]:
            raise InputError("a shape lies outside the image's slices")
        slices = (index, index + 1)
    if kind == "ellipse":
        one, other = np.linalg.norm(flat[[1, 3]] - flat[0], axis=1) / 2
        if abs(one - other) <= _ROUND * one:
            row, column, radius = np.round([*flat.mean(axis=0), (one + other) / 2], 3).tolist()
            return Circle(row=row, column=column, radius=radius, slices=slices)
    plane = _ellipse(flat, shape[-2:]) if kind == "ellipse" else polygon2mask(shape[-2:], flat)
    if slices is None:
        return plane
    mask = np.zeros(shape, bool)
    mask[slices[0]] = plane
    return mask


def labels_on_image(labels: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
    """The nearest labels. For each of their axes, `places` say where the image's pixels lie along it."""
    nearest = [np.rint(own).astype(int) for own in places]
    found = np.asarray(labels)[
        np.ix_(*(own.clip(0, side - 1) for own, side in zip(nearest, labels.shape, strict=True)))
    ]
    for axis, (own, side) in enumerate(zip(nearest, labels.shape, strict=True)):
        found[(slice(None),) * axis + ((own < 0) | (own >= side),)] = 0
    return found


def vial_contents(text: str) -> dict[str, float]:
    """From 'iodine=5; gadolinium=2', in mg/mL. '0' is the pure solvent."""
    if parse_number(text.strip()) == 0:
        return {}
    pairs = [part.partition("=") for part in re.split(r";|,(?!\d)", text) if part.strip()]
    amounts = {agent.strip(): parse_number(amount.strip()) for agent, _, amount in pairs}
    contents = {agent: amount for agent, amount in amounts.items() if agent and amount is not None}
    if len(contents) < len(pairs):
        raise InputError(
            f"a vial's contents must be like iodine=5; gadolinium=2, or 0 for the solvent; got {text!r}"
        )
    return contents
